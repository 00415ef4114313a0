"""A cluster on this machine whose nodes each run either release, and change between them."""

import json
import os
import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .releases import Release
from .shell import PATIENCE_SECONDS, Failed, free_port, get, wait_for

ENVIRONMENT = os.environ | {"ROTA_PROFILE": "admin.toml", "ROTA_TIMEOUT": "60s"}
PROFILES = {"admin": "admin", "other": "writer"}
# The last is what a node says when it has lost its store.
TROUBLE = re.compile(r"^.*(?: ERROR |panicked|departs|misbehaved|its data directory is new).*$", re.MULTILINE)


class Node:
    """Every third one, from the second, stores with sled. `--http` has the port of its address."""

    def __init__(self, folder: Path, number: int, program: str) -> None:
        self.name, self.address = f"n{number}", f"127.0.0.1:{free_port()}"
        self.engine = "sled" if number % 3 == 1 else "fjall"
        self.directory, self.log_file = folder / self.name, folder / f"{self.name}.log"
        self.program, self.flags = program, "--cluster genesis.toml"
        self.key = ""
        self.release: Release | None = None
        self.process: subprocess.Popen[bytes] | None = None

    def __repr__(self) -> str:
        return f"{self.name} at {self.address}"

    def line(self) -> str:
        # Checkpoints and the stages of an epoch are logged only at this level.
        return f"node run --dir {self.name} --http {self.address} --log debug {self.flags}"

    def start(self, release: Release) -> None:
        assert self.process is None
        if self.program == "ledger":
            release.assert_ledger_is_of_it()
        with self.log_file.open("ab", buffering=0) as log:
            log.write(f"--- started as {release.name}\n".encode())
            words = [str(release.program(self.program)), *self.line().split()]
            self.process = subprocess.Popen(words, cwd=self.directory.parent, stderr=log)
        self.release = release

    def stop(self) -> None:
        """As an operator does. Its counters end with it, so they are checked first."""
        assert self.process
        self.assert_no_trouble()
        self.process.terminate()
        assert self.process.wait(PATIENCE_SECONDS) == 0, f"{self} did not stop cleanly"
        self.process = None

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
        self.process = None

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def get(self, path: str) -> tuple[int, str]:
        assert self.process and self.process.poll() is None, f"{self} has ended: {self.log()[-2000:]}"
        return get(f"http://{self.address}{path}")

    def metrics(self) -> dict[str, float]:
        """By each series' name with its labels."""
        lines = wait_for(f"the metrics of {self}", lambda: self.get("/metrics")[1]).splitlines()
        samples = (line.rpartition(" ") for line in lines if not line.startswith("#"))
        return {series: float(value) for series, _, value in samples}

    def wait_until_ready(self) -> None:
        wait_for(f"{self} to be ready", lambda: self.get("/readyz")[0] == 200)

    def assert_no_trouble(self) -> None:
        assert not (lines := TROUBLE.findall(self.log())), f"{self} has logged {lines[:5]}"
        assert not (self.directory / "data.damaged").exists(), f"{self} has set its store aside"
        if self.process:
            counts = {k: n for k, n in self.metrics().items() if k.startswith("rota_misbehaviour_total")}
            assert counts and not any(counts.values()), f"{self} counts {counts}"


