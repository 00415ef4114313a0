"""Compares the Rust API with release 1's. testing/e2e/semver runs it, on rustdoc's JSON of both workspaces.

There are three checks, since cargo-semver-checks alone leaves gaps:

1. cargo-semver-checks, on a description into which the items re-exported from internal crates are copied.
2. The types of fields, constants and functions, and the traits implemented, most of which it ignores.
3. Release 1's examples compile against today's crates.

An item is known by the path that users write, so it may move or be renamed inside the workspace.
"""

import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .shell import ROOT

Json = Any

PUBLIC_CRATES = ["rota_client", "rota_agent"]
EXAMPLES = ["agent/examples/ledger.rs", "client/examples/publish.rs"]
EXAMPLES_USE = {*PUBLIC_CRATES, "serde", "serde_json", "tokio"}

# Each crate numbers its items from 0. When crates are merged, each gets a range of this size.
IDS_PER_CRATE = 1_000_000


def content(item: Json) -> tuple[str, Json]:
    """The item's kind, such as `struct`, and what rustdoc says of that kind."""
    [(kind, inner)] = item["inner"].items()
    return kind, inner


def children(item: Json) -> list[int]:
    """The ids of an item's fields, variants, impls and associated items, or of a module's items."""
    kind, inner = content(item)
    if kind not in ("module", "struct", "union", "enum", "variant", "trait", "impl"):
        return []
    ids = [id for key in ("items", "fields", "variants", "impls") for id in inner.get(key, [])]
    if isinstance(layout := inner.get("kind"), dict):
        [fields] = layout.values()
        ids += fields["fields"] if isinstance(fields, dict) else fields
    return [id for id in ids if id is not None]


def renumber(value: Json, offset: int) -> Json:
    """Adds to every id in an item's content, where all numbers are ids."""
    if isinstance(value, dict):
        return {key: renumber(inner, offset) for key, inner in value.items()}
    if isinstance(value, list):
        return [renumber(inner, offset) for inner in value]
    return value + offset if type(value) is int else value


@functools.cache
def load(folder: Path, name: str) -> Json:
    return json.loads((folder / f"{name}.json").read_text())


class Crate:
    """A public crate's description, as if it defined the items that it re-exports from the workspace."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        self.json = json.loads(json.dumps(load(folder, name)))
        self.offsets: dict[str, int] = {}
        self.exports = dict(self.walk(self.item(self.json["root"]), name))

    def item(self, id: int) -> Json:
        return self.json["index"].get(str(id))

    def origin(self, id: int) -> list[str]:
        """The path at which an item is defined, which starts with its crate."""
        return list(self.json["paths"][str(id)]["path"])

    def is_ours(self, id: int) -> bool:
        return (self.folder / f"{self.origin(id)[0]}.json").exists()

    def walk(self, parent: Json, path: str) -> Iterator[tuple[str, int]]:
        """Each path that users can import under a module, with its item's id. It copies in re-exports."""
        kind, inner = content(parent)
        for item in map(self.item, inner["variants" if kind == "enum" else "items"]):
            if kind == "module" and item["visibility"] != "public" or is_hidden(item):
                continue
            name, id = item["name"], item["id"]
            if use := item["inner"].get("use"):
                if not self.item(use["id"]) and self.is_ours(use["id"]):
                    use["id"] = self.adopt(use["id"])
                name, id = use["name"], use["id"]
                if use["is_glob"]:
                    yield from self.walk(self.item(id), path)
                    continue
            yield f"{path}::{name}", id
            if self.item(id) and "module" in self.item(id)["inner"]:
                yield from self.walk(self.item(id), f"{path}::{name}")

    def adopt(self, id: int) -> int:
        """Copies an internal crate's item here, with all that belongs to it, and returns the copy's id."""
        wanted = self.json["paths"][str(id)]
        source = load(self.folder, wanted["path"][0])
        offset = self.offsets.setdefault(wanted["path"][0], IDS_PER_CRATE * (len(self.offsets) + 1))

        for number, crate in source["external_crates"].items():
            self.json["external_crates"][str(int(number) + offset)] = crate
        for key, entry in source["paths"].items():
            crate_id = entry["crate_id"] and entry["crate_id"] + offset
            self.json["paths"][str(int(key) + offset)] = entry | {"crate_id": crate_id}

        [found] = [
            int(key)
            for key, entry in source["paths"].items()
            if (entry["path"], entry["kind"]) == (wanted["path"], wanted["kind"])
        ]
        pending = [found]
        while pending:
            item = source["index"].get(str(pending.pop()))
            if item is None or self.item(item["id"] + offset):
                continue
            copy = item | {key: renumber(item[key], offset) for key in ("id", "inner", "visibility", "links")}
            copy["crate_id"] = item["crate_id"] and item["crate_id"] + offset
            self.json["index"][str(copy["id"])] = copy
            pending += children(item)
            if use := item["inner"].get("use"):
                pending.append(use["id"])
            if trait := copy["inner"].get("trait"):
                # The internal types that implement it are not copied.
                trait["implementations"] = []
        return found + offset


def is_hidden(item: Json) -> bool:
    return "doc(hidden)" in json.dumps(item["attrs"])


