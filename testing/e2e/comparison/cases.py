"""What is compared, and what Rota is to reach."""

from dataclasses import dataclass, replace

SMALL_BYTES = 256
# Larger values get only as many keys as make this much, and at least one for each caller.
LARGE_DATA_BYTES = 25_000_000


@dataclass(frozen=True)
class Case:
    title: str
    workload: str
    # In each process.
    concurrency: int = 512
    # Of the baseline's throughput at least. For a lone caller, of etcd's median latency at most.
    target: float | None = None
    is_through_gateway: bool = False
    value_size: int = SMALL_BYTES
    # Its consistency.
    table: str | None = None
    is_by_proxy: bool = False
    # Each has a profile and connections of its own.
    processes: int = 1
    # Whether each request follows a second of quiet.
    is_after_quiet: bool = False
    # Idle processes that each watch a prefix. The baseline is then Rota without them.
    watchers: int = 0

    @property
    def is_of_latency(self) -> bool:
        return self.concurrency * self.processes == 1 and not self.watchers

    @property
    def is_p99_bounded(self) -> bool:
        """Whether its target also asks for a p99 no worse than etcd's."""
        return self.concurrency == 512 and not self.is_through_gateway and self.table is None

    @property
    def length(self) -> int:
        """In durations. Small writes under load leave work for later, which a short run would not count."""
        is_loaded = self.concurrency * self.processes > 1 and self.value_size == SMALL_BYTES
        return 3 if self.is_after_quiet or (is_loaded and self.workload.endswith(("put", "cas"))) else 1

    def keys(self, most: int) -> int:
        return most if self.value_size <= 1000 else max(LARGE_DATA_BYTES // self.value_size, self.concurrency)

    @property
    def loader(self) -> str:
        """It reads what the case needs loaded."""
        return "object-get" if self.workload.startswith("object") else "kv-get"

    @property
    def baseline(self) -> "Case":
        """etcd has nothing but keys."""
        return Case(
            "",
            self.workload.replace("object", "kv"),
            self.concurrency,
            value_size=self.value_size,
            processes=self.processes,
            is_after_quiet=self.is_after_quiet,
        )


def also_through_gateway(case: Case, target: float) -> list[Case]:
    title = f"{case.title} through the gateway"
    return [case, replace(case, title=title, target=target, is_through_gateway=True)]


CORE = [
    *also_through_gateway(Case("one caller's puts", "kv-put", 1, 2.5), 2.5),
    *also_through_gateway(Case("a put after a second of quiet", "kv-put", 1, 2.5, is_after_quiet=True), 2.5),
    Case("one caller's gets", "kv-get", 1, 1),
    Case("one caller's puts beside 64 idle watchers", "kv-put", 1, 0.9, watchers=64),
    Case("32 processes' gets", "kv-get", 1, 0.9, processes=32),
    Case("32 processes' puts", "kv-put", 1, 0.8, processes=32),
    Case("32 callers' compare-and-swap through the gateway", "kv-cas", 32, 1, is_through_gateway=True),
    Case("32 callers' puts of 10 KB", "kv-put", 32, 0.7, value_size=10_000),
    Case("32 callers' gets of 100 KB", "kv-get", 32, 0.8, value_size=100_000),
    Case("32 callers' puts of 100 KB", "kv-put", 32, 0.7, value_size=100_000),
    Case("32 callers' puts of 1 MB", "kv-put", 32, 0.7, value_size=1_000_000),
    *also_through_gateway(Case("512 callers' gets", "kv-get", target=3), 1),
    *also_through_gateway(Case("512 callers' puts", "kv-put", target=1.5), 1.25),
    Case("512 callers' object gets", "object-get", target=3),
    Case("512 callers' object puts", "object-put", target=1),
]
YCSB = [Case(f"YCSB-style {mix.upper()}", f"ycsb-{mix}") for mix in "abcdef"]
TABLES = [
    Case(
        f"{mix.upper()}, {table}, {'by proxy' if is_by_proxy else 'direct'}",
        f"ycsb-{mix}",
        target=1 if table == "strong" and not is_by_proxy else None,
        value_size=1000,
        table=table,
        is_by_proxy=is_by_proxy,
    )
    for table in ["strong", "eventual"]
    for is_by_proxy in [False, True]
    for mix in "cbdaf"
]
