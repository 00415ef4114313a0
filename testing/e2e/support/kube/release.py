"""Using an installed release, through a pod that has an admin's profile."""

import json
from typing import Any

from ..shell import wait_for
from .namespace import Namespace


def begin_values(namespace: Namespace) -> None:
    """Those of the docs' install. Their commands get more time, since other tests share the processors."""
    (namespace.folder / "values.yaml").write_text("extraEnv: [{ name: ROTA_TIMEOUT, value: 2m }]\n")
    namespace.add_values("kubernetes.md#install")


class Release:
    def __init__(self, namespace: Namespace, pod: str, name: str = "rota") -> None:
        self.namespace, self.pod, self.name = namespace, pod, name

    def rota(self, line: str, stdin: str = "") -> str:
        return self.namespace.exec(self.pod, f"rota {line} --timeout 2m", stdin)

    def status(self) -> Any:
        return json.loads(self.rota("status --json"))

    def key_of(self, pod: str) -> str:
        """As the cluster knows it."""
        [key] = [each["key"] for each in self.status()["members"] if each["address"].startswith(f"{pod}.")]
        return str(key)

    def wait_for_members(self, count: int) -> None:
        """Until the first so many pods, with the keys that they have now, are the members and are ready."""
        pods = [f"{self.name}-{ordinal}" for ordinal in range(count)]
        self.namespace.wait_until_ready(*pods)

        def has_settled() -> bool:
            status = self.status()
            return bool(status["settled"] and not status["leaving"] and len(status["members"]) == count)

        wait_for(f"{count} members", has_settled)
        # A pod is ready only as a member, so there is no room for any other.
        self.namespace.wait_until_ready(*pods)

    def store(self) -> str:
        """Writes a key and a blob. Gives the blob's id, for `assert_intact`."""
        self.rota("kv put key value")
        return self.rota("blob put -", stdin=BLOB).strip()

    def assert_intact(self, blob: str) -> None:
        assert self.rota("kv get key") == "value"
        assert self.rota(f"blob get {blob}") == BLOB


# Several chunks, which lie on different arcs.
BLOB = "".join(f"{number}\n" for number in range(400_000))
