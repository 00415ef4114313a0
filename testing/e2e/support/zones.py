"""A steward and its nodes on loopback, with a stand-in for the three calls that it makes to Kubernetes.

Run it in namespaces of its own: it mounts over /run and /etc/hosts.
"""

import contextlib
import json
import os
import ssl
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

from .certificates import issue
from .shell import ROTA, run, wait_for

PODS = 5
SUFFIX = ".rota.test:7001"
ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")


def ip(pod: int) -> str:
    return f"127.0.1.{pod + 1}"


class Api(BaseHTTPRequestHandler):
    """The StatefulSet `rota`, its EndpointSlices and its Events."""

    plan: dict[str, Any] = {"suffix": SUFFIX, "retiring": [], "seeds": [], "clients": {}}
    zones: list[str | None] = []
    events: list[str] = []

    def do_GET(self) -> None:
        if "endpointslices" in self.path:
            pods = [
                {"targetRef": {"name": f"rota-{pod}"}, "addresses": [ip(pod)], "zone": zone}
                for pod, zone in enumerate(self.zones)
            ]
            return self.reply({"items": [{"endpoints": pods}]})
        annotations = {"rota/steward": json.dumps(self.plan)}
        self.reply({"metadata": {"annotations": annotations}, "spec": {"replicas": len(self.zones)}})

    def do_POST(self) -> None:
        self.events.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["reason"])
        self.reply({})

    def reply(self, body: dict[str, Any]) -> None:
        text = json.dumps(body).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(text)))
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *_: Any) -> None:
        pass


def pretend_to_be_a_pod(folder: Path) -> None:
    run("ip", "link", "set", "lo", "up")
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    (folder / "hosts").write_text("".join(f"{ip(pod)} rota-{pod}.rota.test\n" for pod in range(PODS)))
    run("mount", "--bind", folder / "hosts", "/etc/hosts")
    issue(folder, "ca")
    issue(folder, "api", "ca")
    ACCOUNT.mkdir(parents=True)
    for name, text in [("ca.crt", (folder / "ca.crt").read_text()), ("token", "none"), ("namespace", "test")]:
        (ACCOUNT / name).write_text(text)
    server, tls = HTTPServer(("127.0.0.1", 0), Api), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "api.crt", folder / "api.key")
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ.update(KUBERNETES_SERVICE_HOST="127.0.0.1", KUBERNETES_SERVICE_PORT=str(server.server_port))


def story(folder: Path, founds_with_zones: bool, stack: contextlib.ExitStack) -> None:
    def start(line: str) -> subprocess.Popen[bytes]:
        process = subprocess.Popen([ROTA, *line.split()], cwd=folder)
        stack.callback(process.kill)
        return process

    def start_pod(pod: int, volume: str, flags: str = "") -> subprocess.Popen[bytes]:
        sockets = f"--address rota-{pod}{SUFFIX} --listen {ip(pod)}:7001 --http {ip(pod)}:7001"
        return start(f"node start --dir {volume} {sockets} --enrolment enrolment {flags}")

    def has(domains: list[str | None], tolerated: int) -> bool:
        status = json.loads(run(ROTA, "status", "--json", "--profile", "admin/client.toml", cwd=folder))
        members = sorted(status["members"], key=lambda member: member["address"])
        return [it["domain"] for it in members] == domains and status["tolerates"]["domains"] == tolerated

    Api.plan |= {"zones": founds_with_zones, "settings": ["min_epoch=200ms"]}
    Api.zones = ["A", "b", "c", None]
    nodes = [start_pod(pod, f"n{pod}") for pod in range(4)]
    start_pod(4, "n4", "--domain mine")
    start("steward --stateful-set rota --authority auth --enrolment enrolment --admin admin")
    if not founds_with_zones:
        wait_for("a cluster without domains", lambda: has([None] * 4, 0))
        Api.plan |= {"zones": True, "settings": ["min_epoch=200ms", "domains=on"]}
    wait_for("a word on the missing zone", lambda: "NoZone" in Api.events)
    Api.zones[3] = "d"
    wait_for("four domains", lambda: has(["a", "b", "c", "d"], 1))
    Api.zones.append("b")
    wait_for("a joiner in its zone", lambda: has(["a", "b", "c", "d", "b"], 1))
    assert Api.events.count("Labelled") == (0 if founds_with_zones else 4), Api.events
    if founds_with_zones:
        nodes[3].kill()
        nodes[3].wait()
        Api.plan["zones"] = False
        start_pod(3, "empty", "--domain mine")
        wait_for("the old key's revocation", lambda: "Revoked" in Api.events)
        assert [it for it in Api.events if it in ("Admitted", "Revoked")][-2:] == ["Admitted", "Revoked"]
        wait_for("a successor in the same domain", lambda: has(["a", "b", "c", "d", "b"], 1))


if __name__ == "__main__":
    pretend_to_be_a_pod(Path(sys.argv[1]))
    with contextlib.ExitStack() as processes:
        story(Path(sys.argv[1]), sys.argv[2] == "new", processes)
