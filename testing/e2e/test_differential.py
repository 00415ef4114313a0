"""The same requests to a real etcd and to the gateway. `SEEDS=0..100` runs more than CI does."""

import collections
import itertools
import os
import secrets
import time

import pytest

from support.encryption import KeyFile
from support.gateway import Gateway
from support.requests import KEYS, VALUES, Requests

FIRST_SEED, END_SEED = map(int, os.environ.get("SEEDS", "0..3").split(".."))
REQUESTS = 800


def comparable(message):
    """Without ids of clusters and members, terms, and the order of what etcd keeps in hash maps."""
    if isinstance(message, list):
        return [comparable(item) for item in message]
    if not isinstance(message, dict):
        return message
    message = {name: comparable(value) for name, value in message.items()}
    if "header" in message:
        message["header"] = message["header"].get("revision", 0)
    for name, order in [("keys", bytes), ("leases", str)]:
        message.get(name, []).sort(key=order)
    # The two were asked at different times.
    if "grantedTTL" in message:
        message["TTL"] = 0 < message["grantedTTL"] - message["TTL"] < 600
    return message


class Watching:
    """One stream. Events may be grouped into responses in any way, so they are gathered by watcher."""

    def __init__(self, server):
        self.stream, self.open, self.seen = server.stream("Watch"), set(), collections.defaultdict(list)

    def take(self):
        response = comparable(self.stream.next())
        watcher = response.get("watch_id", 0)
        if response.get("canceled") and "compact_revision" not in response:
            self.open.discard(watcher)
        elif response.get("created"):
            self.open.add(watcher)
        if "events" not in response and "compact_revision" not in response:
            return response
        self.seen[watcher] += response.get("events", [response])
        return None

    def ask(self, **fields):
        self.stream.send(**fields)
        while not (response := self.take()):
            pass
        return response


class Pair:
    def __init__(self, etcd, gateway):
        self.servers = [etcd, gateway]
        self.watches = [Watching(server) for server in self.servers]
        self.renewals = [server.stream("LeaseKeepAlive") for server in self.servers]

    def ask(self, name, /, **fields):
        if name == "Watch":
            answers = [watch.ask(**fields) for watch in self.watches]
        elif name == "LeaseKeepAlive":
            answers = [comparable(stream.ask(**fields)) for stream in self.renewals]
        else:
            answers = [comparable(server.call(name, **fields)) for server in self.servers]
        assert answers[1] == answers[0], f"{name} {fields}"
        return answers[0]

    def level_watches(self):
        """Debian's etcd reports progress that it has not made, so the gateway says how far to wait."""
        for _ in range(2):
            self.ask("Put", key=KEYS[0], value=b"past every start revision")
        theirs, ours = self.watches
        ours.ask(progress_request={})
        while any(len(theirs.seen[watcher]) < len(seen) for watcher, seen in ours.seen.items()):
            assert not theirs.take()
        # It serves watchers that are behind ten times a second.
        time.sleep(0.25)
        theirs.ask(progress_request={})
        assert ours.seen == {watcher: seen for watcher, seen in theirs.seen.items() if seen}


def sorted_by_key(value):
    """The request without a target for any of its sorts."""
    if isinstance(value, dict):
        return {name: sorted_by_key(inner) for name, inner in value.items() if name != "sort_target"}
    return [sorted_by_key(inner) for inner in value] if isinstance(value, list) else value


@pytest.mark.parametrize("seed", range(FIRST_SEED, END_SEED))
def test_random_requests_get_the_same_answers(seed, each_etcd, gateway):
    # The order of ties is left to Go's sort, which shuffles them in the Go that built this etcd 3.5.
    shuffles_ties = each_etcd.call("Status")["version"].startswith("3.5")
    compare(Pair(each_etcd, gateway), Requests(seed), sorted_by_key if shuffles_ties else lambda it: it)


class RequestsOnCiphertext(Requests):
    """Many comparisons are of values, and those are all for equality, and of one key."""

    def compare(self):
        comparison = super().compare()
        if comparison["target"] != 3 and self.chance(60):
            return comparison
        value, relation = self.random.choice(VALUES[:2]), self.random.choice([0, 3])
        return {"key": self.key(), "result": relation, "target": 3, "value": value}


@pytest.mark.parametrize("seed", range(FIRST_SEED, END_SEED, 3))
def test_a_gateway_that_encrypts_and_changes_keys_gives_the_same_answers(
    seed, etcd, calm_cluster, closing, tmp_path
):
    keys, numbers = KeyFile(tmp_path / "keys.toml"), itertools.count(1)
    gateway = closing(Gateway(calm_cluster.folder, f"--keyspace {secrets.token_hex(8)} {keys.flags}"))

    def change_keys_now_and_then(fields):
        if next(numbers) % 100 == 0:
            keys.change("add", [])
            keys.change("promote", [gateway])
        return fields

    compare(Pair(etcd, gateway), RequestsOnCiphertext(seed), change_keys_now_and_then)


