"""A member that sleeps through the raise, and wakes on release 1."""

import json
import os
import shutil
import signal
import time

import pytest

from support import data, versions
from support.load import Load
from support.shell import wait_for

SETTINGS = "epoch=4s min_epoch=1s lease=20s probe_interval=500ms inactive_after=10"
REMOVE_AFTER_SECONDS = 6


def freeze(process):
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)


def holdings(cluster, node, old):
    """Counts what release 1 finds on the disk of a node that does not run.

    A salvage fences its directory for good, so it gets a copy.
    """
    shutil.copytree(node.directory, copy := cluster.folder / "copy")
    cluster.rota(old, "authority recover --dir auth --cluster cluster.toml --out copy/fence.cert")
    cluster.rota(old, "node salvage --dir copy --cert copy/fence.cert --out copy/salvage")
    report = json.loads(cluster.rota(old, "restore --check --accept-loss --json copy/salvage"))
    shutil.rmtree(copy)
    return {kind: report[kind] for kind in ["items", "objects", "chunks", "rows"]}


def holdings_while_it_runs(cluster, node, old):
    freeze(node.process)
    held = holdings(cluster, node, old)
    node.process.send_signal(signal.SIGCONT)
    return held


@pytest.mark.parametrize(
    ("size", "is_frozen"),
    [
        # With no spare it keeps its place in every group. Its process lives on, with the Config that it had.
        pytest.param(4, True, id="frozen-among-4"),
        # Its arcs go to the others, and nothing but its running keeps it from being removed.
        pytest.param(5, False, id="stopped-among-5"),
    ],
)
def test_it_harms_nobody_keeps_its_data_and_rejoins_when_upgraded(size, is_frozen, found, old, new):
    cluster, old_client, new_client = found(old, size, SETTINGS, program="rota")
    kinds = [*data.plain_kinds(), data.StrongTable()]
    data.fill(kinds, old_client)
    sleeper, *others = cluster.nodes
    cluster.restart(others, new, lambda: None)

    def member():
        [member] = [member for member in cluster.status(new)["members"] if member["key"] == sleeper.key]
        return member

    def is_named():
        return any(sleeper.address in concern["what"] for concern in cluster.status(new)["concerns"])

    if is_frozen:
        freeze(sleeper.process)
    else:
        sleeper.stop()
    held = holdings(cluster, sleeper, old)
    assert any(held.values())

    # Release 1's gateway sleeps through the raise too, so that at first only nodes could tell the sleeper.
    freeze(old_client.gateway.process)
    with Load(kinds, new_client, new_client) as load:
        wait_for("the sleeper to be inactive", lambda: not member()["active"])
        versions.raise_version(cluster, new)
        raised_by = cluster.status(new)["epoch"]
        if is_frozen:
            sleeper.process.send_signal(signal.SIGCONT)
        else:
            sleeper.start(old)
        versions.wait_for_reports(new_client, version=2)
        wait_for("a concern that names the sleeper", is_named)
        # A frozen process may wake to writes that were sent to it at version 1.
        on_waking = holdings_while_it_runs(cluster, sleeper, old)
        assert all(on_waking[kind] >= held[kind] for kind in held), (held, on_waking)
        load.go_round()
        cluster.pass_epochs(1, others)
    assert sleeper.metrics()["rota_epoch"] < raised_by
    assert holdings_while_it_runs(cluster, sleeper, old) == on_waking

    # Release 1's clients hand their Configs to any member, and no later release can stop them. The sleeper
    # may then delete what has settled elsewhere, so from here on its own holdings are not compared.
    old_client.gateway.process.send_signal(signal.SIGCONT)
    with Load(kinds, old_client, new_client) as load:
        cluster.decide(old, f"set remove_after={REMOVE_AFTER_SECONDS}s")
        overdue = time.monotonic() + REMOVE_AFTER_SECONDS
        # Release 1's clients turn to it first, with the Configs that they hold.
        for flag in ["--seed", "--via"]:
            cluster.rota(old, f"table put strong {flag[2:]} column=value {flag} {sleeper.address}")
            assert (
                cluster.rota(old, f"table get strong {flag[2:]} column {flag} {sleeper.address}") == "value"
            )
        load.go_round()
        wait_for("remove_after to pass", lambda: time.monotonic() > overdue)
        cluster.pass_epochs(2, others)
        assert not member()["active"] and is_named()
        assert sleeper.get("/readyz")[0] == 503 and not sleeper.metrics()["rota_lease_held"]
        # Or else its restart, if it were slow, would be the absence that removes it.
        cluster.decide(new, "set remove_after=7d")

        sleeper.stop()
        sleeper.start(new)
        wait_for("the sleeper to be active", lambda: member()["active"])
        cluster.wait_until_ready()
        versions.wait_for_version_2([sleeper])
        assert not is_named()

        # Quorums now need the sleeper.
        others[0].stop()
        load.go_on()
    data.check(kinds, old_client, new_client)
    cluster.assert_no_trouble()
    sleeper.stop()
    versions.assert_rollback_is_refused(cluster, sleeper, old)
