"""What operators do to an etcd: sizes, hashes, snapshots and defragmentation."""

import base64
import hashlib
import json
import secrets

import grpc
import pytest

from support.gateway import ETCDS, Gateway
from support.loopback import Cluster
from support.shell import PATIENCE_SECONDS, Failed, run, wait_for


@pytest.fixture(params=[1, 2])
def versioned_cluster(request, calm_cluster, closing, tmp_path):
    if request.param == 2:
        return calm_cluster
    cluster = closing(Cluster(tmp_path, 4, "epoch=1m version=1"))
    cluster.found()
    return cluster


def test_sizes_hashes_and_retention_at_each_cluster_version(versioned_cluster, closing):
    keyspace = f"--keyspace {secrets.token_hex(8)}"
    one, other = (closing(Gateway(versioned_cluster.folder, keyspace)) for _ in range(2))
    empty = one.call("Status")
    assert 0 < empty["dbSize"] == empty["dbSizeInUse"] < 10_000
    for key in [b"a", b"b", b"c", b"d"]:
        revision = one.call("Put", key=key, value=key * 800_000)["header"]["revision"]
    # From version 2 on the history counts too.
    wait_for("the size", lambda: 3_200_000 < other.call("Status")["dbSize"] < 6_500_000)

    before = one.call("HashKV")
    assert before == other.call("HashKV", revision=revision) and before["compact_revision"] == -1
    assert other.call("Hash")["hash"] == before["hash"]
    one.etcdctl("put d changed")
    assert other.call("HashKV")["hash"] != before["hash"]
    one.etcdctl(f"compaction {revision}")
    after = other.call("HashKV", revision=revision)
    assert (after["hash"], after["compact_revision"]) == (before["hash"], revision)
    assert "Finished defragmenting" in one.etcdctl("defrag")

    assert "7 revisions" in versioned_cluster.rota(f"kv retain --revisions 7 --size 1GiB {keyspace}")
    if json.loads(versioned_cluster.rota("status --json"))["version"] == 1:
        with pytest.raises(Failed, match="version=2"):
            versioned_cluster.rota("kv retain")
        with pytest.raises(Failed, match="give both"):
            versioned_cluster.rota("kv retain --revisions 7")

    path = versioned_cluster.folder / f"{secrets.token_hex(8)}.db"
    other.etcdctl(f"snapshot save {path}")
    one.etcdctl("del d")
    versioned_cluster.rota(f"restore {path}")
    assert one.etcdctl("get d") == "d\nchanged\n"


def test_hashkv_fails_as_etcds_does(each_etcd, gateway):
    def answers(server):
        for value in range(4):
            server.etcdctl(f"put key {value}")
        fresh = server.call("HashKV")["compact_revision"]
        server.etcdctl("compaction 3 --physical")
        [shown] = json.loads(server.etcdctl("endpoint hashkv --rev 4 -w json"))
        refused = [server.call("HashKV", revision=revision) for revision in [2, 6]]
        return fresh, shown["HashKV"]["compact_revision"], refused

    assert answers(gateway) == answers(each_etcd)


@pytest.mark.parametrize("release", ETCDS)
def test_etcdctl_saves_a_snapshot_that_rota_restores(release, calm_cluster, gateway, tmp_path):
    def save(path):
        _, *words = gateway.etcdctl_words(f"snapshot save {path}")
        run(f"{ETCDS[release]}ctl", *words)
        saved = path.read_bytes()
        assert len(saved) % 512 == 32 and hashlib.sha256(saved[:-32]).digest() == saved[-32:]
        return path

    empty = save(tmp_path / "empty.db")
    for n in range(30):
        gateway.call("Put", key=b"%d" % (n % 3), value=bytes([n]) * 300_000)
    wanted, full = gateway.call("Range", key=b"0", range_end=b"9")["kvs"], save(tmp_path / "full.db")
    assert full.stat().st_size < 1_000_000, "it holds no history"
    calm_cluster.rota(f"restore {empty}")
    assert "kvs" not in gateway.call("Range", key=b"0", range_end=b"9")
    calm_cluster.rota(f"restore {full}")
    assert gateway.call("Range", key=b"0", range_end=b"9")["kvs"] == wanted


def test_the_json_api_streams_a_snapshot(calm_cluster, gateway, tmp_path):
    gateway.call("Put", key=b"key", value=bytes(200_000))
    lines = run("curl", "-sf", "--noproxy", "*", "-d", "{}", f"{gateway.address}/v3/maintenance/snapshot")
    chunks = [json.loads(line)["result"] for line in lines.splitlines()]
    assert ["remaining_bytes" in chunk for chunk in chunks] == [True] * (len(chunks) - 1) + [False]
    (tmp_path / "saved").write_bytes(b"".join(base64.b64decode(chunk["blob"]) for chunk in chunks))
    assert "intact" in calm_cluster.rota(f"restore --check {tmp_path}/saved")


def test_four_snapshots_run_at_once_and_a_cancelled_one_gives_up_its_turn(gateway, closing):
    def start():
        # Without the probing, gRPC's window stays small, so a call that is not read soon stalls.
        options = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]
        channel = closing(grpc.insecure_channel(gateway.address, options))
        call = channel.unary_stream("/etcdserverpb.Maintenance/Snapshot")(b"", timeout=PATIENCE_SECONDS)
        try:
            next(call)
        except grpc.RpcError as error:
            assert error.details() == "etcdserver: too many requests"
            return None
        return call

    for key in range(8):
        gateway.call("Put", key=b"%d" % key, value=bytes(1_000_000))
    stalled = [start() for _ in range(4)]
    assert None not in stalled and start() is None
    assert gateway.etcdctl("put other calls") == "OK\n"
    stalled[0].cancel()
    wait_for("a turn", lambda: start() is not None)


def test_a_snapshot_says_which_role_the_gateway_lacks(calm_cluster, closing, tmp_path):
    profile = tmp_path / "writer.toml"
    calm_cluster.rota(
        f"authority client --dir auth --cluster cluster.toml --name w --role writer --out {profile}"
    )
    gateway = closing(Gateway(calm_cluster.folder, f"--profile {profile}"))
    with pytest.raises(Failed, match="needs a gateway whose profile has the admin role"):
        gateway.etcdctl(f"snapshot save {tmp_path}/refused.db")
    assert not (tmp_path / "refused.db").exists()
