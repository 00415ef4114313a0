"""Backing up, restoring and recovering, as docs/kubernetes.md says."""

from pathlib import Path

import pytest

from support.kube import images
from support.kube.release import Release, begin_values
from support.kube.steward import profile_text
from support.shell import Failed, wait_for

BACK_UP = "kubernetes.md#back-up"
RESTORE = "kubernetes.md#restore"
RECOVER = "kubernetes.md#recover"


def backups(ns):
    """The files on the CronJob's volume."""
    volume = ns.get("persistentvolumeclaim/rota-backups")["spec"]["volumeName"]
    return sorted(Path(ns.get(f"persistentvolume/{volume}")["spec"]["local"]["path"]).iterdir())


def run_job(ns, name, change):
    """Runs the CronJob once, with its container changed. Gives whether that succeeded."""
    spec = ns.get("cronjob/rota-backup")["spec"]["jobTemplate"]["spec"] | {"backoffLimit": 0}
    change(spec["template"]["spec"]["containers"][0])
    ns.apply({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name}, "spec": spec})
    return wait_for(name, lambda: ns.get(f"job/{name}")["status"].get("conditions"))[0]["type"].startswith(
        ("Success", "Complete")
    )


@pytest.mark.follows(BACK_UP, RESTORE, RECOVER)
def test_the_cronjobs_backup_and_the_remaining_disks_each_restore_into_a_new_release(ns):
    old, new = Release(ns, "deploy/rota-toolbox"), Release(ns, "deploy/rota2-toolbox", "rota2")
    begin_values(ns)
    ns.add_values("kubernetes.md#give-an-application-a-profile")
    with (ns.folder / "values.yaml").open("a") as values:
        values.write("gateway: { enabled: true, insecure: true, replicas: 1 }\n")
    ns.helm("install", "rota", "charts/rota", "--values", "values.yaml", "--wait")
    ns.add_values(BACK_UP)
    ns.follow(BACK_UP, 0)
    [first] = backups(ns)
    blob = old.store()
    old.rota("object put note /etc/hostname --profile -", stdin=profile_text(ns, "rota-client-app"))

    ns.follow(BACK_UP, 1)
    [still_first, second] = backups(ns)
    assert still_first == first

    def keep(count):
        def change(container):
            container["args"][container["args"].index("--keep=7")] = f"--keep={count}"
            container["image"] = f"rota:{images.BARE}"

        return change

    def keep_one_and_time_out(container):
        keep(1)(container)
        container["args"][container["args"].index("--timeout=2m")] = "--timeout=1ms"

    assert not run_job(ns, "failing", keep_one_and_time_out)
    assert backups(ns) == [first, second]
    assert run_job(ns, "pruning", keep(2))
    [still_second, _] = backups(ns)
    assert still_second == second

    old.rota("kv put copied yes")
    ns.follow(BACK_UP, 2)
    ns.follow(BACK_UP, 3)
    old.rota("kv put latest yes")

    ns.follow(RESTORE, 0)
    new.assert_intact(blob)
    with pytest.raises(Failed, match="no key"):
        new.rota("kv get copied")
    ns.follow(RESTORE, 1)
    assert new.rota("kv get copied") == "yes"

    def the_applications_object():
        return new.rota("object get note --profile -", stdin=profile_text(ns, "rota2-client-app"))

    with pytest.raises(Failed, match="ended with 1"):
        the_applications_object()
    ns.follow(RESTORE, 2)
    assert the_applications_object().startswith("rota-toolbox-")

    ns.follow(RECOVER, 0)
    assert "no acknowledged write is missing" in ns.follow(RECOVER, 1)
    ns.follow(RECOVER, 2)
    assert new.rota("kv get latest") == "yes"
    new.assert_intact(blob)

    # With the cluster gone a copy fails, and leaves the last one as it was.
    copy = (ns.folder / "nightly.rota").read_bytes()
    with pytest.raises(Failed):
        ns.follow(BACK_UP, 2, replace={"rota backup -": "rota backup - --timeout 1s"})
    assert (ns.folder / "nightly.rota").read_bytes() == copy
