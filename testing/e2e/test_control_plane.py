"""An unmodified Kubernetes control plane on Rota, at Rota's default settings.

testing/e2e/run leaves these out, since they bound delays and so need the machine to themselves. Run them with
`testing/e2e/run --alone`. With `MORE=1` the first also runs on three members of etcd, and on Rota with
a liar.
"""

import base64
import contextlib
import json
import os
import secrets
import subprocess
import time
import tomllib

import pytest

from support.control_plane import ControlPlane
from support.encryption import KeyFile, found_in
from support.gateway import ETCDS, Gateway, start_etcd
from support.informer import Traffic
from support.linux_guest import own_network
from support.loopback import Cluster
from support.shell import ROTA, Failed, free_port, get, run, wait_for

pytestmark = pytest.mark.alone

CORE = "/api/v1/namespaces/default"
WIDGETS = "/apis/test.example/v1/namespaces/default/widgets"
KINDS = {
    f"{CORE}/configmaps": {"data": {"text": "x" * 2000}},
    f"{CORE}/secrets": {"stringData": {"password": "none"}},
    "/apis/coordination.k8s.io/v1/namespaces/default/leases": {"spec": {"holderIdentity": "test"}},
    WIDGETS: {"apiVersion": "test.example/v1", "kind": "Widget"},
}
DEFINITION = {
    "metadata": {"name": "widgets.test.example"},
    "spec": {
        "group": "test.example",
        "scope": "Namespaced",
        "names": {"plural": "widgets", "kind": "Widget"},
        "versions": [
            {"name": "v1", "served": True, "storage": True, "schema": {"openAPIV3Schema": {"type": "object"}}}
        ],
    },
}


@pytest.fixture(autouse=True)
def network():
    """With no route out, and a firewall of its own."""
    with own_network():
        run("ip", "link", "set", "lo", "up")
        yield


@pytest.fixture
def plane(network, closing, tmp_path):
    (tmp_path / "plane").mkdir()
    return closing(ControlPlane(tmp_path / "plane"))


@contextlib.contextmanager
def cut_off(server):
    """Drops the packets of the server's UDP sockets, which are its only way to the nodes."""
    sockets = [line.split() for line in run("ss", "--udp", "-Hanp").splitlines()]
    own = [socket for socket in sockets if f"pid={server.process.pid}," in socket[-1]]
    ports = {socket[3].rpartition(":")[2] for socket in own}
    rules = "".join(f"udp {end} {{ {', '.join(ports)} }} drop; " for end in ["sport", "dport"])
    run("nft", f"table inet cut {{ chain input {{ type filter hook input priority 0; {rules} }}; }}")
    yield
    run("nft", "delete table inet cut")


class OnRota:
    def __init__(self, folder, closing):
        self.cluster = closing(Cluster(folder, 5, ""))
        self.cluster.found()
        addresses = [f"127.0.0.1:{free_port()}" for _ in range(3)]
        advertised = ",".join(f"http://{address}" for address in addresses)
        flags = f"--timeout 15s --advertise {advertised}"
        self.servers = [closing(Gateway(folder, flags, etcd=address)) for address in addresses]

    def faults(self):
        """Each lasts until the next is asked for."""
        leader = self.cluster.leader("default")
        self.cluster.running[leader].kill()
        yield "the keyspace's leader is killed"
        self.cluster.running[leader].wait()
        self.cluster.start(leader, "--cluster genesis.toml")
        self.cluster.wait_until_ready(leader)
        self.cluster.replace(leader)
        yield "a member is replaced"
        yield from self.cuts()

    def cuts(self):
        # Each in turn, since nothing says which of them has a given watch.
        for gateway in self.servers:
            with cut_off(gateway):
                wait_for("the loss", lambda at=gateway.address: get(f"http://{at}/health")[0] == 503)
                yield "a gateway is cut off"
            wait_for("its return", lambda at=gateway.address: get(f"http://{at}/health")[0] == 200)


