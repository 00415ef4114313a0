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
    baseline: Result

    def ratio(self) -> float:
        if self.case.is_of_latency:
            return self.rota.p50_ms / self.baseline.p50_ms
        return median(self.rota.rates) / median(self.baseline.rates)

    def holds(self) -> bool:
        case = self.case
        has_errors = self.rota.errors or self.baseline.errors
        if case.target is None or has_errors:
            return not has_errors
        if case.is_of_latency:
            return self.ratio() <= case.target
        is_steady = not case.is_p99_bounded or self.rota.p99_ms <= self.baseline.p99_ms
        return self.ratio() >= case.target and is_steady

    def __str__(self) -> str:
        case = self.case
        of, bound = ("latency", "at most") if case.is_of_latency else ("throughput", "at least")
        target = f"{bound} {case.target}: {'met' if self.holds() else 'missed'}" if case.target else ""
        cells = [
            case.title,
            self.rota,
            self.baseline.name,
            self.baseline,
            f"{self.ratio():.2f}× {of}",
            target,
        ]
        return f"| {' | '.join(map(str, cells))} |"


def rows(cases: list[Case], rota: list[Run], etcds: dict[str, list[Run]]) -> list[Row]:
    def fastest(case: Case) -> Result:
        if case.watchers:
            return Result.of("Rota without them", rota, case.baseline)
        results = (Result.of(name, runs, case.baseline) for name, runs in etcds.items())
        if case.is_of_latency:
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
    """Longer is better in every bar, so a ratio of latencies is turned over."""
    rows = [row for row in rows if not row.case.watchers]
    speeds = [1 / row.ratio() if row.case.is_of_latency else row.ratio() for row in rows]
    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "rota"})
    figure, axes = pyplot.subplots(figsize=(9, 1 + 0.3 * len(rows)), layout="constrained")
    axes.bar_label(axes.barh([row.case.title for row in rows], speeds, color="#2563eb"), fmt=" %.2f")
    axes.axvline(1, color="#6b7280")
    axes.set_xlabel("Rota's speed over the faster etcd's")
    axes.invert_yaxis()
    figure.savefig(path, metadata={"Date": None})