class MixedCluster:
    """`nodes` are its members. They run `program`, which is `rota` or the example `ledger`."""

    def __init__(self, folder: Path, program: str) -> None:
        folder.mkdir()
        self.folder, self.program = folder, program
        self.nodes: list[Node] = []
        self.former_nodes: list[Node] = []
        self.client_keys: dict[str, str] = {}

    def close(self) -> None:
        for node in self.nodes + self.former_nodes:
            node.kill()

    def attempt(
        self, release: Release, line: str, stdin: bytes = b"", program: str = "rota"
    ) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(
            [release.program(program), *line.split()],
            input=stdin,
            cwd=self.folder,
            env=ENVIRONMENT,
            capture_output=True,
            timeout=PATIENCE_SECONDS,
        )

    def output(self, release: Release, line: str, stdin: bytes = b"", program: str = "rota") -> bytes:
        done = self.attempt(release, line, stdin, program)
        if done.returncode != 0:
            said = done.stderr.decode(errors="replace")
            raise Failed(f"`{program} {line}` of {release.name} ended with {done.returncode}: {said}")
        return done.stdout

    def rota(self, release: Release, line: str) -> str:
        return self.output(release, line).decode().strip()

    def refusal(self, release: Release, line: str) -> tuple[int, str]:
        """The exit code and standard error of a command that has to fail."""
        done = self.attempt(release, line)
        assert done.returncode != 0, f"`rota {line}` of {release.name} has succeeded: {done.stdout!r}"
        return done.returncode, done.stderr.decode()

    def status(self, release: Release) -> Any:
        return json.loads(self.rota(release, "status --json"))

    def add_node(self, release: Release) -> Node:
        node = Node(self.folder, len(self.nodes) + len(self.former_nodes), self.program)
        line = f"node init --dir {node.name} --address {node.address} --engine {node.engine}"
        node.key = self.rota(release, line)
        self.nodes.append(node)
        return node

    def sign_genesis(self, release: Release, founders: int, settings: str = "") -> None:
        self.rota(release, "authority init --dir auth")
        requests = " ".join(f"{self.add_node(release).name}/request.toml" for _ in range(founders))
        changes = " ".join(f"--set {setting}" for setting in settings.split())
        self.rota(release, f"authority genesis --dir auth --out genesis.toml {changes} {requests}")

    def found(self, release: Release, keys_from: "MixedCluster | None" = None) -> None:
        """With `keys_from`, the clients keep the keys that they have there, and so their objects."""
        for node in self.nodes:
            node.start(release)
        self.rota(release, "cluster pin --genesis genesis.toml --out cluster.toml")
        for name, role in PROFILES.items():
            issue = f"authority client --dir auth --cluster cluster.toml --name {name} --role {role}"
            if keys_from:
                self.client_keys[name] = keys_from.client_keys[name]
                self.rota(release, f"{issue} --key {self.client_keys[name]} --out {name}.cert")
                files = f"--key-file {keys_from.folder}/{name}.toml --cert {name}.cert --out {name}.toml"
                self.rota(release, f"client profile --cluster cluster.toml {files}")
            else:
                self.client_keys[name] = self.rota(release, f"{issue} --out {name}.toml")
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        for node in self.nodes:
            node.wait_until_ready()

    def restart(self, nodes: list[Node], release: Release, meanwhile: Callable[[], object]) -> None:
        """One at a time, as the manual says. `meanwhile` runs while each is down."""
        for node in nodes:
            node.stop()
            meanwhile()
            node.start(release)
            node.wait_until_ready()

    def decide(self, release: Release, command: str) -> None:
        """Has the authority sign `set ...` or `revoke ...`, and submits that."""
        self.rota(release, f"authority {command} --dir auth --cluster cluster.toml --out decision.cert")
        self.rota(release, "cluster submit decision.cert")

    def replace(self, node: Node, release: Release, operator: Release) -> Node:
        """Admits a node that runs `release`, revokes `node`, and stops that once it has handed over."""
        joiner = self.add_node(operator)
        files = f"--cluster cluster.toml --out {joiner.name}.cert {joiner.name}/request.toml"
        self.rota(operator, f"authority admit --dir auth {files}")
        joiner.flags = f"--cluster cluster.toml --cert {joiner.name}.cert"
        joiner.start(release)
        self.decide(operator, f"revoke --key {node.key}")
        wait_for(f"{node} to hand over", lambda: "switched off" in node.get("/readyz")[1])
        node.stop()
        self.former_nodes.append(node)
        self.nodes = [member for member in self.nodes if member is not node]
        self.wait_until_ready()
        return joiner

    def pass_epochs(self, count: int, nodes: list[Node]) -> None:
        def epochs() -> list[float]:
            return [node.metrics()["rota_epoch"] for node in nodes]

        goal = max(epochs()) + count
        wait_for(f"epoch {goal}", lambda: min(epochs()) >= goal)

    def assert_no_trouble(self) -> None:
        for node in self.nodes + self.former_nodes:
            node.assert_no_trouble()
