"""What the steward uses of Kubernetes's API: Secrets and ConfigMaps, over TLS, under the chart's Role."""

import base64
import json
import secrets
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from .helm import NAMESPACE, Manifest
from .shell import run

RESOURCES = {"Secret": "secrets", "ConfigMap": "configmaps"}


class ApiServer(HTTPServer):
    def __init__(self, address: str, folder: Path) -> None:
        super().__init__((address, 0), Handler)
        self.folder = folder
        self.objects: dict[tuple[str, str], Manifest] = {}
        self.accounts: dict[str, list[Manifest]] = {}
        self.tokens: dict[str, str] = {}
        self.refusals: list[str] = []

        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1".split()
        run(*request, *"-subj /CN=ca -keyout ca.key -out ca.crt".split(), cwd=folder)
        leaf = (
            f"-addext subjectAltName=IP:{address} -addext basicConstraints=CA:FALSE -CA ca.crt -CAkey ca.key"
        )
        run(*request, *f"-subj /CN=api -keyout api.key -out api.crt {leaf}".split(), cwd=folder)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(folder / "api.crt", folder / "api.key")
        self.socket = context.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def apply(self, manifests: list[Manifest]) -> None:
        """As Helm does, it leaves alone the fields that the chart does not have."""
        roles = {role["metadata"]["name"]: role["rules"] for role in manifests if role["kind"] == "Role"}
        for manifest in manifests:
            if manifest["kind"] in RESOURCES:
                self.patch(
                    RESOURCES[manifest["kind"]], manifest["metadata"]["name"], manifest.get("data", {})
                )
            elif manifest["kind"] == "RoleBinding":
                for subject in manifest["subjects"]:
                    self.accounts[subject["name"]] = roles[manifest["roleRef"]["name"]]

    def patch(self, resource: str, name: str, data: dict[str, str]) -> None:
        old = self.objects.get((resource, name), {"metadata": {"resourceVersion": "0"}})
        merged, version = old.get("data", {}) | data, int(old["metadata"]["resourceVersion"]) + 1
        self.objects[resource, name] = {"metadata": {"resourceVersion": str(version)}} | (
            {"data": merged} if merged else {}
        )
        self.project(resource, name)

    def files(self, resource: str, name: str) -> dict[str, str]:
        data: dict[str, str] = self.objects.get((resource, name), {}).get("data", {})
        return {
            key: base64.b64decode(text).decode() if resource == "secrets" else text
            for key, text in data.items()
        }

    def project(self, resource: str, name: str) -> Path:
        """The directory that pods mount, in which each file changes at once."""
        folder = self.folder / resource / name
        folder.mkdir(parents=True, exist_ok=True)
        for file, text in self.files(resource, name).items():
            (folder / "..next").write_text(text)
            (folder / "..next").replace(folder / file)
        return folder

    def account(self, name: str) -> Path:
        folder, token = self.folder / "accounts" / name, self.tokens.setdefault(name, secrets.token_hex())
        folder.mkdir(parents=True, exist_ok=True)
        for file, text in {
            "token": token,
            "namespace": NAMESPACE,
            "ca.crt": (self.folder / "ca.crt").read_text(),
        }.items():
            (folder / file).write_text(text)
        return folder

    def allows(self, authorization: str, verb: str, resource: str, name: str) -> bool:
        accounts = [account for account, token in self.tokens.items() if authorization == f"Bearer {token}"]
        rules = [rule for account in accounts for rule in self.accounts.get(account, [])]
        return any(
            verb in rule["verbs"] and resource in rule["resources"] and name in rule["resourceNames"]
            for rule in rules
        )


class Handler(BaseHTTPRequestHandler):
    server: ApiServer

    def do_GET(self) -> None:
        self.answer(None)

    def do_PATCH(self) -> None:
        self.answer(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def answer(self, patch: Manifest | None) -> None:
        api = self.server
        resource, _, name = self.path.removeprefix(f"/api/v1/namespaces/{NAMESPACE}/").partition("/")
        status = 200
        if not api.allows(self.headers["Authorization"], self.command.lower(), resource, name):
            status = 403
        elif (resource, name) not in api.objects:
            status = 404
        elif patch and self.headers["Content-Type"] != "application/merge-patch+json":
            status = 415
        elif patch and patch["metadata"] != api.objects[resource, name]["metadata"]:
            status = 409
        elif patch:
            api.patch(resource, name, patch["data"])
        if status != 200:
            api.refusals.append(f"{self.command} {self.path}: {status}")
        body = json.dumps(api.objects[resource, name] if status == 200 else {}).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass
