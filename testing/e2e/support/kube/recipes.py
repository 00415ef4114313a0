"""The commands in the docs. A section is named as in a link from within docs/: `kubernetes.md#install`."""

import re
from pathlib import Path

from ..shell import ROOT

DOCS = ROOT / "docs"
FENCED = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
HEADING_OR_FENCED = re.compile(rf"{FENCED.pattern}|^#+ ([^\n]+)$", FENCED.flags)
COMMAND = re.compile(r"(?<![\w./-])(kubectl|helm) ")

# The blocks that this process has run without a failure, each as its section and its index there.
FOLLOWED: set[tuple[str, int]] = set()


def sections(page: Path) -> dict[str, list[tuple[str, str]]]:
    """The language and the text of each fenced block, by the anchor of the heading above it."""
    found: dict[str, list[tuple[str, str]]] = {}
    anchor = ""
    for indent, language, text, heading in HEADING_OR_FENCED.findall(page.read_text()):
        if heading:
            anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        else:
            found.setdefault(anchor, []).append((language, re.sub(f"(?m)^{indent}", "", text)))
    return found


def blocks(section: str, language: str = "sh") -> list[str]:
    page, _, anchor = section.partition("#")
    return [text for its_language, text in sections(DOCS / page)[anchor] if its_language == language]


def not_followed(section: str) -> list[str]:
    """The section's blocks for Kubernetes that this process has not run."""
    return [
        text
        for index, text in enumerate(blocks(section))
        if COMMAND.search(text) and (section, index) not in FOLLOWED
    ]
