#!/usr/bin/env python3
"""Checks the structure of src/, without compiling it.

1. Imports point down the table of layers in docs/architecture.md, or stay within one row.
2. The files of a directory do not import each other in a circle. A name counts as coming from
   the file that defines it, so a `mod.rs` that only re-exports is in no circle.
3. No type name is defined twice.

Test code may import anything. Arguments, such as `src/store`, keep only the faults that name them.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent

# The segments of a Rust path. A module is known by its path from the crate's root.
RustPath = tuple[str, ...]

TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/                       # comments
      | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes)      # raw strings
      | "(?:\\.|[^"\\])*" | '(?:\\.[^']*|[^'\\])'  # strings and characters
      | (?P<code>\w+ | :: | \S)""",
    re.VERBOSE | re.DOTALL,
)
TEST_ONLY = ["#", "[", "cfg", "(", "test", ")", "]"]
# An alias that is indented is an associated type, whose name its trait has chosen.
TYPE_DEFINITION = re.compile(
    r"^(?: *(?:pub\S* )?(?:unsafe )?(?:struct|enum|union|trait)|(?:pub\S* )?type) ([A-Z]\w*)",
    re.MULTILINE,
)


@dataclass
class Module:
    """What one file declares and mentions. Its paths are relative to itself."""

    file: Path
    children: list[str] = field(default_factory=list)
    imports: dict[str, RustPath] = field(default_factory=dict)
    mentions: list[RustPath] = field(default_factory=list)


@dataclass
class Dependency:
    """One module's use of a name that another module defines."""

    user: RustPath
    definer: RustPath
    description: str


def tokens_outside_tests(text: str) -> list[str]:
    """Splits source into tokens, less comments, literals and items under `#[cfg(test)]`."""
    tokens = [match["code"] for match in TOKEN.finditer(text) if match["code"]]
    kept = []
    position = 0
    while position < len(tokens):
        if tokens[position : position + len(TEST_ONLY)] == TEST_ONLY:
            position = end_of_item(tokens, position + len(TEST_ONLY))
        else:
            kept.append(tokens[position])
            position += 1
    return kept


def end_of_item(tokens: list[str], start: int) -> int:
    """The position after the item or statement that begins at `start`."""
    depth = 0
    for position in range(start, len(tokens)):
        token = tokens[position]
        depth += (token in "([{") - (token in ")]}")
        if depth < 0:
            return position
        if depth == 0 and token in ";}":
            return position + 1
    return len(tokens)


def expand_use(tokens: list[str]) -> Iterator[tuple[str, RustPath]]:
    """Each name that a `use` binds, with its path. The tokens end with the semicolon."""
    prefixes: list[RustPath] = [()]
    segments: list[str] = []
    for token in tokens:
        if token == "{":
            prefixes.append((*prefixes[-1], *segments))
            segments = []
        elif token in ",};":
            if segments:
                renamed = "as" in segments
                path = (*prefixes[-1], *(segments[:-2] if renamed else segments))
                path = path[:-1] if path[-1] == "self" else path
                yield segments[-1] if renamed else path[-1], path
            segments = []
            if token == "}":
                prefixes.pop()
        elif token != "::":
            segments.append(token)


def parse(file: Path) -> Module:
    """Reads the submodules, the imports and every path of a file."""
    module = Module(file)
    tokens = tokens_outside_tests(file.read_text())
    position = 0
    while position < len(tokens):
        end = position + 1
        if tokens[position] == "use" and tokens[end] != "<":
            end = tokens.index(";", position) + 1
            bindings = list(expand_use(tokens[position + 1 : end]))
            module.imports.update(bindings)
            # A re-export is a mention only if the file also uses the name.
            if tokens[position - 1] not in ("pub", ")"):
                module.mentions += [path for _, path in bindings]
        elif tokens[position] == "mod" and tokens[end + 1] == ";":
            module.children.append(tokens[end])
        elif tokens[position].isidentifier():
            while tokens[end : end + 1] == ["::"]:
                end += 2
            if end > position + 1 or tokens[position][0].isupper():
                module.mentions.append(tuple(tokens[position:end:2]))
        position = end
    return module


def load(source: Path, path: RustPath = ()) -> dict[RustPath, Module]:
    """The module at `path`, and all modules below it."""
    directory = source.joinpath(*path)
    file = directory / ("mod.rs" if path else "lib.rs")
    modules = {path: parse(file if file.exists() else directory.with_suffix(".rs"))}
    for child in modules[path].children:
        modules |= load(source, (*path, child))
    return modules


