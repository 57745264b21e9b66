"""The rank of a model that was given none: what the data supports, within the model's bound."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nbmf_zoo.core.fields import LeftOut
from nbmf_zoo.data import DataError, Matrix
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting.spectrum import count_above_noise
from nbmf_zoo.models import BINARY, COUNTS, REAL, Model, depth_vote

# Smaller data says too little about its own noise, and larger data is not made dense for this.
_FEWEST_LINES, _FEWEST_CELLS, _MOST_CELLS = 8, 1000, 2**23
_NARROW = 20
# A bound counts as used up if this share of its components is active.
_USED_UP = 0.8
# A linear estimate of a multiplier may fall below zero, and is held at this.
_LEAST_FACTOR = 0.1


def with_rank(model: Model, X: object, start: object) -> tuple[Model, str]:
    """Return the model with a rank that was left out decided, and a note on how, if there is one.

    Starting factors and a value for each component fix the rank by their own length.
    """
    if not isinstance(bound := model.rank, LeftOut):
        return model, ""
    for site, axis in {"loadings": 0, "scores": 1}.items():
        if isinstance(start, Mapping) and len(shape := np.shape(start.get(site, ()))) == 2:
            dims = getattr(start[site], "dims", ())
            return replace(
                model, rank=shape[dims.index("component") if "component" in dims else axis]
            ), ""
    model = replace(model, rank=int(bound))
    if model._per_component() or "component" in model.traits.labels:
        return model, ""
    is_gaussian = model.symmetry == "rotation"
    # Factors of log odds or log means prune noise themselves, and see more than the spectrum does.
    is_linear = not is_gaussian or model.support is REAL
    if not (is_linear and isinstance(X, Matrix)) or (values := _testable(model, X)) is None:
        return model, ""
    centred, most = is_gaussian or model.support is BINARY, min(bound + 1, min(values.shape) - 1)
    count = count_above_noise(values, most, centred) + (model.support is BINARY)
    if count > bound:
        return model, (
            f"The rank was left out, and the data holds more patterns than the default's {bound} "
            "components. Give a higher rank to see them."
        )
    # The count falls short as it grows, and by more where there are few singular values, or where
    # the noise is as uneven as that of deep counts. There the models prune their own spares.
    is_rough = min(values.shape) < _NARROW or (model.support is COUNTS and depth_vote(values) > 0)
    rank = min(2 * count + 2 if is_rough else max(count + 1, 2 * count - 3), model.rank)
    found = f"{count} pattern{'s stand' if count > 1 else ' stands'} above the noise"
    if count == (not is_gaussian):
        rank, found = 1, "no pattern beyond the data's means stands above the noise"
    with suppress(DataError):
        (model := replace(model, rank=rank)).check(X)
        return model, f"The rank was left out, and set to {rank} since {found}."
    return replace(model, rank=rank + 1), f"The rank was left out, and {found}."


def bound_note(given: object, state: FitState) -> str:
    """Return a note if the `given` model had no rank, and its fit has used up the default bound."""
    rank, active = getattr(given, "rank", None), len(state.active)
    if not (isinstance(rank, LeftOut) and rank == state.model.rank and active >= _USED_UP * rank):
        return ""
    return (
        f"The rank was left out, and {active} of the default's {rank} components are active. Give "
        "a higher rank to see whether the data holds more."
    )


def _testable(model: Model, X: Matrix) -> np.ndarray | None:
    """Return the cells without the lines that never vary, or `None` if they cannot be judged."""
    cells = X.shape[0] * X.shape[1]
    if not _FEWEST_CELLS <= cells <= min(_MOST_CELLS, 2 * X.n_observed):
        return None
    model.check(X)
    values = np.asarray(X, float) / X._cell_facts().get("exposure", 1)
    if X.covariates is not None and model.support is COUNTS:
        values = _without_effects(values, X.covariates)
    if X.sd is not None:
        values = _with_even_noise(values, X.sd)
    rows, columns = (np.fmax.reduce(values, a) > np.fmin.reduce(values, a) for a in (1, 0))
    values = values[np.ix_(rows, columns)]
    values = values[:, ~np.isnan(values).all(axis=0)]
    return values if min(values.shape) >= _FEWEST_LINES else None


def _without_effects(counts: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return counts over a rough estimate of the factors that the terms give their columns."""
    totals = np.nansum(counts, axis=1, keepdims=True)
    shares = counts / np.where(totals > 0, totals, np.nan)
    means = np.nansum(shares, axis=0) / np.maximum(np.sum(shares >= 0, axis=0), 1)
    changes = np.nan_to_num(shares / np.where(means > 0, means, 1) - 1)
    fitted = terms @ np.linalg.lstsq(terms, changes)[0]
    return counts / np.maximum(1 + fitted, _LEAST_FACTOR)


def _with_even_noise(values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return cells that are as many deviations from their column's mean, at its usual deviation."""
    usual = np.median(sd, axis=0)
    weights = np.where(np.isnan(values), 0, (usual / sd) ** 2)
    means = np.nansum(weights * values, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    return means + usual * (values - means) / sd
