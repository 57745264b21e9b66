"""Part of `make lint`: checks the rules of the package's layout that import-linter cannot state."""

import ast
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from pathlib import Path

MOST_FILES = 20
MOST_PRIVATE_MEMBERS = 8
MOST_SAMPLER_MEMBERS = 16
MOST_ANY_SHARE = 0.05


def faults(package: Path) -> list[str]:
    """Return a sentence for each breach of a rule in the package at this path."""
    trees = {
        path.relative_to(package.parent): ast.parse(path.read_text("utf-8"))
        for path in sorted(package.rglob("*.py"))
    }
    return [
        *(fault for path, tree in trees.items() for fault in private_imports(path, tree)),
        *import_circle(trees),
        *crowded_folders(list(trees)),
        *loose_types(list(trees.values())),
        *wide_contracts(list(trees.values())),
    ]


def private_imports(path: Path, tree: ast.Module) -> Iterator[str]:
    """A module with a leading underscore is for its own folder and the folders within it."""
    own = [part for part in path.parts[:-1] if not part.startswith("_")]
    for line, parts in imported_names(path, tree):
        private = [i for i, part in enumerate(parts) if part[0] == "_" and part[:2] != "__"]
        if parts[0] == own[0] and private and parts[: private[0]] != own[: private[0]]:
            yield f"{path}:{line} imports {'.'.join(parts)}, which is private to another folder."


def imported_names(path: Path, tree: ast.Module) -> Iterator[tuple[int, list[str]]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(path.parts[: -node.level]) if node.level else []
            module = base + (node.module.split(".") if node.module else [])
            yield from ((node.lineno, [*module, alias.name]) for alias in node.names)


def import_circle(trees: dict[Path, ast.Module]) -> Iterator[str]:
    """No module may come back to itself by imports, even by those in functions or for types.

    The package's own `__init__` is left out, since it imports each name only on first use.
    """
    paths = {path.with_suffix("").as_posix().removesuffix("/__init__"): path for path in trees}
    modules = {name: path for name, path in paths.items() if "/" in name}

    def module_of(parts: list[str]) -> str:
        return whole if (whole := "/".join(parts)) in modules else "/".join(parts[:-1])

    imports = {
        name: {module_of(parts) for _, parts in imported_names(path, trees[path])}
        for name, path in modules.items()
    }
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        yield f"These import each other in a circle: {', '.join(error.args[1])}."


def crowded_folders(paths: list[Path]) -> Iterator[str]:
    for folder in sorted({path.parent for path in paths}):
        names = [path.stem for path in paths if path.parent == folder]
        if len(names) > MOST_FILES:
            yield f"{folder} has {len(names)} files, and may have {MOST_FILES}."
        for first, second in combinations(names, 2):
            if differ_by_a_letter(first, second):
                yield f"{folder} has both {first} and {second}, which are easy to confuse."


def differ_by_a_letter(first: str, second: str) -> bool:
    short, long = sorted((first, second), key=len)
    if len(short) == len(long):
        return sum(a != b for a, b in zip(short, long, strict=True)) == 1
    return any(long[:i] + long[i + 1 :] == short for i in range(len(long)))


def loose_types(trees: list[ast.Module]) -> Iterator[str]:
    nodes = (node for tree in trees for node in ast.walk(tree))
    types = [ast.unparse(n.annotation) for n in nodes if isinstance(n, ast.arg) and n.annotation]
    if (loose := types.count("Any")) > MOST_ANY_SHARE * len(types):
        yield f"{loose} of {len(types)} arguments are typed Any, over {MOST_ANY_SHARE:.0%}."


def wide_contracts(trees: list[ast.Module]) -> Iterator[str]:
    """The author of a model or a kernel should have few members to learn, inherited ones too."""
    classes = {n.name: n for tree in trees for n in tree.body if isinstance(n, ast.ClassDef)}
    private = [name for name in members("Model", classes) if name.startswith("_")]
    if len(private) > MOST_PRIVATE_MEMBERS:
        yield f"Model has {len(private)} private members, and may have {MOST_PRIVATE_MEMBERS}."
    if (count := len(members("Sampler", classes))) > MOST_SAMPLER_MEMBERS:
        yield f"Sampler has {count} members, and may have {MOST_SAMPLER_MEMBERS}."


def members(name: str, classes: dict[str, ast.ClassDef]) -> set[str]:
    """Return the methods and attributes of a class and its bases, without the special methods."""
    if name not in classes:
        return set()
    found = set()
    for base in classes[name].bases:
        found |= members(ast.unparse(base).partition("[")[0], classes)
    for node in classes[name].body:
        if isinstance(node, ast.FunctionDef):
            found.add(node.name)
        elif isinstance(node, ast.AnnAssign):
            found.add(ast.unparse(node.target))
        elif isinstance(node, ast.Assign):
            found.update(map(ast.unparse, node.targets))
    return {member for member in found if not member.endswith("__")}


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[1] / "nbmf_zoo")) or 0)
