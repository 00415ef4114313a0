"""Rolling upgrades of the nodes and the gateway under steady writers, with Kubernetes's own DNS cache.

CI rolls once. With KUBE_LONG=1 a second roll follows at once, and a third starts from release 1.
"""

import contextlib
import itertools
import json
import os
import sys
import time
from datetime import datetime

import pytest

from support.kube import images
from support.kube.namespace import RESTRICTED, end
from support.kube.steward import grant, status
from support.shell import ROOT, wait_for

pytestmark = pytest.mark.alone

RUNS_ALL = bool(os.environ.get("KUBE_LONG"))
LONGEST_GAP_SECONDS = 2
# A newcomer's gap also has a second's pause, the start of a process, its handshakes and its first lease.
# One that had to wait for DNS would take up to 30 s.
LONGEST_NEWCOMERS_GAP_SECONDS = 6
GATEWAY = {"gateway": {"enabled": True, "insecure": True}}
ROLLED = "pods --selector app.kubernetes.io/component,app.kubernetes.io/component!=steward"

# Each write is a new client, which knows nothing but its profile and what DNS says.
NEWCOMERS = """
n=0
while [ $n -lt 10000 ]; do
    n=$((n + 1))
    if error=$(rota kv put newcomers/$n "" 2>&1); then echo ok; else echo $error; fi
    sleep 1
done
"""


class Writers:
    """The chart's gateway gets writes through its Service. An application's pod, which no upgrade restarts,
    has a gateway of its own, and runs one command after another."""

    def __init__(self, ns, tag, fronts):
        self.ns = ns
        common = {
            "image": f"rota:{tag}",
            "securityContext": RESTRICTED,
            "env": [{"name": "ROTA_PROFILE", "value": "/etc/rota/client.toml"}],
            "volumeMounts": [{"name": "profile", "mountPath": "/etc/rota"}],
        }
        ns.tools_pod(
            "app",
            containers=[
                common | {"name": "sidecar", "args": ["gateway", "--etcd=:2379", "--insecure"]},
                common | {"name": "newcomers", "command": ["sh", "-c", NEWCOMERS.replace("$", "$$")]},
            ],
            volumes=[{"name": "profile", "secret": {"secretName": "rota-admin"}}],
        )
        service, app = (
            ns.get("service/rota-gateway")["spec"]["clusterIP"],
            ns.get("pod/app")["status"]["podIP"],
        )
        targets = {front: [front, f"{service}:{dict(etcd=2379, http=8379)[front]}"] for front in fronts}
        self.processes = {}
        for name, target in (targets | {"sidecar": ["etcd", f"{app}:2379"]}).items():
            python = [f"PYTHONPATH={ROOT / 'testing/e2e'}", sys.executable, "-B", "-m", "support.kube.writer"]
            with (ns.folder / f"{name}.log").open("w") as log:
                self.processes[name] = ns.start(*python, *target, name, stdout=log)

    def writes(self):
        """When each writer's calls ended, and how."""
        logs = {name: (self.ns.folder / f"{name}.log").read_text() for name in self.processes}
        logs["newcomers"] = self.ns.kubectl("logs", "app", "--container", "newcomers", "--timestamps")

        def parse(line):
            when, _, outcome = line.partition(" ")
            return datetime.fromisoformat(when).timestamp() if "T" in when else float(when), outcome

        return {name: [parse(line) for line in log.split("\n")[:-1]] for name, log in logs.items()}

    def wait_for_progress(self):
        """The time at which it was called, after which each writer has now had a success."""
        now = time.time()

        def goes_on(writes):
            return any(when > now and outcome == "ok" for when, outcome in writes)

        wait_for("every writer to go on", lambda: all(map(goes_on, self.writes().values())))
        return now

    @contextlib.contextmanager
    def undisturbed(self, title):
        self.wait_for_progress()
        began = time.time()
        yield
        ended, faults = self.wait_for_progress(), []
        for name, writes in self.writes().items():
            times = [when for when, outcome in writes if outcome == "ok"]
            gaps = [(b - a, a - began) for a, b in itertools.pairwise(times) if b > began and a < ended]
            gap, at = max(gaps)
            print(f"{title}, {ended - began:.0f} s: {name}, {len(gaps)} writes, longest gap {gap:.2f} s")
            faults += [
                (name, when - began, error) for when, error in writes if when > began and error != "ok"
            ]
            if gap > (LONGEST_NEWCOMERS_GAP_SECONDS if name == "newcomers" else LONGEST_GAP_SECONDS):
                faults.append((name, at, f"a gap of {gap:.2f} s"))
        assert not faults, f"from {time.strftime('%T', time.gmtime(began))} on"

    def assert_nothing_is_lost(self):
        for process in self.processes.values():
            end(process)
        writes = self.writes()
        for name in writes.keys() & {"etcd", "sidecar"}:
            acknowledged = {f"{name}/{n}" for n, (_, outcome) in enumerate(writes[name]) if outcome == "ok"}
            address = self.ns.get("service/rota-gateway")["spec"]["clusterIP"]
            keys = self.ns.run(
                "etcdctl", f"--endpoints={address}:2379", "get", "--prefix", "--keys-only", name
            )
            assert acknowledged <= set(keys.split())


