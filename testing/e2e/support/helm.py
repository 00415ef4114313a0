"""Helm 3 and 4, which testing/e2e/prepare installs."""

import json
from pathlib import Path
from typing import Any

import yaml

from .shell import CHART, TOOLS, run

Manifest = dict[str, Any]

NAMESPACE = "store"


def helm(version: int, *words: str | Path, values: Manifest) -> str:
    return run(
        TOOLS / f"helm{version}/bin/helm",
        *words,
        "--namespace",
        NAMESPACE,
        "--values",
        "-",
        stdin=json.dumps(values),
    )


def render(values: Manifest, version: int = 4) -> list[Manifest]:
    text = helm(version, "template", "rota", CHART, values=values)
    return [manifest for manifest in yaml.safe_load_all(text) if manifest]
