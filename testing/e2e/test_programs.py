"""Unmodified programs that keep their state in etcd, each on a gateway and, as the control, on etcd 3.5.

CI leaves these out. Run testing/e2e/prepare-programs, and then `PROGRAMS=1 testing/e2e/run test_programs.py`.
Each program has a network with no route out, and none of the caller's environment.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.control_plane import PROGRAMS as KUBERNETES
from support.gateway import ETCDS, Gateway, start_etcd
from support.linux_guest import own_network
from support.loopback import Cluster
from support.shell import PATIENCE_SECONDS, TOOLS, free_port, get, run, wait_for

pytestmark = pytest.mark.skipif(
    os.environ.get("PROGRAMS") != "1", reason="needs testing/e2e/prepare-programs, and then PROGRAMS=1"
)

VENV = (TOOLS / "programs" / "venv" / "bin").resolve()
CONDA = TOOLS / "programs" / "conda" / "bin"
CLEAN = ["env", "-i", "PATH=/usr/bin:/bin", "CHECKPOINT_DISABLE=1", "AWS_EC2_METADATA_DISABLED=true"]


@pytest.fixture(autouse=True)
def network():
    with own_network():
        yield


@pytest.fixture(params=["rota", "etcd"])
def server(request, network, closing, tmp_path):
    if request.param == "etcd":
        return closing(start_etcd(tmp_path, 1, ETCDS["3.5"])[0])
    closing(Cluster(tmp_path, 4, "")).found()
    return closing(Gateway(tmp_path))


@pytest.fixture
def start(server, tmp_path):
    """Starts a program in a process group of its own, with its output in `NAME.log`."""
    with contextlib.ExitStack() as stack:

        def start(name, *words, cwd=tmp_path):
            with (tmp_path / f"{name}.log").open("ab") as log:
                process = subprocess.Popen(
                    [*CLEAN, *words], cwd=cwd, stdout=log, stderr=log, start_new_session=True
                )
            stack.callback(kill, process)
            return process

        yield start


def kill(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.parametrize("library", ["etcd3gw", "tooz", "etcd_client"])
def test_a_python_library_works(library, server):
    run(*CLEAN, VENV / "python", Path(__file__).parent / "programs" / f"use_{library}.py", server.address)


class Patroni:
    """One Patroni with its PostgreSQL, which refuses to run as root."""

    def __init__(self, name, server, start):
        self.bin = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self.folder = Path(tempfile.mkdtemp(prefix="patroni-"))
        shutil.chown(self.folder, "nobody")
        self.api, self.port = f"127.0.0.1:{free_port()}", free_port()
        settings = {
            "scope": "test",
            "name": name,
            "etcd3": {"hosts": [server.address]},
            "restapi": {"listen": self.api, "connect_address": self.api},
            # By default it would arm the machine's /dev/watchdog.
            "watchdog": {"mode": "off"},
            "bootstrap": {"dcs": {"ttl": 20, "loop_wait": 2, "retry_timeout": 8}, "initdb": ["no-sync"]},
            "postgresql": {
                "listen": f"127.0.0.1:{self.port}",
                "connect_address": f"127.0.0.1:{self.port}",
                "bin_dir": str(self.bin),
                "data_dir": str(self.folder / "data"),
                "pgpass": str(self.folder / "pgpass"),
                "authentication": {
                    "superuser": {"username": "postgres"},
                    "replication": {"username": "copy"},
                },
                "parameters": {"unix_socket_directories": str(self.folder)},
                "pg_hba": ["host all all 127.0.0.1/32 trust", "host replication all 127.0.0.1/32 trust"],
                "basebackup": {"checkpoint": "fast"},
            },
        }
        (self.folder / "patroni.yaml").write_text(json.dumps(settings))
        # Popen's own `user` would make it fork, and grpcio's fork handlers can then crash the child.
        nobody = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        self.process = start(name, *nobody, VENV / "patroni", "patroni.yaml", cwd=self.folder)

    def crash(self):
        """Patroni dies first, so that it cannot give up its lease. PostgreSQL has a session of its own."""
        kill(self.process)
        pid_file = self.folder / "data" / "postmaster.pid"
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            os.kill(int(pid_file.read_text().split()[0]), signal.SIGQUIT)
            wait_for("PostgreSQL to end", lambda: not pid_file.exists())

    def close(self):
        self.crash()
        shutil.rmtree(self.folder)

    def has_role(self, role):
        return get(f"http://{self.api}/{role}")[0] == 200

    def sql(self, statement):
        address = f"postgresql://postgres@127.0.0.1:{self.port}"
        return run(*CLEAN, self.bin / "psql", "-XAtc", statement, address).split()


def test_patroni_fails_postgresql_over(server, start, closing):
    first = closing(Patroni("first", server, start))
    wait_for("a primary", lambda: first.has_role("primary"))
    first.sql("create table t (n int); insert into t values (1)")
    second = closing(Patroni("second", server, start))
    wait_for("a replica", lambda: second.has_role("replica") and second.sql("table t") == ["1"])
    assert server.etcdctl("get /service/test/leader --print-value-only") == "first\n"

    first.crash()
    wait_for("the failover", lambda: second.has_role("primary") and second.sql("insert into t values (2)"))
    assert second.sql("table t order by n") == ["1", "2"]
    assert server.etcdctl("get /service/test/leader --print-value-only") == "second\n"


def preflight(folder, external):
    """What kubeadm's preflight phase holds against an external etcd, and not against the machine."""
    common = {"apiVersion": "kubeadm.k8s.io/v1beta4"}
    node = {"name": "localhost", "criSocket": f"unix://{folder}/none.sock", "imagePullPolicy": "Never"}
    documents = [
        {
            "kind": "InitConfiguration",
            "localAPIEndpoint": {"advertiseAddress": "192.0.2.1"},
            "nodeRegistration": node,
        },
        # kubeadm looks the version up online unless it is given.
        {"kind": "ClusterConfiguration", "kubernetesVersion": "v1.34.3", "etcd": {"external": external}},
    ]
    (folder / "kubeadm.yaml").write_text("\n---\n".join(json.dumps(common | it) for it in documents))
    # A dry run pulls no image. With this path kubeadm finds no modprobe or systemctl to act on the machine.
    settings = [f"PATH={KUBERNETES}", f"KUBEADM_INIT_DRYRUN_DIR={folder}"]
    line = "init phase preflight --config kubeadm.yaml --dry-run --ignore-preflight-errors=all -v=1"
    words = [*CLEAN, *settings, KUBERNETES / "kubeadm", *line.split()]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert done.returncode == 0 and "validating the external etcd version" in done.stderr, done.stderr
    return [line for line in done.stderr.splitlines() if "WARNING ExternalEtcd" in line]


