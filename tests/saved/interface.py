"""Describes the public names, signatures and flags. Run it to write a release's snapshot."""

import argparse
import inspect
import json
import types
from importlib import import_module
from pathlib import Path

import nbmf_zoo as nz
from nbmf_zoo.cli._arguments import _parser

MODULES = ("", ".cli", ".data", ".datasets", ".distributions", ".estimator", ".inference")
MODULES += (".models", ".plot", ".results", ".selection", ".testing", ".topics")


def describe():
    """Each public name with its parameters, or `None` if it has none; and each command's flags."""
    names = {}
    for module in (import_module(f"nbmf_zoo{suffix}") for suffix in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = parameters(value)
            for member in own_members(value):
                names[f"{path}.{member}"] = parameters(getattr(value, member, None))
    commands = {
        name: sorted(flag for action in command._actions for flag in flags(action))
        for name, command in _parser()[1].items()
    }
    methods = {name: sorted(nz.methods(kind)) for name, kind in nz.models.catalogue().items()}
    for name, kind in nz.models.catalogue().items():
        for method in methods[name]:
            names[f"options of {name} {method}"] = parameters(nz.inference.lookup(kind(2), method))
    return {"names": names, "commands": commands, "methods": methods}


def own_members(value):
    """The public members that a class has from this package, and not from a library's base."""
    bases = value.__mro__ if inspect.isclass(value) else ()
    ours = [base for base in bases if base.__module__.startswith("nbmf_zoo")]
    found = {name for base in ours for name in vars(base)} | set(
        getattr(value, "__dataclass_fields__", ()) if bases else ()
    )
    return sorted(name for name in found if not name.startswith("_"))


def parameters(value):
    """As `KIND name`, with `=` after a name that has a default."""
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if is_error or not callable(value):
        return None
    if isinstance(value, types.GenericAlias):
        # Python 3.11 finds no signature for an alias such as `dict[str, Array]`.
        value = value.__call__
    return [
        f"{one.kind.name.lower()} {one.name}{'=' * (one.default is not one.empty)}"
        for one in inspect.signature(value).parameters.values()
        if not one.name.startswith("_")
    ]


def flags(action: argparse.Action):
    names = action.option_strings or [f"<{action.dest}>"]
    return names + [f"{names[0]} {choice}" for choice in action.choices or ()]


if __name__ == "__main__":
    path = Path(__file__).with_name(f"interface-{nz.__version__}.json")
    with path.open("x") as file:
        lines = (
            f' "{part}": {{\n'
            + ",\n".join(f"  {json.dumps(name)}: {json.dumps(v)}" for name, v in entries.items())
            + "\n }"
            for part, entries in describe().items()
        )
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
