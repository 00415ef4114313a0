"""What is compared, and what Rota is to reach."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    title: str
    workload: str
    concurrency: int = 512
    # Of etcd's throughput at least. For a lone caller, of etcd's median latency at most.
    target: float | None = None
    is_through_gateway: bool = False
    value_size: int = 256
    # Its consistency.
    table: str | None = None
    is_by_proxy: bool = False

    @property
    def length(self) -> int:
        """In durations. Writes under load leave work for later, and a short run would not count it."""
        return 3 if self.workload.endswith("put") and self.concurrency > 1 else 1

    @property
    def loader(self) -> str:
        """It reads what the case needs loaded."""
        return "object-get" if self.workload.startswith("object") else "kv-get"

    @property
    def baseline(self) -> "Case":
        """etcd has nothing but keys."""
        return Case("", self.workload.replace("object", "kv"), self.concurrency, value_size=self.value_size)


CORE = [
    Case("key gets", "kv-get", target=3),
    Case("key gets through the gateway", "kv-get", target=0.8, is_through_gateway=True),
    Case("one caller's key gets", "kv-get", 1, target=1),
    Case("one caller's key puts", "kv-put", 1, target=3),
    Case("key puts", "kv-put", target=1.5),
    Case("key puts through the gateway", "kv-put", target=0.8, is_through_gateway=True),
    Case("object gets", "object-get", target=3),
    Case("object puts", "object-put", target=1),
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
