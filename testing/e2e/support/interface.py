"""Describes what scripts can rely on as sets of facts, so that two releases can be compared.

A fact is a line of text, such as "rota kv put --ttl takes a value". A later release may offer more and
demand less than an earlier one, and nothing else.
"""

import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .shell import PATIENCE_SECONDS

Json = Any


@dataclass
class Interface:
    offers: set[str] = field(default_factory=set)
    demands: set[str] = field(default_factory=set)


def breaks(old: Interface, new: Interface) -> list[str]:
    """What a script that was written against `old` could trip over in `new`."""
    lost = [f"no longer: {fact}" for fact in old.offers - new.offers]
    return sorted(lost + [f"newly: {fact}" for fact in new.demands - old.demands])


class CommandLine:
    """Learns a program's commands and flags from its help and its errors."""

    def __init__(self, program: Path, folder: Path) -> None:
        """The program runs in `folder`, which should be empty."""
        self.program, self.folder = program, folder
        # With a file here, no command finds a profile and `rota dev` cannot make its directory. So
        # a command that is run without arguments fails at once.
        (folder / ".rota").touch()

    def call(self, line: str, **variables: str) -> tuple[int, str]:
        done = subprocess.run(
            [self.program, *line.split()[1:]],
            cwd=self.folder,
            env=variables,
            input="",
            capture_output=True,
            errors="replace",
            timeout=PATIENCE_SECONDS,
        )
        return done.returncode, done.stdout + done.stderr

    def tree(self, command: str = "rota") -> dict[str, list[str]]:
        """This command and those under it, with their flags, as far as the help shows them."""
        text = self.call(f"{command} --help")[1]
        found = {command: list(flags(text))}
        if listing := re.search(r"^Commands:\n((?: .*\n)+)", text, re.MULTILINE):
            for name in re.findall(r"^  (?!help )(\S+)", listing[1], re.MULTILINE):
                found |= self.tree(f"{command} {name}")
        return found

    def describe(self, tree: dict[str, list[str]]) -> Interface:
        """Asks for each command and flag by name, so one that has become a hidden alias is found too."""
        found = Interface()
        for command, names in tree.items():
            code, text = self.call(f"{command} --help")
            if code != 0:
                continue
            found.offers.add(f"{command} is a command")
            for number, entry in enumerate(arguments(text), start=1):
                found.offers.update(f"{command} argument {number} {fact}" for fact in argument_facts(entry))
                if entry.startswith("<"):
                    found.demands.add(f"{command} needs argument {number}")

            shown, bare = flags(text), self.call(command)
            usage = re.findall(r"^Usage: .*", text, re.MULTILINE)[0]
            required = set(re.findall(r" (--[\w-]+)", usage))
            unexplained = set(required)
            for name in names:
                if not (actual := name if name in shown else self.hidden_flag(command, name)):
                    continue
                facts = ["is a flag", *flag_facts(shown.get(actual, ""))]
                if name not in ("--help", "--version") and self.reads(command, variable(name), bare):
                    facts.append(f"can be given as {variable(name)}")
                found.offers.update(f"{command} {name} {fact}" for fact in facts)
                if actual in required:
                    found.demands.add(f"{command} needs {name}")
                    unexplained.discard(actual)
            found.demands.update(f"{command} needs {name}" for name in unexplained)
        return found

    def hidden_flag(self, command: str, name: str) -> str | None:
        """The proper name of a flag that the help leaves out, if the command takes it."""
        for attempt in (f"{name} --help", f"{name}=x --help"):
            error = self.call(f"{command} {attempt}")[1]
            if match := re.match(r"error: (?:a value is required|unexpected value 'x') for '([\w-]+)", error):
                return match[1]
        return None

    def reads(self, command: str, name: str, bare: tuple[int, str]) -> bool:
        """The help does not list variables, but one that is read changes how the command fails.

        The value is neither UTF-8 nor a path that can exist. This misses the few flags that take any bytes
        and are not looked at before the missing profile is noticed.
        """
        return self.call(command, **{name: ".rota/\udcff"}) != bare


def variable(flag: str) -> str:
    return "ROTA_" + flag.removeprefix("--").upper().replace("-", "_")


def entries(text: str) -> list[str]:
    """Each flag or argument in a help text, with its description."""
    starts = r"^(?:  -\w, (?=--)|      (?=--)|  (?=[<\[])|(?=\S))"
    cuts = [match.start() for match in re.finditer(starts, text, re.MULTILINE)]
    pieces = [text[start:end] for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]
    return [piece.strip() for piece in pieces if piece.startswith(" ")]


def flags(text: str) -> dict[str, str]:
    return {match[1]: entry for entry in entries(text) if (match := re.match(r"(?:-\w, )?(--[\w-]+)", entry))}


def arguments(text: str) -> list[str]:
    return [entry for entry in entries(text) if entry.startswith(("<", "["))]


def flag_facts(entry: str) -> Iterator[str]:
    if match := re.match(r"(?:(-\w), )?--[\w-]+( <)?", entry):
        yield "takes a value" if match[2] else "takes no value"
        if match[1]:
            yield f"is also {match[1]}"
    yield from value_facts(entry)


def argument_facts(entry: str) -> Iterator[str]:
    yield "exists"
    if entry.split()[0].endswith("..."):
        yield "can be repeated"
    yield from value_facts(entry)


def value_facts(entry: str) -> Iterator[str]:
    # A default of several words is prose, which may be reworded.
    yield from (f"defaults to {value}" for value in re.findall(r"\[default: (\S+)\]", entry))
    values = re.findall(r"^ +- ([\w-]+)", entry.partition("Possible values:")[2], re.MULTILINE)
    for listing in re.findall(r"\[possible values: (.*?)\]", entry):
        values += listing.split(", ")
    yield from (f"can be {value}" for value in values)


def shape(path: str, value: Json) -> Iterator[str]:
    """The fields of a JSON value and their types. A null shows only that its field exists."""
    yield f"{path} exists"
    if value is not None:
        yield f"{path} is {type(value).__name__}"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from shape(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from shape(f"{path}[]", inner)


def metrics(text: str) -> Iterator[str]:
    """The names, types and labels in a Prometheus exposition."""
    for name, kind in re.findall(r"^# TYPE (\S+) (\S+)", text, re.MULTILINE):
        yield f"{name} is a {kind}"
    for name, labels in re.findall(r"^(\w+)\{(.*)\}", text, re.MULTILINE):
        for label, value in re.findall(r'(\w+)="(.*?)"', labels):
            yield f"{name} has the label {label}"
            if name != "rota_build_info":
                yield f"{name} has a series with {label}={value}"


def schema(path: str, value: Json, root: Json) -> Iterator[str]:
    """The names, types and choices in a part of a JSON Schema or an OpenAPI description.

    Prose and limits are left out, since both may change harmlessly.
    """
    if isinstance(value, dict) and "$ref" in value:
        target = root
        for key in value["$ref"].split("/")[1:]:
            target = target[key]
        yield from schema(path, target, root)
    elif isinstance(value, dict):
        yield f"{path} exists"
        for key, inner in value.items():
            if key == "type" and isinstance(inner, list):
                # One type is the same as a list of one.
                yield from (f"{path}.type has {choice}" for choice in inner)
            elif isinstance(inner, dict | list) or key in ("type", "format", "in", "operationId"):
                yield from schema(f"{path}.{key}", inner, root)
    elif isinstance(value, list):
        for inner in value:
            name = inner.get("name", inner.get("$ref", "")) if isinstance(inner, dict) else ""
            yield from schema(f"{path}[{name}]", inner, root)
    else:
        yield f"{path} has {value}"
