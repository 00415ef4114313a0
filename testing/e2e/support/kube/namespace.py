"""One test's part of a cluster: a namespace under Pod Security `restricted`, and a directory to work in."""

import contextlib
import json
import os
import secrets
import shlex
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from ..shell import CHART, PATIENCE_SECONDS, TOOLS, Failed, run, wait_for
from . import images, recipes

Manifest = dict[str, Any]

# Those that a failed test reports on.
OPEN: list["Namespace"] = []

RESTRICTED = {
    "runAsNonRoot": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}


class Namespace:
    def __init__(self, inside: list[str], folder: Path, admins_kubeconfig: Path) -> None:
        self.name, self.folder = f"test-{secrets.token_hex(3)}", folder
        self.processes: list[subprocess.Popen[Any]] = []
        # With a kubeconfig that names the namespace, the docs' lines run as they are written.
        kubeconfig = folder / ".kubeconfig"
        kubeconfig.touch(0o600)
        kubeconfig.write_text(admins_kubeconfig.read_text())
        self.inside = [*inside, f"KUBECONFIG={kubeconfig}"]
        (folder / "charts").mkdir()
        run("cp", "--recursive", CHART, folder / "charts")

    def create(self) -> None:
        self.kubectl("config", "set-context", "--current", "--namespace", self.name)
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ["enforce", "warn"]}
        self.apply(
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.name, "labels": labels}}
        )
        OPEN.append(self)
        # No pod can be made before this exists.
        wait_for("the service account", lambda: self.get("serviceaccount/default"))

    def close(self) -> None:
        for process in self.processes:
            end(process)
        if self in OPEN:
            OPEN.remove(self)
            if not os.environ.get("KEEP_NAMESPACES"):
                # Its pods are gone on return, and so take no time from the next test.
                self.kubectl("delete", "statefulsets,deployments,replicasets,cronjobs,jobs", "--all")
                self.kubectl("delete", "pods", "--all", "--grace-period=1")
                self.kubectl("delete", "namespace", self.name, "--wait=false")

    def run(self, *words: str | Path, stdin: str = "") -> str:
        """In the node's network, from which pods and Services can be reached by IP address."""
        return run(*self.inside, *words, stdin=stdin, cwd=self.folder)

    def start(self, *words: str | Path, **options: Any) -> subprocess.Popen[Any]:
        """As `run`, in the background. It ends with the namespace, and so do its children."""
        process = subprocess.Popen([*self.inside, *words], cwd=self.folder, start_new_session=True, **options)
        self.processes.append(process)
        return process

    def sh(self, script: str) -> str:
        """What the script prints. It stops at the first command that fails."""
        # In files, since a child that outlives the script would hold a pipe open.
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
            bash = ["bash", "-e", "-x", "-o", "pipefail", "-c", script]
            process = self.start(*bash, stdin=subprocess.DEVNULL, stdout=out, stderr=errors)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(PATIENCE_SECONDS)
            end(process)
            out.seek(0)
            errors.seek(0)
            if process.returncode != 0:
                raise Failed(
                    f"{script}\nended with {process.returncode}: {out.read()}{errors.read()[-4000:]}"
                )
            return out.read()

    def kubectl(self, *words: str | Path, stdin: str = "") -> str:
        return self.run("kubectl", *words, stdin=stdin)

    def get(self, what: str) -> Manifest:
        """Such as `pod/rota-0`, or `pods --selector a=b`."""
        found: Manifest = json.loads(self.kubectl("get", *what.split(), "--output", "json"))
        return found

    def apply(self, manifest: Manifest | str) -> None:
        text = manifest if isinstance(manifest, str) else json.dumps(manifest)
        self.kubectl("apply", "--filename", "-", stdin=text)

    def exec(self, pod: str, line: str, stdin: str = "") -> str:
        return self.kubectl(
            "exec", *(["--stdin"] if stdin else []), pod, "--", *shlex.split(line), stdin=stdin
        )

    def wait_until_ready(self, *pods: str) -> None:
        """They need not exist yet."""
        words = ["wait", "--for", "condition=Ready", "--timeout", "20s", "pod", *pods]
        wait_for(f"{pods} to be ready", lambda: self.kubectl(*words))

    def tools_pod(self, name: str, **spec: Any) -> None:
        container = {"name": "tools", "image": images.TOOLS, "securityContext": RESTRICTED}
        spec = {
            "containers": [container],
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": 0,
        } | spec
        self.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec})
        self.wait_until_ready(name)

    def helm(self, *words: str | Path, version: int = 4, stdin: str = "") -> str:
        return self.run(TOOLS / f"helm{version}/bin/helm", *words, stdin=stdin)

    def install(
        self,
        values: Manifest | None = None,
        *flags: str,
        release: str = "rota",
        chart: Path = CHART,
        version: int = 4,
    ) -> str:
        words = ["install", release, str(chart), "--values", "-", *flags]
        return self.helm(*words, version=version, stdin=json.dumps(values or {}))

    def upgrade(
        self, values: Manifest, *flags: str, release: str = "rota", chart: Path = CHART, version: int = 4
    ) -> str:
        words = ["upgrade", release, str(chart), "--values", "-", *flags]
        return self.helm(*words, version=version, stdin=json.dumps(values))

    def block(self, section: str, index: int = 0, language: str = "sh") -> str:
        return recipes.blocks(section, language)[index]

    def add_values(self, section: str) -> None:
        """Adds the section's first YAML block to values.yaml, as the docs tell their reader to."""
        with (self.folder / "values.yaml").open("a") as values:
            values.write(self.block(section, 0, "yaml"))

    def follow(self, section: str, index: int = 0, replace: dict[str, str] | None = None) -> str:
        """Runs a block of the docs as it is written, with each of its placeholders replaced."""
        script = self.block(section, index)
        for placeholder, value in (replace or {}).items():
            assert placeholder in script, f"{section} has no {placeholder} in:\n{script}"
            script = script.replace(placeholder, value)
        printed = self.sh(script)
        recipes.FOLLOWED.add((section, index))
        return printed

    def report(self) -> str:
        """What an operator would look at first."""

        def show(line: str) -> str:
            try:
                return f"$ kubectl {line}\n{self.kubectl(*line.split(), '--request-timeout', '20s')}"
            except (Failed, subprocess.TimeoutExpired) as error:
                return f"$ kubectl {line}\n{str(error)[-300:]}\n"

        parts = [show("get pods,persistentvolumeclaims,jobs --output wide")]
        parts.append("\n".join(show("get events --sort-by .lastTimestamp").splitlines()[-60:]) + "\n")
        with contextlib.suppress(Failed, subprocess.TimeoutExpired):
            for pod in self.get("pods")["items"]:
                logs = f"logs {pod['metadata']['name']} --all-containers --tail 25"
                parts.append(show(logs))
                if any(status["restartCount"] for status in pod["status"].get("containerStatuses", [])):
                    parts.append(show(f"{logs} --previous"))
        return "\n".join(parts)


def end(process: subprocess.Popen[Any]) -> None:
    """With its children. Once a process has been waited for, its id may be another's."""
    if process.returncode is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
