"""Checks the kernels' array annotations on every call that the tests make, as it is traced.

jaxtyping matches the dtypes and the named axes. This file only finds the annotated arrays among a
call's arguments and results, also inside tuples and inside the named tuples that states are.
"""

import functools
import inspect
import re
import types
import typing
from importlib.util import find_spec
from pathlib import Path

import jaxtyping
import numpy as np

CHECKED_FOLDERS = ("kernels", "updates")


def install():
    """Call this before anything imports `nbmf_zoo.inference`."""
    package = Path(find_spec("nbmf_zoo").origin).parent
    modules = [
        ".".join(path.relative_to(package.parent).with_suffix("").parts)
        for folder in CHECKED_FOLDERS
        for path in (package / "inference" / folder).rglob("[!_]*.py")
        # Numba cannot compile a function that has been wrapped.
        if not re.search(r"^@(sweep|part|inline|njit|numba)", path.read_text("utf-8"), re.M)
    ]
    jaxtyping.install_import_hook(modules, "shapes.checked")


def checked(function):
    """The `typechecker` that jaxtyping's import hook applies."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            parameter = signature.parameters[name]
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                require(parameter.annotation, value, name)
        result = function(*arguments, **keywords)
        require(signature.return_annotation, result, "the result")
        return result

    return wrapper


def require(hint, value, name):
    """Raise a `TypeError` unless every array in `value` has the shape that `hint` gives it."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        if value is not None and (hint := _member_for(parts, value)):
            require(hint, value, name)
    elif _is_array(hint):
        array = value if hasattr(value, "shape") else np.asarray(value)
        if not isinstance(array, hint.dtype[typing.Any, hint.dim_str]):
            raise TypeError(f"{name} is {array.dtype}{list(array.shape)}, not {hint.__name__}.")
    elif origin is tuple and ... not in parts:
        for index, (part, item) in enumerate(zip(parts, value, strict=True)):
            require(part, item, f"{name}[{index}]")
    elif hasattr(hint, "_fields") and isinstance(value, hint):
        # Its axes are its own: one call may take two such tuples of different sizes.
        with jaxtyping.jaxtyped("context"):
            for field, part in hint.__annotations__.items():
                require(part, getattr(value, field), f"{name}.{field}")


def _is_array(hint):
    return inspect.isclass(hint) and issubclass(hint, jaxtyping.AbstractArray)


def _member_for(union, value):
    """A union is checked only where one member is left. `PRNGKeyArray`, for one, has two."""
    if hasattr(value, "shape"):
        union = [hint for hint in union if hint not in (int, float, bool)]
    members = [hint for hint in union if hint is not type(None)]
    return members[0] if len(members) == 1 else None
