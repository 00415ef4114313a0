"""Kubernetes's API server and controller manager, unmodified, on loopback. There is no kubelet."""

import http.client
import json
import secrets
import ssl
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .shell import PATIENCE_SECONDS, TOOLS, Failed, free_port, run, wait_for

Json = Any
PROGRAMS = TOOLS / "kubernetes" / "bin"


class ApiError(Failed):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(f"{status}: {text}")
        self.status = status


class ControlPlane:
    def __init__(self, folder: Path) -> None:
        self.folder, self.port, self.token = folder, free_port(), secrets.token_hex(16)
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        certificate = "-subj /CN=apiserver -addext subjectAltName=IP:127.0.0.1 -keyout tls.key -out tls.crt"
        run(*f"openssl req -x509 -newkey rsa:2048 -nodes {certificate}".split(), cwd=folder)
        (folder / "tokens.csv").write_text(f"{self.token},admin,admin,system:masters\n")
        cluster = {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": "tls.crt"}
        kubeconfig = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": self.token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        }
        (folder / "kubeconfig").write_text(json.dumps({"apiVersion": "v1", "kind": "Config", **kubeconfig}))
        self.tls = ssl.create_default_context(cafile=folder / "tls.crt")

    def close(self) -> None:
        for program in list(self.running):
            self.stop(program)

    def stop(self, program: str) -> None:
        process = self.running.pop(program)
        process.kill()
        process.wait()

    def start(self, program: str, flags: str) -> None:
        with (self.folder / f"{program}.log").open("ab") as log:
            words = [str(PROGRAMS / program), *flags.split()]
            self.running[program] = subprocess.Popen(words, cwd=self.folder, stdout=log, stderr=log)

    def start_apiserver(self, endpoints: list[str], flags: str = "") -> None:
        """`endpoints` are etcd's, as `host:port`."""
        self.start(
            "kube-apiserver",
            f"""--etcd-servers={",".join(f"http://{endpoint}" for endpoint in endpoints)}
            --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={self.port}
            --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/24
            --tls-cert-file=tls.crt --tls-private-key-file=tls.key
            --token-auth-file=tokens.csv --authorization-mode=RBAC
            --service-account-issuer=https://127.0.0.1:{self.port}
            --service-account-key-file=tls.key --service-account-signing-key-file=tls.key {flags}""",
        )
        wait_for("the API server", lambda: self.open("GET", "/readyz").read() == b"ok")

    def start_controllers(self, flags: str = "") -> None:
        self.start(
            "kube-controller-manager",
            f"""--kubeconfig=kubeconfig --secure-port=0 --service-account-private-key-file=tls.key
            --kube-api-qps=100 {flags}""",
        )
        # No pod can be made before this exists.
        wait_for(
            "the controllers", lambda: self.call("GET", "/api/v1/namespaces/default/serviceaccounts/default")
        )

    def open(self, method: str, path: str, body: Json = None) -> http.client.HTTPResponse:
        connection = http.client.HTTPSConnection(
            "127.0.0.1", self.port, timeout=PATIENCE_SECONDS, context=self.tls
        )
        headers = {
            "Authorization": f"Bearer {self.token}",
            "Content-Type": "application/json",
            "Connection": "close",
        }
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        if response.status >= 300:
            raise ApiError(response.status, response.read().decode())
        return response

    def call(self, method: str, path: str, body: Json = None) -> Json:
        with self.open(method, path, body) as response:
            return json.load(response)

    def create(self, path: str, body: Json) -> None:
        """Tries until the object exists, as controllers do. A try that has failed may have made it."""

        def attempt() -> bool:
            try:
                return bool(self.call("POST", path, body))
            except ApiError as error:
                if error.status != 409:
                    raise
                return True

        wait_for(f"a new object in {path}", attempt)

    def pages(self, path: str, limit: int) -> Iterator[list[Json]]:
        token = ""
        while True:
            page = self.call("GET", f"{path}?limit={limit}&continue={token}")
            yield page["items"]
            if not (token := page["metadata"].get("continue")):
                return

    def deploy(self, name: str, replicas: int) -> None:
        labels = {"app": name}
        pod = {"metadata": {"labels": labels}, "spec": {"containers": [{"name": "app", "image": "none"}]}}
        spec = {"replicas": replicas, "selector": {"matchLabels": labels}, "template": pod}
        self.create(
            "/apis/apps/v1/namespaces/default/deployments", {"metadata": {"name": name}, "spec": spec}
        )

    def pods(self, name: str) -> int:
        return len(self.call("GET", f"/api/v1/namespaces/default/pods?labelSelector=app%3D{name}")["items"])
