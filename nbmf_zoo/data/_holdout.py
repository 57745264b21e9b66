"""Splitting a matrix into a part to fit and a part to score."""

from dataclasses import replace
from typing import Any

import numpy as np

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._matrix import Cells, Matrix

_CELLS_AT_ONCE = 2**22


def holdout(
    X: Any, fraction: float = 0.25, *, seed: int = 0, by: str = "cells"
) -> tuple[Matrix, Matrix]:
    """Split `X` into training and test matrices of its own shape and labels.

    Args:
        X: Anything that `as_matrix` takes. Sparse input gives sparse parts.
        fraction: The expected share that is held out.
        seed: The seed of `numpy.random.default_rng`.
        by: `"cells"` holds out the cells where `rng.random(X.shape) < fraction`. Each part has
            the other's cells missing.
    """
    if by not in _SPLITS:
        raise ValueError(f"by must be one of {', '.join(map(repr, _SPLITS))}, not {by!r}.")
    if not 0 < fraction < 1:
        raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}.")
    return _SPLITS[by](as_matrix(X), fraction, np.random.default_rng(seed))


def _by_cells(X: Matrix, fraction: float, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    if not X.is_sparse:
        held = rng.random(X.shape) < fraction
        return (
            replace(X, values=np.where(held, np.nan, X.values)),
            replace(X, values=np.where(held, X.values, np.nan)),
        )
    # Blocks of rows take the same random numbers as the whole, without a dense copy of it.
    height = max(1, _CELLS_AT_ONCE // X.shape[1])
    train, test = [], []
    for top in range(0, X.shape[0], height):
        block = _by_cells(X[top : top + height]._densified(), fraction, rng)
        kept = block[0]._observed() if X.absent == "missing" else block[0]._stored(lambda v: v != 0)
        train.append(kept._replace(rows=kept.rows + top))
        hidden = block[1]._observed()
        test.append(hidden._replace(rows=hidden.rows + top))
    return X._holding(_joined(train), X.absent), X._holding(_joined(test), "missing")


def _joined(blocks: list[Cells]) -> Cells:
    return Cells(*map(np.concatenate, zip(*blocks, strict=True)))


_SPLITS = {"cells": _by_cells}
