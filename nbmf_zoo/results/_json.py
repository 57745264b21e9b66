"""Writing models, settings and labels as JSON, and reading them back.

A class is looked up by name among those already defined, so reading a file imports nothing.
"""

import dataclasses
import datetime
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo import models
from nbmf_zoo.core.fields import Numbers
from nbmf_zoo.data import DataError
from nbmf_zoo.functions.model import FunctionModel
from nbmf_zoo.models import View


def encode(value: object) -> Any:
    """Return `value` in a form that `json.dumps` takes.

    A type that JSON lacks becomes an object with one key, which names its kind. A value of an
    unknown type is kept only as its text.
    """
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, FunctionModel):
        facts = (
            value.traits.title,
            value.program.keywords.get("rank"),
            value.symmetry,
            value.fingerprint,
        )
        return {"function": encode(list(facts))}
    if isinstance(value, Numbers | View):
        fields = {
            f.name: encode(own)
            for f in dataclasses.fields(value)
            if f.init
            and ((own := getattr(value, f.name)) is not None or "optional" not in f.metadata)
        }
        return {"object": [_class_name(type(value)), fields]}
    if isinstance(value, Mapping):
        return {"mapping": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        items = list(map(encode, value))
        return items if isinstance(value, list) else {"tuple": items}
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if hasattr(value, "__array__"):
        return {"array": encode(np.asarray(value).tolist())}
    return {"text": str(value)}


def decode(value: object) -> Any:
    """Return the value that `encode` was given.

    A model made from a user's function comes back as the list of its title, rank, symmetry and
    fingerprint, because a file holds no code.
    """
    if isinstance(value, list):
        return list(map(decode, value))
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return _DECODERS[kind](content)


def _encode_index(labels: pd.Index) -> Any:
    name = encode(labels.name)
    if isinstance(labels, pd.RangeIndex):
        return {"range_index": [labels.start, labels.stop, labels.step, name]}
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return {"time_index": [labels.asi8.tolist(), str(labels.dtype), name]}
    dtype = (
        str(labels.dtype)
        if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf"
        else None
    )
    return {"index": [encode(list(labels)), dtype, name]}


def _time_index(content: list[Any]) -> pd.Index:
    """Rebuild an index of times, durations or periods from its integers, dtype and name."""
    numbers, dtype = np.array(content[0], np.int64), pd.api.types.pandas_dtype(content[1])
    if isinstance(dtype, pd.PeriodDtype):
        labels = pd.PeriodIndex.from_ordinals(numbers, freq=dtype.freq)
    elif isinstance(dtype, pd.DatetimeTZDtype):
        labels = pd.DatetimeIndex(numbers.view(f"M8[{dtype.unit}]"), tz="UTC").tz_convert(dtype.tz)
    else:
        labels = pd.Index(numbers.view(dtype))
    return labels.rename(decode(content[2]))


def _class_name(kind: type) -> str:
    """Return the name under which a class is saved. One from outside is marked `user:`."""
    is_ours = getattr(models, kind.__name__, None) is kind
    return kind.__name__ if is_ours else f"user:{kind.__qualname__}"


def _descendants(kind: type[object]) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _object(content: list[Any]) -> Any:
    """Rebuild a model, a chain or a `View` from the name of its class and its fields."""
    name, fields = content
    # If a notebook has defined a class twice, the later definition is taken.
    kinds = {_class_name(kind): kind for kind in (View, *_descendants(Numbers))}
    if name not in kinds:
        raise DataError(
            f"It is a fit of {name.removeprefix('user:')}. Define or import that class, and load "
            "it again."
        )
    return kinds[name](**{field: decode(value) for field, value in fields.items()})


_DECODERS: dict[str, Any] = {
    "float": float,
    "text": str,
    "date": datetime.date.fromisoformat,
    "timestamp": pd.Timestamp,
    "tuple": lambda items: tuple(decode(items)),
    "array": lambda items: np.array(decode(items)),
    "mapping": lambda pairs: dict(decode(pairs)),
    "object": _object,
    "function": decode,
    "index": lambda c: pd.Index(decode(c[0]), dtype=c[1], name=decode(c[2]), tupleize_cols=False),
    "range_index": lambda c: pd.RangeIndex(*c[:3], name=decode(c[3])),
    "time_index": _time_index,
}
