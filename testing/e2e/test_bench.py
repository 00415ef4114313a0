"""That `rota bench` runs and reports. It judges no speed."""

import json

import pytest

from support.shell import Failed

SMALL = "bench --json --keys 200 --concurrency 4 --duration 2s"


def check(cluster, flags):
    figures = json.loads(cluster.rota(f"{SMALL} {flags}"))
    assert figures["errors"] == 0 and 0 < figures["p50_ms"] <= figures["p99_ms"] <= figures["max_ms"]
    assert figures["ops_per_second"] * 2 == figures["operations"]
    return figures


def test_every_kind_of_request_reaches_rota(calm_cluster):
    for workload in ["ycsb-d", "ycsb-e", "YCSB-F", "object-put", "object-get", "blob-put", "blob-get"]:
        check(calm_cluster, f"--workload {workload}")
    assert len(calm_cluster.rota("kv list --keyspace rota-bench").split()) > 200


def test_each_swap_that_it_counts_has_made_a_revision_though_callers_contend(calm_cluster, etcd):
    def of_rota():
        return json.loads(calm_cluster.rota("kv put --json --keyspace rota-bench mark 1"))["revision"]

    def of_etcd():
        return etcd.call("Status")["header"]["revision"]

    for flags, revision in [("", of_rota), (f"--etcd {etcd.address}", of_etcd)]:
        line = f"bench --json --keys 2 --concurrency 4 --duration 2s --workload kv-cas {flags}"
        before = revision()
        figures = json.loads(calm_cluster.rota(line))
        assert figures["errors"] == 0 and 0 < figures["operations"] <= revision() - before


def test_callers_pause_between_requests(calm_cluster):
    figures = check(calm_cluster, "--workload kv-get --pause 500ms")
    assert figures["operations"] <= 4 * 4 and figures["pause_ms"] == 500


def test_what_it_counts_has_reached_etcd_and_a_missing_key_is_an_error(calm_cluster, etcd):
    flags = f"--etcd http://{etcd.address} --workload"
    check(calm_cluster, f"{flags} ycsb-e")
    before = etcd.call("Status")["header"]["revision"]
    assert (
        check(calm_cluster, f"{flags} kv-put")["operations"]
        <= etcd.call("Status")["header"]["revision"] - before
    )

    etcd.etcdctl("del --prefix rota-bench/0")
    for line, code, cause in [
        (f"{flags} kv-get", 1, "not as it was loaded"),
        (f"{flags} blob-put", 2, "no objects or blobs"),
        (f"{flags} kv-get --via {etcd.address}", 2, "cannot be used with"),
        ("--workload kv-put --value-size 2MiB", 2, "1MiB"),
    ]:
        with pytest.raises(Failed, match=f"ended with {code}: .*{cause}"):
            calm_cluster.rota(f"{SMALL} {line}")
