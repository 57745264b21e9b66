"""The table of data sets."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from nbmf_zoo.data import Matrix


class Loaded(NamedTuple):
    matrix: Matrix
    row_facts: Any = None
    column_facts: Any = None


Loader = Callable[..., Loaded]

_LOADERS: dict[str, Loader] = {}
_ALIASES: dict[str, str] = {}


def dataset(name: str, *aliases: str) -> Callable[[Loader], Loader]:
    """Register a loader. Its docstring describes the set."""

    def decorate(loader: Loader) -> Loader:
        _LOADERS[name] = loader
        _ALIASES.update(dict.fromkeys(aliases, name))
        return loader

    return decorate


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_LOADERS)


def describe(name: str) -> str:
    """What a data set holds, whom to credit, and its options."""
    return inspect.getdoc(_loader(name)) or ""


def load(name: str, **options: Any) -> Matrix:
    """A data set as a labelled matrix."""
    return _load(name, options).matrix


def row_info(name: str, **options: Any) -> pd.DataFrame:
    """What is known about each row of `load(name)`, such as its class. It may have no columns."""
    loaded = _load(name, options)
    return pd.DataFrame(loaded.row_facts, index=loaded.matrix.rows)


def column_info(name: str, **options: Any) -> pd.DataFrame:
    """What is known about each column of `load(name)`, such as its group."""
    loaded = _load(name, options)
    return pd.DataFrame(loaded.column_facts, index=loaded.matrix.columns)


def _load(name: str, options: dict[str, Any]) -> Loaded:
    loader = _loader(name)
    known = inspect.signature(loader).parameters
    for option in options.keys() - known.keys():
        raise TypeError(f"{name!r} has no option {option!r}. It has: {', '.join(known) or 'none'}.")
    return loader(**options)


def _loader(name: str) -> Loader:
    if _ALIASES.get(name, name) not in _LOADERS:
        raise ValueError(f"There is no data set {name!r}. Choose from: {', '.join(_LOADERS)}.")
    return _LOADERS[_ALIASES.get(name, name)]