class Signatures:
    """The types in a crate's API, in a form that is equal for two releases if users see no difference."""

    INTERNAL = "(internal)"

    def __init__(self, crate: Crate, promised: list[str]) -> None:
        """Only the `promised` paths name types, so that exporting a type twice changes nothing."""
        self.crate = crate
        self.promised = {path: crate.exports[path] for path in promised if path in crate.exports}
        self.names = {tuple(crate.origin(id)): path for path, id in self.promised.items()}

    def all(self) -> set[tuple[str, str]]:
        """Pairs of a path and a signature. Those that mention an internal type are no promise."""
        found: set[tuple[str, str]] = set()
        for path, id in self.promised.items():
            if item := self.crate.item(id):
                found.update(self.of(item, path))
            else:
                found.add((path, self.name(id)))
        return {(path, signature) for path, signature in found if self.INTERNAL not in signature}

    def of(self, item: Json, path: str) -> Iterator[tuple[str, str]]:
        kind, inner = content(item)
        if is_hidden(item) or kind == "module" or item["visibility"] not in ("public", "default"):
            return
        if kind == "impl" and inner["trait"]:
            # Blanket impls follow from the others, and cargo-semver-checks covers `Send` and its like.
            trait = self.plain(inner["trait"])
            if not (inner["blanket_impl"] or inner["is_synthetic"] or "StructuralPartialEq" in trait["path"]):
                members = [self.crate.item(id) for id in inner["items"]]
                types = {m["name"]: m["inner"] for m in members if m and "assoc_type" in m["inner"]}
                yield f"{path}: impl {trait['path']}", self.text([inner["trait"], inner["for"], types])
            return
        if kind == "function":
            inputs = [type for _name, type in inner["sig"]["inputs"]]
            yield (
                path,
                self.text([inputs, inner["sig"]["output"], inner["generics"], inner["header"]["is_async"]]),
            )
        elif kind == "struct_field":
            yield path, self.text(inner)
        elif kind in ("constant", "static", "type_alias", "assoc_const"):
            yield path, self.text(inner["type"])
        elif kind == "trait":
            yield path, self.text(inner["bounds"])
        for child in filter(None, map(self.crate.item, children(item))):
            yield from self.of(child, f"{path}::{child['name']}" if child["name"] else path)

    def name(self, id: int) -> str:
        origin = self.crate.origin(id)
        if tuple(origin) in self.names:
            return self.names[tuple(origin)]
        return self.INTERNAL if self.crate.is_ours(id) else f"{origin[0]}::{origin[-1]}"

    def plain(self, value: Json) -> Json:
        """Replaces ids with names, and type aliases of the crate's own with what they stand for."""
        if isinstance(value, list):
            return [self.plain(inner) for inner in value]
        if not isinstance(value, dict):
            return value
        if path := value.get("resolved_path"):
            target = self.crate.item(path["id"])
            if target and (alias := target["inner"].get("type_alias")):
                return self.plain(expand(alias, path["args"]))
        if "id" in value:
            return {"path": self.name(value["id"]), "args": self.plain(value["args"])}
        return {key: self.plain(inner) for key, inner in value.items()}

    def text(self, value: Json) -> str:
        return json.dumps(self.plain(value), sort_keys=True)


def expand(alias: Json, arguments: Json) -> Json:
    """The type that an alias stands for, given its generic arguments."""
    parameters = [p for p in alias["generics"]["params"] if "type" in p["kind"]]
    given = [a["type"] for a in (arguments["angle_bracketed"]["args"] if arguments else []) if "type" in a]
    types = {p["name"]: p["kind"]["type"]["default"] for p in parameters}
    types.update(zip(list(types), given, strict=False))

    def substitute(value: Json) -> Json:
        if isinstance(value, dict):
            return types.get(value.get("generic", "")) or {k: substitute(v) for k, v in value.items()}
        return [substitute(inner) for inner in value] if isinstance(value, list) else value

    return substitute(alias["type"])


def passes_semver_checks(old: Crate, new: Crate, work: Path) -> bool:
    # With "minor", every break is an error, although Cargo's rules would allow one from 0.1 to 0.2.
    words = ["cargo-semver-checks", "semver-checks", "--release-type", "minor"]
    for side, crate in [("baseline", old), ("current", new)]:
        file = work / f"{side}.json"
        file.write_text(json.dumps(crate.json))
        words += [f"--{side}-rustdoc", str(file)]
    return subprocess.run(words).returncode == 0


def keeps_signatures(old: Crate, new: Crate) -> bool:
    promised = sorted(old.exports)
    before, after = Signatures(old, promised).all(), Signatures(new, promised).all()
    for path, _signature in sorted(before - after):
        print(f"error: {path} is gone, or its type differs from release 1's", file=sys.stderr)
    print(f"{new.name}: {len(before & after)} of release 1's {len(before)} signatures kept", file=sys.stderr)
    return before <= after


def examples_compile(release1: Path, work: Path) -> bool:
    check = ["cargo", "check", "--workspace", "--lib", "--locked", "--quiet", "--message-format", "json"]
    messages = subprocess.run(check, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    flags = ["--edition", "2024", "--emit", "metadata", "--cap-lints", "allow", "--out-dir", str(work)]
    for message in map(json.loads, messages):
        # A library with more files than its metadata was compiled for a build script.
        files = message.get("filenames", [])
        if len(files) == 1 and (name := message["target"]["name"]) in EXAMPLES_USE:
            flags += ["--extern", f"{name}={files[0]}", "-L", f"dependency={Path(files[0]).parent}"]
    codes = [subprocess.run(["rustc", *flags, release1 / example]).returncode for example in EXAMPLES]
    print(f"{codes.count(0)} of release 1's {len(codes)} examples compile", file=sys.stderr)
    return not any(codes)


def main(baseline: Path, current: Path, release1: Path) -> bool:
    results = []
    with tempfile.TemporaryDirectory() as work:
        for name in PUBLIC_CRATES:
            old, new = Crate(baseline, name), Crate(current, name)
            results += [passes_semver_checks(old, new, Path(work)), keeps_signatures(old, new)]
        results.append(examples_compile(release1, Path(work)))
    return all(results)


if __name__ == "__main__":
    sys.exit(0 if main(*map(Path, sys.argv[1:])) else 1)
