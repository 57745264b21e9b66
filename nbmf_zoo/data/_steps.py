"""Reads row labels as times, checks that they are evenly spaced, and continues them."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from nbmf_zoo.data._errors import DataError, quoted

_DATE = re.compile(
    r"\d{4}-\d\d|\d{1,4}[/.-]\d\d?[/.-]\d{1,4}|(\d\d? )?[A-Za-z]{3,9}\.? (\d\d?,? )?\d{4}$"
)


def following(labels: pd.Index, steps: int) -> pd.Index:
    """Return the labels of the next `steps` rows, in the same form as the given ones.

    Labels that are not times are continued as `+1`, `+2` and so on. With `steps=0` this only checks
    the labels.

    Raises:
        DataError: If the labels are times, but out of order or unevenly spaced.
    """
    errors = []
    for times, as_labels in _readings(labels):
        try:
            return pd.Index(as_labels(_continued(times, labels, steps)), name=labels.name)
        except DataError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return pd.Index([f"+{step + 1}" for step in range(steps)], name=labels.name)


def as_times(labels: pd.Index) -> pd.Index | None:
    """Return the labels as ascending numbers or dates for a plot's axis, or else `None`."""
    found = (times for times, _ in _readings(labels) if times.is_monotonic_increasing)
    times = next(found, None)
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _readings(labels: pd.Index) -> list[tuple[pd.Index, Callable[[Any], Any]]]:
    """Return every way to read the labels as times, the most likely first.

    Each is a pair: the times, and a function that writes other times in the labels' form. There may
    be several because `01/02/2020` can have the day or the month first, and `202001` can be a month
    or a number.
    """
    if labels.dtype.kind in "iufmM" or isinstance(labels, pd.PeriodIndex):
        return [(labels, lambda times: times)]
    if labels.inferred_type in ("date", "datetime"):
        return [(pd.to_datetime(labels), lambda t: t.date if labels.inferred_type == "date" else t)]
    if labels.inferred_type != "string":
        return []
    if labels.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return [(pd.PeriodIndex(labels, freq="Q"), lambda times: times.astype(str))]
    numbers = pd.Index(pd.to_numeric(labels, errors="coerce"))
    readings: list[Any] = [] if numbers.hasnans else [(numbers, lambda times: times.astype(str))]
    forms: list[Any] = [{6: "%Y%m", 8: "%Y%m%d"}.get(len(labels[0]))] if readings else []
    if _DATE.match(labels[0]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            forms = [
                guess_datetime_format(labels[0], day)
                for day in (False, not labels[0][:4].isdigit())
            ]
        forms += ["%b %Y", "%B %Y"]
    for form in filter(None, dict.fromkeys(forms)):
        dates = pd.to_datetime(labels, format=form, errors="coerce", utc="%z" in form)
        if not dates.hasnans:
            readings.insert(
                len(readings) if numbers.hasnans else 0, (dates, lambda t, f=form: t.strftime(f))
            )
    return readings


def _continued(times: pd.Index, labels: pd.Index, steps: int) -> pd.Index:
    """Return the next `steps` times. Raises a `DataError`, quoting `labels`, if they are uneven."""
    if len(backwards := np.flatnonzero(~(times[1:] > times[:-1]))):
        raise DataError(
            f"The rows must be time steps in order, but {_pair(labels, backwards[0])}. Sort them, "
            "and merge those of one time. If the labels are no times, pass the bare values."
        )
    ahead = np.arange(1, steps + 1)
    if isinstance(times, pd.DatetimeIndex) and (step := _calendar_step(times)) is not None:
        return pd.date_range(times[-1], periods=steps + 1, freq=step)[1:]
    if len(times) == 1:
        return times.repeat(steps) + ahead * (
            1 if times.dtype.kind not in "mM" else pd.Timedelta(days=1)
        )
    numbers = times.asi8 if times.dtype.kind in "mMO" else times.to_numpy()
    gaps = np.diff(numbers)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    # Floats may have been rounded when they were written to a file, so their gaps may vary by 5%.
    if len(
        odd := np.flatnonzero(
            np.abs(gaps - usual) > (0.05 if gaps.dtype.kind == "f" else 0) * usual
        )
    ):
        raise DataError(
            f"The rows must be evenly spaced in time, but {_pair(labels, _widest(gaps, odd))}. "
            "Add a row of missing cells for each absent step, as DataFrame.asfreq or reindex does."
        )
    if isinstance(times, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(numbers[-1] + usual * ahead, freq=times.freq)
    step = gaps.mean() if gaps.dtype.kind == "f" else times[-1] - times[-2]
    return pd.Index([times[-1] + step * n for n in ahead], dtype=times.dtype)


def _calendar_step(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    """Return the calendar offset between successive dates, such as a month, or `None`."""
    if (step := dates.freq or pd.DatetimeIndex(dates, freq="infer").freq) is not None:
        return step
    months = np.unique(np.diff(12 * dates.year + dates.month))
    if len(months) == 1 and months[0] > 0:
        if dates.is_month_end.all():
            return pd.offsets.MonthEnd(months[0])
        if dates.day.nunique() == 1:
            return pd.DateOffset(months=int(months[0]))
    return None


def _widest(gaps: np.ndarray, odd: np.ndarray) -> int:
    """Return the position of the gap to name in an error, of the `odd` ones.

    Months differ a little in length, so the real fault is the gap furthest from the median.
    """
    return odd[np.abs(gaps[odd] - np.median(gaps)).argmax()]


def _pair(labels: pd.Index, place: int) -> str:
    """Return the words "B follows A" for the label at `place` and the next one."""
    first, second = (
        quoted(str(label).removesuffix(" 00:00:00")) for label in labels[place : place + 2]
    )
    return f"{second} follows {first}"
