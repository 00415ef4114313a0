"""A first install, and the profiles of applications."""

import json
import os
import time

import pytest

from support.kube import images
from support.kube.steward import BRISK, INSTALL, events, grant, profile_text, status, upgrade, write_values
from support.shell import ROTA, Failed, wait_for

PROFILE = "kubernetes.md#give-an-application-a-profile"
ENCRYPTION = "encryption.md#on-kubernetes"
GATEWAY = "gateway: { enabled: true, insecure: true, replicas: 1 }\n"


@pytest.mark.alone
@pytest.mark.follows(INSTALL)
def test_an_install_with_default_values_takes_a_write_within_45_seconds(ns):
    write_values(ns)
    began = time.monotonic()
    ns.follow(INSTALL, 0)
    took = time.monotonic() - began
    print(f"the install and the first write took {took:.1f} s")
    assert took < 45
    assert ns.exec("deploy/rota-steward", "rota kv get greeting") == "hello"
    told = ns.follow(INSTALL, 1)
    assert "signed the genesis of 5 founders" in told and "nothing is waited for" in told

    # Without its claims the cluster is gone, and another install says so at once.
    ns.helm("uninstall", "rota")
    ns.kubectl("delete", "persistentvolumeclaims", "--all")
    with pytest.raises(Failed, match="claims are gone") as refusal:
        upgrade(ns)
    ns.sh(str(refusal.value).partition("first run: ")[2].splitlines()[0])
    upgrade(ns, "--dry-run=server")


@pytest.mark.follows(PROFILE)
def test_an_application_gets_its_profile_from_the_values_and_works_through_the_sidecar(ns):
    def rota_as(client, line):
        profile = profile_text(ns, f"rota-client-{client}")
        return ns.exec("app", f"rota {line} --keyspace app --profile - --timeout 60s", stdin=profile)

    base = BRISK + GATEWAY
    write_values(ns, base)
    upgrade(ns)
    write_values(ns, base + ns.block(PROFILE, 0, "yaml"))
    (ns.folder / "app.yaml").write_text(ns.block(PROFILE, 1, "yaml").replace("YOUR_IMAGE", images.TOOLS))
    ns.follow(PROFILE)
    assert ns.kubectl("exec", "app", "-c", "app", "--", "etcdctl", "get", "colour") == "colour\nblue\n"
    assert "WARN" not in ns.kubectl("logs", "app", "--container", "rota")
    app, gateway, admin = (grant(ns, f"rota-{name}") for name in ["client-app", "client-gateway", "admin"])
    assert (app["role"], app["limits"], gateway["role"]) == ("writer", {"quota_bytes": 2**30}, "writer")
    assert len({app["key"], gateway["key"], admin["key"]}) == 3
    assert ns.get("deploy/rota-gateway")["status"]["readyReplicas"] == 1

    # The new steward never starts, so it is the old one that carries these values out.
    write_values(ns, base + "clients: { app: { role: reader }, slow: { role: writer, rate: 1KiB } }")
    upgrade(ns, "--set", "image.tag=misspelt,image.pullPolicy=Never")
    wait_for("the new role", lambda: grant(ns, "rota-client-app")["role"] == "reader")
    assert grant(ns, "rota-client-app")["key"] == app["key"]
    assert rota_as("app", "kv get colour") == "blue"
    with pytest.raises(Failed, match="ended with 4"):
        rota_as("app", "kv put colour red")
    wait_for("a warning", lambda: "the client slow: a rate is at least 128KiB" in events(ns, "Failed"))

    def stewards_are_ready():
        pods = ns.get("pods --selector app.kubernetes.io/component=steward")["items"]
        return [each["ready"] for pod in pods for each in pod["status"].get("containerStatuses", [])]

    wait_for("the steward's readiness to show it", lambda: stewards_are_ready() == [False, False])

    write_values(ns, base + "clients: { app: { role: reader, revoked: true } }")
    upgrade(ns)

    def is_revoked():
        try:
            return not rota_as("app", "kv get colour")
        except Failed as error:
            return "revoked" in str(error)

    wait_for("the revocation", is_revoked)


@pytest.mark.follows(ENCRYPTION)
def test_a_scoped_gateway_encrypts_with_the_keys_in_a_secret(ns):
    ns.run(ROTA, "client", "key", "--out", "keys.toml")
    ns.follow(ENCRYPTION)
    gateway = GATEWAY.replace("}", ", encryptionKeySecret: rota-keys }")
    scopes = 'clients: { gateway: { role: writer, allow: ["write:kv:default"] } }'
    write_values(ns, BRISK + gateway + scopes)
    upgrade(ns, "--wait")
    [pod] = ns.get("pods --selector app.kubernetes.io/component=gateway")["items"]
    etcdctl = ["etcdctl", "--endpoints", f"{pod['status']['podIP']}:2379", "--command-timeout", "60s"]
    ns.run(*etcdctl, "put", "colour", "ultramarine")
    assert ns.run(*etcdctl, "get", "colour") == "colour\nultramarine\n"
    stored = bytes.fromhex(
        json.loads(ns.exec("deploy/rota-steward", "rota kv get colour --json"))["value_hex"]
    )
    assert stored and b"ultramarine" not in stored
    assert "write:kv:default" in profile_text(ns, "rota-client-gateway")


@pytest.mark.skipif(not os.environ.get("KUBE_LONG"), reason="release 1 takes minutes; set KUBE_LONG=1")
def test_a_release_of_the_first_chart_keeps_its_gateways_key_and_is_not_shrunk_unguarded(ns, chart_1):
    values = {"gateway": {"enabled": True, "insecure": True, "replicas": 1}}
    ns.install(values, chart=chart_1)

    def has_founded():
        ns.kubectl("annotate", "pods", "--all", "--overwrite", f"refresh={time.time()}")
        return ns.exec("deploy/rota-steward", "rota kv put greeting hello --json")

    wait_for("the founding", has_founded)
    ns.wait_until_ready(*(f"rota-{ordinal}" for ordinal in range(5)))
    with pytest.raises(Failed, match="rota-4 is still a member.*set retiring to 1"):
        ns.upgrade(values | {"replicas": 4})

    ns.helm("upgrade", "rota", "charts/rota", "--reuse-values", "--wait")
    admin, gateway = grant(ns, "rota-admin"), grant(ns, "rota-client-gateway")
    assert (gateway["key"], gateway["role"]) == (admin["key"], "admin")
    assert len(status(ns)["members"]) == 5


@pytest.mark.skipif(not os.environ.get("KUBE_LONG"), reason="set KUBE_LONG=1")
def test_the_steward_says_what_to_do_when_every_volume_is_lost(ns):
    write_values(ns)
    upgrade(ns, "--wait")
    ns.kubectl("scale", "statefulset", "rota", "--replicas", "0")
    ns.kubectl("delete", "persistentvolumeclaims", "--all")
    ns.kubectl("scale", "statefulset", "rota", "--replicas", "5")
    [advice] = wait_for("the advice", lambda: events(ns, "DataLost"))
    assert "delete the Secret rota-authority, the Secret rota-admin and the ConfigMap" in advice

    ns.helm("uninstall", "rota", "--wait", "--cascade", "foreground")
    ns.kubectl("delete", "secret/rota-authority", "secret/rota-admin", "configmap/rota-enrolment")
    upgrade(ns, "--wait")
    ns.exec("deploy/rota-steward", "rota kv put greeting hello")
