"""A release with default values, from its notes to its end."""

import re
import subprocess

import pytest

from support.kube import recipes
from support.kube.release import Release, begin_values
from support.shell import CHART, Failed, wait_for

TEST = "kubernetes.md#test-a-release"
SIZE = "kubernetes.md#size-the-volumes"
LOSE = "kubernetes.md#replace-a-lost-volume"
UNINSTALL = "kubernetes.md#uninstall"


def follow_notes(ns, notes):
    lines = [line.strip() for line in notes.splitlines() if recipes.COMMAND.search(line)]
    template = (CHART / "templates/NOTES.txt").read_text()
    assert len(lines) == len(re.findall(r"\{\{ \$kubectl \}\}|(?<![$\"])\b(?:kubectl|helm) ", template)), (
        "NOTES.txt has a command that default values do not show, and so no test runs it"
    )
    for line in lines:
        if "port-forward" in line:
            ns.start(*line.split(), stdout=subprocess.DEVNULL)
            assert "<title>" in wait_for("the page", lambda: ns.run("curl", "-sf", "http://localhost:8080/"))
        else:
            ns.sh(line)


@pytest.mark.follows(TEST, SIZE, LOSE, UNINSTALL)
def test_a_release_outlives_a_lost_volume_and_an_uninstall(ns):
    rota = Release(ns, "deploy/rota-steward")
    begin_values(ns)
    follow_notes(
        ns, ns.helm("install", "rota", "charts/rota", "--values", "values.yaml").partition("NOTES:")[2]
    )
    assert rota.rota("kv get greeting") == "hello"
    service_key, blob = rota.status()["service_key"], rota.store()
    assert "secret_key" not in str(ns.get("configmaps"))

    ns.follow(TEST)
    assert rota.rota("kv get key --keyspace helm-test") == "value"
    ns.follow(SIZE)
    assert "1.0 GiB" in rota.rota("kv retain")

    lost = rota.key_of("rota-2")
    ns.follow(LOSE, 0)
    ns.follow(LOSE, 1)
    rota.wait_for_members(5)
    assert rota.key_of("rota-2") != lost

    ns.follow(UNINSTALL, 0)
    assert rota.status()["service_key"] == service_key
    rota.assert_intact(blob)

    ns.follow(UNINSTALL, 1)
    assert ns.get("persistentvolumeclaims,secrets,pods")["items"] == []
    ns.helm("install", "rota", "charts/rota", "--values", "values.yaml", "--wait")
    assert rota.status()["service_key"] != service_key
    with pytest.raises(Failed, match="no key"):
        rota.rota("kv get key")
