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
_SUMMARY = re.compile(
    r"((row|col|column) ?)?(mean|average|avg|median|%|percent|percentage|share)s?"
)
_NEAR = 3
# Rounded figures need not add up exactly.
_TOLERANCE = 1e-3
# An unnamed total must be less likely than one in this many to add up by chance.
_ODDS = 1e4


def counters(labels: Sequence[object]) -> list[int]:
    """Return the positions of the labels under which an aligner counts its unassigned reads."""
    ends = sorted({*range(len(labels))[:5], *range(len(labels))[-5:]})
    found = [i for i in ends if _COUNTERS.fullmatch(str(labels[i]))]
    # Early versions of HTSeq wrote no underscores in front, and this is also a word.
    return sorted([*found, *(i for i in ends if found and labels[i] == "ambiguous")])


def names_a_total(label: object) -> bool:
    return bool(_TOTAL.fullmatch(plain(label)))


def margins(values: np.ndarray, labels: Sequence[object], axis: str, ask: bool) -> list[int]:
    """Return the positions of the rows of `values` that are totals, means or shares of the rest.

    Args:
        values: The table, transposed if its columns are in question.
        labels: A label for each row of `values`.
        axis: `"row"` or `"column"`, for the message.
        ask: Whether to raise a `DataError` at what is named and sized like a total, but is not one.
    """
    everything = range(len(values))
    near = sorted({*everything[:1], *everything[-_NEAR:]})
    named = [i for i in near if names_a_total(labels[i]) or _SUMMARY.fullmatch(plain(labels[i]))]
    rest, found = np.delete(values, named, axis=0) if named else values, []
    for i in named if len(rest) > 1 else ():
        if any(_equal(values[i], one) for one in _summaries(rest, names_a_total(labels[i]))):
            found.append(i)
        elif ask and names_a_total(labels[i]) and _dominates(values[i], rest):
            raise DataError(
                f"The {axis} {quoted(labels[i])} looks like a total, but is not the sum of the "
                f"other {axis}s. Pass drop=[{quoted(labels[i])}] to leave it out, or drop=[] to "
                "keep it."
            )
    if found or len(values) < 3:
        return found
    ends = (len(values) - 1, values[:-1]), (0, values[1:])
    return [i for i, others in ends if _surely_sums(values[i], others)][:1]


def _summaries(rest: np.ndarray, total: bool) -> list[np.ndarray]:
    """Return what a row with the name of a total, or of another summary, might hold."""
    sums = np.nansum(rest, axis=0)
    if total:
        return [sums]
    shares = sums / (sums.sum() or 1)
    medians = np.ma.median(np.ma.masked_invalid(rest), axis=0).filled(0)
    return [sums / np.maximum((~np.isnan(rest)).sum(axis=0), 1), medians, shares, 100 * shares]


def _equal(stated: np.ndarray, computed: np.ndarray) -> bool:
    """Return whether the stated figures are the computed ones, up to their own rounding."""
    known = ~np.isnan(stated)
    stated, computed = stated[known], computed[known]
    places = next((n for n in range(6) if np.array_equal(stated, stated.round(n))), 6)
    close = np.allclose(stated, computed, _TOLERANCE, 0.51 * 10.0**-places)
    return close and bool(stated.any())


def _dominates(stated: np.ndarray, rest: np.ndarray) -> bool:
    largest = np.nan_to_num(rest).max(axis=0)
    return not (stated < largest).any() and (stated > largest).mean() > 0.5


def _surely_sums(stated: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a row is the sum of the others, in too many figures for that to be chance."""
    if not np.allclose(stated, np.nansum(others, axis=0), rtol=1e-9, atol=0):
        return False
    telling = stated[np.count_nonzero(np.nan_to_num(others), axis=0) > 1]
    odds = np.where(telling == telling.round(), 2 * np.abs(telling) + 1, 100)
    return len(telling) > 1 and np.log(odds).sum() > np.log(_ODDS)
