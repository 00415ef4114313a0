"""One release's ways into a cluster: its command, its examples and its gateway."""

import urllib.error
import urllib.request
from typing import Any

from .gateway import Gateway, Message
from .mixed import MixedCluster
from .nfs import Mount
from .releases import Release
from .shell import PATIENCE_SECONDS, Failed


class Client:
    """Each command starts afresh, but one gateway lives through all that happens to the cluster.

    No call is made twice: whatever fails raises `Failed`.
    """

    def __init__(self, cluster: MixedCluster, release: Release) -> None:
        self.cluster, self.release = cluster, release
        self.gateway = Gateway(cluster.folder, "--nfs 127.0.0.1:0", release.rota)
        assert self.gateway.nfs_url
        self.mount = Mount(int(self.gateway.nfs_url.rpartition("mountport=")[2]))

    def __repr__(self) -> str:
        return f"the client of {self.release.name}"

    def close(self) -> None:
        self.mount.close()
        self.gateway.close()

    def rota(self, line: str, stdin: bytes = b"") -> bytes:
        return self.cluster.output(self.release, line, stdin)

    def example(self, line: str) -> str:
        program, _, arguments = line.partition(" ")
        return self.cluster.output(self.release, arguments, program=program).decode().strip()

    def etcd(self, name: str, /, **fields: Any) -> Message:
        answer = self.gateway.call(name, **fields)
        if "error" in answer:
            raise Failed(f"{name} through {self} has failed: {answer}")
        return answer

    def http(self, method: str, path: str, body: bytes | None = None) -> tuple[bytes, str | None] | None:
        """The body and the ETag, or `None` if there is no such thing to get."""
        headers = {"Content-Type": "application/octet-stream"}
        request = urllib.request.Request(self.gateway.url + path, body, headers, method=method)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(request, timeout=PATIENCE_SECONDS) as response:
                return response.read(), response.headers["ETag"]
        except urllib.error.HTTPError as error:
            if (method, error.code) == ("GET", 404):
                return None
            raise Failed(f"{method} {path} through {self} has failed: {error.read()!r}") from error
