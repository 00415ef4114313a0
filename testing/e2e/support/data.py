"""Every kind of data, each with a model of what the cluster has acknowledged.

A kind has one writer at a time, so the model says exactly what a read has to return: the values, and the ids
that they were stored under. `UPGRADE_SCALE=10` makes `fill` store ten times as much.
"""

import json
import os
import random
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .clients import Client
from .gateway import Message
from .shell import Failed, wait_for

T = TypeVar("T")

SCALE = int(os.environ.get("UPGRADE_SCALE", "1"))
KIB, MIB = 1 << 10, 1 << 20
# The settings that `Attested` and `Registers` need. They take seven members.
MODES = "f_attested=2 mobile_model=cam mobile_delay=400ms mobile_period=1700ms"


def expect(found: object, expected: object, what: str) -> None:
    assert found == expected, f"{what} is {found!r:.500}, and not {expected!r:.500}"


class Kind(ABC):
    # How many writes `fill` makes at scale 1.
    FILL = 4

    def __init__(self) -> None:
        self.writes = 0
        self.random = random.Random(type(self).__name__)

    def __repr__(self) -> str:
        return type(self).__name__

    def write(self, client: Client, is_large: bool = False) -> None:
        self.store(client, self.writes, is_large)
        self.writes += 1

    @abstractmethod
    def store(self, client: Client, number: int, is_large: bool) -> None:
        """Makes the write of this number, counted from 0, and notes it in the model."""

    @abstractmethod
    def check(self, client: Client, since: int = 0) -> None:
        """Reads back at least what the writes from number `since` on have left."""


class Keys(Kind):
    """Through etcd's protocol: puts, deletes, a lease, and the keyspace as it was at each revision."""

    FILL = 20

    def __init__(self) -> None:
        super().__init__()
        self.lease, self.revision = 0, 1
        self.entries: dict[bytes, Message] = {}
        # For each write, its key and revision, and the entry that it left, if any.
        self.history: list[tuple[bytes, int, list[Message]]] = []

    def store(self, client: Client, number: int, is_large: bool) -> None:
        self.lease = self.lease or client.etcd("LeaseGrant", TTL=86_400)["ID"]
        key, revision = b"key%d" % self.random.randrange(8 * SCALE), self.revision + 1
        if key in self.entries and number % 5 == 4:
            answer = client.etcd("DeleteRange", key=key)
            del self.entries[key]
        else:
            put: Message = {"key": key, "value": self.random.randbytes(40 * KIB if is_large else 20)}
            put |= {"lease": self.lease} if number % 3 == 0 else {}
            answer = client.etcd("Put", **put)
            before = self.entries.get(key, {"create_revision": revision, "version": 0})
            self.entries[key] = put | {
                "create_revision": before["create_revision"],
                "mod_revision": revision,
                "version": before["version"] + 1,
            }
        expect(answer["header"]["revision"], revision, f"the revision of write {number}")
        self.revision = revision
        self.history.append((key, revision, [self.entries[key]] if key in self.entries else []))

    def check(self, client: Client, since: int = 0) -> None:
        now = client.etcd("Range", key=b"key", range_end=b"kez").get("kvs", [])
        expect(now, [self.entries[key] for key in sorted(self.entries)], "the keyspace")
        for key, revision, entry in self.history[since:]:
            then = client.etcd("Range", key=key, revision=revision).get("kvs", [])
            expect(then, entry, f"{key!r} at revision {revision}")
        lease = client.etcd("LeaseTimeToLive", ID=self.lease, keys=True)
        leased = {key for key, entry in self.entries.items() if "lease" in entry}
        expect((lease["TTL"] > 0, set(lease.get("keys", []))), (True, leased), "the lease")


