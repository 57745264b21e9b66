"""The values that a model's cells may take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Support:
    """A set of values.

    Attributes:
        name: One word for the kind of data.
        rule: What the values must be, to follow "takes only".
        remedy: How to bring other values into the set.
        excludes: Which of some finite values lie outside the set.
    """

    name: str
    rule: str
    remedy: str
    excludes: Callable[[np.ndarray], np.ndarray]


BINARY = Support(
    "binary",
    "0 and 1",
    "Make the data binary, for example with a threshold",
    lambda values: (values != 0) & (values != 1),
)
COUNTS = Support(
    "count",
    "whole numbers from 0",
    "Pass the raw counts",
    lambda values: (values < 0) | (values != np.round(values)),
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
