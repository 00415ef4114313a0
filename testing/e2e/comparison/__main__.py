"""Measures 3 etcd members and 4 Rota nodes in turn, with one driver. A missed target is exit code 1."""

import argparse
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import partial, reduce
from operator import or_
from pathlib import Path

from support.gateway import ETCDS
from support.shell import TARGET, run

from . import report
from .cases import CORE, TABLES, YCSB, Case
from .driver import Driver
from .systems import Run, of_etcd, of_rota


def seconds(text: str) -> int:
    if (number := int(text.strip().lower().removesuffix("s"))) < 1:
        raise ValueError(text)
    return number


Measure = Callable[[Path, list[Case], Driver], Run]


def run_once(measure: Measure, cases: list[Case], driver: Driver) -> Run:
    """Each size of value gets new servers, so that none pays for another's history."""

    def of_size(size: int) -> Run:
        os.sync()
        # The system's temporary directory may be in memory.
        with tempfile.TemporaryDirectory(dir=TARGET) as folder:
            return measure(Path(folder), [case for case in cases if case.value_size == size], driver)

    return reduce(or_, map(of_size, dict.fromkeys(case.value_size for case in cases)))


def main() -> int:
    parser = argparse.ArgumentParser("testing/e2e/versus", description=__doc__)
    parser.add_argument("--runs", type=int, default=3, choices=range(1, 21), metavar="N", help="of each (3)")
    parser.add_argument("--duration", type=seconds, default="10s", help="of each measurement (10s)")
    parser.add_argument("--keys", type=int, default=100_000, metavar="N", help="of small values (100000)")
    parser.add_argument("--only", type=re.compile, default="", metavar="REGEX", help="the cases so titled")
    parser.add_argument("--etcd", choices=ETCDS, action="append", help="only this version")
    parser.set_defaults(cases=CORE)
    instead = partial(parser.add_mutually_exclusive_group().add_argument, action="store_const", dest="cases")
    instead("--ycsb", const=YCSB, help="run the YCSB-style workloads instead")
    instead("--tables", const=TABLES, help="run them on rows of ten columns instead")
    args = parser.parse_args()
    if not (cases := [case for case in args.cases if args.only.search(case.title)]):
        parser.error("--only matches none of: " + "; ".join(case.title for case in args.cases))

    Path(ETCDS["3.5"]).chmod(0o755)
    systems: dict[str, Measure] = {
        f"etcd {run(program, '--version').split()[2]}": partial(of_etcd, program)
        for program in (ETCDS[version] for version in args.etcd or ETCDS)
    }
    systems["Rota"] = of_rota
    runs: dict[str, list[Run]] = {name: [] for name in systems}
    for number in range(args.runs):
        for name, measure in systems.items():
            print(f"{name}, run {number + 1}", file=sys.stderr)
            runs[name].append(run_once(measure, cases, Driver(args.duration, args.keys)))

    rows = report.rows(cases, runs["Rota"], {name: own for name, own in runs.items() if name != "Rota"})
    print(table := report.table(rows, runs))
    (TARGET / "versus.md").write_text(table)
    report.plot(rows, TARGET / "versus.svg")
    print(f"wrote versus.md and versus.svg in {TARGET}", file=sys.stderr)
    return 0 if all(row.holds() for row in rows) else 1


sys.exit(main())
