"""Each system is started afresh with its default settings, measured, and stopped."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from support.gateway import Etcd, Gateway, start_etcd
from support.loopback import Cluster
from support.shell import ROTA, get

from .cases import Case
from .driver import Driver, Figures, Processes

# Large values would fill etcd's default of 2 GiB within one run.
ETCD_QUOTA = f"--quota-backend-bytes {8 << 30}"


@dataclass
class Run:
    figures: dict[Case, Figures]
    # Of the largest server.
    peak_mib: float

    def __or__(self, other: "Run") -> "Run":
        return Run(self.figures | other.figures, max(self.peak_mib, other.peak_mib))


def peak_mib(processes: Processes) -> float:
    statuses = "".join(Path(f"/proc/{process.pid}/status").read_text() for process in processes)
    return max(map(int, re.findall(r"VmHWM:\s*(\d+)", statuses))) / 1024


def is_leader(member: Etcd) -> bool:
    return "\netcd_server_is_leader 1" in get(f"http://{member.address}/metrics")[1]


def of_etcd(program: str, folder: Path, cases: list[Case], driver: Driver) -> Run:
    with ExitStack() as stack:
        members = [stack.enter_context(closing(it)) for it in start_etcd(folder, 3, program, ETCD_QUOTA)]
        servers = [member.process for member in members]

        def measure(case: Case, route: list[Etcd]) -> Figures:
            """One process has three connections, and each of many has one."""
            addresses = [member.address for member in route]
            each = [addresses[n % 3] for n in range(case.processes)]
            endpoints = each if case.processes > 1 else [",".join(addresses)]
            return driver.measure(folder, case, [f"--etcd {own}" for own in endpoints], servers)

        def by_best_route(case: Case) -> Figures:
            """All to the leader, or spread over the members."""
            routes = [[next(filter(is_leader, members))] * 3, members]
            results = (measure(case, route) for route in routes[: 1 if case.is_of_latency else 2])
            return max(results, key=lambda figures: figures["ops_per_second"])

        baselines = dict.fromkeys(case.baseline for case in cases if not case.watchers)
        return Run({case: by_best_route(case) for case in baselines}, peak_mib(servers))


def profile(cluster: Cluster, number: int) -> str:
    if not (cluster.folder / (file := f"client{number}.toml")).exists():
        authority = "--dir auth --cluster cluster.toml"
        cluster.rota(f"authority client {authority} --name client{number} --role writer --out {file}")
    return f"--profile {file}"


def routes(case: Case, cluster: Cluster, gateway: Gateway) -> list[str]:
    if case.is_through_gateway:
        return [f"--etcd {gateway.address}"]
    if case.processes > 1:
        return [profile(cluster, number) for number in range(case.processes)]
    table = f"--table {case.table}" if case.table else ""
    proxy = f"--via {cluster.addresses[0]}" if case.is_by_proxy else ""
    return [f"--profile admin.toml {table} {proxy}"]


@contextmanager
def idle_watchers(cluster: Cluster, count: int) -> Iterator[None]:
    """Each has seen one change under its own prefix, and so is known to be watching."""
    with ExitStack() as stack:
        for number in range(count):
            key = f"--keyspace rota-bench --prefix idle/{number}/"
            put = cluster.rota(f"kv put --json --keyspace rota-bench idle/{number}/ready 1")
            line = f"kv watch {profile(cluster, number)} {key} --revision {json.loads(put)['revision']}"
            watcher = subprocess.Popen([ROTA, *line.split()], cwd=cluster.folder, stdout=subprocess.PIPE)
            stack.enter_context(watcher)
            stack.callback(watcher.kill)
            if not (watcher.stdout and watcher.stdout.readline()):
                raise RuntimeError("a watcher has ended")
        yield


def of_rota(folder: Path, cases: list[Case], driver: Driver) -> Run:
    with closing(Cluster(folder, 4, "")) as cluster:
        cluster.found()
        with closing(Gateway(folder, "--keyspace rota-bench")) as gateway:

            def measure(case: Case) -> Figures:
                return driver.measure(folder, case, routes(case, cluster, gateway), cluster.processes)

            figures: dict[Case, Figures] = {}
            for case in cases:
                if case.watchers:
                    figures[case.baseline] = measure(replace(case, title="without watchers"))
                with idle_watchers(cluster, case.watchers):
                    figures[case] = measure(case)
        return Run(figures, peak_mib(cluster.processes))