def test_kubeadm_accepts_the_gateway_as_an_external_etcd(server, tmp_path):
    complaints = preflight(tmp_path, {"endpoints": [f"http://{server.address}"]})
    if isinstance(server, Gateway):
        assert complaints == []
    else:
        # The control is older than kubeadm allows, which shows that the check is made.
        [complaint] = complaints
        assert "only supports external etcd version >= 3.5.24" in complaint and "3.5.1" in complaint


def test_coredns_serves_records_as_they_change(server, start, tmp_path):
    port = free_port()
    corefile = (
        f"test.example:{port} {{\nbind 127.0.0.1\nerrors\netcd {{\nendpoint http://{server.address}\n}}\n}}\n"
    )
    (tmp_path / "Corefile").write_text(corefile)
    start("coredns", CONDA / "coredns")

    def addresses():
        script = f"""import dns.message, dns.query
query = dns.message.make_query("web.test.example", "A")
answer = dns.query.udp(query, "127.0.0.1", port={port}, timeout=10)
print(answer.rcode().name, *sorted(record.address for records in answer.answer for record in records))"""
        return run(*CLEAN, VENV / "python", "-c", script).split()

    wait_for("CoreDNS", lambda: addresses() == ["NXDOMAIN"])
    for n in [1, 2]:
        server.etcdctl(f'put /skydns/example/test/web/{n} {{"host":"192.0.2.{n}"}}')
    assert addresses() == ["NOERROR", "192.0.2.1", "192.0.2.2"]
    server.etcdctl("del /skydns/example/test/web/1")
    assert addresses() == ["NOERROR", "192.0.2.2"]


def test_traefik_follows_its_routes(server, start):
    web = f"127.0.0.1:{free_port()}"
    server.etcdctl("put traefik/http/routers/ping/service ping@internal")
    server.etcdctl("put traefik/http/routers/ping/rule Path(`/old`)")
    flags = f"""--global.checknewversion=false --global.sendanonymoususage=false --ping.manualrouting
        --entrypoints.web.address={web} --providers.etcd.endpoints={server.address}"""
    start("traefik", CONDA / "traefik", *flags.split())

    def statuses():
        return [get(f"http://{web}/{path}")[0] for path in ["old", "new"]]

    wait_for("the first route", lambda: statuses() == [200, 404])
    server.etcdctl("put traefik/http/routers/ping/rule Path(`/new`)")
    wait_for("the changed route", lambda: statuses() == [404, 200])


def test_vault_keeps_a_secret_through_a_failover(server, start, tmp_path):
    def serve(name):
        address, cluster = (f"127.0.0.1:{free_port()}" for _ in range(2))
        settings = {
            "storage": {"etcd": {"address": f"http://{server.address}", "ha_enabled": "true"}},
            "listener": {"tcp": {"address": address, "cluster_address": cluster, "tls_disable": True}},
            "api_addr": f"http://{address}",
            "cluster_addr": f"https://{cluster}",
            "disable_mlock": True,
        }
        (tmp_path / f"{name}.json").write_text(json.dumps(settings))
        process = start(name, f"HOME={tmp_path}", CONDA / "vault", "server", f"-config={name}.json")
        wait_for("Vault", lambda: health(address) in [501, 503])
        return process, address

    def health(address):
        return get(f"http://{address}/v1/sys/health")[0]

    def vault(address, line, token=""):
        settings = [f"HOME={tmp_path}", f"VAULT_ADDR=http://{address}", f"VAULT_TOKEN={token}"]
        return run(*CLEAN, *settings, CONDA / "vault", *line.split())

    process, first = serve("first")
    keys = json.loads(vault(first, "operator init -key-shares=1 -key-threshold=1 -format=json"))
    unseal, token = f"operator unseal {keys['unseal_keys_hex'][0]}", keys["root_token"]
    vault(first, unseal)
    wait_for("an active Vault", lambda: health(first) == 200)
    vault(first, "secrets enable kv", token)
    vault(first, "write kv/app colour=blue", token)
    _, second = serve("second")
    vault(second, unseal)
    wait_for("a standby", lambda: health(second) == 429)

    kill(process)
    wait_for("the failover", lambda: health(second) == 200)
    assert vault(second, "read -field=colour kv/app", token) == "blue"
    vault(second, "write kv/other colour=red", token)
    assert json.loads(vault(second, "list -format=json kv", token)) == ["app", "other"]
