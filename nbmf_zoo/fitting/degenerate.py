"""Warning of data that a model accepts, but whose fit would mislead."""

import warnings

import numpy as np

from nbmf_zoo.data import Matrix, power_sum
from nbmf_zoo.models import COUNTS, Model

# One count swamps the others if it is this many times their sum.
_SWAMPING = 1000


def warn_if_degenerate(model: Model, X: object) -> None:
    """Warn if a matrix in memory is all zeros, or if one of its counts swamps the rest."""
    if not isinstance(X, Matrix):
        return
    values = X._stored_values
    largest, least = (f(values, axis=None, initial=0) for f in (np.fmax.reduce, np.fmin.reduce))
    if largest == least == 0:
        warnings.warn("Every cell is zero, so the components show only the prior.", stacklevel=4)
    elif model.support is COUNTS and 0 < _SWAMPING * (power_sum(X, 1) - largest) < largest:
        cell = X._stored(lambda stored: stored == largest)
        warnings.warn(
            f"The count at {X._name(cell.rows[0], cell.columns[0])} is {largest:g}, over "
            f"{_SWAMPING:,} times all the others together, so the fit may ignore them. If it is a "
            "mistake or a marker, make it NaN.",
            stacklevel=4,
        )
