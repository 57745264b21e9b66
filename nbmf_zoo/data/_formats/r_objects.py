"""The objects in an R file, mended where rdata alone would lose or misread them."""

import warnings
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def r_objects(path: Path) -> Any:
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


def _names_of_lists(root: Any) -> Iterator[list[Any]]:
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


def _make_unique(names: list[Any]) -> None:
    """As R's `make.unique`. A list becomes a dictionary, which would keep one entry of a name."""
    taken, seen = {name.value for name in names}, set()
    numbers = {name: count(1) for name in taken}
    for name in names:
        if name.value in seen:
            others = (b"%s.%d" % (name.value or b"", n) for n in numbers[name.value])
            name.value = next(other for other in others if other not in taken)
            taken.add(name.value)
        seen.add(name.value)


def _dates(values: Any, unit: str) -> Any:
    if isinstance(values, list | dict) or values.dtype.kind not in "iuf":
        return values
    numbers = np.ma.filled(np.ma.ravel(values).astype(float), np.nan)
    return pd.to_datetime(numbers, unit=unit, errors="coerce")  # type: ignore[call-overload]


def _long_integers(values: Any, _: Any) -> Any:
    """The package bit64 keeps them in the bits of doubles, and the lowest stands for NA."""
    whole, numbers = np.asarray(values, float).view(np.int64), values.copy()
    numbers[...] = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    return numbers


_CLASSES: dict[Any, Any] = {
    "Date": lambda days, _: _dates(days, "D"),
    "POSIXct": lambda seconds, _: _dates(seconds, "s"),
    "integer64": _long_integers,
    # As a pandas series, it could not have several columns.
    "ts": lambda values, _: values,
}
