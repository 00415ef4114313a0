"""A cluster that release 1 founded is upgraded node by node, rolled back and raised, while it serves."""

import contextlib
import copy
import tomllib
from itertools import islice

from support import data, versions
from support.gateway import Gateway
from support.load import Load
from support.shell import wait_for

# Epochs pass by themselves, and a node that restarts stays active.
SHORT_EPOCHS = "epoch=6s min_epoch=1s lease=30s probe_interval=1s inactive_after=1000"
CHECKPOINT_BLOCKS = 1024


def pass_a_checkpoint(cluster, release, keyspace, value, least_writes=1):
    """Writes one value at a time, until each replica of the keyspace has logged one more checkpoint."""
    addresses = cluster.rota(release, f"locate kv {keyspace}").split()
    replicas = [node for address in addresses for node in cluster.nodes if node.address == address]
    assert len({node.release for node in replicas}) == 2
    group = f"leader: {replicas[0].key[:8]}"

    def checkpoints():
        logs = [node.log().splitlines() for node in replicas]
        return [sum("took a checkpoint" in line and group in line for line in log) for log in logs]

    def has_passed():
        return all(now > then for now, then in zip(checkpoints(), before, strict=True))

    before = checkpoints()
    with contextlib.closing(Gateway(cluster.folder, f"--keyspace {keyspace}", release.rota)) as gateway:
        # Each write takes a block at least, and a checkpoint is complete before the next is due.
        for writes in range(1, 2 * CHECKPOINT_BLOCKS + 1):
            assert "error" not in (answer := gateway.call("Put", key=b"key", value=value)), answer
            if writes >= least_writes and writes % 16 == 0 and has_passed():
                break
    wait_for(f"a checkpoint of {keyspace}", has_passed)
    print(f"{keyspace} passed a checkpoint within {writes} writes")


def identity(cluster, release):
    """What has to stay the same for good, as a fresh cluster file and the status have it."""
    cluster.rota(release, "cluster pin --genesis genesis.toml --out pinned.toml")
    pinned, status = tomllib.loads((cluster.folder / "pinned.toml").read_text()), cluster.status(release)
    places = [
        cluster.rota(release, f"locate {thing}") for thing in ["kv default", "object own0", "row strong row0"]
    ]
    return pinned["id"], pinned["service_key"], status["service_key"], status["authority"], places


def test_half_old_and_half_new_it_passes_checkpoints_epochs_and_replacements(found, old, new):
    cluster, old_client, new_client = found(old, 4, SHORT_EPOCHS)
    kinds, eventual = data.busy_kinds(), data.EventualTable()
    data.fill([*kinds, eventual], old_client)
    watches = [client.gateway.stream("Watch") for client in [old_client, new_client]]
    for watch in watches:
        watch.ask(create_request={"key": b"key", "range_end": b"kez", "start_revision": 1})

    with Load(kinds, old_client, new_client) as load:
        # A backup makes every group take a checkpoint. The one new replica would depart from a wrong root.
        cluster.restart(cluster.nodes[:1], new, load.go_on)
        cluster.rota(old, "backup one-new.rota")
        cluster.restart(cluster.nodes[1:2], new, load.go_on)
        versions.wait_for_reports(new_client, version=1)

        # One is due after 1,024 blocks, and one after 32 MiB.
        pass_a_checkpoint(cluster, old, "many-blocks", b"")
        pass_a_checkpoint(cluster, new, "many-bytes", bytes(data.MIB), least_writes=32)
        # Two against two, each side would certify its own root. But a backup needs three to name the same.
        cluster.rota(new, "backup half-new.rota")
        cluster.rota(old, "restore --check half-new.rota")
        cluster.pass_epochs(2, cluster.nodes)

        # Each release hands over and takes over, and the halves stay equal.
        cluster.replace(cluster.nodes[3], new, operator=old)
        cluster.replace(cluster.nodes[0], old, operator=new)
        load.go_round()

        behind = [node for node in cluster.nodes if node.release == old]
        assert len(behind) == 2
        versions.sign_raise(cluster, new)
        versions.assert_raise_is_refused(cluster, new, because_of=behind)
        cluster.restart(behind, new, load.go_on)
        # A raise that was refused does not wait somewhere for its chance.
        cluster.pass_epochs(1, cluster.nodes)
        versions.wait_for_reports(new_client, version=1)

        versions.submit_raise(cluster, new)
        versions.wait_for_version_2(cluster.nodes)
        cluster.replace(cluster.nodes[0], new, operator=old)
        load.go_round()

    data.check([*kinds, eventual], old_client, new_client)
    keys = data.the(data.Keys, kinds)
    for watch in watches:
        events = [event["kv"] for event in islice(watch.events(), len(keys.history))]
        assert [(kv["key"], kv["mod_revision"]) for kv in events] == [change[:2] for change in keys.history]
    cluster.assert_no_trouble()


