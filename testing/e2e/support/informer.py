"""A writer and a watcher of one kind of Kubernetes object, which note when each object was made and seen."""

import contextlib
import http.client
import json
import threading
import time

from .control_plane import ControlPlane, Json
from .shell import Failed

MAX_WRITES = 2000


class Traffic:
    def __init__(self, plane: ControlPlane, path: str, template: Json) -> None:
        self.plane, self.path, self.template = plane, path, template
        self.written: dict[str, float] = {}
        self.seen: dict[str, float] = {}
        self.stop_writing, self.stop_watching = threading.Event(), threading.Event()
        self.writer = threading.Thread(target=self.write, daemon=True)
        self.writer.start()
        threading.Thread(target=self.watch, daemon=True).start()

    def close(self) -> None:
        self.stop_writing.set()
        self.stop_watching.set()

    def write(self) -> None:
        for number in range(MAX_WRITES):
            if self.stop_writing.wait(0.5):
                return
            self.plane.create(self.path, {**self.template, "metadata": {"name": f"object-{number}"}})
            self.written[f"object-{number}"] = time.monotonic()

    def watch(self) -> None:
        """As an informer does: it lists, watches from there, and lists again only when the watch ends."""
        while not self.stop_watching.wait(0.2):
            with contextlib.suppress(Failed, OSError, http.client.HTTPException, json.JSONDecodeError):
                listing = self.plane.call("GET", f"{self.path}?resourceVersion=0")
                for item in listing["items"]:
                    self.seen.setdefault(item["metadata"]["name"], time.monotonic())
                since = listing["metadata"]["resourceVersion"]
                for event in map(
                    json.loads, self.plane.open("GET", f"{self.path}?watch=1&resourceVersion={since}")
                ):
                    if event["type"] != "ERROR":
                        self.seen.setdefault(event["object"]["metadata"]["name"], time.monotonic())

    def has_seen_a_write_after(self, moment: float) -> bool:
        return any(at > moment and name in self.seen for name, at in list(self.written.items()))

    def has_seen_all(self) -> bool:
        return not self.writer.is_alive() and self.written.keys() <= set(self.seen)

    def longest_lag(self) -> float:
        return max(self.seen[name] - at for name, at in self.written.items())
