"""The error for bad input, and the wording that its messages share."""

from collections.abc import Iterable

import numpy as np


class DataError(ValueError):
    """The data cannot be used as it is. The message names the cell, the value and the way out.

    Examples:
        >>> import nbmf_zoo as nz
        >>> try:
        ...     nz.as_matrix([[1.0, float("inf")]])
        ... except nz.DataError as error:
        ...     print(str(error).partition(". ")[0])
        The cell at row 0, column 1 is inf
    """


def quoted(label: object) -> str:
    """Return a label or a value as a user would type it: `3`, and not `np.int64(3)`."""
    return repr(label.item() if isinstance(label, np.generic) else label)


def listed(labels: Iterable[object], most: int = 8) -> str:
    """Return the first few labels as text for a message, followed by how many more there are."""
    labels = list(labels)
    shown = ", ".join(quoted(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def require_absent(absent: object) -> None:
    if absent not in (None, "zero", "missing"):
        raise ValueError(f"absent must be 'zero' or 'missing', not {absent!r}.")
