"""A gateway that encrypts. test_differential.py and test_control_plane.py each have one too."""

import base64
import secrets
import tomllib

import pytest

from support.encryption import KeyFile, found_in, keys_of
from support.gateway import Gateway
from support.json_api import Call, post
from support.shell import Failed, wait_for

EVERYTHING = {"key": b"\0", "range_end": b"\0"}


@pytest.fixture
def keys(tmp_path):
    return KeyFile(tmp_path / "keys.toml")


@pytest.fixture
def keyspace():
    return f"--keyspace {secrets.token_hex(8)}"


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def encrypting(calm_cluster, closing, keys, keyspace, log):
    return closing(Gateway(calm_cluster.folder, f"{keyspace} {keys.flags}", log=log))


@pytest.fixture
def plain(calm_cluster, closing, keyspace):
    """Of the same keyspace."""
    return closing(Gateway(calm_cluster.folder, keyspace))


def test_a_bad_value_fails_only_the_calls_and_watchers_that_would_get_it(encrypting, plain, log):
    def watch(**fields):
        stream = encrypting.stream("Watch")
        assert stream.ask(create_request=fields)["created"]
        return stream

    everything, other = watch(**EVERYTHING), watch(key=b"good")
    encrypting.call("Put", key=b"good", value=b"1")
    copy = plain.call("Range", key=b"good")["kvs"][0]["value"]
    puts = [{"request_put": {"key": key, "value": copy}} for key in [b"good", b"moved"]]
    assert plain.call("Txn", success=puts)["header"]["revision"] == 3

    # It gets the revisions before, and no part of that one.
    for stream in [everything, watch(**EVERYTHING, start_revision=2)]:
        first, end = stream.next(), stream.next()
        assert (first["header"]["revision"], [it["kv"]["value"] for it in first["events"]]) == (2, [b"1"])
        assert end["canceled"] and '"moved" has been changed, or moved' in end["cancel_reason"]
    assert '"moved" has been changed' in log.read_text()

    assert encrypting.call("Range", **EVERYTHING)["code"] == "DATA_LOSS"
    assert len(encrypting.call("Range", **EVERYTHING, keys_only=True)["kvs"]) == 2
    assert encrypting.call("Range", **EVERYTHING, count_only=True)["count"] == 2
    assert encrypting.call("HashKV")["hash"] == plain.call("HashKV")["hash"]

    with_previous, without = watch(key=b"moved", prev_kv=True), watch(key=b"moved")
    failure = encrypting.call("Put", key=b"moved", value=b"mended", prev_kv=True)
    assert failure["code"] == "DATA_LOSS" and "taken effect all the same, in revision 4" in failure["error"]
    assert with_previous.next()["canceled"] and next(without.events())["kv"]["value"] == b"mended"
    encrypting.call("Put", key=b"good", value=b"2")
    events = other.events()
    assert [next(events)["kv"]["value"] for _ in range(3)] == [b"1", b"1", b"2"]

    for comparison, cause in [({"result": 1}, "less or greater"), ({"range_end": b"z"}, "a range of keys")]:
        refusal = encrypting.call("Txn", compare=[{"key": b"good", "target": 3, "value": b"2"} | comparison])
        assert refusal["code"] == "INVALID_ARGUMENT" and cause in refusal["error"]


def test_elections_and_locks_over_json_are_encrypted(encrypting, plain):
    at = encrypting.address
    post(at, "lease/grant", ID=1, TTL=600)
    leader = post(at, "election/campaign", name=b"vote", lease=1, value=b"first")["leader"]
    observed = Call(at, "election/observe", {"name": b"vote"}).lines()
    assert base64.b64decode(next(observed)["result"]["kv"]["value"]) == b"first"
    post(at, "election/proclaim", leader=leader, value=b"second")
    assert base64.b64decode(next(observed)["result"]["kv"]["value"]) == b"second"
    assert base64.b64decode(post(at, "lock/lock", name=b"door", lease=1)["key"]) == b"door/1"
    assert [len(it["value"]) for it in plain.call("Range", **EVERYTHING)["kvs"]] == [24, 24 + len("second")]


def test_a_gateway_keeps_its_keys_while_the_file_is_bad_or_another(encrypting, keys, log, tmp_path):
    encrypting.call("Put", key=b"key", value=b"value")
    good, before = keys.path.read_text(), keys_of(encrypting)
    other = KeyFile(tmp_path / "other.toml").path.read_text()
    for text, cause in [(good[:-9] + '"\n', "64 hexadecimal digits"), (other, "neither the current key")]:
        keys.path.write_text(text)
        wait_for(cause, lambda cause=cause: cause in log.read_text())
        assert (encrypting.metric('reload_failing{credential="encryption"}'), keys_of(encrypting)) == (
            1,
            before,
        )
        assert encrypting.call("Range", key=b"key")["kvs"][0]["value"] == b"value"
    keys.path.write_text(good)
    keys.change("add", [encrypting], hurry=False)
    assert encrypting.metric('reload_failing{credential="encryption"}') == 0
    assert not any(
        key["secret"][:16] in log.read_text() for key in tomllib.loads(keys.path.read_text())["keys"]
    )


def test_an_import_is_encrypted_and_its_snapshot_opens_in_another_cluster(
    calm_cluster, own_cluster, encrypting, etcd, keys, keyspace, tmp_path
):
    name, value = (secrets.token_hex(16) for _ in range(2))
    etcd.etcdctl(f"put {name} {value}")
    etcd.etcdctl(f"snapshot save {tmp_path}/etcd.db")
    calm_cluster.rota(f"kv import {tmp_path}/etcd.db {keyspace} --encryption-key {keys.path}")
    assert encrypting.call("Range", **EVERYTHING)["kvs"] == etcd.call("Range", **EVERYTHING)["kvs"]
    encrypting.etcdctl(f"snapshot save {tmp_path}/snapshot.rota")
    for path in [calm_cluster.folder, tmp_path / "snapshot.rota"]:
        assert found_in(path, [name.encode(), value.encode()]) == {name.encode()}

    own_cluster.rota("restore snapshot.rota")
    assert own_cluster.rota(f"kv get {name} {keyspace} --encryption-key {keys.path}") == value
    with pytest.raises(Failed, match="add --etcd"):
        own_cluster.rota(f"gateway --http 127.0.0.1:0 {keys.flags}")
