"""Random requests of etcd's protocol, good and bad, over so few keys that they often meet."""

import random
from typing import Any

from .gateway import Message

# etcd's sort keeps equal entries in order only while there are at most 12.
KEYS = [b"a", b"a/1", b"a/2", b"a\0", b"b", b"b/1", b"c", b"\0", b"\xff\xff"]
ENDS = [b"\0", b"a", b"a0", b"b", b"c", b"d", b"\xff"]
VALUES = [b"", b"1", b"2", b"10", b"\xfe\0"]
LEASES = [1, 2, 3, 2**63 - 1]


class Requests:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.revision, self.compacted = 1, 0

    def chance(self, percent: float) -> bool:
        return self.random.random() * 100 < percent

    def sometimes(self, percent: float, **fields: Any) -> Message:
        return {name: value for name, value in fields.items() if self.chance(percent)}

    def key(self) -> bytes:
        return b"" if self.chance(1) else self.random.choice(KEYS)

    def span(self, percent: float) -> Message:
        return {"key": self.key()} | self.sometimes(percent, range_end=self.random.choice(ENDS))

    def near_revision(self) -> int:
        around = self.random.choice([self.revision, self.revision, self.compacted])
        return max(1, around + self.random.choice([-30, -9, -4, -2, -1, 0, 0, 1, 2]))

    def read(self) -> Message:
        choose = self.random.choice
        bounds = [f"{end}_{field}_revision" for end in ["min", "max"] for field in ["mod", "create"]]
        return (
            self.span(80)
            | self.sometimes(40, limit=choose([-1, 1, 2, 3, 20]))
            | self.sometimes(35, sort_order=choose([1, 2]), sort_target=choose(range(5)))
            | self.sometimes(20, revision=self.near_revision())
            | self.sometimes(12, keys_only=True, count_only=True, serializable=True)
            | self.sometimes(8, **{bound: self.near_revision() for bound in bounds})
        )

    def put(self) -> Message:
        return (
            {"key": self.key()}
            | self.sometimes(70, value=self.random.choice(VALUES))
            | self.sometimes(25, lease=self.random.choice(LEASES), prev_kv=True)
            | self.sometimes(8, ignore_value=True, ignore_lease=True)
        )

    def delete(self) -> Message:
        return self.span(25) | self.sometimes(50, prev_kv=True)

    def compare(self) -> Message:
        choose = self.random.choice
        given: list[Message] = [
            {"version": choose([-1, 0, 0, 1, 2, 3])},
            {"create_revision": choose([-5, 0, self.near_revision()])},
            {"mod_revision": choose([0, self.near_revision()])},
            {"value": choose(VALUES)},
            {"lease": choose([0, *LEASES])},
        ]
        target = choose(range(5))
        against = choose([{}, *given]) if self.chance(8) else given[target]
        return self.span(20) | {"result": choose(range(4)), "target": target} | against

    def step(self, depth: int) -> Message:
        if self.chance(0.5):
            return {}
        if depth < 3 and self.chance(18):
            return {"request_txn": self.txn(depth + 1)}
        name, draw = self.random.choices(
            [("request_range", self.read), ("request_put", self.put), ("request_delete_range", self.delete)],
            [4, 4, 1],
        )[0]
        return {name: draw()}

    def txn(self, depth: int = 0) -> Message:
        def some(most: int) -> range:
            return range(129 if self.chance(0.2) and depth == 0 else self.random.randint(0, most))

        return {
            "compare": [self.compare() for _ in some(2)],
            "success": [self.step(depth) for _ in some(3)],
            "failure": [self.step(depth) for _ in some(2)],
        }

    def watch(self) -> Message:
        start = self.near_revision()
        # Of the revision that it was compacted at, etcd has lost the deletions and the previous values.
        start += start == self.compacted
        return (
            self.span(70)
            | self.sometimes(50, start_revision=start, prev_kv=True)
            | self.sometimes(20, filters=self.random.sample([0, 1], self.random.randint(1, 2)))
            | self.sometimes(20, watch_id=self.random.randint(1, 6), fragment=True)
        )

    def next(self) -> tuple[str, Message]:
        lease = {"ID": self.random.choice(LEASES)}
        ttl = self.random.choice([3600, 7200, 9_000_000_001])
        choices: list[tuple[float, str, Message]] = [
            (25, "Range", self.read()),
            (25, "Put", self.put()),
            (4, "DeleteRange", self.delete()),
            (27, "Txn", self.txn()),
            (1.5, "Compact", {"revision": self.near_revision(), "physical": self.chance(50)}),
            (4, "LeaseGrant", lease | {"TTL": ttl}),
            (1.5, "LeaseRevoke", lease),
            (2, "LeaseKeepAlive", lease),
            (2, "LeaseTimeToLive", lease | {"keys": self.chance(70)}),
            (1, "LeaseLeases", {}),
            (4, "Watch", {"create_request": self.watch()}),
            (1.5, "Watch", {"cancel_request": {}}),
        ]
        [(_, name, fields)] = self.random.choices(choices, [weight for weight, _, _ in choices])
        return name, fields
