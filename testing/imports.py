#!/usr/bin/env python3
"""testing/imports.py [CRATE_DIRECTORY]... fails on a circle of imports between the modules of a crate.

Without arguments it checks every crate of the workspace that is not under `testing/`.

Cargo forbids circles between crates, but rustc allows them between modules, where they mean that neither
module can be read first. The rule is the same at every level: the children of one module, each taken with
all its descendants, must not import each other in a circle. So a parent and its own children may use each
other, which is how the `impl` blocks of one type are spread over files.

An import is a `use` or a path in the code, and is followed through re-exports to the module that defines
the name. Comments and whatever is under `#[cfg(test)]` do not count. Macros are not expanded.
"""

import re
import sys
import tomllib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

Names = tuple[str, ...]

TOKEN = re.compile(
    r"""
      (?P<skipped> \s+ | //[^\n]* | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | "(?:\\.|[^"\\])*"
                 | '(?:\\.[^']*|[^'\\])' | '\w+ )
    | (?P<comment> /\* )
    | (?:r\#)? (?P<text> \w+ | :: | . )
    """,
    re.VERBOSE | re.DOTALL,
)
COMMENT_EDGE = re.compile(r"/\*|\*/")
OPENING, CLOSING = {"(", "[", "{"}, {")", "]", "}"}
DEFINING = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}
ONLY_IN_TESTS = ["#", "[", "cfg", "(", "test", ")", "]"]


class Token(NamedTuple):
    text: str
    line: int


class Mention(NamedTuple):
    """A path as it is written in a module."""

    path: Names
    line: int
    #: A lone name in the code is never a module, though a variable may be called like one.
    is_lone: bool = False