def definer(modules: dict[RustPath, Module], start: RustPath, path: RustPath) -> RustPath:
    """The module that defines `path`, as seen from `start`. A foreign path ends where it began."""
    here = start
    for index, segment in enumerate(path):
        imported = modules[here].imports.get(segment)
        if segment == "crate":
            here = ()
        elif segment == "super":
            here = here[:-1]
        elif segment in modules[here].children:
            here = (*here, segment)
        elif imported and imported[0] != segment:
            return definer(modules, here, (*imported, *path[index + 1 :]))
        elif segment != "self":
            break
    return here


def dependencies(modules: dict[RustPath, Module]) -> Iterator[Dependency]:
    """Every use of another module's name."""
    for user, module in modules.items():
        for path in dict.fromkeys(module.mentions):
            found = definer(modules, user, path)
            # Importing a module says nothing yet of which of its files are used.
            names_a_module = found[-1:] == path[-1:]
            if found != user and not names_a_module:
                description = f"{name_of(module.file)} uses {'::'.join(path)}"
                yield Dependency(user, found, f"{description} of {name_of(modules[found].file)}")


def name_of(file: Path) -> str:
    """A file's path within the project."""
    return str(file.relative_to(PROJECT))


def layer_faults(modules: dict[RustPath, Module], uses: list[Dependency]) -> Iterator[str]:
    """Modules that the table of layers lacks, and imports that point up it."""
    manual = (PROJECT / "docs/architecture.md").read_text()
    table = manual.partition("| `src/` |")[2].partition("\n\n")[0]
    first_cells = re.findall(r"^\|([^|]*)\|", table, re.MULTILINE)
    depth_of = {
        name: depth
        for depth, cell in enumerate(first_cells)
        for name in re.findall(r"`(\w+)(?:/|\.rs)`", cell)
    }
    for name in modules[()].children:
        if name not in depth_of:
            yield f"src/{name} is in no layer of docs/architecture.md"
    for use in uses:
        depths = [
            depth_of[path[0]] for path in (use.user, use.definer) if path and path[0] in depth_of
        ]
        if len(depths) == 2 and depths[0] > depths[1]:
            yield f"an import points up: {use.description}"


def circle_faults(uses: list[Dependency]) -> Iterator[str]:
    """Circles that share no import. Untying these may bring further ones to light."""
    # Seen from the directory that holds both ends of an import, a subdirectory is one node.
    edges: dict[RustPath, dict[RustPath, str]] = defaultdict(dict)
    own_file = ("mod.rs",)
    for use in uses:
        user = use.user + own_file
        used = use.definer + own_file
        length = next(index for index in range(len(user)) if user[index] != used[index]) + 1
        edges[user[:length]].setdefault(used[:length], use.description)
    told: set[str] = set()
    for node in sorted(edges):
        for successor, description in edges[node].items():
            way_back = shortest_way(edges, successor, node)
            if way_back and told.isdisjoint([description, *way_back]):
                told.update([description, *way_back])
                yield "\n    ".join(["imports go in a circle:", description, *way_back])


def shortest_way(
    edges: dict[RustPath, dict[RustPath, str]], start: RustPath, goal: RustPath
) -> list[str] | None:
    """The imports that lead from `start` to `goal`, by breadth-first search."""
    ways: dict[RustPath, list[str]] = {start: []}
    queue = [start]
    for node in queue:
        for successor, description in edges.get(node, {}).items():
            if successor not in ways:
                ways[successor] = [*ways[node], description]
                queue.append(successor)
    return ways.get(goal)


def name_faults(source: Path) -> Iterator[str]:
    """Type names that several files define."""
    files_of = defaultdict(list)
    for file in sorted(source.rglob("*.rs")):
        for name in set(TYPE_DEFINITION.findall(file.read_text())):
            files_of[name].append(name_of(file))
    for name, files in sorted(files_of.items()):
        if len(files) > 1:
            yield f"the type {name} is defined in {' and '.join(files)}"


def main() -> int:
    """Prints the faults, and returns the exit status."""
    source = PROJECT / "src"
    modules = load(source)
    uses = list(dependencies(modules))
    faults = [*layer_faults(modules, uses), *circle_faults(uses), *name_faults(source)]
    wanted = sys.argv[1:] or [""]
    faults = [fault for fault in faults if any(part in fault for part in wanted)]
    for fault in faults:
        print(fault)
    print(f"{len(faults)} faults of structure in {len(modules)} modules")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
