"""Dataclass fields for numbers that are checked, and that compiled code takes as arguments.

Two models that differ only in such numbers share one compiled program.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable
from functools import partial
from numbers import Integral
from typing import Any

import jax
import numpy as np

# One number, one for each component or column, or `None` if it is left out.
Hyperparameter = float | tuple[float, ...] | None

# What a `Numbers` compiles in: the names of its traced fields, and the other fields' values.
_Static = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]

# For each `kind` of number: how an error describes it, and the test that a value must pass.
_RANGES: dict[str, tuple[str, Callable]] = {
    "positive": ("a positive number", lambda x: (x > 0) & (x < np.inf)),
    "chance": ("a number from 0 and below 1", lambda x: (x >= 0) & (x < 1)),
    "real": ("a finite number", np.isfinite),
}


class LeftOut(int):
    """A model's default rank. `fit` takes it as a bound, and chooses the rank from the data."""


class ByLabel(tuple):
    """A model's value for each column, from a Series. `fit` puts it in the data's order."""

    labels: Iterable[object]

    def keys(self) -> Iterable[object]:
        return self.labels


def as_tuple(values: Iterable[object], source: Any) -> tuple:
    """Return the values as a tuple, which remembers the labels if their `source` has any."""
    if not hasattr(source, "keys"):
        return tuple(values)
    found = ByLabel(values)
    found.labels = source.keys()
    return found


def number(
    default: Hyperparameter | str = None,
    *,
    per: str | None = "component",
    kind: str = "positive",
    choices: tuple[str, ...] = (),
    **facts: Any,
) -> Any:
    """Declare a field of a model that holds a hyperparameter or another number.

    The value is checked when the model is made, and stored as a float or a tuple of floats.
    Compiled code takes it as an argument, so another value needs no new compilation. Inside `prior`
    and `observation` it is therefore a traced array, on which Python's `if` cannot branch. An
    ordinary field, by contrast, is compiled in.

    Args:
        default: The value when none is given. `None` means that the number is left out, and it is
            then learned if the model's `hyperpriors` names it.
        per: `"component"` or `"column"` if a sequence with a value for each of those is accepted as
            well as one number. With `None`, only one number is.
        kind: The range of the values: `"positive"`, `"chance"` (from 0 and below 1) or `"real"`
            (any finite number).
        choices: Strings that are accepted in place of a number. They are compiled in.
        **facts: Further arguments of `dataclasses.field`, such as `kw_only=True`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Weighted(nz.models.GammaPoisson):
        ...     weight: float = nz.models.number(1.0)
        >>> Weighted(rank=2, weight=[1, 3]).weight
        (1.0, 3.0)
        >>> Weighted(rank=2, weight=-1)
        Traceback (most recent call last):
        ValueError: weight must be a positive number, or one per component, not -1.
    """
    metadata = {"per": per, "kind": kind, "choices": choices, "traced": True}
    return dataclasses.field(default=default, metadata=metadata, **facts)


def nested(default: object = None) -> Any:
    """Declare a field that holds a JAX tree of numbers, such as a temporal model's chain.

    Compiled code takes the tree's numbers as arguments. A string in its place is compiled in.
    """
    return dataclasses.field(default=default, metadata={"traced": True})


def optional(*, traced: bool = True, by_column: bool = False) -> Any:
    """Declare a keyword field that is mostly `None`, and is then left out of a saved model.

    It is never shown in the model's `repr`. With `by_column`, its value has numbers for each
    column, and so the columns cannot be padded.
    """
    metadata = {"optional": True, "by_column": by_column} | ({"traced": True} if traced else {})
    return dataclasses.field(default=None, kw_only=True, repr=False, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Numbers:
    """The base of models and chains, which registers each subclass as a JAX tree.

    The leaves come from the fields declared by `number` and `nested`. Every other field is compiled
    in, so it must be hashable, and a new value of it causes a new compilation.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, partial(_unflatten, cls))

    def _check_numbers(self, rank: int | None) -> None:
        """Check each `number` field that is given and not traced, and store it as plain floats.

        With a `rank` of `None`, a value for each component may have any length.
        """
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "per" in field.metadata and not isinstance(value, jax.core.Tracer | None):
                object.__setattr__(self, field.name, _checked(field, value, rank))

    def _per_component(self) -> list[tuple[float, ...]]:
        """Return the values of the fields that were given a number for each component."""
        fields = [f.name for f in dataclasses.fields(self) if f.metadata.get("per") == "component"]
        return [value for name in fields if isinstance(value := getattr(self, name), tuple)]

    def _flatten(self) -> tuple[list[object], _Static]:
        """Return the values that compiled code takes as arguments, and what it compiles in."""
        numbers, others = {}, {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "traced" in field.metadata and not isinstance(value, str):
                numbers[field.name] = np.array(value) if isinstance(value, tuple) else value
            else:
                others[field.name] = value
        return list(numbers.values()), (tuple(numbers), tuple(others.items()))


def _unflatten(kind: type[Numbers], static: _Static, numbers: Iterable[object]) -> Numbers:
    """Rebuild an instance without `__init__`, whose checks would refuse JAX's placeholders."""
    model = object.__new__(kind)
    vars(model).update(zip(static[0], numbers, strict=True), **dict(static[1]))
    return model


@dataclasses.dataclass(frozen=True, eq=False)
class Arrays(Numbers):
    """The base of a model's parts that hold NumPy arrays. They compare and hash by content."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arrays) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> tuple[object, ...]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        parts = ((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)
        return type(self), *parts


def require_number(name: str, value: object, kind: type, least: int) -> None:
    """Raise a `ValueError` unless `value` is a number of this `kind` and at least `least`.

    `kind` is `numbers.Integral` or `numbers.Real`. Booleans and NaN are refused.
    """
    if isinstance(value, bool) or not isinstance(value, kind) or not value >= least:  # type: ignore[operator]
        wanted = "a whole number" if kind is Integral else "a number"
        raise ValueError(f"{name} must be {wanted} from {least:d}, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise a `ValueError` that lists the `choices`, strings or Booleans, unless `value` is one."""
    if not (isinstance(value, str | bool | np.bool_) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _checked(field: dataclasses.Field, value: object, rank: int | None) -> Hyperparameter | str:
    """Return a `number` field's value as a float, a tuple or one of its choices, or else raise."""
    if isinstance(value, str) and value in field.metadata["choices"]:
        return value
    (wanted, is_inside), per = _RANGES[field.metadata["kind"]], field.metadata["per"]
    array = np.asarray(value)
    shapes = [(), *{"component": [(rank or array.size,)], "column": [(array.size,)], None: []}[per]]
    if array.dtype.kind in "iuf" and array.shape in shapes and is_inside(array).all():
        labelled = value if per == "column" else None
        return as_tuple(map(float, array), labelled) if array.ndim else float(array)
    several = f", or one per {per}" if per else ""
    several += "".join(f", or {choice!r}" for choice in field.metadata["choices"])
    raise ValueError(f"{field.name} must be {wanted}{several}, not {value!r}.")