@dataclass(eq=False)
class Module:
    path: Names
    file: Path
    parent: "Module | None"
    children: dict[str, "Module"] = field(default_factory=dict)
    defined: set[str] = field(default_factory=set)
    #: The names that `use` brings into scope, each with the path that it stands for.
    aliases: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    mentions: list[Mention] = field(default_factory=list)

    def with_descendants(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.with_descendants()

    def root(self) -> "Module":
        return self.parent.root() if self.parent else self


class Target(NamedTuple):
    """What a path names: `module` itself, or an item that `module` defines."""

    module: Module
    is_item: bool


class Unreadable(Exception):
    """The source is not laid out as a crate."""


def tokenize(source: str) -> list[Token]:
    """Splits Rust into words and punctuation, without comments, literal text and lifetimes."""
    tokens, at, line = [], 0, 1
    while match := TOKEN.match(source, at):
        end = match.end()
        if match["comment"]:
            # Block comments nest, which one regular expression cannot follow.
            depth = 1
            while depth and (edge := COMMENT_EDGE.search(source, end)):
                depth += 1 if edge[0] == "/*" else -1
                end = edge.end()
        elif match["text"]:
            tokens.append(Token(match["text"], line))
        line += source.count("\n", at, end)
        at = end
    return tokens


class Parser:
    """Reads one file into its module, and the files of that module's children likewise."""

    def __init__(self, file: Path) -> None:
        self.tokens = tokenize(file.read_text(encoding="utf-8"))
        self.at = 0

    def peek(self, ahead: int = 0) -> str:
        at = self.at + ahead
        return self.tokens[at].text if 0 <= at < len(self.tokens) else ""

    def take(self) -> str:
        self.at += 1
        return self.peek(-1)

    def read_body(self, module: Module, folder: Path) -> None:
        """Reads to the end of the file or of an inline module. `folder` holds the children's files."""
        depth = 0
        while (text := self.peek()) and depth >= 0:
            if text == "#" and [self.peek(n) for n in range(len(ONLY_IN_TESTS))] == ONLY_IN_TESTS:
                self.skip_item()
            elif text == "use" and self.peek(1) != "<":
                self.take()
                self.read_use(module, ())
            elif text == "mod" and self.peek(2) in (";", "{"):
                self.read_child(module, folder)
            elif text.isidentifier():
                if depth == 0 and text in DEFINING:
                    module.defined.add(self.peek(1))
                self.read_path(module)
            else:
                depth += (text in OPENING) - (text in CLOSING)
                self.take()

    def skip_item(self) -> None:
        """Passes over attributes and the item, statement, field or variant that they belong to."""
        depth, is_item = 0, False
        while (text := self.peek()) and not (depth == 0 and text in CLOSING):
            self.take()
            depth += (text in OPENING) - (text in CLOSING)
            is_item |= depth == 0 and (text in DEFINING or text == "impl")
            # A comma ends a field, but in an item it only separates generic parameters.
            if depth == 0 and (text in (";", "}") or (text == "," and not is_item)):
                return

    def read_child(self, parent: Module, folder: Path) -> None:
        _, name, after = self.take(), self.take(), self.take()
        parser, file = self, parent.file
        if after == ";":
            files = [file for file in (folder / f"{name}.rs", folder / name / "mod.rs") if file.is_file()]
            if not files:
                raise Unreadable(f"{parent.file}: found no file for `mod {name}`")
            parser, file = Parser(files[0]), files[0]
        parent.children[name] = Module((*parent.path, name), file, parent)
        parser.read_body(parent.children[name], folder / name)

    def read_path(self, module: Module) -> None:
        # A method or a field is not looked up in the module, but the end of a range is.
        is_member = self.peek(-1) == "::" or (self.peek(-1) == "." and self.peek(-2) != ".")
        line, path = self.tokens[self.at].line, [self.take()]
        while self.peek() == "::" and self.peek(1).isidentifier():
            self.take()
            path.append(self.take())
        # A lone name matters only if a glob may have brought it in: any other has a `use` of its own.
        if not is_member and (len(path) > 1 or module.globs):
            module.mentions.append(Mention(tuple(path), line, is_lone=len(path) == 1))

    def read_use(self, module: Module, path: Names) -> None:
        """Reads one branch of a `use` tree, whose trunk is `path`."""
        while self.peek().isidentifier() and self.peek() != "as" or self.peek() == "::":
            if (text := self.take()) != "::" and not (text == "self" and path):
                path = (*path, text)
        if self.peek() == "{":
            while self.take() in ("{", ",") and self.peek() != "}":
                self.read_use(module, path)
            if self.peek(-1) != "}":
                self.take()
            return
        module.mentions.append(Mention(path, self.tokens[self.at - 1].line))
        if self.peek() == "*":
            self.take()
            module.globs.append(path)
        elif self.peek() == "as":
            self.take()
            module.aliases[self.take()] = path
        elif path:
            module.aliases[path[-1]] = path


#: The lookups under way, so that globs which import each other end the search.
Pending = frozenset[tuple[Module, str]]


def look_up(module: Module, name: str, pending: Pending) -> Target | None:
    """Finds what `name` means in `module`, if it is something of this crate."""
    if name in ("crate", "self", "super"):
        found = {"crate": module.root(), "self": module, "super": module.parent}[name]
        return Target(found, is_item=False) if found else None
    if name in module.children:
        return Target(module.children[name], is_item=False)
    if (module, name) in pending:
        return None
    pending |= {(module, name)}
    if name in module.aliases:
        return next(reversed(resolve(module, module.aliases[name], pending)), None)
    if name in module.defined:
        return Target(module, is_item=True)
    for glob in module.globs:
        steps = resolve(module, glob, pending)
        if steps and not steps[-1].is_item and (target := look_up(steps[-1].module, name, pending)):
            return target
    return None


def resolve(module: Module, path: Names, pending: Pending = frozenset()) -> list[Target]:
    """Lists what each segment of `path` names, up to the first item. It is empty for another crate's path."""
    steps: list[Target] = []
    for name in path:
        target = look_up(module, name, pending)
        if not target:
            # A macro may have defined the name in the module that the path has reached.
            return [*steps, Target(module, is_item=True)] if steps else []
        steps.append(target)
        if target.is_item:
            break
        module = target.module
    return steps


#: For each module, the siblings that it imports, each with the places where it does.
Graph = dict[Names, dict[Names, list[str]]]


def sibling_imports(root: Module) -> Graph:
    graph: Graph = {}
    for module in root.with_descendants():
        for mention in module.mentions:
            for target, is_item in resolve(module, mention.path):
                if mention.is_lone and not is_item:
                    continue
                # The import counts between the two siblings at which the modules' paths part. If they
                # never part, one module is the other's ancestor.
                pairs = enumerate(zip(module.path, target.path, strict=False), start=1)
                if level := next((level for level, (ours, theirs) in pairs if ours != theirs), None):
                    places = graph.setdefault(module.path[:level], {}).setdefault(target.path[:level], [])
                    place = f"{module.file}:{mention.line}: {'::'.join(mention.path)}"
                    if place not in places:
                        places.append(place)
    return graph


def shortest_circle(graph: Graph, first: Names, second: Names) -> list[Names] | None:
    """The modules on a shortest way round that begins with the import of `second` by `first`."""
    ways, seen = deque([[first, second]]), {second}
    while ways:
        way = ways.popleft()
        for imported in sorted(graph.get(way[-1], {})):
            if imported == first:
                return way
            if imported not in seen:
                seen.add(imported)
                ways.append([*way, imported])
    return None


def circles(graph: Graph) -> list[list[Names]]:
    """Circles that share no import, the shortest first. Mending them may uncover longer ones."""
    ways = (shortest_circle(graph, first, second) for first in graph for second in graph[first])
    shown: set[tuple[Names, Names]] = set()
    chosen = []
    for way in sorted(filter(None, ways), key=lambda way: (len(way), way)):
        if shown.isdisjoint(edges(way)):
            shown.update(edges(way))
            chosen.append(way)
    return chosen


def edges(circle: list[Names]) -> list[tuple[Names, Names]]:
    return list(zip(circle, [*circle[1:], circle[0]], strict=True))


def check(crate: Path) -> list[str]:
    """Describes each circle in the crate's library and in its program."""
    files = [file for file in (crate / "src/lib.rs", crate / "src/main.rs") if file.is_file()]
    if not files:
        raise Unreadable(f"{crate} has no src/lib.rs or src/main.rs")
    reports = []
    for file in files:
        root = Module((), file, None)
        Parser(file).read_body(root, file.parent)
        graph = sibling_imports(root)
        for circle in circles(graph):
            lines = [f"{crate}: " + " -> ".join("::".join(path) for path in [*circle, circle[0]])]
            for importer, imported in edges(circle):
                places = graph[importer][imported]
                lines += [f"    {place}" for place in places[:3]]
                if len(places) > 3:
                    lines[-1] += f" (and {len(places) - 3} more)"
            reports.append("\n".join(lines))
    return reports


def product_crates(workspace: Path) -> list[Path]:
    members = tomllib.loads((workspace / "Cargo.toml").read_text(encoding="utf-8"))["workspace"]["members"]
    patterns = [member for member in members if not member.startswith("testing/")]
    return [crate for pattern in patterns for crate in sorted(workspace.glob(pattern))]


def main(arguments: list[str]) -> int:
    if any(argument.startswith("-") for argument in arguments):
        print(__doc__, file=sys.stderr)
        return 2
    workspace = Path(__file__).resolve().parent.parent
    if workspace == Path.cwd():
        workspace = Path()
    try:
        crates = [Path(argument) for argument in arguments] or product_crates(workspace)
        reports = [report for crate in crates for report in check(crate)]
    except (OSError, UnicodeError, Unreadable) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    for report in reports:
        print(report)
    if reports:
        print(f"error: circles of imports: {len(reports)}", file=sys.stderr)
    return 1 if reports else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
