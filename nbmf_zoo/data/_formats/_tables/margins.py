"""Finds the rows of a table that sum up the others, or that count what was left out."""

import re
from collections.abc import Sequence

import numpy as np

from nbmf_zoo.data._errors import DataError, quoted
from nbmf_zoo.data._formats._tables.annotation import plain

# The counters that HTSeq and STAR list among their genes.
_COUNTERS = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|no_feature|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
_TOTAL = re.compile(
    r"((grand|row|col|column) ?)?(total|sum)s?( (count|read)s?)?|all|overall|gesamt|summe|totale"
)
_MARGIN = re.compile(
    rf"{_TOTAL.pattern}|((row|col|column) ?)?(mean|average|avg|median|%|percent|percentage|share)s?"
)
# Rounded figures need not add up exactly.
_TOLERANCE = 1e-3
# An unnamed total must be less likely than one in this many to add up by chance.
_ODDS = 1e4


def counters(labels: Sequence[object]) -> list[int]:
    """Return the positions of the labels under which an aligner counts its unassigned reads."""
    found = [i for i, label in enumerate(labels) if _COUNTERS.fullmatch(str(label))]
    # Early versions of HTSeq wrote no underscores in front, and this is also a word.
    return found and sorted([*found, *(i for i, one in enumerate(labels) if one == "ambiguous")])


def names_a_total(label: object) -> bool:
    return bool(_TOTAL.fullmatch(plain(label)))


def names_a_margin(label: object) -> bool:
    return bool(_MARGIN.fullmatch(plain(label)))


def margins(values: np.ndarray, labels: Sequence[object], axis: str, ask: bool) -> list[int]:
    """Return the positions of the rows of `values` that are totals, means or shares of the rest.

    Args:
        values: The table, transposed if its columns are in question.
        labels: A label for each row of `values`.
        axis: `"row"` or `"column"`, for the message.
        ask: Whether to raise a `DataError` at what is named and sized like a total, but is not one.
    """
    named = [i for i, label in enumerate(labels) if names_a_margin(label)]
    rest, found = np.delete(values, named, axis=0) if named else values, []
    for i in named if len(rest) > 1 else ():
        # The other rows with such a name may be margins too, or be the counts of those words.
        for others in (rest, np.delete(values, i, axis=0))[: len(named)]:
            sums, counts = np.nansum(others, axis=0), (~np.isnan(others)).sum(axis=0)
            if i not in found and sums_up(values[i], labels[i], sums, counts, others):
                found.append(i)
        if i not in found and ask and names_a_total(labels[i]) and _dominates(values[i], rest):
            raise DataError(
                f"The {axis} {quoted(labels[i])} looks like a total, but is not the sum of the "
                f"other {axis}s. Pass drop=[{quoted(labels[i])}] to leave it out, or drop=[] to "
                "keep it."
            )
    if found or len(values) < 3:
        return found
    # A row that is the sum of the others makes up half of the whole.
    totals = np.nansum(values, axis=1)
    halves = np.flatnonzero(np.isclose(2 * totals, totals.sum(), rtol=1e-6, atol=0))
    return [int(i) for i in halves[:3] if _surely_sums(values[i], np.delete(values, i, 0))][:1]


def sums_up(
    stated: np.ndarray,
    label: object,
    sums: np.ndarray,
    counts: np.ndarray,
    others: np.ndarray | None = None,
) -> bool:
    """Return whether a row is the total, or else the mean or the share, that its label suggests.

    `sums` and `counts` are those of the other rows' cells. A median needs those `others` too.
    """
    if names_a_total(label):
        return _equal(stated, sums)
    # Shares add up to 1 or 100, or to another power of ten.
    whole = 10 ** np.log10(abs(np.nansum(stated)) or 1).round()
    figures = [sums / np.maximum(counts, 1), whole * sums / (sums.sum() or 1)]
    if others is not None:
        figures.append(np.ma.median(np.ma.masked_invalid(others), axis=0).filled(0))
    return any(_equal(stated, one) for one in figures)


def _equal(stated: np.ndarray, computed: np.ndarray) -> bool:
    """Return whether the stated figures are the computed ones, up to their own rounding."""
    known = ~np.isnan(stated)
    stated, computed = stated[known], computed[known]
    return bool(stated.any()) and np.allclose(stated, computed, _TOLERANCE, 0.51 * _grain(stated))


def _grain(values: np.ndarray) -> float:
    """Return the power of ten to which some values, not all of them zero, have been rounded."""
    grains = 10.0 ** (np.floor(np.log10(np.abs(values).max()) + 1e-9) - np.arange(8))
    fits = (g for g in grains if np.allclose(values / g, (values / g).round(), rtol=0, atol=1e-6))
    return next(fits, grains[-1])


def _dominates(stated: np.ndarray, rest: np.ndarray) -> bool:
    largest = np.nan_to_num(rest).max(axis=0)
    return not (stated < largest).any() and (stated > largest).mean() > 0.5


def _surely_sums(stated: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a row is the sum of the others, in too many figures for that to be chance."""
    if not np.allclose(stated, np.nansum(others, axis=0), rtol=1e-9, atol=0):
        return False
    others = np.nan_to_num(others)
    if len(telling := stated[np.count_nonzero(others, axis=0) > 1]) < 2:
        return False
    return np.log(2 * np.abs(telling) / _grain(others[others != 0]) + 1).sum() > np.log(_ODDS)
