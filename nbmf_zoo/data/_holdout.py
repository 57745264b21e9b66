"""Splits a matrix into a part to fit and a part to score."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from nbmf_zoo.core.calls import Variable, assignment, not_default
from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._labels import group_numbers, one_for_each
from nbmf_zoo.data._matrix import Cells, Matrix
from nbmf_zoo.data._origin import origin_of, with_origin

_SPLITS = ("cells", "counts", "groups", "steps")
# Steps of this size round the unit interval keep neighbouring rows' numbers at least 0.38 apart.
_GOLDEN = (5**0.5 - 1) / 2
_CELLS_AT_ONCE = 2**22
_FOLD_STREAM = 2**20


def holdout(
    X: object,
    fraction: float = 0.25,
    *,
    seed: int = 0,
    by: str = "cells",
    groups: Collection[Hashable] | None = None,
) -> tuple[Any, Any]:
    """Split `X` into training and test matrices of its own shape and labels.

    Args:
        X: Anything that `as_matrix` takes, or a dictionary of such matrices, one for each view.
        fraction: The expected share that is held out.
        seed: The seed of `numpy.random.default_rng`.
        by: The unit that is held out. `"cells"` holds out the cells where
            `rng.random(X.shape) < fraction`, and each part has the other's cells missing.
            `"counts"` holds out each token with that probability, and sets each part's `exposure`.
            The parts of an over-dispersed count then share its noise, which flatters high ranks.
            `"groups"` holds out whole groups of columns in a row. `"steps"` holds out whole rows,
            never the first, and up to a fraction of 0.38 never two that are neighbours.
        groups: For `by="groups"`, each column's group: a list, or a Series by label.

    Returns:
        The pair `(train, test)`. Sparse input gives sparse parts, and a dictionary of views gives
        two dictionaries.

    Raises:
        DataError: If `by="counts"` and a cell is not a count.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = [[4, 0, 7], [1, 9, 2]]
        >>> train, test = nz.holdout(X, 0.5, seed=0)
        >>> train.shape, train.n_observed + test.n_observed
        ((2, 3), 6)

        Split by counts, the two parts add up to the data:

        >>> train, test = nz.holdout(X, 0.25, by="counts")
        >>> (train.values + test.values).tolist() == X
        True
        >>> train.exposure, test.exposure
        (0.75, 0.25)
    """
    if by not in _SPLITS:
        raise ValueError(f"by must be one of {', '.join(map(repr, _SPLITS))}, not {by!r}.")
    if not 0 < fraction < 1:
        raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}.")
    if (groups is None) == (by == "groups"):
        raise ValueError("by='groups' and groups=, each column's group, must be given together.")
    train, test = _split(X, (0, fraction), seed, by, groups)
    if origin := origin_of(X):
        given = not_default(holdout, {"seed": seed, "by": by, "groups": groups})
        origin["code"] += "\n" + assignment("X, _", "nz.holdout", Variable("X"), fraction, **given)
        origin["notes"] = f"{origin.get('notes', '')} {fraction:.0%} was held out.".strip()
        train = with_origin(train, **origin)
    return train, test


def folds(
    X: object,
    count: int,
    seed: int,
    by: str,
    groups: Collection[Hashable] | None = None,
    dispersion: float | None = None,
) -> Iterator[tuple[Any, Any]]:
    """Yield `count` pairs `(train, test)` for cross-validation. See `holdout` for the options.

    The test parts share nothing and together make up `X`, except that `by="steps"` never holds out
    the first row. With a `dispersion`, counts are split as negative binomial ones, so that the two
    parts of a cell do not share its noise (Neufeld et al. 2023).
    """
    # The folds get a random stream of their own. Data simulated from the same seed would
    # otherwise be split by the very numbers that made its noise.
    stream = np.random.SeedSequence(seed, spawn_key=(_FOLD_STREAM,))
    for fold in range(count):
        yield _split(X, np.arange(fold + 2) / count, stream, by, groups, dispersion)


def _split(
    X: object,
    edges: Sequence[float] | np.ndarray,
    seed: int | np.random.SeedSequence | np.random.Generator,
    by: str,
    groups: Collection[Hashable] | None,
    dispersion: float | None = None,
) -> tuple[Any, Any]:
    """Return `(train, test)`, holding out the units that fall between the last two `edges`.

    Each unit gets a uniform number from the seed, so the same seed with successive intervals gives
    test parts that do not overlap.
    """
    rng = np.random.default_rng(seed)
    if isinstance(X, Mapping):
        parts = {name: _split(one, edges, rng, by, groups) for name, one in X.items()}
        return {n: pair[0] for n, pair in parts.items()}, {n: pair[1] for n, pair in parts.items()}
    X = as_matrix(X)
    if by == "counts":
        return _by_counts(X, edges, rng, dispersion)
    if by == "steps":
        uniforms = (rng.random() + _GOLDEN * np.arange(len(X))) % 1
        uniforms[0] = np.nan
        return _by_units(
            X, edges[-2:], lambda rows: uniforms[rows, None], np.zeros(X.shape[1], int)
        )
    units = np.arange(X.shape[1])
    if groups is not None:
        units = group_numbers(one_for_each(groups, X, "column"), X.shape[1])
    return _by_units(X, edges[-2:], lambda rows: rng.random((len(rows), units.max() + 1)), units)


def _by_counts(
    X: Matrix,
    edges: Sequence[float] | np.ndarray,
    rng: np.random.Generator,
    dispersion: float | None,
) -> tuple[Matrix, Matrix]:
    """Return `(train, test)`, with each cell's tokens divided between them by binomial draws.

    The tokens of every earlier interval of `edges` are drawn first and stay in `train`, so that no
    token is held out by two folds.
    """
    X._refuse(lambda v: (v < 0) | (v != np.round(v)), "Only counts can be split: use by='cells'.")
    counts = X._stored_values
    held, present = counts * 0, counts > 0
    left = counts[present].astype(np.int64)
    for low, high in pairwise(edges):
        chance: Any = min((high - low) / (1 - low), 1)
        if dispersion and high < 1:
            chance = rng.beta(dispersion * (high - low), dispersion * (1 - high), len(left))
        taken = rng.binomial(left, chance)
        left -= taken
    held[present], fraction = taken, float(high - low)

    def part(values: np.ndarray, share: float) -> Matrix:
        if X.is_sparse:
            values = sparse.csr_array(
                (values, X.values.indices, X.values.indptr), X.shape, copy=True
            )
            if X.absent == "zero":
                values.eliminate_zeros()  # type: ignore[attr-defined]
        return replace(X, values=values, exposure=X.exposure * share)

    return part(counts - held, 1 - fraction), part(held, fraction)


def _by_units(
    X: Matrix,
    edges: Sequence[float] | np.ndarray,
    uniforms_of: Callable[[np.ndarray], np.ndarray],
    units: np.ndarray,
    first: int = 0,
) -> tuple[Matrix, Matrix]:
    """Return `(train, test)`, where a row's cells in the same unit are held out together.

    Args:
        X: The matrix, or a block of its rows.
        edges: A unit is held out if its uniform number lies between these two.
        uniforms_of: From the positions of some rows to their uniform numbers, rows × units.
        units: The unit of each column, numbered from 0.
        first: The position of the first row of `X` in the whole matrix.
    """
    if not X.is_sparse:
        uniforms = uniforms_of(first + np.arange(len(X)))
        held = ((edges[0] <= uniforms) & (uniforms < edges[1]))[:, units]
        return (
            replace(X, values=np.where(held, np.nan, X.values)),
            replace(X, values=np.where(held, X.values, np.nan)),
        )
    # Blocks of rows take the same random numbers as the whole, without a dense copy of it.
    height = max(1, _CELLS_AT_ONCE // X.shape[1])
    train, test = [], []
    for top in range(0, X.shape[0], height):
        block = _by_units(X[top : top + height]._densified(), edges, uniforms_of, units, top)
        kept = block[0]._observed() if X.absent == "missing" else block[0]._stored(lambda v: v != 0)
        train.append(kept._replace(rows=kept.rows + top))
        hidden = block[1]._observed()
        test.append(hidden._replace(rows=hidden.rows + top))
    return X._holding(_joined(train), X.absent), X._holding(_joined(test), "missing")


def _joined(blocks: list[Cells]) -> Cells:
    return Cells(*map(np.concatenate, zip(*blocks, strict=True)))
