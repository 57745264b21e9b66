"""`make api`: writes docs/api.md from the public names and their docstrings."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import nbmf_zoo as nz

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def page() -> str:
    modules = {"nz": nz} | {
        f"nz.{name}": value for name in nz.__all__ if inspect.ismodule(value := getattr(nz, name))
    }
    parts = ["# API reference", "`make api` writes this page from the docstrings."]
    for prefix, module in modules.items():
        parts += [f"## `{prefix}`", _prose(module)]
        for name in module.__all__:
            if inspect.isclass(value := getattr(module, name)) or inspect.isroutine(value):
                parts += [f"### `{prefix}.{name}`", f"`{_call(name, value)}`", _prose(value)]
                if members := list(_members(value)):
                    parts += ["Members:", "\n".join(members)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _call(name: str, value: Any) -> str:
    """Without annotations, which print differently from one Python to the next."""
    if inspect.isclass(value) and issubclass(value, Exception):
        return f"class {name}({value.__bases__[0].__name__})"
    found = inspect.signature(value).parameters.values()
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in found
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    return name + re.sub(r"<function .*? at \w+>", "...", str(inspect.Signature(plain)))


def _prose(value: Any) -> str:
    """The docstring, with its sections as lists and its examples as code."""
    text = inspect.cleandoc(value.__doc__ or "")
    if dataclasses.is_dataclass(value) and text.startswith(f"{value.__name__}("):  # type: ignore[union-attr]
        return ""
    headings = r"^(Args|Attributes|Raises|Returns|Warns|Examples):\n"
    opening, *parts = re.split(headings, text, flags=re.M)
    sections = map(_section, parts[::2], parts[1::2])
    return "\n\n".join([opening.rstrip(), *sections])


def _section(title: str, body: str) -> str:
    body = textwrap.dedent(body).strip()
    if title == "Examples":
        return f"```pycon\n{body}\n```"
    items = re.sub(r"^([\w*]+): ", r"- `\1`: ", re.sub(r"\n {4}", " ", body), flags=re.M)
    return f"{title}:\n\n{items}"


def _members(kind: Any) -> Iterator[str]:
    """Those of its own that have a docstring."""
    if not inspect.isclass(kind):
        return
    own = {
        name: member.__func__ if isinstance(member, classmethod) else member
        for name, member in vars(kind).items()
        if not name.startswith("_")
    }
    for name, member in own.items():
        is_property = isinstance(member, property | cached_property)
        described = member if is_property else getattr(member, "fn", member)
        if (is_property or inspect.isfunction(described)) and described.__doc__:
            text = _prose(described).replace("\n", "\n  ").replace("\n  \n", "\n\n")
            yield f"- `.{name if is_property else _call(name, described)}`: {text}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