class OnRotaWithALiar(OnRota):
    """The liar is the one fault that a group tolerates, so no other node is harmed beside it."""

    def faults(self):
        cluster, leader = self.cluster, self.cluster.leader("default")
        cluster.running[leader].kill()
        cluster.running[leader].wait()
        cluster_id = tomllib.loads((cluster.folder / "cluster.toml").read_text())["id"]
        words = [ROTA.with_name("rota-liar"), f"n{leader}", cluster.addresses[leader], cluster_id]
        liar = subprocess.Popen(words, cwd=cluster.folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        cluster.processes.append(liar)
        yield "a member lies"
        yield from self.cuts()
        lies = int(liar.communicate()[0])
        print(f"the liar spoiled {lies} replies")
        assert lies > 100


class OnEtcd:
    def __init__(self, folder, closing):
        self.servers = [closing(member) for member in start_etcd(folder, 3, ETCDS["3.5"])]

    def faults(self):
        yield "all is well"
        leads = (it for it in self.servers if (s := it.call("Status"))["leader"] == s["header"]["member_id"])
        next(leads).process.kill()
        yield "the leader is killed"


@pytest.mark.parametrize("kind", [OnRota, OnRotaWithALiar, OnEtcd] if os.environ.get("MORE") else [OnRota])
def test_every_watcher_sees_every_write_through_faults(kind, plane, closing, tmp_path):
    store = kind(tmp_path, closing)
    plane.start_apiserver([it.address for it in store.servers], "--etcd-compaction-interval=10s")
    plane.start_controllers()
    plane.create("/apis/apiextensions.k8s.io/v1/customresourcedefinitions", DEFINITION)
    traffic = [closing(Traffic(plane, path, template)) for path, template in KINDS.items()]
    wait_for("the first writes", lambda: all(it.has_seen_a_write_after(0) for it in traffic))

    plane.deploy("many", 200)
    for fault in store.faults():
        began = time.monotonic()
        wait_for(f"news while {fault}", lambda at=began: all(it.has_seen_a_write_after(at) for it in traffic))
    for it in traffic:
        it.stop_writing.set()
    wait_for("the last writes", lambda: all(it.has_seen_all() for it in traffic))
    lag = max(it.longest_lag() for it in traffic)
    print(f"{sum(len(it.written) for it in traffic)} writes, each seen within {lag:.1f} s")
    assert lag < 10

    wait_for("200 pods", lambda: plane.pods("many") == 200)
    pages = wait_for("a list in pages", lambda: list(plane.pages(f"{CORE}/pods", 30)))
    assert [len(page) for page in pages] == [30] * 6 + [20]
    assert len({pod["metadata"]["name"] for page in pages for pod in page}) == 200
    # The controller manager exits if it cannot renew its own lease.
    assert all(process.poll() is None for process in plane.running.values())

    [server, *_] = [it for it in store.servers if it.process.poll() is None]
    wait_for(
        "a compaction", lambda: "compacted" in server.call("Range", key=b"/", revision=2).get("error", "")
    )
    # Kubernetes gives Events a time to live by etcd's leases.
    events = server.call("Range", key=b"/registry/events/", range_end=b"/registry/events0", limit=1)
    assert server.call("LeaseTimeToLive", ID=events["kvs"][0]["lease"])["TTL"] > 3000


def test_a_running_control_plane_moves_from_etcd_by_snapshot(plane, closing, tmp_path):
    [etcd] = map(closing, start_etcd(tmp_path, 1, ETCDS["3.5"]))
    cluster = closing(Cluster(tmp_path, 4, ""))
    cluster.found()
    gateway = closing(Gateway(tmp_path))
    plane.start_apiserver([etcd.address])
    # With an election it would exit after ten seconds without the API server, and be restarted.
    plane.start_controllers("--leader-elect=false")
    plane.deploy("old", 20)
    wait_for("the old pods", lambda: plane.pods("old") == 20)

    def versions():
        paths = [f"{CORE}/pods", f"{CORE}/serviceaccounts", "/apis/rbac.authorization.k8s.io/v1/roles"]
        items = [item for path in paths for item in plane.call("GET", path)["items"]]
        return {item["metadata"]["uid"]: item["metadata"]["resourceVersion"] for item in items}

    before = versions()
    plane.stop("kube-apiserver")
    etcd.etcdctl(f"snapshot save {tmp_path / 'etcd.db'}")
    etcd.close()
    cluster.rota("kv import etcd.db")
    plane.start_apiserver([gateway.address])
    assert versions() == before and len(before) > 20

    began = time.monotonic()
    plane.deploy("new", 3)
    wait_for("the new pods", lambda: plane.pods("new") == 3)
    seconds = time.monotonic() - began
    print(f"the controllers acted on a new Deployment in {seconds:.1f} s")
    assert seconds < 10 and plane.running["kube-controller-manager"].poll() is None


def test_no_node_and_no_backup_has_a_secret_through_a_change_of_key(plane, closing, tmp_path):
    cluster = closing(Cluster(tmp_path, 4, ""))
    cluster.found()
    cluster.rota(
        "authority client --dir auth --cluster cluster.toml --name kubernetes --role writer "
        "--allow write:kv:kubernetes --out scoped.toml"
    )
    with pytest.raises(Failed, match="ended with 4"):
        cluster.rota("kv list --profile scoped.toml --keyspace control")
    keys = KeyFile(tmp_path / "keys.toml")
    flags = f"--profile scoped.toml --keyspace kubernetes {keys.flags}"
    gateways = [closing(Gateway(tmp_path, flags)) for _ in range(2)]
    plane.start_apiserver([it.address for it in gateways])
    traffic = closing(Traffic(plane, f"{CORE}/configmaps", KINDS[f"{CORE}/configmaps"]))
    passwords = {}

    def add_secrets():
        # A store keeps small values and large ones in different places.
        for padding in [0, 100_000]:
            name, password = f"secret-{len(passwords)}", secrets.token_hex(24)
            data = {"password": password, "padding": "x" * padding}
            plane.create(f"{CORE}/secrets", {"metadata": {"name": name}, "stringData": data})
            passwords[name] = password.encode()

    def check_secrets():
        began = time.monotonic()
        # Unlike a list, a read of one object is never answered from the API server's cache.
        for name, password in passwords.items():
            assert (
                base64.b64decode(plane.call("GET", f"{CORE}/secrets/{name}")["data"]["password"]) == password
            )
        wait_for("news", lambda: traffic.has_seen_a_write_after(began))

    add_secrets()
    for step in ["add", "promote"]:
        keys.change(step, gateways)
        add_secrets()
        check_secrets()
    done = json.loads(
        cluster.rota(
            f"kv reencrypt --profile scoped.toml --keyspace kubernetes --json --encryption-key {keys.path}"
        )
    )
    assert done["rewritten"] > 100
    cluster.rota(f"kv compact --keyspace kubernetes --revision {done['revision']}")
    keys.change(f"retire --archive {tmp_path}/old.toml", gateways)
    add_secrets()
    check_secrets()
    traffic.stop_writing.set()
    wait_for("the last writes", traffic.has_seen_all)
    assert gateways[0].call("Range", key=b"\0", range_end=b"\0")["count"] >= done["keys"]
    assert not any("DataLoss" in series for it in gateways for series in it.metrics())

    def search():
        cluster.rota("backup all.rota")
        return [
            found_in(tmp_path / name, passwords.values()) for name in ["n0", "n1", "n2", "n3", "all.rota"]
        ]

    assert search() == [set()] * 5
    # The control: the same objects, written through a gateway that has no key.
    plain = closing(Gateway(tmp_path, "--keyspace control"))
    for entry in gateways[0].call("Range", key=b"/registry/secrets/", range_end=b"/registry/secrets0")["kvs"]:
        plain.call("Put", key=entry["key"], value=entry["value"])
    wait_for("the control", lambda: search() == [set(passwords.values())] * 5)
