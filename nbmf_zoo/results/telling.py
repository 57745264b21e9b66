"""The columns that set each component apart from the others."""

import numpy as np
import pandas as pd

from nbmf_zoo.draws.state import FitState


def telling_labels(state: FitState, components: np.ndarray, count: int) -> list[list[str]]:
    """Return, for each of these components, the labels of up to `count` `telling_columns`."""
    loadings = state.means["loadings"][components]
    found = telling_columns(loadings, state.model.symmetry == "rotation", count)
    return [described(state.data.columns, *pair) for pair in zip(loadings, found, strict=True)]


def telling_columns(loadings: np.ndarray, rotation: bool, count: int) -> list[np.ndarray]:
    """Return, for each component, up to `count` columns' positions, the most telling first.

    A column tells of a component where its weight w is both large, and larger than the greatest
    weight r that another component gives it: the measure is `w log(w / r)`. So a column that is
    common in every component is listed under one at most. A component that leads in no column gets
    its largest ones. Factors with a `rotation` have no such leaders, and the measure is then the
    loading's size times its share of the column's length.
    """
    weights = np.abs(loadings).astype(float)
    if rotation or len(weights) < 2:
        merits = weights**2 / np.maximum(np.linalg.norm(weights, axis=0), np.finfo(float).tiny)
        return list(np.argsort(-merits, kind="stable")[:, :count])
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    second, first = np.sort(weights, axis=0)[-2:]
    # The floor keeps a column that the others lack entirely from winning by that alone.
    floor = 0.1 / weights.shape[1]
    merits = weights * np.log(
        (weights + floor) / (np.where(weights == first, second, first) + floor)
    )
    leads = (np.argsort(-own, kind="stable")[: min(count, (own > 0).sum())] for own in merits)
    largest = np.argsort(-weights, kind="stable")[:, :count]
    return [own if len(own) else other for own, other in zip(leads, largest, strict=True)]


def described(labels: pd.Index, weights: np.ndarray, places: np.ndarray) -> list[str]:
    """Return the labels at some places as text, each marked if its weight is negative."""
    return [f"{labels[i]}{' (−)' * bool(weights[i] < 0)}".replace(" 00:00:00", "") for i in places]
