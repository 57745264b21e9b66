"""The values that a model's cells may take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, SupportsIndex

import numpy as np


@dataclass(frozen=True)
class Support:
    """The set of values that a model's cells may take, with the words for refusing any other.

    A model names one as its `support`: `BINARY`, `COUNTS`, `POSITIVE`, `REAL`, or one of your own.
    NaN marks a missing cell, and is never refused.

    Attributes:
        name: One word for the kind of data, such as `"binary"`.
        rule: What the values must be, as a phrase that follows "takes only" in an error.
        remedy: How to bring other values into the set, as a sentence without its full stop.
        excludes: A function that takes an array, and returns a mask of the values outside the set.
            What it says of NaN is ignored.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> support = nz.models.GammaPoisson.support
        >>> support.rule
        'whole numbers from 0 to 1e15'
        >>> support.excludes(np.array([3.0, 0.5, -1.0])).tolist()
        [False, True, True]
    """

    name: str
    rule: str
    remedy: str
    excludes: Callable[[np.ndarray], np.ndarray]

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Pickle and copy one of this module's sets by its name, since its function has none."""
        names = (name for name, value in globals().items() if value is self)
        return next(names, None) or super().__reduce_ex__(protocol)


BINARY = Support(
    "binary",
    "0 and 1",
    "Make the data binary, for example with a threshold",
    lambda values: (values != 0) & (values != 1),
)
COUNTS = Support(
    "count",
    "whole numbers from 0 to 1e15",
    "Pass the raw counts",
    lambda values: (values < 0) | (values > 1e15) | (values != np.round(values)),
)
AMOUNTS = Support(
    "amount",
    "numbers from 0 to 1e15",
    "Pass counts, or weights such as tf-idf",
    lambda values: (values < 0) | (values > 1e15),
)
POSITIVE = Support(
    "positive",
    "numbers from 0 and below 1e15",
    "Pass powers, such as squared magnitudes",
    lambda values: (values < 0) | (values > 1e15),
)
REAL = Support(
    "real",
    "numbers below 1e15 in size, whose squares fit in float32",
    "Rescale the data",
    lambda values: np.abs(values) > 1e15,
)
