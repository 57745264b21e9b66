"""Writing models, settings and labels as JSON, and reading them back.

A class is looked up by name among those already defined, so reading a file imports nothing.
"""

import dataclasses
import datetime
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from nbmf_zoo import models
from nbmf_zoo.core.fields import Numbers
from nbmf_zoo.data import DataError
from nbmf_zoo.functions.model import FunctionModel
from nbmf_zoo.models import View

_OFFSETS = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}
# The rarer kinds of label and of time step: each one's types, its parts, and what joins the parts.
_RARE: dict[str, tuple[Any, Callable, Callable]] = {
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "period": (pd.Period, lambda v: [v.ordinal, v.freq], lambda n, f: pd.Period(ordinal=n, freq=f)),
    "duration": (
        datetime.timedelta | np.timedelta64,
        lambda v: [pd.Timedelta(v).value],
        pd.Timedelta,
    ),
    "time": (datetime.time, lambda v: [str(v)], datetime.time.fromisoformat),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "calendar": (
        np.busdaycalendar,
        lambda v: [v.weekmask.tolist(), v.holidays.astype(str).tolist()],
        np.busdaycalendar,
    ),
    "offset": (
        pd.offsets.BaseOffset,
        lambda v: [type(v).__name__, v.n, v.normalize, v.kwds],
        lambda name, n, normalize, more: _OFFSETS[name](n, normalize, **more),
    ),
} | {kind.__name__: (kind, lambda v: [str(v)], kind) for kind in (complex, Decimal, Fraction, UUID)}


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
    for kind, (types, parts, _) in _RARE.items():
        if isinstance(value, types):
            return {"text": [kind, *encode(parts(value))]}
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
    dtype, zone = labels.dtype, getattr(labels, "tz", None)
    if zone and (shift := zone.utcoffset(None)) is not None:
        # Each library has its own names for a fixed offset, and pandas reads only these.
        dtype = pd.DatetimeTZDtype(labels.unit, datetime.timezone(shift))
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return {"time_index": [labels.asi8.tolist(), str(dtype), name, encode(labels.freq)]}
    is_told = dtype.kind in "biuf" or dtype == "category"
    return {"index": [encode(list(labels)), str(dtype) if is_told else None, name]}


def _time_index(content: list[Any]) -> pd.Index:
    """Rebuild an index of times, durations or periods from its integers, dtype, name and step."""
    numbers, name = np.array(content[0], np.int64), decode(content[2])
    if content[1].startswith("period"):
        step = pd.api.types.pandas_dtype(content[1]).freq
        return pd.PeriodIndex.from_ordinals(numbers, freq=step, name=name)
    unit, _, zone = content[1].removesuffix("]").partition(", ")
    labels = pd.Index(numbers.view(f"{unit}]"), name=name)
    if zone:
        labels = labels.tz_localize("UTC")
        # In a zone that this machine does not know, the same instants are shown in UTC.
        with suppress(KeyError, ValueError):
            zone = re.sub(r"tzfile\('(.*zoneinfo/)?(.*)'\)", r"dateutil/\2", zone)
            labels = labels.tz_convert(zone)
    # A step of a class of the user's cannot be rebuilt, and the first files had none.
    with suppress(LookupError, TypeError, ValueError):
        labels.freq = decode(content[3])
    return labels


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
    "text": lambda c: c if isinstance(c, str) else _RARE[c[0]][2](*decode(c[1:])),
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
