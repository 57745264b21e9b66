"""How the components differ between groups of rows."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import scipy  # It imports `special` on first use.

from nbmf_zoo.calibration.halves import halves_of
from nbmf_zoo.data import DataError, listed, one_for_each, quoted
from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.proportions import as_proportions
from nbmf_zoo.draws.state import FitState

_MOST_DRAWS = 1000
# A group's variance is raised toward the pooled one, which counts for this many more rows.
_BORROWED_ROWS = 6
# A difference is stretched at most twentyfold, and not along an axis with this share of variance.
_LEAST_RELIABILITY, _FLAT = 0.05, 1e-10
_REST = "the rest"


def differences(
    state: FitState, groups: object, reference: Hashable, level: float, proportions: bool
) -> pd.DataFrame:
    """Return the table of `Fit.compare`.

    The rows' posterior means are first stretched, to undo the prior's pull. The interval is
    Student's. Its variance is that of sampling the rows of each side, plus that of the difference
    over the posterior's draws or between halves, whichever is larger.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    codes, names = _numbered(state, groups)
    contrasts = _contrasts(names, reference)
    rows = np.flatnonzero(codes >= 0)
    members = scipy.sparse.csr_array(
        (np.ones(len(rows)), (codes[rows], rows)), (len(names), len(codes))
    )
    sides = np.array([[np.isin(range(len(names)), side) for side in two] for two in contrasts])
    sizes = (sides @ members.sum(axis=1)).T[..., None]

    def values(sites: Arrays) -> np.ndarray:
        found = as_proportions(state, sites) if proportions else sites["scores"]
        return found[..., state.active]

    def moments(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the differences, contrasts × components, and the variances of the two sides."""
        scores = scores - scores.mean(axis=0, dtype=float)
        mean, square = ((sides @ (members @ scores**p)).swapaxes(0, 1) / sizes for p in (1, 2))
        return mean[0] - mean[1], np.maximum(square - mean**2, 0) * sizes / (sizes - 1)

    def draws() -> Iterator[np.ndarray]:
        scores = state.posterior.records.sites["scores"]
        order = [(chain, draw) for chain in state.best_chains for draw in range(scores.shape[1])]
        for at in order[:: -(-len(order) // _MOST_DRAWS)]:
            yield values(state.means | {"scores": scores[at]})

    means = values(state.means)
    # The steps of a series are shrunk toward their neighbours, and not toward the mean of all.
    is_series = state.model.holdout_unit == "steps"
    stretch = np.eye(means.shape[1]) if is_series else _unshrinking(means, draws())
    difference, variances = moments(means @ stretch)
    of_fit = np.var([moments(one)[0] for one in draws()], axis=0)
    if halves := halves_of(state):
        # The two halves of a split err apart, so one's error is turned to add to the other's.
        errors = (values(halves) - means[halves["rows"]]) * np.array([1, -1])[:, None, None]
        squares = []
        for own, places in zip(errors, halves["rows"], strict=True):
            moved = np.zeros(means.shape)
            moved[places] = own @ stretch * len(means) / places.size
            squares.append(moments(moved)[0] ** 2)
        of_fit = np.maximum(of_fit, np.mean(squares, axis=0))
    error, freedom = _standard_error(variances, sizes, of_fit)
    reach = error * scipy.special.stdtrit(freedom, (1 + level) / 2)
    figures = {
        "difference": difference,
        "lower": difference - reach,
        "upper": difference + reach,
        "chance_positive": scipy.special.stdtr(freedom, difference / error),
    }
    table = {
        "group": [names[own[0]] for own, _ in contrasts] * len(state.active),
        "versus": [_REST if other[1:] else names[other[0]] for _, other in contrasts]
        * len(state.active),
    } | {name: values.T.ravel() for name, values in figures.items()}
    return pd.DataFrame(table, state.components[state.active].repeat(len(contrasts)))


def _unshrinking(means: np.ndarray, draws: Iterator[np.ndarray]) -> np.ndarray:
    """Return the matrix that turns differences of posterior means into those of the true scores.

    The prior pulls every row toward the mean of all. A difference between groups then keeps only
    the reliability: the covariance of the rows' means, over that plus their posterior covariance.
    """
    covariance = partial(np.cov, rowvar=False, ddof=0)
    between = np.atleast_2d(covariance(means))
    total = between + np.mean([covariance(one - means) for one in draws], axis=0)
    sizes, axes = np.linalg.eigh(total)
    # Proportions add up to 1, and so do not vary at all along one axis.
    varies = sizes > _FLAT * sizes.max(initial=0)
    root, inverse = (axes[:, varies] * sizes[varies] ** power for power in (0.5, -0.5))
    reliabilities, turn = np.linalg.eigh(inverse.T @ between @ inverse)
    gains = 1 / np.maximum(reliabilities, _LEAST_RELIABILITY) - 1
    return np.eye(len(total)) + inverse @ (turn * gains) @ turn.T @ root.T


def _standard_error(
    variances: np.ndarray, sizes: np.ndarray, posterior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard error of a difference of means, and its degrees of freedom.

    They are Welch's, for the `variances` and `sizes` of the two sides along the first axis, with
    the `posterior` variance added. Scores are often skewed, so a few rows can easily all lie near
    zero and show far too little variance. So one below the pooled variance borrows from that.
    """
    own = sizes - 1
    pooled = (own * variances).sum(axis=0) / own.sum(axis=0)
    borrowed = _BORROWED_ROWS * (variances < pooled)
    parts = (own * variances + borrowed * pooled) / (own + borrowed) / sizes
    parts = np.maximum(parts, np.finfo(float).tiny)
    total = parts.sum(axis=0) + posterior
    inverse = ((parts / total) ** 2 / np.minimum(own + borrowed, own.sum(axis=0))).sum(axis=0)
    return np.sqrt(total), 1 / np.maximum(inverse, np.finfo(np.float32).eps)


def _numbered(state: FitState, groups: object) -> tuple[np.ndarray, list[Hashable]]:
    """Return each row's group as a number, or -1 if it has none, and the groups' names."""
    series = one_for_each(groups, state.data, "row")
    found = series.astype("category").cat.remove_unused_categories().cat
    if len(found.categories) < 2:
        raise DataError(
            f"The {len(series):,} rows fall into {len(found.categories)} groups. A comparison "
            "needs at least two."
        )
    codes = found.codes.to_numpy()
    if len(single := found.categories[np.bincount(codes[codes >= 0]) == 1]):
        raise DataError(
            f"These groups have one row, which cannot show how much their rows vary: "
            f"{listed(single)}. Merge them with others, or give those rows the group None."
        )
    return codes, found.categories.tolist()


def _contrasts(names: list[Hashable], reference: Hashable) -> list[tuple[list[int], list[int]]]:
    """Return the numbers of the groups on each side of each comparison."""
    every = range(len(names))
    if reference is None and len(names) > 2:
        return [([group], [other for other in every if other != group]) for group in every]
    if reference is not None and reference not in names:
        raise DataError(f"There is no group {quoted(reference)}. There are: {listed(names)}.")
    base = 0 if reference is None else names.index(reference)
    return [([group], [base]) for group in every if group != base]
