"""A table and a plot of the runs' medians, against whichever etcd was faster in each case."""

from dataclasses import dataclass
from pathlib import Path
from statistics import median

from matplotlib import pyplot

from .cases import Case
from .systems import Run


@dataclass
class Result:
    name: str
    rates: list[float]
    p50_ms: float
    p99_ms: float
    errors: float

    @classmethod
    def of(cls, name: str, runs: list[Run], case: Case) -> "Result":
        def each(figure: str) -> list[float]:
            return [run.figures[case][figure] for run in runs]

        return cls(
            name, each("ops_per_second"), median(each("p50_ms")), median(each("p99_ms")), sum(each("errors"))
        )

    def __str__(self) -> str:
        spread = f"{min(self.rates):,.0f} to {max(self.rates):,.0f}"
        errors = f", {self.errors:.0f} errors" if self.errors else ""
        return f"{median(self.rates):,.0f} ({spread}){errors} | {self.p50_ms:.3g} / {self.p99_ms:.3g}"


@dataclass
class Row:
    case: Case
    rota: Result
    etcd: Result

    def ratio(self) -> float:
        if self.case.concurrency == 1:
            return self.rota.p50_ms / self.etcd.p50_ms
        return median(self.rota.rates) / median(self.etcd.rates)

    def holds(self) -> bool:
        case = self.case
        has_errors = self.rota.errors or self.etcd.errors
        if case.target is None or has_errors:
            return not has_errors
        if case.concurrency == 1:
            return self.ratio() <= case.target
        return self.ratio() >= case.target and (
            case.is_through_gateway or case.table is not None or self.rota.p99_ms <= self.etcd.p99_ms
        )

    def __str__(self) -> str:
        case = self.case
        of, bound = ("latency", "at most") if case.concurrency == 1 else ("throughput", "at least")
        target = f"{bound} {case.target}: {'met' if self.holds() else 'missed'}" if case.target else ""
        cells = [case.title, self.rota, self.etcd.name, self.etcd, f"{self.ratio():.2f}× {of}", target]
        return f"| {' | '.join(map(str, cells))} |"


def rows(cases: list[Case], rota: list[Run], etcds: dict[str, list[Run]]) -> list[Row]:
    def fastest(case: Case) -> Result:
        results = (Result.of(name, runs, case.baseline) for name, runs in etcds.items())
        if case.concurrency == 1:
            return min(results, key=lambda result: result.p50_ms)
        return max(results, key=lambda result: median(result.rates))

    return [Row(case, Result.of("Rota", rota, case), fastest(case)) for case in cases]


def table(rows: list[Row], runs: dict[str, list[Run]]) -> str:
    heading = "| | Rota, a second | p50 / p99 ms | against | a second | p50 / p99 ms | ratio | target |"
    peaks = ", ".join(f"{name} {max(run.peak_mib for run in own):.0f} MiB" for name, own in runs.items())
    return "\n".join(
        [heading, "| --- " * 8 + "|", *map(str, rows), "", f"The largest server's peak: {peaks}.", ""]
    )


def plot(rows: list[Row], path: Path) -> None:
    rows = [row for row in rows if row.case.concurrency > 1]
    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "rota"})
    figure, axes = pyplot.subplots(figsize=(8, 1 + 0.55 * len(rows)), layout="constrained")
    for shift, name, colour in [(-0.2, "rota", "#2563eb"), (0.2, "etcd", "#9ca3af")]:
        rates = [getattr(row, name).rates for row in rows]
        spread = [[abs(end(own) - median(own)) for own in rates] for end in [min, max]]
        label = "Rota, 4 nodes" if name == "rota" else "the faster etcd, 3 members"
        places = [place + shift for place in range(len(rows))]
        axes.barh(places, list(map(median, rates)), 0.4, xerr=spread, color=colour, label=label)
    axes.set_yticks(range(len(rows)), [row.case.title for row in rows])
    axes.set_xlabel("requests a second, 512 at once: the median and the range of the runs")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, metadata={"Date": None})
