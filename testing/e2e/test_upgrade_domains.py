"""A cluster that release 1 founded is upgraded, labelled and switched to domains, while it serves."""

import os
import time

import pytest

from support import data, versions
from support.load import Load
from support.shell import wait_for

SETTINGS = "epoch=6s min_epoch=1s lease=30s probe_interval=1s inactive_after=1000"
NAMES = 40
# A fraction of the commands' timeout, which is a minute.
AT_ONCE_SECONDS = 15

pytestmark = pytest.mark.skipif(not os.environ.get("UPGRADE_DOMAINS"), reason="set UPGRADE_DOMAINS=1")


def most_places(cluster, new):
    """The most that one domain has in the groups of names from all over the ring."""
    domains = {member["address"]: member["domain"] for member in cluster.status(new)["members"]}
    groups = [cluster.rota(new, f"locate object name{n}").split() for n in range(NAMES)]
    places = [[domains[address] for address in group] for group in groups]
    return max(group.count(domain) for group in places for domain in group)


def test_it_is_upgraded_labelled_and_switched_to_domains_under_load(found, old, new):
    cluster, old_client, new_client = found(old, 8, SETTINGS, program="rota")
    kinds = [*data.plain_kinds(), data.StrongTable()]
    data.fill(kinds, old_client)

    with Load(kinds, old_client, new_client) as load:
        cluster.restart(cluster.nodes, new, load.go_on)
        versions.raise_version(cluster, new)
        # Neighbours on the ring share a domain, so every group has to move.
        for place, member in enumerate(cluster.status(new)["members"]):
            cluster.decide(new, f"label --key {member['key']} --domain org{place // 2}")
        load.go_round()
    # Release 1 reads excerpts and deltas of the labelled Config.
    data.check(kinds, old_client)
    assert most_places(cluster, new) == 2

    with Load(kinds, new_client, new_client) as load:
        for line in [f"{versions.SIGN} --out on.cert domains=on", "cluster submit on.cert"]:
            done = cluster.attempt(new, line)
            assert done.returncode == 0 and b"older clients will be refused" in done.stderr, done.stderr
            if line.startswith("authority"):
                assert cluster.status(old)["epoch"]
        wait_for("the groups to move", lambda: cluster.status(new)["settled"])
        load.go_round()
    assert cluster.status(new)["settings"]["domains"] == "on"
    assert most_places(cluster, new) == 1
    data.check(kinds, new_client)

    began = time.monotonic()
    for line in ["status", "kv get key", "kv put key value", "object get name"]:
        code, said = cluster.refusal(old, line)
        assert code == 4 and "a newer settings" in said, f"`{line}` ended with {code}: {said}"
    # This gateway has run since before, and may still hold a lease.
    answer = old_client.gateway.call("Range", key=b"key")
    assert "error" in answer, answer
    took = time.monotonic() - began
    print(f"release 1 was refused five times in {took:.2f} s: {said.strip()}; its gateway: {answer}")
    assert took < AT_ONCE_SECONDS
    cluster.assert_no_trouble()
