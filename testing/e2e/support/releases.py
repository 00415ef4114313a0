"""The programs of release 1 and of this tree.

`OLD_PROGRAMS` and `NEW_PROGRAMS` each name another directory that has `rota`, `ledger` and `publish`.
"""

import functools
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .shell import ROOT, ROTA, run


@dataclass(frozen=True)
class Release:
    rota: Path
    examples: Path
    max_version: int

    @functools.cached_property
    def name(self) -> str:
        """As `rota status` has it."""
        return run(self.rota, "--version").split()[1]

    def program(self, name: str) -> Path:
        return self.rota if name == "rota" else self.examples / name

    def assert_ledger_is_of_it(self) -> None:
        """`cargo build` leaves the examples as they were, and a stale one would pass for this release."""
        said = run(self.program("ledger"), "--version").split()[1]
        assert said == self.name, f"{self.program('ledger')} is {said}, not {self.name}; build the examples"


def release_in(directory: str, max_version: int) -> Release:
    folder = Path(directory).resolve()
    return Release(folder / "rota", folder, max_version)


def release_1() -> Release:
    if directory := os.environ.get("OLD_PROGRAMS"):
        return release_in(directory, 1)
    # Not `run`: the first call builds the release, which may take longer than any test waits.
    return release_in(subprocess.check_output([ROOT / "testing" / "e2e" / "release1"], text=True).strip(), 1)


def this_tree() -> Release:
    if directory := os.environ.get("NEW_PROGRAMS"):
        return release_in(directory, 2)
    return Release(ROTA, ROTA.parent / "examples", 2)
