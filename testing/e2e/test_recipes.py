"""Every `kubectl` and `helm` line of the docs is in a block that some test runs.

A test says which sections it runs with the marker `follows`, and fails if it leaves a block of them out. So
this only has to find sections without such a test, and lines that running their blocks could miss.
test_kube_lifecycle.py does the same for the chart's notes.
"""

import importlib
import re
from pathlib import Path

from support.kube.recipes import COMMAND, DOCS, FENCED, sections
from support.shell import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *DOCS.rglob("*.md"), *(ROOT / "charts").rglob("*.md")])
# It shows how to call the tests' own cluster, and no user's.
NO_RECIPE = "testing/e2e/kube kubectl"


def followed():
    found = set()
    for file in Path(__file__).parent.glob("test_kube_*.py"):
        for name, test in vars(importlib.import_module(file.stem)).items():
            marks = getattr(test, "pytestmark", []) if name.startswith("test_") else []
            if not any(mark.name in ["skip", "skipif", "xfail"] for mark in marks):
                found |= {section for mark in marks if mark.name == "follows" for section in mark.args}
    return {((DOCS / page).resolve(), anchor) for page, anchor in (each.split("#") for each in found)}


def recipes():
    for page in PAGES:
        for anchor, blocks in sections(page).items():
            for language, text in blocks:
                if COMMAND.search(re.sub(f"(?m)#.*$|{NO_RECIPE}", "", text)):
                    yield page, anchor, language, text


def test_each_section_with_a_command_has_a_test_that_follows_it():
    written = {(page, anchor) for page, anchor, _, _ in recipes()}
    assert len(written) > 5
    assert written - followed() == set()


def test_a_block_that_succeeds_has_run_all_its_commands():
    for page, anchor, language, text in recipes():
        assert language == "sh", f"{page.name}#{anchor}: only `sh` blocks are run"
        branch = re.search(r"\(\) *\{|\|\||^ *(if|case|while|exit)\b|(?<!&)& *$", text, re.MULTILINE)
        assert not branch, f"{page.name}#{anchor}: {branch[0]} could skip a command, or hide its failure"


def test_prose_names_commands_and_gives_no_whole_line():
    for page in PAGES:
        for code in re.findall(r"`((?:kubectl|helm) [^`]*)`", FENCED.sub("", page.read_text())):
            words = [word for word in code.split() if not word.startswith("-")]
            assert len(words) <= 3 and not re.search(r"\brota\b", code), f"{page.name}: no test runs `{code}`"
