"""Where a matrix came from, which its fit remembers for the report.

An origin is a dictionary of texts, so that it is saved and pickled as it is:

    source     The name of the file or of the data set.
    notes      What the reader set aside or assumed.
    code       Python statements that make the matrix again, under the name `X`.

It is no field of the matrix. A slice or a transpose therefore has none, since the code would no
longer be true of it.
"""

import copy
from typing import TypeVar

Labelled = TypeVar("Labelled")


def with_origin(X: Labelled, **origin: str) -> Labelled:
    """Return a `Matrix` or a `Stream` that shares the cells of `X`, and has this origin."""
    X = copy.copy(X)
    vars(X)["_origin"] = origin
    return X


def origin_of(X: object) -> dict[str, str]:
    """Return the origin of any data. It is empty unless the package itself read that data."""
    return dict(getattr(X, "__dict__", {}).get("_origin", {}))
