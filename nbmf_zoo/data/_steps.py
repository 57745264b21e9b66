"""Reads row labels as times, checks that they are evenly spaced, and continues them."""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise, permutations
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError, quoted

# A way to read labels: their times, and a function that writes other times in the labels' form.
Reading = tuple[pd.Index, Callable[[Any], Any]]

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = (
    rf"(?<![a-z])(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
)
_FIELD = rf"(?i)(\d+|{_MONTH})"
_COUNTED = r"(?i)(t|time|step|period|h|hour|d|day|w|wk|week|m|month|q|quarter|y|fy|year)[ _]?\d+"
# What follows the date in a label that has the time of day.
_CLOCK = r"[ T]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?( ?Z| ?[+-]\d\d:?\d\d| UTC)?$"
# The orders in which a date's fields are written, and the forms of a date without separators.
_ORDERS = {2: ("Ym", "mY", "my", "md", "dm", "ym"), 3: ("Ymd", "mdY", "dmY", "mdy", "dmy", "ymd")}
_PACKED = {
    6: ("%Y%m", "%y%m%d", "%G%V"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}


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
    _require_forward(labels)
    return pd.Index([f"+{step + 1}" for step in range(steps)], name=labels.name)


def as_times(labels: pd.Index) -> pd.Index | None:
    """Return the labels as ascending numbers or dates for a plot's axis, or else `None`."""
    found = (times for times, _ in _readings(labels) if times.is_monotonic_increasing)
    times = next(found, None)
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _readings(labels: pd.Index) -> list[Reading]:
    """Return every way to read the labels as times, the most likely first.

    There may be several because `01/02/2020` can have the day or the month first, and `202001` can
    be a month, a week or a number.
    """
    if labels.dtype.kind == "O" and not isinstance(labels, pd.PeriodIndex):
        labels = pd.Index(list(labels), tupleize_cols=False)
    if labels.dtype.kind in "mM" or isinstance(labels, pd.PeriodIndex):
        return [(labels, lambda times: times)]
    if labels.inferred_type in ("date", "datetime"):
        return [(pd.to_datetime(labels), lambda t: t.date if labels.inferred_type == "date" else t)]
    if labels.dtype.kind in "iuf":
        texts = labels.astype(str).str.removesuffix(".0")
        dates = _as_dates(texts) if texts.str.isdigit().all() else []
        found = [(times, lambda t, w=write: w(t).astype(labels.dtype)) for times, write in dates]
        return [*found, (labels, lambda times: times)]
    if labels.inferred_type != "string" or labels.hasnans:
        return []
    if labels.str.fullmatch(r"\d{4}[ /-]?Q[1-4]|Q[1-4][ /-]?\d{4}").all():
        form = re.sub(r"Q\d", "Q%q", re.sub(r"\d{4}(?!\d)", "%Y", labels[0]))
        years, quarters = (
            labels.str.extract(one, expand=False) for one in (r"(\d{4})(?!\d)", r"(Q\d)")
        )
        return [(pd.PeriodIndex(years + quarters, freq="Q"), lambda times: times.strftime(form))]
    dates, numbers = _as_dates(labels), pd.Index(pd.to_numeric(labels, errors="coerce"))
    return dates if numbers.hasnans else [*dates, (numbers, lambda times: times.astype(str))]


def _as_dates(texts: pd.Index) -> list[Reading]:
    """Return a reading for each form of date that suits all the texts."""
    found: list[Any] = []
    for form in _forms(texts[0]):
        # A week is read as its Monday, and a date without a year as one of a leap year.
        extra = (
            ("|1", "|%u")
            if "%V" in form
            else ("", "")
            if "%y" in form.lower()
            else ("|2000", "|%Y")
        )
        dates = pd.to_datetime(
            texts + extra[0], format=form + extra[1], errors="coerce", utc="%z" in form
        )
        if dates.hasnans or not _is_plausible(form, texts, dates):
            continue
        # The century of a short year is not written, nor whether a series without years has a leap.
        variants = [dates]
        if "%y" in form:
            variants.append(dates.where(dates.year < 2030, dates - pd.DateOffset(years=100)))
        elif extra[1] == "|%Y":
            turns = np.cumsum(np.diff(dates.month, prepend=1) < -6)
            variants = [
                pd.to_datetime(
                    texts + "|" + (year + turns).astype(str), format=form + "|%Y", errors="coerce"
                )
                for year in (2001, 2000, 1999)
            ]
        found += [(one, lambda t, f=form: t.strftime(f)) for one in variants if not one.hasnans]
    return found


def _is_plausible(form: str, texts: pd.Index, dates: pd.DatetimeIndex) -> bool:
    """Return whether texts that parse as these dates are not more likely to be something else."""
    if re.fullmatch(r"[\d.]+", texts[0]) and texts[0].count(".") < 2:
        # Plain numbers are dates only if they have every digit of one, and a year near ours.
        return dates.strftime(form).equals(texts) and dates.year.isin(range(1800, 2200)).all()
    if len(dates) == 1 or form.count("%") > 2:
        return True
    # Labels from Jan-05 to Jan-31 are days, and 2010/11 and 2011/12 are seasons.
    if "%y" in form:
        return dates.month.nunique() > 1
    return not (form in ("%Y/%m", "%Y-%m") and (dates.month == dates.year - 1999).all())


def _forms(text: str) -> Iterator[str]:
    """Yield the formats of `strptime` in which a text could be a date, the most likely first."""
    if text.isdigit():
        yield from _PACKED.get(len(text), ())
    elif re.fullmatch(r"\d{4}[ -]?W\d\d?|W\d\d?[ -]\d{4}", text):
        yield re.sub(r"W\d+", "W%V", re.sub(r"\d{4}", "%G", text))
    elif re.fullmatch(r"\d{4}M\d\d?", text):
        yield "%YM%m"
    date, clock = text, ""
    if found := re.search(_CLOCK, text):
        seconds, fraction, half, zone = found.groups("")
        date, clock = text[: found.start()], found[0][0] + ("%I:%M" if half else "%H:%M")
        clock += ":%S" * bool(seconds) + ".%f" * bool(fraction) + re.sub("[AP]M", "%p", half)
        clock += zone if zone == " UTC" else re.sub(r"\S+", "%z", zone)
    parts = re.split(_FIELD, date)
    fields, gaps = parts[1::2], parts[2::2]
    if parts[0] or not all(re.fullmatch(r"[ ,./_-]*", gap) for gap in gaps):
        return
    # Ranges such as 1-5 and decimals such as 10.25 are no dates.
    if re.fullmatch(r"\d\d?.\d|\d.\d\d|\d\d[^/-]\d\d", date):
        return
    for order in _ORDERS.get(len(fields), ()):
        pairs = list(zip(order, fields, strict=True))
        if all(
            len(f) == 4 if c == "Y" else len(f) <= 2 or (c == "m" and f.isalpha()) for c, f in pairs
        ):
            for month in "bB" if any(map(str.isalpha, fields)) else "m":
                codes = order.replace("m", month)
                yield "".join(f"%{c}{gap}" for c, gap in zip(codes, gaps, strict=True)) + clock


def _require_forward(labels: pd.Index) -> None:
    """Raise a `DataError` if labels in no known form, such as `week 9`, still count backward.

    Their numbers and names of months are compared in every order of the first three.
    """
    texts = [str(label) for label in labels]
    fields = [re.findall(_FIELD, text) for text in texts]
    if len({len(own) for own in fields}) > 1 or not (count := len(fields[0])):
        return
    if count == 1 and fields[0][0].isdigit() and not re.fullmatch(_COUNTED, texts[0]):
        return
    numbers = [
        [int(f) if f.isdigit() else _MONTHS.index(f[:3].lower()) for f in own] for own in fields
    ]
    falls = []
    for order in permutations(range(min(count, 3))):
        keys = [[*(own[i] for i in order), *own[3:]] for own in numbers]
        falls.append(np.array([later < earlier for earlier, later in pairwise(keys)]))
    # Labels without a year rise once where they go back past its start.
    most = max(falls, key=np.sum)
    if all(map(np.any, falls)) and most.sum() > 2 * (~most).sum():
        raise _out_of_order(labels, int(most.argmax()))


def _out_of_order(labels: pd.Index, place: int) -> DataError:
    return DataError(
        f"The rows must be time steps in order, but {_pair(labels, place)}. Sort them, and merge "
        "those of one time. If the labels are no times, pass the bare values."
    )


def _continued(times: pd.Index, labels: pd.Index, steps: int) -> pd.Index:
    """Return the next `steps` times. Raises a `DataError`, quoting `labels`, if they are uneven."""
    if len(backwards := np.flatnonzero(~(times[1:] > times[:-1]))):
        raise _out_of_order(labels, backwards[0])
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
