"""The tests' Kubernetes is as strict and as closed as the other tests take it to be."""

import json

import pytest

from support.kube import images
from support.shell import Failed


def test_a_namespace_admits_only_restricted_pods_and_the_node_has_no_way_out(ns):
    with pytest.raises(Failed, match="violates PodSecurity"):
        ns.kubectl("run", "lax", "--image", images.TOOLS)

    ns.tools_pod("tools")
    assert ns.exec("tools", "getent hosts kubernetes.default.svc.cluster.local").startswith("10.96.0.1 ")
    assert ns.get("pod/tools")["spec"]["containers"][0]["resources"] == {"requests": {"cpu": "10m"}}

    links = json.loads(ns.run("ip", "-json", "link"))
    assert {link["ifname"] for link in links if link.get("master") != "cni0"} == {"lo", "cni0"}
    assert [route for route in json.loads(ns.run("ip", "-json", "route")) if "gateway" in route] == []
