"""Watches, locks and leases while the cluster is harmed."""

import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

from support.gateway import Gateway
from support.shell import PATIENCE_SECONDS, wait_for

MAX_ROUNDS = 20_000
# The directory cannot be made twice.
HOLD = "mkdir held || echo twice >>holders; sleep 0.2; rmdir held; echo once >>holders"


def test_a_watch_and_a_lock_outlast_the_leader_and_then_the_whole_group(own_cluster, closing, tmp_path):
    gateways = [closing(Gateway(tmp_path)) for _ in range(2)]
    watch, stop, written = gateways[0].stream("Watch"), threading.Event(), []
    watch.ask(create_request={"key": b"\0", "range_end": b"\0"})
    lease = gateways[0].call("LeaseGrant", TTL=8)["ID"]
    gateways[0].call("Put", key=b"not renewed", lease=lease)
    lasting, remaining = gateways[0].call("LeaseGrant", TTL=3600)["ID"], []
    (holders := tmp_path / "holders").touch()

    def until_stopped(act):
        for number in range(MAX_ROUNDS):
            if stop.wait(0.05):
                return
            act(number)

    def write(number):
        puts = [{"request_put": {"key": key, "value": b"%d" % number}} for key in [b"left", b"right"]]
        written.append(gateways[1].call("Txn", success=puts)["header"]["revision"])

    def contend(gateway):
        words = [*gateway.etcdctl_words("lock --ttl 120 door --"), "sh", "-c", HOLD]
        return lambda _: subprocess.run(words, cwd=tmp_path, check=True, timeout=PATIENCE_SECONDS)

    def make_progress():
        remaining.append(gateways[1].call("LeaseTimeToLive", ID=lasting)["TTL"])
        goals = len(written) + 5, holders.read_text().count("once") + 2
        wait_for(
            "progress", lambda: len(written) >= goals[0] and holders.read_text().count("once") >= goals[1]
        )

    with ThreadPoolExecutor(4) as pool:
        callers = [pool.submit(until_stopped, act) for act in [write, *map(contend, gateways + gateways[:1])]]
        try:
            make_progress()
            leader = own_cluster.leader("default")
            own_cluster.running[leader].kill()
            make_progress()
            own_cluster.running[leader].wait()
            own_cluster.start(leader, "--cluster genesis.toml")
            for founder in range(4):
                own_cluster.replace(founder)
                make_progress()
        finally:
            stop.set()
        for caller in callers:
            caller.result()
    assert "twice" not in holders.read_text()
    assert remaining == sorted(remaining, reverse=True) and remaining[0] > remaining[-1]
    assert gateways[1].call("LeaseTimeToLive", ID=lease)["TTL"] == -1

    last = gateways[1].call("Put", key=b"last")["header"]["revision"]
    events = []
    while not events or events[-1]["kv"]["mod_revision"] < last:
        more = watch.next()["events"]
        assert more[0]["kv"]["mod_revision"] > (events[-1]["kv"]["mod_revision"] if events else 0)
        events += more
    revisions = [event["kv"]["mod_revision"] for event in events]
    assert revisions == sorted(revisions) and set(revisions) == set(range(2, last + 1))
    pairs = [event["kv"] for event in events if event["kv"]["key"] in [b"left", b"right"]]
    assert [(entry["mod_revision"], entry["key"], entry["value"]) for entry in pairs] == [
        (revision, key, b"%d" % number)
        for number, revision in enumerate(written)
        for key in [b"left", b"right"]
    ]
    assert [event.get("type", 0) for event in events if event["kv"]["key"] == b"not renewed"] == [0, 1]


def test_a_lease_that_is_renewed_survives_a_leader_frozen_past_its_time_to_live(
    own_cluster, closing, tmp_path
):
    gateway, leader = closing(Gateway(tmp_path)), own_cluster.running[own_cluster.leader("default")]
    renewals, lease = gateway.stream("LeaseKeepAlive"), gateway.call("LeaseGrant", TTL=4)["ID"]
    gateway.call("Put", key=b"key", value=b"kept", lease=lease)
    for change, seconds in [(signal.SIGSTOP, 9), (signal.SIGCONT, 3)]:
        leader.send_signal(change)
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            assert renewals.ask(ID=lease)["TTL"] == 4
            time.sleep(0.3)
    assert gateway.call("Range", key=b"key")["kvs"][0]["value"] == b"kept"


def test_a_restore_makes_every_watcher_start_again(own_cluster, closing, tmp_path):
    gateway = closing(Gateway(tmp_path))
    gateway.call("Put", key=b"key", value=b"backed up")
    own_cluster.rota("backup backup.rota")
    watch = gateway.stream("Watch")
    for key in [b"key", b"quiet"]:
        watch.ask(create_request={"key": key})
    gateway.call("Put", key=b"key", value=b"lost")
    assert next(watch.events())["kv"]["value"] == b"lost"

    own_cluster.rota("restore backup.rota")
    found = gateway.call("Range", key=b"key")
    revision = found["header"]["revision"]
    assert found["kvs"][0]["value"] == b"backed up"
    for notice in [watch.next(), watch.next()]:
        assert notice["canceled"] and notice["compact_revision"] == revision
    watch.ask(create_request={"key": b"key", "start_revision": revision})
    assert watch.ask(progress_request={})["header"]["revision"] == revision
    gateway.call("Put", key=b"key", value=b"new")
    assert next(watch.events())["kv"]["value"] == b"new"


def test_renewals_get_past_500_watches_and_a_crowd_of_cancelled_calls(gateway):
    watch, renewals = gateway.stream("Watch"), gateway.stream("LeaseKeepAlive")
    for n in range(500):
        watch.send(create_request={"key": b"%d" % n, "range_end": b"z"})
    assert all(watch.next()["created"] for _ in range(500))
    lease = gateway.call("LeaseGrant", TTL=10)["ID"]
    for _ in range(8):
        calls = [gateway.method("Range").future({"key": b"key"}) for _ in range(400)]
        streams = [gateway.method("Watch")(iter([{"create_request": {"key": b"key"}}])) for _ in range(20)]
        for call in calls + streams:
            call.cancel()
        assert renewals.ask(ID=lease)["TTL"] == 10
    gateway.call("Put", key=b"key", lease=lease)
    assert [event["kv"]["lease"] for event in islice(watch.events(), 500)] == [lease] * 500


def test_without_a_quorum_callers_get_etcds_errors_and_a_watch_waits(own_cluster, closing, tmp_path):
    gateway, patient = closing(Gateway(tmp_path, "--timeout 1s")), closing(Gateway(tmp_path))
    watch = gateway.stream("Watch")
    for node in [0, 1]:
        own_cluster.running[node].send_signal(signal.SIGSTOP)
    watch.send(create_request={"key": b"key", "start_revision": 1})
    answer = gateway.call("Put", key=b"other")
    assert answer["code"] == "UNAVAILABLE" and answer["error"] in [
        "etcdserver: request timed out",
        "etcdserver: no leader",
    ]
    wait_for(
        "the lease to run out", lambda: gateway.call("Range", key=b"key")["error"] == "etcdserver: no leader"
    )
    for node in [0, 1]:
        own_cluster.running[node].send_signal(signal.SIGCONT)
    patient.call("Put", key=b"key", value=b"back")
    assert watch.next()["created"] and next(watch.events())["kv"]["value"] == b"back"
    gateway.process.terminate()
    assert watch.next()["code"] == "UNAVAILABLE" and gateway.process.wait() == 0
