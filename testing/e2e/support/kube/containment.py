"""What keeps a cluster apart from the machine, and from other clusters on it.

A cluster has its own network, mounts, processes, host name and cgroups. It has no route out, cannot see
Docker, and can change no setting of the kernel's except those of its own network.

Run as a program, this module is the cluster's supervisor. It stays outside, and removes everything when it is
told to stop, when the node dies or, if it is given --tied, when its standard input closes. So not even a
test run that is killed leaves a cluster behind.
"""

import contextlib
import os
import secrets
import select
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
CONTROLLERS = ["blkio", "cpu", "cpuacct", "cpuset", "devices", "freezer", "memory", "pids"]

NODE = "node1"
# The address of the pods' bridge, and so of the node, the API server and DNS.
NODE_IP = "10.244.0.1"
PODS = "10.244.0.0/22"

# kubelet sets these unless they have these values already.
KUBELETS_SYSCTLS = {
    "kernel/keys/root_maxbytes": 25000000,
    "kernel/keys/root_maxkeys": 1000000,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
}


def own_cgroups() -> dict[str, Path]:
    """This process's cgroup in each hierarchy, by the name of the hierarchy's controllers."""
    groups = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        hierarchy = CGROUPS / (controllers.removeprefix("name=") or "unified")
        if hierarchy.is_dir():
            groups[controllers] = hierarchy / path.lstrip("/")
    return groups


def has_cgroup_v1() -> bool:
    return set(CONTROLLERS) <= {name for names in own_cgroups() for name in names.split(",")}


def isolate(state: Path) -> None:
    """Furnishes the new namespaces. Only their first process may call this."""
    assert os.getpid() == 1, "these mounts would be the machine's"

    def do(line: str, *paths: str | Path) -> None:
        subprocess.run([*line.split(), *paths], check=True)

    def cover(target: str, text: str) -> None:
        file = state / "covers" / target.replace("/", "-")
        file.parent.mkdir(exist_ok=True)
        file.write_text(text)
        do("mount --bind -o ro", file, target)

    hierarchies = [names for names in own_cgroups() if names]
    do(f"hostname {NODE}")
    # unshare has cut the mounts off from the machine's. kubelet needs them shared with its containers.
    do("mount --make-rshared /")
    cover("/etc/resolv.conf", "")
    # Docker's sockets and files are in the first two.
    do("mount -t tmpfs tmpfs /run")
    for folder in ["var/lib", "var/log"]:
        (state / folder).mkdir(parents=True)
        do("mount --bind", state / folder, f"/{folder}")

    # Mounted anew, each hierarchy has the cluster's own cgroup as its root.
    do("umount --recursive /sys")
    do("mount -t sysfs -o ro sysfs /sys")
    do("mount -t tmpfs tmpfs", CGROUPS)
    for names in hierarchies:
        folder = names.removeprefix("name=")
        (CGROUPS / folder).mkdir()
        do(f"mount -t cgroup -o {names if names == folder else f'none,{names}'} cgroup", CGROUPS / folder)

    # All of /proc/sys becomes read-only but net/, which is this network's own.
    do("mount --bind /proc/sys /proc/sys")
    do("mount --bind /proc/sys/net /proc/sys/net")
    do("mount -o remount,bind,ro /proc/sys")
    for name, value in KUBELETS_SYSCTLS.items():
        cover(f"/proc/sys/{name}", f"{value}\n")
    do("mount --bind /dev/null /dev/kmsg")

    do("ip link set lo up")
    # A bridge without an address of its own takes a port's, and changes it when that pod goes.
    do("ip link add cni0 address 02:00:00:00:00:01 up type bridge")
    do(f"ip address add {NODE_IP}/{PODS.partition('/')[2]} dev cni0")
    # A packet for a Service needs a route before kube-proxy's rules see it. Nothing lies beyond the bridge.
    do("ip route add default dev cni0")
    do("sysctl --quiet net.ipv4.ip_forward=1 net.bridge.bridge-nf-call-iptables=1")


def remove_cgroup(group: Path) -> None:
    """A cgroup is busy until the last of its killed processes has gone."""
    deadline = time.monotonic() + 60
    while group.exists():
        for folder, _, _ in os.walk(group, topdown=False):
            with contextlib.suppress(OSError):
                os.rmdir(folder)
        if time.monotonic() > deadline:
            raise TimeoutError(f"{group} is still in use")
        time.sleep(0.02)


def supervise(state: Path, is_tied: bool) -> None:
    # A signal only wakes the `select` below, so that none can cut the cleaning short.
    signalled, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.set_wakeup_fd(wake)
    for number in [signal.SIGTERM, signal.SIGINT, signal.SIGHUP]:
        signal.signal(number, lambda *_: None)

    with contextlib.ExitStack() as cleaning:
        cleaning.callback(shutil.rmtree, state)
        (state / "supervisor").write_text(str(os.getpid()))

        # Children of the caller's cgroups, so that its limits hold for the cluster too.
        name = f"rota-kube-{secrets.token_hex(4)}"
        groups = [parent / name for parent in own_cgroups().values()]
        for group in groups:
            group.mkdir()
            cleaning.callback(remove_cgroup, group)
            for file in ["cpuset.cpus", "cpuset.mems"]:
                if (group / file).exists():
                    (group / file).write_text((group.parent / file).read_text())

        def join_cgroups() -> None:
            for group in groups:
                (group / "cgroup.procs").write_text(str(os.getpid()))

        # The node dies with unshare, and all its processes, mounts and interfaces go with it.
        unshare = "setpriv --pdeathsig KILL unshare --net --mount --pid --uts --ipc --cgroup --mount-proc"
        node = subprocess.Popen(
            [*unshare.split(), "--kill-child", sys.executable, "-m", f"{__package__}.node", state],
            stdin=subprocess.DEVNULL,
            preexec_fn=join_cgroups,
        )
        cleaning.callback(node.wait)
        cleaning.callback(node.kill)
        (state / "unshare").write_text(str(node.pid))
        select.select(
            [signalled, os.pidfd_open(node.pid), *([sys.stdin.fileno()] if is_tied else [])], [], []
        )


if __name__ == "__main__":
    supervise(Path(sys.argv[1]), "--tied" in sys.argv[2:])