def compare(pair, requests, prepare):
    outcomes = collections.Counter()
    for _ in range(REQUESTS):
        name, fields = requests.next()
        fields = prepare(fields)
        # What a watcher has seen by then would be a matter of timing.
        if name == "Compact" or "cancel_request" in fields:
            pair.level_watches()
        if "cancel_request" in fields:
            if not pair.watches[0].open:
                continue
            fields["cancel_request"]["watch_id"] = requests.random.choice(sorted(pair.watches[0].open))
        answer = pair.ask(name, **fields)
        requests.revision = max(requests.revision, answer.get("header", 0))
        if name == "Compact" and "error" not in answer:
            requests.compacted = fields["revision"]
        outcomes[answer.get("error", name)] += 1
    pair.level_watches()
    print(outcomes, sum(map(len, pair.watches[0].seen.values())), "events")
    assert len(outcomes) >= 20 and min(outcomes[name] for name in ["Range", "Put", "Txn"]) > 50
    assert sum(map(len, pair.watches[0].seen.values())) > 100


def test_the_edges_are_the_same(etcd, gateway):
    pair = Pair(etcd, gateway)
    for ttl in [-1, 0, 1, 9_000_000_000]:
        assert pair.ask("LeaseGrant", ID=abs(ttl) + 10 + (ttl < 0) * 5, TTL=ttl)["TTL"] == max(2, ttl)
    assert "too large" in pair.ask("Put", key=b"k", value=bytes(1_600_000))["error"]
    codes = [server.call("Put", key=b"k", value=bytes(3 << 20))["code"] for server in pair.servers]
    assert codes == ["RESOURCE_EXHAUSTED"] * 2
    assert "not enabled" in pair.ask("Authenticate", name="root", password="any")["error"]
    assert [server.call("Alarm").keys() - {"header"} for server in pair.servers] == [set(), set()]

    pair.ask("Watch", create_request={"key": b"twice", "prev_kv": True})
    pair.ask("Put", key=b"twice", value=b"1")
    everything = {"request_delete_range": {"key": b"t", "range_end": b"\0"}}
    assert "error" not in pair.ask("Txn", success=[{"request_put": {"key": b"twice"}}, everything])
    pair.level_watches()

    puts = [{"request_put": {"key": b"%d" % n}} for n in range(129)]
    assert "error" not in pair.ask("Txn", success=puts[:128])
    assert "too many" in pair.ask("Txn", success=puts)["error"]
    assert (
        "too many" in pair.ask("Txn", success=[*puts[:64], {"request_txn": {"failure": puts[64:]}}])["error"]
    )
    assert pair.ask("Range", key=b"0", range_end=b"\0", revision=-3, limit=5)["count"] == 129


def test_ranges_and_revisions_of_many_pages_are_the_same(etcd, gateway):
    pair, everything = Pair(etcd, gateway), {"key": b"\0", "range_end": b"\0"}
    for n in [5, 2, 9, 0, 7, 3, 8, 1, 6, 4]:
        pair.ask("Put", key=b"%d" % n, value=bytes([n * 7 % 10]) * 500_000)
    for options in [
        {},
        {"limit": 7},
        {"limit": 6, "min_mod_revision": 4},
        {"limit": 2, "sort_order": 2},
        {"limit": 3, "sort_order": 1, "sort_target": 4, "keys_only": True},
        {"revision": 9, "sort_order": 2, "sort_target": 3},
    ]:
        answer = pair.ask("Range", **everything, **options)
        steps = [
            {"request_range": everything | options},
            {"request_put": {"key": b"9", "ignore_value": True}},
        ]
        assert answer["kvs"] and "responses" in pair.ask("Txn", success=steps)

    for part in range(5):
        pair.ask("Txn", success=[{"request_put": {"key": b"k%d/%d" % (part, n)}} for n in range(128)])
    streams = [server.stream("Watch") for server in pair.servers]
    for stream in streams:
        stream.ask(create_request=everything | {"prev_kv": True, "fragment": True})
    assert pair.ask("DeleteRange", **everything)["deleted"] == 650
    fragments = [[stream.next()] for stream in streams]
    for stream, parts in zip(streams, fragments, strict=True):
        while parts[-1].get("fragment"):
            parts.append(stream.next())
    theirs, ours = ([event for part in parts for event in part["events"]] for parts in fragments)
    assert len(fragments[1]) > 2 and len(ours) == 650 and ours == theirs


def test_a_large_read_outlasts_compactions_and_a_large_revocation_is_over_when_it_returns(etcd, gateway):
    everything = {"key": b"\0", "range_end": b"\0"}
    for server in [etcd, gateway]:
        server.call("LeaseGrant", ID=1, TTL=3600)
        for n in range(20):
            server.call("Put", key=b"%d" % n, value=bytes(1_000_000), lease=1)
        read = server.method("Range").future(everything)
        for _ in range(1000):
            server.call("Compact", revision=server.call("Put", key=b"0", lease=1)["header"]["revision"])
            if read.done():
                break
        assert len(read.result().kvs) == 20
        server.call("LeaseRevoke", ID=1)
        assert "count" not in server.call("Range", **everything, count_only=True)


def test_each_request_for_progress_is_answered(etcd, gateway):
    for watch in Pair(etcd, gateway).watches:
        watch.ask(create_request={"key": b"key"})
        for _ in range(5):
            watch.stream.send(progress_request={})
        assert [watch.take() for _ in range(5)] == [{"header": 1, "watch_id": -1}] * 5
