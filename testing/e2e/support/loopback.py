"""A cluster of `rota` processes on this machine."""

import json
import subprocess
from pathlib import Path

from .shell import ROTA, free_port, get, run, wait_for

BRISK = "epoch=3s min_epoch=1s lease=5s probe_interval=500ms inactive_after=6"


class Cluster:
    def __init__(self, folder: Path, founders: int, settings: str = BRISK, domains: str = "") -> None:
        """`domains` has the nodes' in turn, if they are to have any."""
        self.folder = folder
        self.domains = [f"--domain {domain}" for domain in domains.split()]
        self.addresses: list[str] = []
        self.processes: list[subprocess.Popen[bytes]] = []
        self.running: dict[int, subprocess.Popen[bytes]] = {}
        self.rota("authority init --dir auth")
        requests = " ".join(self.init() for _ in range(founders))
        changes = " ".join(f"--set {setting}" for setting in settings.split())
        self.rota(f"authority genesis --dir auth --out genesis.toml {changes} {requests}")

    def found(self) -> None:
        for node in range(len(self.addresses)):
            self.start(node, "--cluster genesis.toml")
        self.rota("cluster pin --genesis genesis.toml --out cluster.toml")
        self.rota(
            "authority client --dir auth --cluster cluster.toml --name test --role admin --out admin.toml"
        )
        for node in range(len(self.addresses)):
            self.wait_until_ready(node)

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()

    def rota(self, line: str) -> str:
        return run("env", "ROTA_PROFILE=admin.toml", "ROTA_TIMEOUT=60s", ROTA, *line.split(), cwd=self.folder)

    def init(self) -> str:
        name = f"n{len(self.addresses)}"
        self.addresses.append(f"127.0.0.1:{free_port()}")
        domain = self.domains.pop(0) if self.domains else ""
        self.rota(f"node init --dir {name} --address {self.addresses[-1]} {domain}")
        return f"{name}/request.toml"

    def start(self, node: int, flags: str) -> None:
        line = f"node run --dir n{node} --http {self.addresses[node]} {flags}"
        with (self.folder / f"n{node}.log").open("ab") as log:
            self.running[node] = subprocess.Popen([ROTA, *line.split()], cwd=self.folder, stderr=log)
        self.processes.append(self.running[node])

    def admit(self, request: str) -> None:
        """The node that was made last."""
        self.rota(f"authority admit --dir auth --cluster cluster.toml --out n.cert {request}")
        self.start(len(self.addresses) - 1, "--cluster cluster.toml --cert n.cert")

    def replace(self, node: int) -> None:
        """Admits another node, revokes this one, and stops it once it has handed over."""
        members = json.loads(self.rota("status --json"))["members"]
        [key] = [member["key"] for member in members if member["address"] == self.addresses[node]]
        self.admit(self.init())
        self.rota(f"authority revoke --dir auth --cluster cluster.toml --key {key} --out x.cert")
        self.rota("cluster submit x.cert")
        wait_for("a handover", lambda: "switched off" in get(f"http://{self.addresses[node]}/readyz")[1])
        self.running[node].kill()
        self.wait_until_ready(len(self.addresses) - 1)

    def leader(self, keyspace: str) -> int:
        """Until it is first replaced."""
        return self.addresses.index(self.rota(f"locate kv {keyspace}").split()[0])

    def wait_until_ready(self, node: int) -> None:
        wait_for(f"n{node} to be ready", lambda: get(f"http://{self.addresses[node]}/readyz")[0] == 200)
