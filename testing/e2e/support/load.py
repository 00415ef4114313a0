"""Calls of both releases that go on while a test changes the cluster, none of which may fail."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from .clients import Client
from .data import Kind
from .shell import wait_for

MAX_TURNS = 20_000
PAUSE_SECONDS = 0.15


class Load:
    """Two threads share the kinds out. In a turn one client writes to a kind, and the other reads that back.

    The clients change places at each of a kind's turns. Leaving the `with` block raises what has failed.
    """

    def __init__(self, kinds: Sequence[Kind], old: Client, new: Client) -> None:
        self.clients, self.is_over = [old, new], threading.Event()
        self.lanes = [lane for lane in [kinds[0::2], kinds[1::2]] if lane]
        self.turns = [0 for _ in self.lanes]
        self.slowest = (0.0, "")

    def __enter__(self) -> "Load":
        self.pool = ThreadPoolExecutor(len(self.lanes))
        self.workers = [self.pool.submit(self.work, lane) for lane in range(len(self.lanes))]
        return self

    def __exit__(self, *_: object) -> None:
        self.is_over.set()
        self.pool.shutdown()
        print(
            f"the load took {sum(self.turns)} turns; the slowest, {self.slowest[0]:.1f} s: {self.slowest[1]}"
        )
        for worker in self.workers:
            worker.result()

    def work(self, lane: int) -> None:
        kinds = self.lanes[lane]
        for turn in range(MAX_TURNS):
            if self.is_over.wait(PAUSE_SECONDS):
                return
            laps, place = divmod(turn, len(kinds))
            kind, writer, reader = (
                kinds[place],
                self.clients[(laps + place) % 2],
                self.clients[~(laps + place) % 2],
            )
            began, what = time.monotonic(), f"{kind} by {writer} at {time.strftime('%T', time.gmtime())}"
            try:
                kind.write(writer)
                kind.check(reader, since=kind.writes - 1)
            except Exception as error:
                error.add_note(f"in the turn of {what}")
                raise
            self.slowest = max(self.slowest, (time.monotonic() - began, what))
            self.turns[lane] += 1
        raise AssertionError("the load has run out of turns")

    def go_on(self) -> None:
        """Waits until each thread has begun and ended a turn."""
        self.wait_for_turns([2 for _ in self.lanes])

    def go_round(self) -> None:
        """Waits until each client has written to each kind."""
        self.wait_for_turns([2 * len(lane) + 1 for lane in self.lanes])

    def wait_for_turns(self, more: list[int]) -> None:
        goals = [turns + count for turns, count in zip(self.turns, more, strict=True)]

        def is_there() -> bool:
            assert not any(worker.done() for worker in self.workers), "a call of the load has failed"
            return all(turns >= goal for turns, goal in zip(self.turns, goals, strict=True))

        wait_for("the load to go on", is_there)
