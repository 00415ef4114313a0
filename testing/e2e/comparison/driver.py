"""Measures one case with `rota bench`, whichever system it calls."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from support.shell import ROTA, run, wait_for

from .cases import Case

IDLE_SECONDS = 1.2
# For each process to start and connect.
START_SECONDS = 0.08

Figures = dict[str, float]
Processes = list[subprocess.Popen[bytes]]


def cpu_seconds(servers: Processes) -> float:
    stats = (Path(f"/proc/{server.pid}/stat").read_text().rsplit(")")[-1].split() for server in servers)
    return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")


def is_idle(servers: Processes) -> bool:
    before = cpu_seconds(servers)
    time.sleep(IDLE_SECONDS)
    return cpu_seconds(servers) - before < IDLE_SECONDS / 5


def together(each: list[Figures]) -> Figures:
    """Of several processes: the sums, and the median process's latencies."""
    sums = {name: sum(own[name] for own in each) for name in ["ops_per_second", "errors"]}
    return sums | {name: median(own[name] for own in each) for name in ["p50_ms", "p99_ms"]}


@dataclass(frozen=True)
class Driver:
    seconds: int
    keys: int

    def measure(self, folder: Path, case: Case, routes: list[str], servers: Processes) -> Figures:
        """`routes` has the flags of each process."""

        def bench(route: str, rest: str) -> Figures:
            sizes = f"--concurrency {case.concurrency} --value-size {case.value_size}"
            line = f"bench --json {sizes} --keys {case.keys(self.keys)} {route} {rest}"
            figures: Figures = json.loads(run(ROTA, *line.split(), cwd=folder))
            return figures

        # A brief run loads the keys. What that and the last case left to tidy is not this case's cost.
        bench(routes[0], f"--workload {case.loader} --duration 500ms")
        wait_for("the servers to be idle", lambda: is_idle(servers))

        seconds = case.length * self.seconds
        rest = f"--workload {case.workload} --duration {seconds}s"
        if case.is_after_quiet:
            rest += " --pause 1s"
        if len(routes) > 1:
            rest += f" --begin-at {round(1000 * (time.time() + START_SECONDS * len(routes)))}"
        before = cpu_seconds(servers)
        with ThreadPoolExecutor(len(routes)) as pool:
            figures = together(list(pool.map(lambda route: bench(route, rest), routes)))
        # The warm-up takes a tenth as long again.
        requests = figures["ops_per_second"] * seconds * 1.1
        figures["servers_cpu_us_each"] = 1e6 * (cpu_seconds(servers) - before) / requests
        shown = ", ".join(f"{name} {value:.5g}" for name, value in figures.items())
        print(f"  {case.title or case.workload}: {shown}", file=sys.stderr)
        return figures
