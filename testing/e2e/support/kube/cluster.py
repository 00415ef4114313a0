"""Starting, finding and stopping a cluster, and what its namespaces share: images and volumes."""

import contextlib
import fcntl
import json
import os
import secrets
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ..shell import PATIENCE_SECONDS, ROOT, ROTA, TARGET, TOOLS, Failed, run
from . import images
from .containment import NODE
from .namespace import Namespace
from .node import ADMIN

PROGRAMS = [TOOLS / "kubernetes/bin", TOOLS / "kubectl-coredns/bin", TOOLS / "helm4/bin", ROTA.parent]
PATH = ":".join(map(str, [*PROGRAMS, "/usr/local/bin", "/usr/bin", "/usr/sbin", "/bin", "/sbin"]))

# The state of the cluster that tests share, from `testing/e2e/kube with` or `testing/e2e/kube up`.
SHARED = Path(os.environ.get("KUBE_STATE", TARGET / "kube"))

# A volume is used once. Each new namespace finds this many free.
SPARE_VOLUMES = 40


class Cluster:
    def __init__(self, state: Path) -> None:
        self.state = state

    @classmethod
    @contextlib.contextmanager
    def temporary(cls) -> Iterator["Cluster"]:
        """One that ends with the block, or with this process."""
        cluster = cls(Path(tempfile.mkdtemp(prefix="rota-kube-")))
        supervisor = cluster.start("--tied")
        try:
            yield cluster
        finally:
            supervisor.communicate()

    def start(self, *flags: str) -> subprocess.Popen[bytes]:
        """Gives the supervisor, once the node is ready. `state` must be an empty directory."""
        # It has no name, since the supervisor removes `state` when the node fails.
        with tempfile.TemporaryFile("a+") as log:
            supervisor = subprocess.Popen(
                [sys.executable, "-m", f"{__package__}.containment", self.state, *flags],
                cwd=ROOT / "testing/e2e",
                env={"PATH": PATH, "PYTHONDONTWRITEBYTECODE": "1"},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
            logs = ""
            while not (self.state / "ready").exists():
                if supervisor.poll() is not None:
                    log.seek(0)
                    raise Failed(f"the cluster did not start:\n{log.read()}\n{logs}")
                with contextlib.suppress(OSError):
                    logs = self.logs() or logs
                time.sleep(0.2)
        return supervisor

    def is_up(self) -> bool:
        """The files may be left from before a reboot, and their process ids be another's by now."""
        try:
            words = Path(f"/proc/{(self.state / 'supervisor').read_text()}/cmdline").read_text().split("\0")
        except OSError:
            return False
        return str(self.state) in words

    def stop(self) -> None:
        supervisor = os.pidfd_open(int((self.state / "supervisor").read_text()))
        signal.pidfd_send_signal(supervisor, signal.SIGTERM)
        select.select([supervisor], [], [], PATIENCE_SECONDS)
        os.close(supervisor)

    def logs(self) -> str:
        """The last lines of each of Kubernetes's programs."""
        return "".join(
            f"{log.name}: {line[:400]}\n"
            for log in sorted(self.state.glob("logs/*"))
            for line in log.read_text(errors="replace").splitlines()[-5:]
        )

    def inside(self, *flags: str) -> list[str]:
        """What to put before a command to run it in the node's network. `flags` are nsenter's, for more."""
        # No variable comes along, so neither does a proxy or the caller's own kubeconfig.
        variables = [f"PATH={PATH}", f"HOME={self.state}", f"KUBECONFIG={self.state / ADMIN}"]
        target = (self.state / "unshare").read_text()
        return ["nsenter", "--target", target, "--net", *flags, "env", "--ignore-environment", *variables]

    def kubectl(self, *words: str, stdin: str = "") -> str:
        return run(*self.inside(), "kubectl", *words, stdin=stdin)

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Against other test processes that share the cluster."""
        with (self.state / "lock").open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def load(self, make: Callable[[Path], bytes], binary: Path) -> None:
        """Imports the images that a function of `images` makes, unless they have this binary already."""
        stamp, built = self.state / f"{make.__name__}.stamp", f"{binary} {binary.stat().st_mtime_ns}"
        with self.lock():
            if not stamp.exists() or stamp.read_text() != built:
                words = [*self.inside("--mount"), *images.IMPORT]
                subprocess.run(words, input=make(binary), stdout=subprocess.DEVNULL, check=True)
                stamp.write_text(built)

    def add_volumes(self) -> None:
        """They are `local`, since kubelet gives a `hostPath` no fsGroup."""
        with self.lock():
            phases = self.kubectl("get", "persistentvolumes", "--output", "jsonpath={..status.phase}").split()
            here = {"key": "kubernetes.io/hostname", "operator": "In", "values": [NODE]}
            volumes = []
            for _ in range(SPARE_VOLUMES - phases.count("Available") - phases.count("Pending")):
                folder = self.state / "volumes" / f"volume-{secrets.token_hex(6)}"
                folder.mkdir(parents=True)
                spec = {
                    "storageClassName": "local",
                    "capacity": {"storage": "1Ti"},
                    "accessModes": ["ReadWriteOnce"],
                    "local": {"path": str(folder)},
                    "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}},
                }
                kind = {"apiVersion": "v1", "kind": "PersistentVolume"}
                volumes.append(kind | {"metadata": {"name": folder.name}, "spec": spec})
            if volumes:
                self.kubectl("create", "--filename", "-", stdin="".join(map(json.dumps, volumes)))

    @contextlib.contextmanager
    def namespace(self) -> Iterator[Namespace]:
        self.add_volumes()
        folder = Path(tempfile.mkdtemp(prefix="test-", dir=self.state))
        with contextlib.closing(Namespace(self.inside(), folder, self.state / ADMIN)) as namespace:
            namespace.create()
            yield namespace
