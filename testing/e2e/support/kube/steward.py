"""What the steward of the release `rota` has reported and issued."""

import base64
import json
import tomllib
from typing import Any

from ..shell import wait_for
from .namespace import Namespace

INSTALL = "kubernetes.md#install"
# Changes of membership follow each other without the default's pause of 5 s.
BRISK = "settings: { min_epoch: 500ms }\n"


def write_values(ns: Namespace, more: str = "") -> None:
    """The docs' values.yaml, with `more` after it."""
    (ns.folder / "values.yaml").write_text(ns.block(INSTALL, 0, "yaml") + more)


def upgrade(ns: Namespace, *flags: str) -> str:
    return ns.helm("upgrade", "--install", "rota", "charts/rota", "--values", "values.yaml", *flags)


def status(ns: Namespace) -> dict[str, Any]:
    # While the steward is being replaced, kubectl may pick the one that is stopping.
    found: dict[str, Any] = wait_for(
        "the status", lambda: json.loads(ns.exec("deploy/rota-steward", "rota status --json"))
    )
    return found


def events(ns: Namespace, reason: str) -> list[str]:
    fields = f"involvedObject.kind=StatefulSet,reason={reason}"
    return [event["message"] for event in ns.get(f"events --field-selector {fields}")["items"]]


def profile_text(ns: Namespace, secret: str) -> str:
    return base64.b64decode(ns.get(f"secret/{secret}")["data"]["client.toml"]).decode()


def grant(ns: Namespace, secret: str) -> dict[str, Any]:
    """The key, the role and the limits of the profile in a Secret."""
    credential = tomllib.loads(profile_text(ns, secret))["credential"]
    found: dict[str, Any] = credential["body"]["grant"]["client"]
    return found