def test_at_default_settings_it_is_upgraded_rolled_back_and_raised(found, old, new):
    cluster, old_client, new_client = found(old, 5)
    kinds, eventual = data.busy_kinds(), data.EventualTable()
    everything = [*kinds, eventual]
    data.fill(everything, old_client)
    cluster.rota(old, "backup release-1.rota")
    backed_up, founded_as = copy.deepcopy(everything), identity(cluster, old)

    versions.wait_for_reports(new_client, version=1)
    data.check(everything, new_client)
    assert identity(cluster, new) == founded_as

    with Load(kinds, old_client, new_client) as load:
        cluster.restart(cluster.nodes, new, load.go_on)
        # Release 1 then finds checkpoints, a Config and shares that only the new release has written.
        cluster.rota(old, "backup all-new.rota")
        cluster.decide(new, "set remove_after=8d")
        load.go_round()
        cluster.restart(cluster.nodes, old, load.go_on)
    data.check(everything, old_client)
    assert cluster.status(old)["settings"]["remove_after"] == "8d"

    with Load(kinds, old_client, new_client) as load:
        *others, last = cluster.nodes
        cluster.restart(others, new, load.go_on)
        versions.sign_raise(cluster, new)
        versions.assert_raise_is_refused(cluster, new, because_of=[last])
        # A raise that was refused has ended nobody's way back.
        seats = {member["key"] for member in cluster.status(new)["members"] if member["committee"]}
        for release in [old, new]:
            cluster.restart([node for node in others if node.key in seats][:1], release, lambda: None)

        def while_it_is_silent():
            versions.wait_for_reports(new_client, version=1)
            versions.assert_raise_is_refused(cluster, new, because_of=[last])

        cluster.restart([last], new, while_it_is_silent)
        versions.submit_raise(cluster, new)
        versions.wait_for_version_2(cluster.nodes)
        versions.wait_for_reports(new_client, version=2)
        load.go_round()
        # One of each engine.
        for node in cluster.nodes[:2]:
            cluster.restart(
                [node], new, lambda node=node: versions.assert_rollback_is_refused(cluster, node, old)
            )

    data.check(everything, old_client, new_client)
    assert identity(cluster, old) == identity(cluster, new) == founded_as
    blobs = data.the(data.Blobs, kinds)
    for blob, content in blobs.blobs[:2]:
        assert blobs.put(old_client, content) == blobs.put(new_client, content) == blob

    assert "version" in cluster.refusal(old, "backup too-late.rota")[1]
    assert not (cluster.folder / "too-late.rota").exists()
    cluster.rota(new, "backup version-2.rota")
    latest = copy.deepcopy(everything)
    for release, backup, contents in [(old, "release-1", backed_up), (new, "version-2", latest)]:
        cluster.rota(release, f"restore {backup}.rota")
        data.check(data.as_restored(contents), new_client)
    cluster.assert_no_trouble()


def test_attested_values_their_receipts_and_registers_outlast_the_upgrade(found, old, new):
    cluster, old_client, new_client = found(old, 7, f"min_epoch=1s {data.MODES}", program="rota")
    kinds = attested, registers = data.Attested(), data.Registers()
    data.fill(kinds, old_client)

    def write(client):
        data.side_by_side(lambda kind: kind.write(client), kinds)

    cluster.restart(cluster.nodes[:3], new, lambda: attested.write(old_client))
    write(new_client)
    data.check(kinds, old_client)
    cluster.restart(cluster.nodes[3:], new, lambda: attested.write(new_client))
    cluster.restart(cluster.nodes[:1], old, lambda: None)
    cluster.restart(cluster.nodes[:1], new, lambda: None)

    versions.raise_version(cluster, new)
    write(old_client)
    cluster.rota(old, "attested degrade --reason test")
    assert cluster.rota(old, "attested state") == cluster.rota(new, "attested state") == "dissemination"
    write(new_client)
    data.check(kinds, old_client, new_client)
    cluster.assert_no_trouble()
