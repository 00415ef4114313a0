"""Each system is started afresh with its default settings, measured, and stopped."""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from support.gateway import Etcd, Gateway, start_etcd
from support.loopback import Cluster
from support.shell import ROTA, get, run, wait_for

from .cases import Case

IDLE_SECONDS = 1.2

Figures = dict[str, float]
Processes = list[subprocess.Popen[bytes]]


@dataclass
class Run:
    figures: dict[Case, Figures]
    # Of the largest server.
    peak_mib: float


def cpu_seconds(servers: Processes) -> float:
    stats = (Path(f"/proc/{server.pid}/stat").read_text().rsplit(")")[-1].split() for server in servers)
    return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")


def is_idle(servers: Processes) -> bool:
    before = cpu_seconds(servers)
    time.sleep(IDLE_SECONDS)
    return cpu_seconds(servers) - before < IDLE_SECONDS / 5


def bench(folder: Path, case: Case, flags: str, duration: int, servers: Processes) -> Figures:
    """A brief run loads the keys. What that and the last case left to tidy is not this case's cost."""
    sizes = f"--concurrency {case.concurrency} --value-size {case.value_size}"
    line = f"bench --json {sizes} {flags} --workload".split()
    run(ROTA, *line, case.loader, "--duration", "500ms", cwd=folder)
    wait_for("the servers to be idle", lambda: is_idle(servers))
    seconds = f"{case.length * duration}s"
    figures: Figures = json.loads(run(ROTA, *line, case.workload, "--duration", seconds, cwd=folder))
    print(f"  {case.title or case.workload}: {figures}", file=sys.stderr)
    return figures


def peak_mib(processes: Processes) -> float:
    statuses = "".join(Path(f"/proc/{process.pid}/status").read_text() for process in processes)
    return max(map(int, re.findall(r"VmHWM:\s*(\d+)", statuses))) / 1024


def is_leader(member: Etcd) -> bool:
    return "\netcd_server_is_leader 1" in get(f"http://{member.address}/metrics")[1]


def of_etcd(program: str, folder: Path, cases: list[Case], duration: int) -> Run:
    with ExitStack() as stack:
        members = [stack.enter_context(closing(member)) for member in start_etcd(folder, 3, program)]
        servers = [member.process for member in members]

        def by_best_route(case: Case) -> Figures:
            """Over three connections: all to the leader, or one to each member."""
            routes = [[next(filter(is_leader, members))] * 3, members]
            if case.concurrency == 1:
                routes.pop()
            flags = ("--etcd " + ",".join(member.address for member in route) for route in routes)
            results = (bench(folder, case, own, duration, servers) for own in flags)
            return max(results, key=lambda figures: figures["ops_per_second"])

        baselines = dict.fromkeys(case.baseline for case in cases)
        return Run({case: by_best_route(case) for case in baselines}, peak_mib(servers))


def route(case: Case, cluster: Cluster, gateway: Gateway) -> str:
    if case.is_through_gateway:
        return f"--etcd {gateway.address}"
    table = f"--table {case.table}" if case.table else ""
    proxy = f"--via {cluster.addresses[0]}" if case.is_by_proxy else ""
    return f"--profile admin.toml {table} {proxy}"


def of_rota(folder: Path, cases: list[Case], duration: int) -> Run:
    with closing(Cluster(folder, 4, "")) as cluster:
        cluster.found()
        with closing(Gateway(folder, "--keyspace rota-bench")) as gateway:
            figures = {
                case: bench(folder, case, route(case, cluster, gateway), duration, cluster.processes)
                for case in cases
            }
        return Run(figures, peak_mib(cluster.processes))
