"""A real Linux kernel as a process (User-Mode Linux), so that tests can use its NFS client.

The guest's root is this machine's, read-only, with an empty /run and /mnt. Its only link is a tap device in
a network namespace that reaches nothing else. The guest leaves its own loopback device down and routes
127.0.0.1 over that link, so it reaches a server that listens on loopback as a local client would.
"""

import contextlib
import ctypes
import os
import shlex
import signal
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .shell import PATIENCE_SECONDS, Failed, run, wait_for

CLONE_NEWNET = 0x40000000
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
# The guest ends a command first, so that a command that hangs fails only its own test.
COMMAND_SECONDS = PATIENCE_SECONDS // 2
UNFIT_PROCESSOR = "ptrace set fp regs failed"

HOST_NETWORK = """
ip link set lo up
ip tuntap add tap0 mode tap
echo 1 >/proc/sys/net/ipv4/conf/tap0/route_localnet
ip link set tap0 up
ip route add table local 127.0.0.2/32 dev tap0 src 127.0.0.1
"""

# The guest's first process. It takes scripts that end in a NUL byte. The output of each comes back on a
# connection of its own, and then the exit code on the first. It starts few programs, since that is slow.
INIT = """#!/bin/bash -e
export PATH={path} LC_ALL=C
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /mnt
ln -s /proc/self/fd /dev/fd

mkdir /run/lib
ln -s /usr/lib/uml/modules /run/lib/modules
modprobe --dirname /run nfsv3

echo 1 >/proc/sys/net/ipv4/conf/vec0/route_localnet
ip address add 127.0.0.2/8 dev vec0 scope link
ip link set vec0 up

exec 3<>/dev/tcp/127.0.0.1/{port}
while IFS= read -r -d '' script <&3; do
    code=0
    timeout --signal KILL {seconds} bash -e -o pipefail -c "$script" \\
        </dev/null &>/dev/tcp/127.0.0.1/{port} 3>&- || code=$?
    echo $code >&3
done
"""


@contextlib.contextmanager
def own_network() -> Iterator[None]:
    """Moves this thread, and so the programs that it starts, to a new network namespace. It needs root.

    The namespace has no name, so it ends with its last process, tap device and all, even after a crash.
    """
    libc = ctypes.CDLL(None, use_errno=True)

    def check(result: int) -> None:
        if result != 0:
            raise OSError(ctypes.get_errno(), "cannot change the network namespace")

    with open("/proc/thread-self/ns/net") as original:
        check(libc.unshare(CLONE_NEWNET))
        try:
            run("env", f"PATH={PATH}", "sh", "-ec", HOST_NETWORK)
            yield
        finally:
            check(libc.setns(original.fileno(), CLONE_NEWNET))


class UnfitProcessor(RuntimeError):
    """The guest's kernel cannot hold this processor's registers, and so starts no program at all."""


class Outcome(NamedTuple):
    code: int
    output: str
    """Standard output and standard error together."""


class Guest:
    """Boots within `own_network`, and runs one bash script at a time, as root and with `-e -o pipefail`."""

    def __init__(self, folder: Path) -> None:
        self.console = folder / "console.log"
        with contextlib.ExitStack() as stack:
            self.listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            self.listener.settimeout(1)
            self.boot(folder, self.listener.getsockname()[1])
            stack.callback(self.power_off)
            self.link = stack.enter_context(self.accept())
            self.codes = stack.enter_context(self.link.makefile("rb"))
            self.cleanup = stack.pop_all()

    def boot(self, folder: Path, port: int) -> None:
        init = folder / "init"
        init.write_text(INIT.format(path=PATH, port=port, seconds=COMMAND_SECONDS))
        init.chmod(0o755)
        # Each system call switches between two processes, which is faster if they share a processor.
        processor = max(os.sched_getaffinity(0))
        # Without `gro`, the guest drops the large frames that the tap device sends, and reads crawl.
        line = f"""taskset --cpu-list {processor} linux.uml mem=256M quiet uml_dir={folder}
            rootfstype=hostfs rootflags=/ ro init={init}
            con=null con0=null,fd:1 ssl=null vec0:transport=tap,ifname=tap0,gro=1"""
        with self.console.open("wb") as console:
            self.process = subprocess.Popen(
                line.split(), stdin=subprocess.DEVNULL, stdout=console, stderr=console, start_new_session=True
            )

    def accept(self) -> socket.socket:
        def connection() -> socket.socket:
            if self.process.poll() is not None:
                console = self.console.read_text()
                kind = UnfitProcessor if UNFIT_PROCESSOR in console else RuntimeError
                raise kind(f"the guest has stopped:\n{console}")
            return self.listener.accept()[0]

        accepted = wait_for(f"the guest, whose console is {self.console}", connection)
        accepted.settimeout(PATIENCE_SECONDS)
        return accepted

    def power_off(self) -> None:
        """Each of the guest's processes is one of this machine's too, in the kernel's process group."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def close(self) -> None:
        self.cleanup.close()

    def attempt(self, script: str) -> Outcome:
        """Waits for the end of the output, so a job in the background has to redirect its own."""
        self.link.sendall(script.encode() + b"\0")
        with self.accept() as connection, connection.makefile("rb") as stream:
            output = stream.read().decode()
        return Outcome(int(self.codes.readline()), output)

    def run(self, script: str) -> str:
        """The output of a script that has to succeed."""
        code, output = self.attempt(script)
        if code != 0:
            raise Failed(f"{script!r} ended with {code} in the guest: {output}")
        return output

    def python(self, program: str) -> str:
        """For the system calls that a shell does not offer."""
        return self.run(f"/usr/bin/python3 -I -S -c {shlex.quote(program)}")
