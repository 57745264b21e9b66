"""Giving each column of a table in mixed units a centre and a unit of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nbmf_zoo.core.fields import Arrays, nested
from nbmf_zoo.data import ColumnMoments

# Columns are in mixed units if the largest deviation is this many times their median, or this many
# times their lower quartile. Pixels and answers on one scale stay below both.
_OVER_MEDIAN, _OVER_QUARTILE = 5, 10
# The deviation of a column with fewer cells says too little of its unit.
_FEWEST_CELLS = 5


@dataclass(frozen=True, eq=False)
class Units(Arrays):
    """A cell is its column's centre plus its unit times a standardised value.

    Attributes:
        centres: Each column's mean.
        deviations: Each column's standard deviation, or a stand-in where that is 0 or unknown.
    """

    centres: Any = nested()
    deviations: Any = nested()

    @classmethod
    def of(cls, moments: ColumnMoments) -> "Units":
        """Return the columns' units. A column that does not vary takes its own size, or else 1."""
        size = np.where(moments.means != 0, np.abs(moments.means), 1)
        return cls(moments.means, np.where(moments.deviations > 0, moments.deviations, size))


def are_mixed(moments: ColumnMoments) -> bool:
    """Return whether some columns vary so much more than the others that they would hide them."""
    known = moments.deviations[(moments.deviations > 0) & (moments.counts >= _FEWEST_CELLS)]
    if len(known) < 2:
        return False
    quartile, median = np.quantile(known, [0.25, 0.5], method="lower")
    return bool(known.max() > min(_OVER_MEDIAN * median, _OVER_QUARTILE * quartile))
