"""Each system is started afresh with its default settings, measured, and stopped."""

import json
import re
import subprocess
import sys
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from support.gateway import Etcd, Gateway, start_etcd
from support.loopback import Cluster
from support.shell import ROTA, get, run

from .cases import Case

Figures = dict[str, float]


@dataclass
class Run:
    figures: dict[Case, Figures]
    # Of the largest server.
    peak_mib: float


def bench(folder: Path, case: Case, flags: str) -> Figures:
    line = f"bench --json --workload {case.workload} --concurrency {case.concurrency} {flags}"
    figures: Figures = json.loads(run(ROTA, *line.split(), cwd=folder))
    print(f"  {case.title or case.workload}: {figures}", file=sys.stderr)
    return figures


def peak_mib(processes: Iterable[subprocess.Popen[bytes]]) -> float:
    statuses = "".join(Path(f"/proc/{process.pid}/status").read_text() for process in processes)
    return max(map(int, re.findall(r"VmHWM:\s*(\d+)", statuses))) / 1024


def is_leader(member: Etcd) -> bool:
    return "\netcd_server_is_leader 1" in get(f"http://{member.address}/metrics")[1]


def of_etcd(program: str, folder: Path, cases: list[Case], flags: str) -> Run:
    with ExitStack() as stack:
        members = [stack.enter_context(closing(member)) for member in start_etcd(folder, 3, program)]
        # A lone caller takes the first, and the leader answers soonest.
        members.sort(key=is_leader, reverse=True)
        flags += " --etcd " + ",".join(member.address for member in members)
        baselines = dict.fromkeys(case.baseline for case in cases)
        figures = {case: bench(folder, case, flags) for case in baselines}
        return Run(figures, peak_mib(member.process for member in members))


def of_rota(folder: Path, cases: list[Case], flags: str) -> Run:
    with closing(Cluster(folder, 4, "")) as cluster:
        cluster.found()
        with closing(Gateway(folder, "--keyspace rota-bench")) as gateway:
            routes = {False: "--profile admin.toml", True: f"--etcd {gateway.address}"}
            figures = {
                case: bench(folder, case, f"{flags} {routes[case.is_through_gateway]}") for case in cases
            }
        return Run(figures, peak_mib(cluster.processes))
