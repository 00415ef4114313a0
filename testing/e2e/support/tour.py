"""Takes one binary through every command that prints JSON and every HTTP route, on a cluster of its own."""

import contextlib
import http.client
import json
import re
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path

from .interface import Interface, Json, metrics, schema, shape
from .shell import PATIENCE_SECONDS, free_port, get, run, wait_for

# Attested storage needs seven members.
NODES = 7
SETTINGS = "epoch=5s min_epoch=1s probe_interval=500ms f_attested=2 mobile_model=cum"
NODE_ROUTES = "/ /status.css /status.js /status.json /metrics /request.toml /healthz /readyz".split()
# Whether these fields hold anything depends on the moment, so only their presence is compared.
TRANSIENT = re.compile(r"\.(leaving|handovers|events)\[\]|\.(phase|silent_for) is ")


class Tour:
    def __init__(self, program: Path, folder: Path) -> None:
        self.program, self.folder = program, folder
        self.addresses = [f"127.0.0.1:{free_port()}" for _ in range(NODES)]
        self.processes: list[subprocess.Popen[str]] = []
        self.facts: set[str] = set()

    def take(self) -> Interface:
        try:
            self.found()
            self.use_keyspace()
            self.use_other_storage()
            self.use_tools()
            self.administer()
            self.use_gateway()
            for route in NODE_ROUTES:
                self.request("node", self.addresses[0], "GET", route)
            self.facts.update(metrics(get(f"http://{self.addresses[0]}/metrics")[1]))
            self.salvage()
        finally:
            self.stop()
        return Interface({fact for fact in self.facts if not TRANSIENT.search(fact)})

    def words(self, line: str) -> list[str | Path]:
        return ["env", "ROTA_PROFILE=admin.toml", "ROTA_TIMEOUT=60s", self.program, *line.split()]

    def rota(self, line: str) -> str:
        return run(*self.words(line), cwd=self.folder)

    def start(self, line: str) -> subprocess.Popen[str]:
        process = subprocess.Popen(self.words(line), cwd=self.folder, stdout=subprocess.PIPE, text=True)
        self.processes.append(process)
        return process

    def stop(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()

    def record(self, command: str, arguments: str = "") -> Json:
        """Runs a command with --json, and notes the shape of what it prints."""
        printed = json.loads(self.rota(f"{command} {arguments} --json"))
        self.facts.update(shape(f"rota {command}: $", printed))
        return printed

    @contextlib.contextmanager
    def record_lines(self, command: str, arguments: str, count: int) -> Iterator[Json]:
        """The same for a command that goes on until it is stopped. It gives the last of `count` lines."""
        process = self.start(f"{command} {arguments} --json")
        assert process.stdout
        watchdog = threading.Timer(PATIENCE_SECONDS, process.kill)
        watchdog.start()
        try:
            for _ in range(count):
                printed = json.loads(process.stdout.readline())
                self.facts.update(shape(f"rota {command}: $", printed))
            yield printed
        finally:
            watchdog.cancel()
            process.kill()

    def request(self, server: str, address: str, method: str, route: str, **values: str) -> Json:
        """Calls a route, with `values` in its braces, and notes the status, the headers and any JSON."""
        with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE_SECONDS)) as connection:
            connection.request(method, route.format(**values), "x" if method in ("PUT", "POST") else None)
            response = connection.getresponse()
            body = response.read()
        name, kind = f"{server} {method} {route} {response.status}", response.getheader("content-type")
        self.facts.add(f"{name} has the content type {kind}")
        self.facts.update(f"{name} has the header {header.lower()}" for header in response.headers)
        if kind != "application/json":
            return None
        answer = json.loads(body)
        if route.endswith("openapi.json"):
            self.facts.update(schema("OpenAPI paths", answer["paths"], answer))
        else:
            self.facts.update(shape(f"{name}: $", answer))
        return answer

    def found(self) -> None:
        self.rota("authority init --dir auth")
        for n, address in enumerate(self.addresses):
            self.rota(f"node init --dir n{n} --address {address}")
        requests = " ".join(f"n{n}/request.toml" for n in range(NODES))
        settings = " ".join(f"--set {setting}" for setting in SETTINGS.split())
        self.rota(f"authority genesis --dir auth --out genesis.toml {settings} {requests}")
        for n, address in enumerate(self.addresses):
            self.start(f"node run --dir n{n} --http {address} --cluster genesis.toml --log warn")
        self.rota("cluster pin --genesis genesis.toml --out cluster.toml")
        self.sign("client --name test --role admin", "admin.toml")
        wait_for("the nodes", lambda: all(get(f"http://{at}/readyz")[0] == 200 for at in self.addresses))

    def sign(self, line: str, out: str) -> str:
        self.rota(f"authority {line} --dir auth --cluster cluster.toml --out {out}")
        return out

    def use_keyspace(self) -> None:
        self.record("kv put", "key value --ttl 1h")
        self.record("kv get", "key")
        self.record("kv cas", "key value other")
        self.record("kv incr", "counter")
        self.record("kv list")
        self.record("kv delete", "key")
        with self.record_lines("kv watch", "--revision 1", count=4):
            pass
        self.record("kv compact")
        self.record("locate kv", "default")

    def use_other_storage(self) -> None:
        (self.folder / "file").write_text("content")
        blob = self.record("blob put", "file")["id"]
        self.record("blob get", f"{blob} --out copy")
        self.record("locate blob", blob)
        self.record("locate volume", "default")

        self.record("object put", "name file")
        self.record("object get", "name")
        self.record("locate object", "name")
        self.record("object delete", "name")

        self.record("table create", "table")
        self.record("table writers", "table")
        # The second column is not UTF-8, and so is printed in another form.
        self.record("table put", "table row text=value bytes=\udcff")
        self.record("table get", "table row")
        self.record("locate row", "table row")
        self.record("table delete", "table row")

        self.record("attested put", "name file")
        self.record("attested get", "name --receipt receipt")
        self.record("attested verify", "receipt")
        self.record("attested state")
        self.record("attested degrade", "--reason test")

        # Registers assume bounded delay, and fail on a busy machine.
        wait_for(
            "a register",
            lambda: self.record("register write", "name value") and self.record("register read", "name"),
        )

    def use_tools(self) -> None:
        self.record("backup", "backup")
        self.record("restore", "--check backup")
        self.record("bench", "--workload kv-put --duration 1s --concurrency 1 --keys 1")
        (self.folder / "trace.csv").write_text("node,up,down\na,0,7200\na,10800,36000\nb,0,14400\nc,0,\n")
        self.record("plan", "--data 1TB --nodes 4 --trace trace.csv")
        self.record("plan", "--data 1TB --nodes 200 --lifetime 30d --availability 99%")

    def administer(self) -> None:
        """Leaves the cluster with a former authority, a change that waits, and a concern about it."""
        key = self.record("status")["members"][0]["key"]
        # With no member to spare, the revocation waits for good.
        self.record("cluster submit", self.sign(f"revoke --key {key}", "revoke.cert"))
        self.rota("authority init --dir successor")
        self.record("cluster submit", self.sign("rotate --to successor", "rotate.cert"))
        lists = ["former_authorities", "waiting", "concerns"]
        wait_for("a full status", lambda: all(map(self.record("status").get, lists)))

    def use_gateway(self) -> None:
        fronts = "--etcd 127.0.0.1:0 --http 127.0.0.1:0 --nfs 127.0.0.1:0"
        with self.record_lines("gateway", fronts, count=1) as urls:
            at = urls["http"].removeprefix("http://")
            self.request("gateway", at, "PUT", "/v1/blobs")
            blob = self.request("gateway", at, "POST", "/v1/blobs")["id"]
            self.request("gateway", at, "GET", "/v1/blobs/{id}", id=blob)
            # The last one finds nothing, and shows the shape of an error.
            for method in ["PUT", "GET", "DELETE", "GET"]:
                self.request("gateway", at, method, "/v1/objects/{name}", name="name")
            self.request("gateway", at, "GET", "/v1/status")
            self.request("gateway", at, "GET", "/v1/openapi.json")

    def salvage(self) -> None:
        """Rebuilding and salvaging the nodes disturb the cluster, so they come last."""
        # The cluster file has to name the new authority.
        self.rota("cluster pin --genesis genesis.toml --out cluster.toml")
        # Release 1 takes this tour too, and knows `refresh` and `fence` only as `recover`.
        self.record("cluster recover", "--no-wait")
        self.stop()
        self.rota("authority recover --dir successor --cluster cluster.toml --out end.cert")
        self.rota("node salvage --dir n0 --cert end.cert --out salvage")
        self.record("restore", "--check --accept-loss salvage")
