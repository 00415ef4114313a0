"""Key files that gateways follow, and a search for what should have been encrypted."""

import contextlib
import signal
from collections.abc import Iterable
from pathlib import Path

from .gateway import Gateway
from .shell import ROTA, run, wait_for


class KeyFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.flags = f"--encryption-key {path} --metrics 127.0.0.1:0"
        run(ROTA, "client", "key", "--out", path)

    def change(self, step: str, gateways: list[Gateway], hurry: bool = True) -> None:
        """Takes one step of a change of key, and waits until the gateways show that they have followed."""
        verb, *flags = step.split()
        keys = map(str.split, run(ROTA, "client", "key", verb, self.path, *flags).splitlines())
        expected = {f'encryption_key{{id="{key}"}}': float(stage == "current") for key, stage in keys}
        for gateway in gateways if hurry else []:
            gateway.process.send_signal(signal.SIGHUP)
        wait_for(f"{verb} to take effect", lambda: all(keys_of(it) == expected for it in gateways))


def keys_of(gateway: Gateway) -> dict[str, float]:
    return {name: value for name, value in gateway.metrics().items() if name.startswith("encryption_key")}


def found_in(path: Path, needles: Iterable[bytes]) -> set[bytes]:
    """Those that are in the file, or in any file under the directory."""
    contents = []
    for file in [path, *path.rglob("*")]:
        # A running node deletes files.
        with contextlib.suppress(FileNotFoundError):
            contents += [file.read_bytes()] if file.is_file() else []
    return {needle for needle in needles if any(needle in content for content in contents)}
