"""The error for bad input, and the wording that its messages share."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class DataError(ValueError):
    """The data cannot be used as it is. The message names the cell, the value and the way out."""


def quoted(label: Any) -> str:
    """A label or a value as its owner would type it."""
    return repr(label.item() if isinstance(label, np.generic) else label)


def listed(labels: Iterable[Any], most: int = 8) -> str:
    """The first few labels, and how many more there are."""
    labels = list(labels)
    shown = ", ".join(quoted(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def require_absent(absent: object) -> None:
    if absent not in (None, "zero", "missing"):
        raise ValueError(f"absent must be 'zero' or 'missing', not {absent!r}.")
