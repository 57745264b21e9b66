"""Parses R files with the library rdata, and mends what that alone would lose or misread."""

import warnings
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from rdata.parser import RObject


def r_objects(path: Path) -> Any:
    """Return the objects of an `.rda` file by name, or the one object of an `.rds` file."""
    import rdata  # Slow to import.

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    with warnings.catch_warnings():
        # R classes with no Python counterpart come back as plain containers, which will do.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_file(path)
        for names in _names_of_lists(parsed.object):
            _make_unique(names)
        # Under the C locale R states ASCII, whatever the bytes are.
        stated = parsed.extra.encoding or ""
        encoding = stated if stated.startswith(("CP", "ISO")) else "utf8"
        return rdata.conversion.convert(parsed, classes, default_encoding=encoding)


def _names_of_lists(root: Any) -> Iterator[list["RObject"]]:
    """Yield the `names` attribute of every R list in a parsed file, to be changed in place."""
    pending = [root]
    while pending:
        item = pending.pop()
        if item.info.type.name in ("LIST", "VEC"):
            pending += item.value
        pair = item.attributes
        while pair is not None and pair.info.type.name == "LIST":
            tag, (attribute, pair) = pair.tag.referenced_object or pair.tag, pair.value
            if item.info.type.name == "VEC" and tag.value.value == b"names":
                yield attribute.value
            pending.append(attribute)


def _make_unique(names: list["RObject"]) -> None:
    """Add a number to each repeated name, in place, as R's `make.unique` does.

    A list becomes a dictionary, which would otherwise keep only one entry of each name.
    """
    taken, seen = {name.value for name in names}, set()
    numbers = {name: count(1) for name in taken}
    for name in names:
        if name.value in seen:
            others = (b"%s.%d" % (name.value or b"", n) for n in numbers[name.value])
            name.value = next(other for other in others if other not in taken)
            taken.add(name.value)
        seen.add(name.value)


def _dates(values: Any, unit: str) -> Any:
    """Return R's days or seconds since 1970 as dates. Values that are not numbers are unchanged."""
    if isinstance(values, list | dict) or values.dtype.kind not in "iuf":
        return values
    numbers = np.ma.filled(np.ma.ravel(values).astype(float), np.nan)
    return pd.to_datetime(numbers, unit=unit, errors="coerce")  # type: ignore[call-overload]


def _long_integers(values: np.ndarray, _: object) -> np.ndarray:
    """Return the integers of R's package bit64 as floats.

    That package keeps them in the bits of doubles, and the lowest integer stands for NA.
    """
    whole, numbers = np.asarray(values, float).view(np.int64), values.copy()
    numbers[...] = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    return numbers


_CLASSES: dict[Any, Any] = {
    "Date": lambda days, _: _dates(days, "D"),
    "POSIXct": lambda seconds, _: _dates(seconds, "s"),
    "integer64": _long_integers,
    # rdata would make a time series a pandas series, which cannot have several columns.
    "ts": lambda values, _: values,
}
