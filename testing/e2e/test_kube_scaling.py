"""Growing and shrinking. With f = 1, every arc has its quorum as long as at most one listed node is down."""

import json
import os
import sys
from functools import partial
from pathlib import Path

import pytest

from support.kube.steward import BRISK, events, status, upgrade, write_values
from support.shell import Failed, wait_for

SECTION = "kubernetes.md#grow-and-shrink"
WATCHER = Path(__file__).parent / "programs/watch_members.py"
KEYSPACES = [f"space-{n}" for n in range(8)]

long_form = pytest.mark.skipif(not os.environ.get("KUBE_LONG"), reason="set KUBE_LONG=1")


def pods(count):
    return [f"rota-{ordinal}" for ordinal in range(count)]


class Release:
    """Five nodes with data all round the ring, and a watcher of which are down."""

    def __init__(self, ns, more_values=""):
        self.ns, self.log = ns, ns.folder / "missing.log"
        write_values(ns, BRISK + more_values)
        upgrade(ns, "--wait")
        self.in_each_keyspace("rota kv put key $name --keyspace $name")
        with self.log.open("w") as out:
            self.watcher = ns.start(sys.executable, WATCHER, stdout=out)
        wait_for("the watcher", self.outages)

    def in_each_keyspace(self, line):
        script = f"for name in {' '.join(KEYSPACES)}; do {line} --timeout 90s; done"
        return self.ns.exec("deploy/rota-steward", f"sh -ec '{script}'")

    def outages(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]

    def scale(self, *sizes):
        self.ns.sh("; ".join(f"kubectl scale statefulset rota --replicas {size}" for size in sizes))

    def members(self):
        now = status(self.ns)
        names = sorted(member["address"].partition(".")[0] for member in now["members"])
        return names if now["settled"] and not now["leaving"] else None

    def ready_pods(self):
        found = self.ns.get("pods --selector app.kubernetes.io/component=node")["items"]
        return [
            "deletionTimestamp" not in pod["metadata"] and container["ready"]
            for pod in found
            for container in pod["status"].get("containerStatuses", [{"ready": False}])
        ]

    def settles_at(self, count):
        wait_for(
            f"{count} members", lambda: self.ready_pods() == [True] * count and self.members() == pods(count)
        )
        assert self.watcher.poll() is None and max(map(len, self.outages())) <= 1, self.outages()

    def evict(self, pod):
        """As a drain does. False if the disruption budget does not allow it."""
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        path = f"/api/v1/namespaces/{self.ns.name}/pods/{pod}/eviction"
        try:
            self.ns.kubectl("create", "--raw", path, "--filename", "-", stdin=json.dumps(eviction))
        except Failed as error:
            assert "disruption budget" in str(error)
            return False
        return True

    def drain(self):
        """Evicts two pods, each as soon as the budget allows it."""
        for pod in ["rota-1", "rota-2"]:
            wait_for(f"the eviction of {pod}", partial(self.evict, pod))

    def has_its_data(self):
        return self.in_each_keyspace("rota kv get key --keyspace $name") == "".join(KEYSPACES)


@pytest.mark.follows(SECTION)
def test_no_change_of_size_takes_a_quorum(ns):
    release = Release(ns)
    assert status(ns)["settings"]["min_epoch"] == "500ms"

    # Helm returns when the members are as the values say.
    ns.follow(SECTION, 0)
    assert len(status(ns)["members"]) == 7
    release.settles_at(7)
    ns.follow(SECTION, 1)
    release.settles_at(5)
    assert release.outages() == [[]], "a pod stopped before it had left"

    # Up again on the old claims, and down by Helm while a drain takes what it can.
    release.scale(7)
    release.settles_at(7)
    revoked = len(events(ns, "Revoked"))
    upgrade(ns, "--force-conflicts")
    wait_for("the handover", lambda: len(events(ns, "Revoked")) > revoked)
    release.drain()
    release.settles_at(5)

    with pytest.raises(Failed, match="need 4 nodes"):
        upgrade(ns, "--set", "replicas=3")
    # The steward raises it again within a moment, and both pods have to restart.
    release.scale(3)
    [refusal] = wait_for("the refusal", lambda: events(ns, "ScaleRefused"))
    assert "from 3 back to 5" in refusal and "need 4 members" in refusal
    release.settles_at(5)

    ns.follow(SECTION, 2)
    release.settles_at(4)
    assert release.has_its_data()

    # The watcher does see a lost quorum.
    ns.kubectl("delete", "statefulset", "rota", "--cascade=orphan")
    ns.kubectl("delete", "pod", "rota-2", "rota-3", "--grace-period", "1", "--wait=false")
    wait_for("the outage", lambda: ["rota-2", "rota-3"] in release.outages())


