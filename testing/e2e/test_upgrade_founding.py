"""Clusters that the new release founds, at either version, as release 1's programs find them."""

import contextlib
import json
import re
import subprocess

import pytest

from support import data, versions
from support.mixed import MixedCluster
from support.shell import PATIENCE_SECONDS, wait_for


def test_release_1s_programs_work_against_a_cluster_founded_at_version_2(found, old, new):
    cluster, old_client, new_client = found(new, 7, f"min_epoch=1s {data.MODES}")
    versions.wait_for_reports(new_client, version=2)
    kinds = [*data.busy_kinds(), data.EventualTable(), data.Attested(), data.Registers()]
    data.fill(kinds, old_client)
    data.side_by_side(lambda kind: kind.write(new_client), kinds)
    data.check(kinds, old_client, new_client)
    assert old_client.gateway.etcdctl("put greeting hello").strip() == "OK"

    issue = "authority client --dir auth --cluster cluster.toml --name late --role reader --out late.toml"
    key = cluster.rota(old, issue)
    assert cluster.rota(old, "kv get greeting --profile late.toml") == "hello"
    cluster.decide(old, f"revoke --key {key}")
    wait_for(
        "the revocation", lambda: cluster.attempt(old, "kv get greeting --profile late.toml").returncode == 4
    )
    cluster.decide(old, "set remove_after=8d")
    wait_for("the setting", lambda: cluster.status(old)["settings"]["remove_after"] == "8d")

    for version in [1, 3]:
        code, said = cluster.refusal(new, f"{versions.SIGN} --out bad.cert version={version}")
        assert code == 2 and "version" in said and not (cluster.folder / "bad.cert").exists()
    assert "version" in cluster.refusal(old, "backup too-late.rota")[1]
    code, said = cluster.refusal(old, "cluster pin --genesis genesis.toml --out pinned.toml")
    assert code == 2 and "format" in said
    assert cluster.status(new)["version"] == 2
    cluster.assert_no_trouble()


def test_release_1s_backup_is_restored_into_a_cluster_founded_at_version_2(found, old, new):
    source, writer, _ = found(old, 4, "min_epoch=1s")
    kinds = [*data.busy_kinds(), data.EventualTable()]
    data.fill(kinds, writer)
    source.rota(old, "backup release-1.rota")
    source.close()

    cluster, old_client, new_client = found(new, 4, "min_epoch=1s", keys_from=source)
    cluster.rota(new, f"restore {source.folder}/release-1.rota")
    data.the(data.Volume, kinds).mount_again(new_client)
    data.check(data.as_restored(kinds), old_client, new_client)
    assert cluster.status(new)["version"] == 2
    cluster.assert_no_trouble()


def test_release_1_runs_a_cluster_that_the_new_release_founds_at_version_1(old, new, closing, tmp_path):
    cluster = closing(MixedCluster(tmp_path / "cluster", "rota"))
    cluster.sign_genesis(new, 4, "version=1")
    cluster.found(old)
    cluster.rota(new, "kv put key value")
    assert cluster.rota(old, "kv get key") == "value" and cluster.status(new)["version"] == 1
    cluster.assert_no_trouble()


@contextlib.contextmanager
def dev(cluster, release, flags):
    """Gives the flag with which a command reaches it."""
    words = [release.rota, "dev", "--nodes", "4", *flags.split()]
    with (output := cluster.folder / "dev.out").open("w") as file:
        process = subprocess.Popen(words, cwd=cluster.folder, stdout=file)
    try:
        wait_for("rota dev", lambda: process.poll() is not None or re.search("^ready", output.read_text()))
        assert process.poll() is None
        yield "--profile .rota/client.toml"
    finally:
        process.terminate()
        process.wait(PATIENCE_SECONDS)


@pytest.mark.parametrize(("flags", "version"), [("--set version=1", 1), ("", 2)])
def test_release_1_resumes_a_development_cluster_only_at_version_1(flags, version, old, new, tmp_path):
    cluster = MixedCluster(tmp_path / "cluster", "rota")
    with dev(cluster, new, flags) as profile:
        cluster.rota(old, f"kv put key value {profile}")
        assert json.loads(cluster.rota(new, f"status --json {profile}"))["version"] == version
    if version == 1:
        with dev(cluster, old, "") as profile:
            assert cluster.rota(new, f"kv get key {profile}") == "value"
    else:
        code, said = cluster.refusal(old, "dev")
        assert code == 2 and "format" in said
