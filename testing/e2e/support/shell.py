"""Paths, programs and waiting."""

import contextlib
import itertools
import os
import socket
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

ROOT = Path(__file__).resolve().parents[3]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
TOOLS = TARGET / "e2e"
ROTA = TARGET / os.environ.get("CARGO_PROFILE", "debug") / "rota"
CHART = ROOT / "charts" / "rota"

WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
PORTS = range(7001 + 100 * WORKER, 7100 + 100 * WORKER)
# A port comes round again only after all the others, so a node that restarts finds its own free.
NEXT_PORTS = itertools.cycle(PORTS)

# Only a failing test waits this long.
PATIENCE_SECONDS = 240


class Failed(Exception):
    """A program that had to succeed has not."""


def run(*words: str | Path, stdin: str = "", cwd: Path | None = None) -> str:
    done = subprocess.run(
        words, input=stdin, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    if done.returncode != 0:
        raise Failed(f"{words} ended with {done.returncode}: {done.stdout}{done.stderr}")
    return done.stdout


def wait_for(what: str, check: Callable[[], T | None]) -> T:
    """The first result that is true. A failed program or connection counts as false."""
    deadline, last = time.monotonic() + PATIENCE_SECONDS, None
    while time.monotonic() < deadline:
        try:
            if found := check():
                return found
        except (Failed, OSError) as error:
            last = error
        time.sleep(0.3)
    raise TimeoutError(f"gave up waiting for {what}; the last error was {last}")


def get(url: str) -> tuple[int, str]:
    """The status and the body."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def free_port() -> int:
    """Below those that the system and the Rust tests hand out, and apart from another worker's."""
    for port in itertools.islice(NEXT_PORTS, len(PORTS)):
        with socket.socket() as stream, socket.socket(type=socket.SOCK_DGRAM) as datagrams:
            with contextlib.suppress(OSError):
                stream.bind(("127.0.0.1", port))
                datagrams.bind(("127.0.0.1", port))
                return port
    raise OSError("no port is free")
