"""Images, made without a registry or Docker, as archives for containerd to import.

Rota's have the user, the directories and the entry point of the Dockerfile's, and far fewer programs.
"""

import hashlib
import io
import json
import re
import shutil
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from ..shell import CHART, run

IMPORT = ["ctr", "--namespace", "k8s.io", "images", "import", "-"]

PAUSE = "pause:1"
TOOLS = "tools:1"
# Where the docs have their reader push the image. Each of Rota's has this name too.
REGISTRY = "registry.example.com"
# The tags of this build: the chart's default, another to upgrade to, and one that has no other program.
CURRENT = re.findall(r"^appVersion: (.+)$", (CHART / "Chart.yaml").read_text(), re.MULTILINE)[0]
NEXT = "next"
BARE = "bare"
RELEASE_1 = "0.1.0"

USER = 65532
SHELL = ["sh", "cat", "ls", "sleep", "tee"]

# It holds a pod's namespaces open, and as the first process ignores every signal that it has no handler for.
PAUSE_SOURCE = """
#include <signal.h>
#include <unistd.h>
int main(void) { signal(SIGTERM, _exit); while (1) pause(); }
"""


def tar(files: dict[str, bytes], users_folders: tuple[str, ...] = ()) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as out:
        for name in users_folders:
            entry = tarfile.TarInfo(name)
            entry.type, entry.mode, entry.uid, entry.gid = tarfile.DIRTYPE, 0o755, USER, USER
            out.addfile(entry)
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(content), 0o755
            out.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def layer(programs: dict[str, Path]) -> bytes:
    """The programs in /bin, and the libraries that they load."""
    files = {f"bin/{name}": path for name, path in programs.items()}
    for path in programs.values():
        files |= {library[1:]: Path(library) for library in re.findall(r"(/\S+) \(0x", run("ldd", path))}
    return tar({name: path.read_bytes() for name, path in files.items()}, ("etc/rota", "var/lib/rota"))


def installed(names: list[str]) -> bytes:
    return layer({name: Path(shutil.which(name) or name) for name in names})


def archive(*images: tuple[list[str], list[bytes], dict[str, Any]]) -> bytes:
    """As `docker save` writes it. Each image is given as its names, its layers and its configuration."""
    files: dict[str, bytes] = {}

    def add(content: bytes) -> str:
        digest = hashlib.sha256(content).hexdigest()
        files[digest] = content
        return digest

    manifest = []
    for names, layers, configuration in images:
        digests = [add(content) for content in layers]
        root = {"type": "layers", "diff_ids": [f"sha256:{digest}" for digest in digests]}
        common = {"User": f"{USER}:{USER}", "Env": ["PATH=/bin"], "WorkingDir": "/var/lib/rota"}
        image = {"architecture": "amd64", "os": "linux", "config": common | configuration, "rootfs": root}
        manifest.append({"RepoTags": names, "Layers": digests, "Config": add(json.dumps(image).encode())})
    return tar(files | {"manifest.json": json.dumps(manifest).encode()})


def pause() -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "pause"
        run("cc", "-x", "c", "-o", program, "-", stdin=PAUSE_SOURCE)
        return archive(([PAUSE], [layer({"pause": program})], {"Entrypoint": ["pause"]}))


def rota(tags: list[str], layers: list[bytes]) -> tuple[list[str], list[bytes], dict[str, Any]]:
    names = [f"{repository}:{tag}" for repository in ["rota", f"{REGISTRY}/rota"] for tag in tags]
    return names, layers, {"Entrypoint": ["rota"], "Cmd": ["--help"]}


def of_this_build(binary: Path) -> bytes:
    bare, shell = layer({"rota": binary}), installed(SHELL)
    tools = installed(["bash", "curl", "date", "etcdctl", "getent", "head", "seq"])
    return archive(
        rota([BARE], [bare]),
        rota([CURRENT, NEXT], [bare, shell]),
        ([TOOLS], [bare, shell, tools], {"Cmd": ["sleep", "infinity"]}),
    )


def of_release_1(binary: Path) -> bytes:
    return archive(rota([RELEASE_1], [layer({"rota": binary}), installed(SHELL)]))
