"""Writing a call of one of the package's functions as Python code that a user can run again."""

import dataclasses
import math
import os
import sys
from collections.abc import Callable, Mapping
from inspect import signature

import numpy as np

_WIDEST_LINE = 88
# A longer list is data, which belongs in a variable and not in the code.
_MOST_ITEMS = 50


class Variable(str):
    """An argument that is written as the name of a variable, and not as a value."""


class _UnwritableError(Exception):
    """A value has no short form as code."""


def assignment(target: str, name: str, *arguments: object, **keywords: object) -> str:
    """Return the statement `target = name(arguments)`.

    A keyword whose value cannot be written, such as a table, becomes a variable of its own name.
    A file is written as its name alone, since the code goes into reports that are sent on.
    """
    for keyword, value in keywords.items():
        if isinstance(value, os.PathLike) or (keyword == "vocabulary" and isinstance(value, str)):
            keywords[keyword] = os.path.basename(value)
    parts: list[str] = [as_code(value, "argument") for value in arguments]
    parts += [f"{keyword}={as_code(value, keyword)}" for keyword, value in keywords.items()]
    line = f"{target} = {name}({', '.join(parts)})"
    if len(line) <= _WIDEST_LINE:
        return line
    return "".join([f"{target} = {name}(\n", *(f"    {part},\n" for part in parts), ")"])


def as_code(value: object, variable: str) -> Variable:
    """Return the code that makes a value, or the name `variable` if there is no short code."""
    try:
        return Variable(_written(value))
    except _UnwritableError:
        return Variable(variable)


def not_default(function: Callable[..., object], given: Mapping[str, object]) -> dict[str, object]:
    """Return those of a function's keyword-only arguments in `given` that are not its defaults."""
    return {
        name: given[name]
        for name, parameter in signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and not _is_same(given[name], parameter.default)
    }


def _is_same(value: object, default: object) -> bool:
    return type(value) is type(default) and bool(value == default)


def _written(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Variable):
        return value
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS and not hasattr(value, "keys"):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, Mapping) and len(value) <= _MOST_ITEMS:
        return f"{{{', '.join(f'{_written(k)}: {_written(v)}' for k, v in value.items())}}}"
    kind, models = type(value), sys.modules.get("nbmf_zoo.models")
    if dataclasses.is_dataclass(value) and kind.__name__ in getattr(models, "__all__", ()):
        fields = [
            f"{field.name}={_written(own)}"
            for field in dataclasses.fields(value)
            if field.init and not _is_same(own := getattr(value, field.name), field.default)
        ]
        if getattr(models, kind.__name__) is kind:
            return f"nz.models.{kind.__name__}({', '.join(fields)})"
    raise _UnwritableError