class Counters(Kind):
    """Through the command, in keyspaces that spread over the groups. A write that ran twice would show."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = [0] * 5

    def store(self, client: Client, number: int, is_large: bool) -> None:
        space = number % len(self.counts)
        self.counts[space] += 1
        count = int(client.rota(f"kv incr count --keyspace counter{space}"))
        expect(count, self.counts[space], f"counter {space}")

    def check(self, client: Client, since: int = 0) -> None:
        for space in {number % len(self.counts) for number in range(since, self.writes)}:
            count = int(client.rota(f"kv get count --keyspace counter{space}"))
            expect(count, self.counts[space], f"counter {space}")


class Blobs(Kind):
    """Large ones have three chunks and go through the command; the others go through HTTP."""

    def __init__(self) -> None:
        super().__init__()
        self.blobs: list[tuple[str, bytes]] = []

    def store(self, client: Client, number: int, is_large: bool) -> None:
        data = self.random.randbytes(2 * MIB + 5 if is_large else KIB)
        self.blobs.append((self.put(client, data), data))

    @staticmethod
    def put(client: Client, data: bytes) -> str:
        if len(data) > MIB:
            return client.rota("blob put -", data).decode().strip()
        assert (answer := client.http("PUT", "/v1/blobs", data))
        return str(json.loads(answer[0])["id"])

    def check(self, client: Client, since: int = 0) -> None:
        for blob, data in self.blobs[since:]:
            if len(data) > MIB:
                expect(client.rota(f"blob get {blob}"), data, f"blob {blob}")
            else:
                expect(client.http("GET", f"/v1/blobs/{blob}"), (data, f'"{blob}"'), f"blob {blob}")


class Objects(Kind):
    """Of one writer, through HTTP. Each name is written three times, and every other one ends deleted."""

    FILL = 8

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[int, bytes | None] = {}
        self.tags: dict[int, str | None] = {}

    def store(self, client: Client, number: int, is_large: bool) -> None:
        name, value = number // 3, self.random.randbytes(100 * KIB if is_large else 100)
        if number % 6 == 5:
            client.http("DELETE", f"/v1/objects/own{name}")
            self.values[name] = self.tags[name] = None
        else:
            assert (answer := client.http("PUT", f"/v1/objects/own{name}", value))
            self.values[name], self.tags[name] = value, answer[1]

    def check(self, client: Client, since: int = 0) -> None:
        for name in range(since // 3, len(self.values)):
            value, tag = client.http("GET", f"/v1/objects/own{name}") or (None, None)
            expect((value, tag), (self.values[name], self.tags.get(name, tag)), f"object own{name}")


class SharedObject(Kind):
    """Two writers take turns at it, through the command."""

    FILL = 2
    value = b""

    @staticmethod
    def owners(client: Client) -> str:
        return " ".join(f"--owner {key}" for key in client.cluster.client_keys.values())

    def store(self, client: Client, number: int, is_large: bool) -> None:
        self.value = self.random.randbytes(100)
        writer = self.random.choice(list(client.cluster.client_keys))
        client.rota(f"object put shared - {self.owners(client)} --profile {writer}.toml", self.value)

    def check(self, client: Client, since: int = 0) -> None:
        expect(client.rota(f"object get shared {self.owners(client)}"), self.value, "the shared object")


class StrongTable(Kind):
    """Each write is a new column, and one in three goes through a proxy."""

    CONSISTENCY = "strong"
    COLUMNS = 50

    def store(self, client: Client, number: int, is_large: bool) -> None:
        table = self.CONSISTENCY
        if number == 0:
            client.rota(f"table create {table} --consistency {self.CONSISTENCY}")
        via = f"--via {self.random.choice(client.cluster.nodes).address}" if number % 3 == 2 else ""
        client.rota(f"table put {table} row{number // self.COLUMNS} column{number}=value{number} {via}")

    def check(self, client: Client, since: int = 0) -> None:
        expect(self.missing(client, since), [], f"what the {self.CONSISTENCY} table lacks")

    def missing(self, client: Client, since: int) -> list[int]:
        numbers = range(since, self.writes)
        columns: dict[str, str] = {}
        for row in {number // self.COLUMNS for number in numbers}:
            columns |= json.loads(client.rota(f"table get {self.CONSISTENCY} row{row} --json"))
        return [number for number in numbers if columns.get(f"column{number}") != f"value{number}"]


class EventualTable(StrongTable):
    """Its reads may lag, and a handover may lose a fresh write, so `Load` is not given one."""

    CONSISTENCY = "eventual"

    def check(self, client: Client, since: int = 0) -> None:
        wait_for("the eventual table to have every column", lambda: not self.missing(client, since))


class Volume(Kind):
    """Through NFS. A file grows by four writes, and each handle is kept from when it was first given."""

    FILL = 6

    def __init__(self) -> None:
        super().__init__()
        self.directory = b""
        self.files: list[tuple[bytes, bytes]] = []

    def store(self, client: Client, number: int, is_large: bool) -> None:
        mount, more = client.mount, self.random.randbytes(200 * KIB if is_large else 300)
        self.directory = self.directory or mount.make_directory(mount.root(), "directory")
        if number % 4 == 0:
            self.files.append((mount.create(self.directory, f"file{len(self.files)}"), b""))
        handle, data = self.files[-1]
        mount.write(handle, len(data), more)
        self.files[-1] = handle, data + more

    def check(self, client: Client, since: int = 0) -> None:
        mount = client.mount
        expect(mount.lookup(mount.root(), "directory"), self.directory, "the directory's handle")
        for number, (handle, data) in list(enumerate(self.files))[since // 4 :]:
            expect(mount.lookup(self.directory, f"file{number}"), handle, f"the handle of file{number}")
            expect(mount.read(handle), data, f"file{number}")

    def mount_again(self, client: Client) -> None:
        """A handle belongs to one cluster, so a restore into another needs new ones."""
        mount = client.mount
        self.directory = mount.lookup(mount.root(), "directory")
        for number, (_, data) in enumerate(self.files):
            self.files[number] = mount.lookup(self.directory, f"file{number}"), data


class Ledger(Kind):
    """The example service, which the nodes have to run. Each write moves one coin."""

    FILL = 2
    COINS = 1_000_000

    def store(self, client: Client, number: int, is_large: bool) -> None:
        if number == 0:
            client.example(f"ledger open alice {self.COINS}")
            client.example("ledger open bob 0")
        client.example("ledger transfer alice bob 1")

    def check(self, client: Client, since: int = 0) -> None:
        expect(int(client.example("ledger balance bob")), self.writes, "bob's balance")
        if since == 0:
            expect(int(client.example("ledger balance alice")), self.COINS - self.writes, "alice's balance")


class Published(Kind):
    """The example `publish`, which stores a blob and points an object at it."""

    FILL = 1
    blob, data = "", b""

    def store(self, client: Client, number: int, is_large: bool) -> None:
        self.data = self.random.randbytes(2 * KIB)
        (client.cluster.folder / "published").write_bytes(self.data)
        said = client.example("publish published")
        assert (found := re.fullmatch(r"published published as (\w+)\nread 2048 bytes back", said)), said
        self.blob = found[1]

    def check(self, client: Client, since: int = 0) -> None:
        for path, value in [("objects/latest", self.blob.encode()), (f"blobs/{self.blob}", self.data)]:
            answer = client.http("GET", f"/v1/{path}")
            expect(answer and answer[0], value, path)


class Attested(Kind):
    """Each value has a receipt from when it was written, and a check asks for one more."""

    FILL = 1

    def store(self, client: Client, number: int, is_large: bool) -> None:
        client.rota(f"attested put name{number} -", b"value%d" % number)
        client.rota(f"attested get name{number} --receipt name{number}.receipt")

    def check(self, client: Client, since: int = 0) -> None:
        for number in range(since, self.writes):
            value = client.rota(f"attested get name{number} --receipt fresh.receipt")
            expect(value, b"value%d" % number, f"attested name{number}")
            for receipt in [f"name{number}.receipt", "fresh.receipt"]:
                proven = json.loads(client.rota(f"attested verify {receipt} --json"))
                expect(proven["value"], f"value{number}", f"the value of {receipt}")


class Registers(Kind):
    """They assume a bound on delay. A busy machine breaks that, so a call that says so is made again."""

    FILL = 1

    @staticmethod
    def call(client: Client, line: str) -> bytes:
        def attempt() -> list[bytes]:
            done = client.cluster.attempt(client.release, line)
            assert done.returncode in (0, 3), f"`{line}` of {client} has failed: {done.stderr!r}"
            return [done.stdout] if done.returncode == 0 else []

        return wait_for(line, attempt)[0]

    def store(self, client: Client, number: int, is_large: bool) -> None:
        self.call(client, f"register write name{number} value{number}")

    def check(self, client: Client, since: int = 0) -> None:
        def read(number: int) -> None:
            expect(self.call(client, f"register read name{number}"), b"value%d" % number, f"name{number}")

        side_by_side(read, range(since, self.writes))


def plain_kinds() -> list[Kind]:
    """Those that are quick to begin, and whose calls wait for as long as they are told to."""
    return [Keys(), Counters(), Blobs(), SharedObject(), Objects(), Volume()]


def busy_kinds() -> list[Kind]:
    """All that a cluster of `ledger` nodes holds with no further setting, but for `EventualTable`."""
    return [*plain_kinds(), StrongTable(), Ledger(), Published()]


def the(wanted: type[T], kinds: Sequence[Kind]) -> T:
    [kind] = [kind for kind in kinds if isinstance(kind, wanted)]
    return kind


def as_restored(kinds: Sequence[Kind]) -> Sequence[Kind]:
    """Changes the models as a restore changes the data: keys lose their history, and objects their ETags."""
    the(Keys, kinds).history.clear()
    the(Objects, kinds).tags.clear()
    return kinds


def side_by_side(act: Callable[[T], object], things: Iterable[T]) -> None:
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(act, things))


def fill(kinds: Sequence[Kind], client: Client) -> None:
    def fill_one(kind: Kind) -> None:
        for number in range(kind.FILL * SCALE):
            kind.write(client, is_large=number % 4 == 0)

    side_by_side(fill_one, kinds)


def check(kinds: Sequence[Kind], *clients: Client) -> None:
    """Each client reads everything back."""

    def check_one(kind: Kind) -> None:
        for client in clients:
            try:
                kind.check(client)
            except (AssertionError, Failed) as error:
                error.add_note(f"while {client} read {kind} back")
                raise

    side_by_side(check_one, kinds)