def upgrade(ns, values):
    """By the docs' lines."""
    (ns.folder / "values.yaml").write_text(json.dumps(GATEWAY | values))
    ns.follow("kubernetes.md#upgrade")


def roll(ns, tag):
    def pods():
        return ns.get(ROLLED)["items"]

    before = {pod["status"]["podIP"] for pod in pods()}
    upgrade(ns, {"image": {"tag": tag}})
    # Helm does not wait for the old gateways to be gone.
    wait_for("the old pods to go", lambda: len(pods()) == len(before))
    assert {pod["spec"]["containers"][0]["image"] for pod in pods()} == {f"rota:{tag}"}
    assert len(before) == 7 and not before & {pod["status"]["podIP"] for pod in pods()}


@pytest.mark.follows("kubernetes.md#upgrade")
def test_every_pod_gets_a_new_address_and_no_write_fails_or_waits(ns):
    ns.install(GATEWAY, "--wait")
    writers = Writers(ns, images.CURRENT, ["etcd", "http"])
    for tag in [images.NEXT, images.CURRENT] if RUNS_ALL else [images.NEXT]:
        with writers.undisturbed(f"to {tag}"):
            roll(ns, tag)
    writers.assert_nothing_is_lost()


@pytest.mark.skipif(not RUNS_ALL, reason="it waits for DNS at every pod; set KUBE_LONG=1")
def test_release_1_is_upgraded_and_its_version_raised_under_its_own_clients(ns, chart_1):
    ns.install(GATEWAY, chart=chart_1)

    def is_founded():
        # This spares a wait of minutes: kubelet refreshes the mounts of a pod that has changed.
        ns.kubectl("annotate", "pods", "--all", "--overwrite", f"seen={time.time()}")
        ns.kubectl("wait", "--for", "condition=Ready", "--timeout", "3s", "pods", "--all")
        return len(ns.get(ROLLED)["items"]) == 7

    wait_for("release 1's founding", is_founded)
    # Release 1's gateways close their ports at once, which only etcd's clients ride out.
    writers = Writers(ns, images.RELEASE_1, ["etcd"])
    with writers.undisturbed("from release 1"):
        roll(ns, images.NEXT)
        assert status(ns)["version"] == 1
        assert grant(ns, "rota-client-gateway")["key"] == grant(ns, "rota-admin")["key"]
        upgrade(ns, {"image": {"tag": images.NEXT}, "settings": {"version": 2}})
        wait_for("version 2", lambda: status(ns)["version"] == 2)
    writers.assert_nothing_is_lost()
