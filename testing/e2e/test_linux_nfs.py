"""Linux's own NFS client, in a guest, against a gateway.

The client answers from its caches where it can. So results are read through a new mount of another gateway.
"""

import contextlib
import hashlib
import random
import re
import secrets

import pytest

from support.gateway import Gateway
from support.linux_guest import Guest, UnfitProcessor, own_network
from support.loopback import Cluster
from support.shell import ROOT, free_port, wait_for

# One worker runs them all, so that one guest boots.
pytestmark = pytest.mark.xdist_group("linux_nfs")

[DOCUMENTED_MOUNT] = re.findall(r"^mount -t nfs .*", (ROOT / "docs" / "volumes.md").read_text(), re.MULTILINE)


@pytest.fixture(scope="module")
def network():
    with own_network():
        yield


@pytest.fixture(scope="module")
def cluster(network, tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"), 4, "epoch=10m")) as cluster:
        cluster.found()
        cluster.rota("authority client --dir auth --cluster cluster.toml --name r --role reader --out r.toml")
        yield cluster


@pytest.fixture(scope="module")
def guest(network, tmp_path_factory):
    try:
        guest = Guest(tmp_path_factory.mktemp("guest"))
    except UnfitProcessor as error:
        pytest.skip(str(error))
    with contextlib.closing(guest):
        yield guest


class Mount:
    """A gateway of its own, mounted as the docs say. It formats as its path in the guest."""

    def __init__(self, cluster, guest, flags):
        self.cluster, self.guest, self.flags = cluster, guest, flags
        self.port, self.path = free_port(), f"/mnt/{secrets.token_hex(4)}"
        self.start_gateway()

    def __str__(self):
        return self.path

    def start_gateway(self):
        self.gateway = Gateway(self.cluster.folder, f"--nfs 127.0.0.1:{self.port} {self.flags}")

    def attach(self, options):
        command = DOCUMENTED_MOUNT.replace("12049", str(self.port)).replace("/mnt", self.path)
        self.guest.run(f"mkdir {self}; {command} {options}")

    def close(self):
        with contextlib.closing(self.gateway):
            self.guest.attempt(f"umount --force --lazy {self}")

    def calls(self, procedure):
        """How many the kernel has completed on this mount."""
        mounts = self.guest.run("cat /proc/self/mountstats")
        return int(re.search(rf" on {self} .*?\s{procedure}: (\d+)", mounts, re.DOTALL)[1])


@pytest.fixture
def mount(cluster, guest, closing):
    """Each call mounts the test's volume through a new gateway, so it shares no cache with other mounts."""
    volume = secrets.token_hex(8)

    def mount(flags="", options=""):
        mounted = closing(Mount(cluster, guest, f"--volume {volume} {flags}"))
        mounted.attach(options)
        return mounted

    return mount


def test_a_source_tree_is_copied_in_and_removed(guest, mount):
    source, first = ROOT / "gateway" / "src", mount()
    # A snapshot in the guest's memory, in case somebody edits the source meanwhile.
    guest.run(f"cp -a {source} /run/tree; chown -R 1000:100 /run/tree/nfs; cp -a /run/tree {first}")

    second = mount()
    assert guest.attempt(f"diff -r /run/tree {second}/tree") == (0, "")
    describe = "find . -printf '%p %y %m %U:%G %T@\\n' | sort"
    original = guest.run(f"cd /run/tree; {describe}")
    assert "./nfs/mod.rs f " in original
    assert guest.run(f"cd {second}/tree; {describe}") == original

    guest.run(f"rm -r {second}/tree")
    assert guest.run(f"ls -A {mount()}") == ""


def test_files_are_appended_to_truncated_linked_and_replaced(guest, mount):
    guest.run(f"""cd {mount()}
        echo one >appended; echo two >>appended
        echo abcdef >shortened; truncate --size 3 shortened
        echo abcdef >regrown; truncate --size 2 regrown; truncate --size 4 regrown
        echo a long line >overwritten; echo short >overwritten
        echo old >replaced; echo new >draft; mv draft replaced
        ln -s appended symbolic; ln appended hard""")

    expected = {
        "appended": "one\ntwo\n",
        "hard": "one\ntwo\n",
        "overwritten": "short\n",
        "regrown": "ab\0\0",
        "replaced": "new\n",
        "shortened": "abc",
        "symbolic": "one\ntwo\n",
    }
    other = mount()
    assert {
        name: guest.run(f"cat {other}/{name}") for name in guest.run(f"ls -A {other}").split()
    } == expected
    assert guest.run(f"cd {other}; readlink symbolic; stat --format %h hard") == "appended\n2\n"


def test_a_file_of_several_transfers_reads_back(guest, mount, tmp_path):
    data = random.Random(0).randbytes((4 << 20) + 12345)
    (tmp_path / "large").write_bytes(data)
    guest.run(f"cp {tmp_path}/large {mount()}")
    assert guest.run(f"sha256sum {mount()}/large").split()[0] == hashlib.sha256(data).hexdigest()


def test_a_readers_gateway_refuses_an_append_where_the_shell_notices(guest, mount):
    """A shell ignores the result of `close`, so the refusal has to come at `open`."""
    guest.run(f"echo one >{mount()}/log")
    reader = mount("--profile r.toml")

    code, output = guest.attempt(f"echo two >>{reader}/log")
    assert code != 0 and "Permission denied" in output
    code, output = guest.attempt(f"mkdir {reader}/new")
    assert code != 0 and "Read-only file system" in output

    assert guest.run(f"cat {reader}/log") == "one\n"
    assert guest.run(f"cd {mount()}; ls -A; cat log") == "log\none\n"


def test_a_listing_sees_each_file_once_though_each_is_renamed(guest, mount):
    """Long names, small replies and a small buffer let a few dozen files stand for thousands."""
    names = [f"{number:02}".ljust(250, "x") for number in range(48)]
    guest.run(f"cd {mount()}; for name in {' '.join(names)}; do : >$name; done")

    lister = mount(options="-o rsize=4096")
    # The buffer holds one entry, whose name starts at byte 19. A listing that would never end is cut off.
    seen = guest.python(f"""import ctypes, os
os.chdir("{lister}")
directory, entry = os.open(".", os.O_RDONLY), ctypes.create_string_buffer(280)
for _ in range({2 * len(names)}):
    length = ctypes.CDLL(None).getdents64(directory, entry, len(entry))
    assert length >= 0
    if length == 0:
        break
    name = entry.raw[19:].split(bytes(1))[0].decode()
    if name not in (".", ".."):
        os.rename(name, name + "~")
        print(name)""")
    assert sorted(seen.split()) == names
    assert lister.calls("READDIR") + lister.calls("READDIRPLUS") >= 3
    assert guest.run(f"ls -A {mount()}").split() == [f"{name}~" for name in names]


def test_an_exclusive_creation_gets_its_mode_and_succeeds_once(guest, mount):
    def create(mounted, mode):
        return guest.python(f"""import errno, os
os.umask(0)
try:
    os.close(os.open("{mounted}/lock", os.O_CREAT | os.O_EXCL | os.O_WRONLY, {mode}))
    print("created")
except OSError as error:
    print(errno.errorcode[error.errno])""").strip()

    first, second = mount(), mount()
    assert create(first, 0o664) == "created"
    assert create(second, 0o666) == "EEXIST"
    assert second.calls("CREATE") == 1, "the gateway has to refuse it, and not the kernel's cache"
    assert guest.run(f"stat --format %a {mount()}/lock") == "664\n"


def test_a_pipe_is_refused_with_a_known_error(guest, mount):
    mounted = mount()
    code, output = guest.attempt(f"mkfifo {mounted}/pipe")
    assert code != 0 and output.endswith(": Operation not permitted\n")
    assert mounted.calls("MKNOD") == 1
    assert guest.run(f"ls -A {mount()}") == ""


def test_an_open_file_outlasts_a_restart_of_the_gateway(guest, mount):
    def refused_connections():
        names, values = map(str.split, guest.run("grep ^Tcp: /proc/net/snmp").splitlines())
        return int(values[names.index("AttemptFails")])

    mounted = mount()
    # The writer keeps the file open, and takes its cues from a pipe in the guest's memory.
    guest.run(f"""mkfifo /run/cue; exec 3>{mounted}/log; echo one >&3; sync /dev/fd/3
        (set +e; read </run/cue; echo two >&3 && sync /dev/fd/3; echo $? >/run/written) &>/dev/null &""")

    before = refused_connections()
    mounted.gateway.close()
    guest.run("echo >/run/cue")
    wait_for("the kernel to find the gateway gone", lambda: refused_connections() > before)
    assert guest.attempt("test -e /run/written").code == 1

    mounted.start_gateway()
    assert wait_for("the write to end", lambda: guest.run("cat /run/written")) == "0\n"
    guest.run(f"echo three >>{mounted}/log")
    assert guest.run(f"cat {mount()}/log") == "one\ntwo\nthree\n"
