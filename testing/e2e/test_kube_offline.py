"""A release whose authority's key never enters Kubernetes, run as docs/kubernetes.md says."""

import pytest

from support.kube.release import Release, begin_values
from support.shell import wait_for

FOUND = "kubernetes.md#found-with-an-offline-authority"
CHANGE = "kubernetes.md#admit-and-revoke"
LOSE = "kubernetes.md#replace-a-lost-volume"


@pytest.mark.follows(FOUND, CHANGE, LOSE)
def test_pods_join_and_leave_only_by_certificate(ns):
    rota = Release(ns, "deploy/rota-toolbox")

    def epoch():
        return {"EPOCH": str(rota.status()["epoch"])}

    def probe(name, kind):
        """The answer's body, and then its status."""
        pod = ns.get(f"pod/{name}")
        path = pod["spec"]["containers"][0][f"{kind}Probe"]["httpGet"]["path"]
        address = pod["status"].get("podIP")
        return (
            ns.run("curl", "-s", "-m5", "-w%{http_code}", f"http://{address}:8080{path}") if address else ""
        )

    begin_values(ns)
    ns.add_values(FOUND)
    ns.follow(FOUND)
    assert "Succeeded" in ns.helm("test", "rota")
    blob = rota.store()

    lost = rota.key_of("rota-2")
    ns.follow(LOSE, 0)
    wait_for("the new pod to wait for its admission", lambda: "admission" in probe("rota-2", "readiness"))
    ns.follow(CHANGE, 0, replace=epoch())
    ns.follow(CHANGE, 1, replace=epoch() | {"KEY": lost})
    ns.follow(LOSE, 1)
    rota.wait_for_members(5)
    assert rota.key_of("rota-2") != lost

    ns.follow(CHANGE, 1, replace=epoch() | {"KEY": rota.key_of("rota-4")})
    rota.wait_for_members(4)
    ns.kubectl("wait", "pod", "rota-4", "--for", "condition=Ready=false", "--timeout", "3m")
    ns.helm("upgrade", "rota", "charts/rota", "--values", "values.yaml", "--set", "replicas=4")

    # Members need nothing but their volumes, even when all come back at new addresses at once.
    ns.kubectl("delete", "configmap", "rota-enrolment")
    ns.kubectl("scale", "statefulset", "rota", "--replicas", "0")
    ns.kubectl("delete", "pods", "--selector", "app.kubernetes.io/component=node")
    ns.kubectl("scale", "statefulset", "rota", "--replicas", "1")
    wait_for("a node without a quorum", lambda: probe("rota-0", "readiness").endswith("503"))
    assert probe("rota-0", "liveness").endswith("200")
    ns.kubectl("scale", "statefulset", "rota", "--replicas", "4")
    rota.wait_for_members(4)
    rota.assert_intact(blob)
