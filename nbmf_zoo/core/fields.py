"""Frozen dataclasses whose numbers are checked, and are arguments of compiled code."""

import dataclasses
from collections.abc import Callable, Collection, Iterable
from numbers import Integral
from typing import Any, Self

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


def number(
    default: Hyperparameter | str = None,
    *,
    per: str | None = "component",
    kind: str = "positive",
    choices: tuple[str, ...] = (),
    **facts: Any,
) -> Any:
    """A field for a number, which compiled code takes as an argument and not as a constant.

    Its `kind` is a key of `_RANGES`, and it may be given once `per` component or column. One of
    the `choices` may stand in its place.
    """
    metadata = {"per": per, "kind": kind, "choices": choices, "traced": True}
    return dataclasses.field(default=default, metadata=metadata, **facts)


def nested(default: object = None) -> Any:
    """A field for a JAX tree with numbers in it, or for a name."""
    return dataclasses.field(default=default, metadata={"traced": True})


@dataclasses.dataclass(frozen=True)
class Numbers:
    """A JAX tree of its `number` and `nested` fields. The others are compiled in."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _check_numbers(self, rank: int | None) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "per" in field.metadata and not isinstance(value, jax.core.Tracer | None):
                object.__setattr__(self, field.name, _checked(field, value, rank))

    def _per_component(self) -> list[tuple[float, ...]]:
        """The numbers that were given once per component."""
        fields = [f.name for f in dataclasses.fields(self) if f.metadata.get("per") == "component"]
        return [value for name in fields if isinstance(value := getattr(self, name), tuple)]

    def _flatten(self) -> tuple[list[object], _Static]:
        numbers, others = {}, {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "traced" in field.metadata and not isinstance(value, str):
                numbers[field.name] = np.array(value) if isinstance(value, tuple) else value
            else:
                others[field.name] = value
        return list(numbers.values()), (tuple(numbers), tuple(others.items()))

    @classmethod
    def _unflatten(cls, static: _Static, numbers: Iterable[object]) -> Self:
        model = object.__new__(cls)
        vars(model).update(zip(static[0], numbers, strict=True), **dict(static[1]))
        return model


def require_number(name: str, value: object, kind: type, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, kind) or not value >= least:  # type: ignore[operator]
        wanted = "a whole number" if kind is Integral else "a number"
        raise ValueError(f"{name} must be {wanted} from {least:d}, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not (isinstance(value, str | bool | np.bool_) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _checked(field: dataclasses.Field, value: object, rank: int | None) -> Hyperparameter | str:
    if isinstance(value, str) and value in field.metadata["choices"]:
        return value
    (wanted, is_inside), per = _RANGES[field.metadata["kind"]], field.metadata["per"]
    array = np.asarray(value)
    shapes = [(), *{"component": [(rank or array.size,)], "column": [(array.size,)], None: []}[per]]
    if array.dtype.kind in "iuf" and array.shape in shapes and is_inside(array).all():
        return tuple(map(float, array)) if array.ndim else float(array)
    several = f", or one per {per}" if per else ""
    several += "".join(f", or {choice!r}" for choice in field.metadata["choices"])
    raise ValueError(f"{field.name} must be {wanted}{several}, not {value!r}.")
