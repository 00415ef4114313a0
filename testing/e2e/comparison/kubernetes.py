"""Creates ConfigMaps through kube-apiserver, on three members of etcd and on four nodes with a gateway."""

import http.client
import json
import random
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from support.control_plane import ControlPlane
from support.gateway import ETCDS, Gateway, Server, start_etcd
from support.loopback import Cluster
from support.shell import PATIENCE_SECONDS

COUNT, WRITERS, RUNS = 5000, 32, 3
ROTA = "Rota"


def config_maps() -> list[bytes]:
    """From 1 to 10 KB each, the same in every run."""
    rng = random.Random(0)
    texts = (rng.randbytes(rng.randint(500, 5000)).hex() for _ in range(COUNT))
    return [
        json.dumps({"metadata": {"name": f"c{n}"}, "data": {"text": text}}).encode()
        for n, text in enumerate(texts)
    ]


def write(plane: ControlPlane, bodies: list[bytes]) -> None:
    headers = {"Authorization": f"Bearer {plane.token}", "Content-Type": "application/json"}
    connection = http.client.HTTPSConnection(
        "127.0.0.1", plane.port, timeout=PATIENCE_SECONDS, context=plane.tls
    )
    with closing(connection):
        for body in bodies:
            connection.request("POST", "/api/v1/namespaces/default/configmaps", body, headers)
            response = connection.getresponse()
            text = response.read()
            if response.status != 201:
                raise RuntimeError(f"a write has failed: {text!r}")


def rate(system: str, bodies: list[bytes]) -> float:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        servers: list[Server]
        if system == ROTA:
            stack.enter_context(closing(cluster := Cluster(folder, 4, "")))
            cluster.found()
            servers = [Gateway(folder)]
        else:
            servers = list(start_etcd(folder, 3, ETCDS[system]))
        for server in servers:
            stack.callback(server.close)
        plane = stack.enter_context(closing(ControlPlane(folder)))
        plane.start_apiserver([server.address for server in servers])
        began = time.monotonic()
        with ThreadPoolExecutor(WRITERS) as pool:
            list(pool.map(lambda writer: write(plane, bodies[writer::WRITERS]), range(WRITERS)))
        return COUNT / (time.monotonic() - began)


def main() -> int:
    bodies = config_maps()
    rates: dict[str, list[float]] = {system: [] for system in [*ETCDS, ROTA]}
    for _ in range(RUNS):
        for system, runs in rates.items():
            runs.append(rate(system, bodies))
    for system, runs in rates.items():
        name = system if system == ROTA else f"etcd {system}"
        print(f"{name}: {statistics.median(runs):.0f} a second ({min(runs):.0f} to {max(runs):.0f})")
    ratio = statistics.median(rates[ROTA]) / max(statistics.median(rates[etcd]) for etcd in ETCDS)
    print(f"Rota over the faster etcd: {ratio:.2f}; the target is at least 1")
    return int(ratio < 1)


if __name__ == "__main__":
    sys.exit(main())
