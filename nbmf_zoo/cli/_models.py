"""`nbmf-zoo models`: list the models, or print one model's options from its docstring."""

import inspect
import textwrap
from argparse import Namespace

from nbmf_zoo.cli import _inputs
from nbmf_zoo.inference import methods
from nbmf_zoo.models import Model, catalogue


def run(arguments: Namespace) -> None:
    if arguments.name is None:
        print(f"{'Model':27}{'Data':8}Methods, the default first")
        for name, kind in catalogue().items():
            print(f"{name:27}{kind.support.name:8}{' '.join(methods(kind))}")
        print("\nFor a model's options: nbmf-zoo models NAME")
        return
    kind = _inputs.model_class(arguments.name)
    summary = (inspect.getdoc(kind) or "").partition("Attributes:")[0].strip()
    print(f"{summary}\n\nMethods: {', '.join(methods(kind))}\n\nOptions:")
    for field in _inputs.options_of(kind):
        default = "" if field.default is None else f" (default: {field.default})"
        print(f"  --{field.name.replace('_', '-')}{default}")
        print(textwrap.indent(textwrap.fill(_meaning(kind, field.name), 88), " " * 6))


def _meaning(kind: type[Model], name: str) -> str:
    """Return a field's description from the docstring of its class, an ancestor or a sibling."""
    for owner in (*kind.__mro__, *(k for k in catalogue().values() if k.__base__ is kind.__base__)):
        entries = (inspect.getdoc(owner) or "").replace("\n        ", " ").splitlines()
        for entry in entries:
            if entry.startswith(f"    {name}: "):
                return entry.partition(": ")[2]
    return ""
