"""The table of data sets, and the public functions that look a set up in it."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from nbmf_zoo.core.calls import assignment
from nbmf_zoo.data import Matrix, with_origin


class Loaded(NamedTuple):
    """What a loader returns.

    Attributes:
        matrix: The data.
        row_facts: What is known about each row, as a data frame or a dictionary of columns.
        column_facts: What is known about each column, in the same form.
    """

    matrix: Matrix
    row_facts: Any = None
    column_facts: Any = None


Loader = Callable[..., Loaded]

_LOADERS: dict[str, Loader] = {}
_ALIASES: dict[str, str] = {}


def dataset(name: str, *aliases: str) -> Callable[[Loader], Loader]:
    """Return a decorator that registers a loader under a name and any aliases.

    The loader's docstring is what `describe` shows to users, and its arguments are the set's
    options.
    """

    def decorate(loader: Loader) -> Loader:
        _LOADERS[name] = loader
        _ALIASES.update(dict.fromkeys(aliases, name))
        return loader

    return decorate


def names() -> list[str]:
    """Return the names of the data sets that `load` takes.

    Examples:
        >>> import nbmf_zoo as nz
        >>> {"digits", "newsgroups", "senate"} <= set(nz.datasets.names())
        True
    """
    return list(_LOADERS)


def describe(name: str) -> str:
    """Return a text on what a data set holds, whom to credit, and what its options are.

    Examples:
        >>> import nbmf_zoo as nz
        >>> nz.datasets.describe("animals")
        '50 animals × 85 attributes (Kemp et al. 2006).'
    """
    return inspect.getdoc(_loader(name)) or ""


def load(name: str, **options: object) -> Matrix:
    """Return a data set as a labelled matrix, downloading its files if need be.

    Args:
        name: One of `names()`.
        **options: The set's own options, which `describe` lists.

    Raises:
        ValueError: If there is no set of this name.
        TypeError: If the set has no such option.
        OSError: If a file cannot be downloaded, or its checksum differs.

    Examples:
        >>> import nbmf_zoo as nz
        >>> nz.datasets.load("digits")
        <Matrix: 1,797 rows × 64 columns, dense, 0.0% missing>
        >>> int(nz.datasets.load("digits", binary=False).values.max())
        16
    """
    code = assignment("X", "nz.datasets.load", name, **options)
    return with_origin(_load(name, options).matrix, source=f"the data set {name}", code=code)


def row_info(name: str, **options: object) -> pd.DataFrame:
    """Return a table of what is known about each row of a data set, such as its class.

    The table is indexed by the row labels. It has no columns if nothing is known.

    Examples:
        >>> import nbmf_zoo as nz
        >>> nz.datasets.row_info("digits")["digit"].head(3).tolist()
        [0, 1, 2]
    """
    loaded = _load(name, options)
    return pd.DataFrame(loaded.row_facts, index=loaded.matrix.rows)


def column_info(name: str, **options: object) -> pd.DataFrame:
    """Return a table of what is known about each column of a data set, such as its group.

    The table is indexed by the column labels. It has no columns if nothing is known, as here.

    Examples:
        >>> import nbmf_zoo as nz
        >>> facts = nz.datasets.column_info("digits")
        >>> facts.shape, facts.index[0]
        ((64, 0), 'pixel_0_0')
    """
    loaded = _load(name, options)
    return pd.DataFrame(loaded.column_facts, index=loaded.matrix.columns)


def _load(name: str, options: dict[str, object]) -> Loaded:
    loader = _loader(name)
    known = inspect.signature(loader).parameters
    for option in options.keys() - known.keys():
        raise TypeError(f"{name!r} has no option {option!r}. It has: {', '.join(known) or 'none'}.")
    return loader(**options)


def _loader(name: str) -> Loader:
    if _ALIASES.get(name, name) not in _LOADERS:
        raise ValueError(f"There is no data set {name!r}. Choose from: {', '.join(_LOADERS)}.")
    return _LOADERS[_ALIASES.get(name, name)]