@long_form
def test_down_and_straight_up_again_restarts_one_pod_at_a_time(ns):
    release = Release(ns, "replicas: 7\n")
    release.scale(5, 7)
    release.settles_at(7)

    # This time they have been revoked first.
    revoked = len(events(ns, "Revoked"))
    release.scale(5)
    wait_for("a revocation", lambda: len(events(ns, "Revoked")) > revoked)
    release.scale(7)
    release.settles_at(7)
    assert release.has_its_data()


@long_form
def test_with_six_of_seven_a_drain_never_takes_the_quorum(ns):
    release = Release(ns, "replicas: 7\n")

    def set_stewards(count):
        ns.kubectl("scale", "deployment", "rota-steward", "--replicas", str(count))
        wait_for("it", lambda: len(ns.get("pods -l app.kubernetes.io/component=steward")["items"]) == count)

    # With no steward the seventh pod stays a member, and runs on although it has been deleted.
    set_stewards(0)
    release.scale(6)
    release.drain()
    wait_for("six pods and the held one", lambda: release.ready_pods() == [True] * 6 + [False])

    # If it dies, the budget has to count it again.
    ns.kubectl("delete", "pod", "rota-6", "--grace-period", "1")
    set_stewards(1)
    [refusal] = wait_for("the refusal", lambda: events(ns, "ScaleRefused"))
    assert "from 6 back to 7: rota-6 is down" in refusal and "`retiring` to 1" in refusal
    release.settles_at(7)
    assert release.has_its_data()


@long_form
def test_a_handover_that_outlasts_the_grace_period_is_called_off(ns):
    release = Release(ns, "replicas: 7\nterminationGracePeriodSeconds: 120\n")
    # The revocations take effect after 45 s, and the handover ends no sooner than 45 s later.
    upgrade(ns, "--set", "settings.min_epoch=45s", "--wait")
    release.scale(5)
    [refusal] = wait_for("the refusal", lambda: events(ns, "ScaleRefused"))
    assert "from 5 back to 7" in refusal and "half of its grace period" in refusal
    wait_for("both restarts", lambda: ["rota-5"] in release.outages() and release.outages()[-1] == [])
    assert status(ns)["leaving"], "the restarts waited for the handover"
    assert max(map(len, release.outages())) == 1 and release.has_its_data()


def test_the_guard_refuses_kubectl_a_smaller_size_with_the_remedy(ns):
    def scale(size):
        return ns.kubectl("scale", "statefulset", "rota", "--replicas", str(size), "--dry-run=server")

    def refusal(size):
        try:
            scale(size)
        except Failed as error:
            return str(error)

    # No pod is needed, so none is scheduled.
    ns.install({"authority": "offline", "replicas": 7, "scaleGuard": True, "nodeSelector": {"no": "node"}})
    try:
        assert "Revoke the last pods" in wait_for("the policy to take effect", partial(refusal, 6))
        assert (refusal(8), refusal(0)) == (None, None)
        ns.kubectl("scale", "statefulset", "rota", "--replicas", "0")
        assert refusal(5) and not refusal(7)
    finally:
        # The policy is in no namespace.
        ns.helm("uninstall", "rota")
