"""Intervals for the entries of a site, widened by what the model's own posterior leaves out."""

from typing import Any

import numpy as np
import pandas as pd
import scipy  # It imports `special` on first use.
import xarray as xr

from nbmf_zoo.calibration.dispersion import dispersion
from nbmf_zoo.calibration.halves import SPLITS, halves_of
from nbmf_zoo.calibration.overlap import joint_variances
from nbmf_zoo.core.fields import require_choice
from nbmf_zoo.data import select
from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.proportions import as_proportions
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.inference.base.stochastic import STREAMING
from nbmf_zoo.inference.runs.starts import declared_ranges

_SITES = "loadings", "scores", "proportions", "effects", "prevalence"
_OF_ROWS = "scores", "proportions"
_ENOUGH_DRAWS = 50


def can_calibrate(state: FitState) -> bool:
    """Return whether the fit has its data, or has already measured what calibration needs."""
    return state.calibrates and (state.has_cells or "row_dispersion" in state.calibration)


def require_site(state: FitState, site: str) -> None:
    """Raise a `ValueError` for the effects or the prevalence of a fit that has none."""
    if site in ("effects", "prevalence") and site not in state.means:
        given = "no covariates" if site == "effects" else "none"
        raise ValueError(f"This fit has no {site}, since it was given {given}.")


def of_site(
    state: FitState, site: str, level: float, calibrated: bool, wanted: dict[str, Any]
) -> xr.DataArray:
    """Return the result of `Fit.interval` for a site.

    `wanted` has the user's selection of rows and of columns by dimension, or `None` for all.
    """
    require_choice("site", site, _SITES)
    tails: Any = state.tails(level)
    require_site(state, site)
    dims = state.posterior.dims["scores" if site == "proportions" else site]
    named = {dim: some for dim, some in wanted.items() if some is not None}
    for dim in named.keys() - dims:
        raise ValueError(f"The {site} have no {dim}s, so leave {dim}s out.")
    places = {dim: select(state.data, some, dim) for dim, some in named.items()}
    if calibrated and not (can_calibrate(state) or _halves_for(state, site)):
        lack = "does not hold its data. Pass that as load(path, data=...)"
        if not state.calibrates:
            lack = "comes from partial_fit or from an earlier release. Make it again with fit"
        raise ValueError(f"To be calibrated, this fit {lack}, or ask for calibrated=False.")
    found = bounds(state, site, tails, calibrated)
    basis = ("halves" if halves_of(state) else "residuals") if calibrated else "posterior"
    if not np.ptp(found, axis=0).any() and _is_point(state, site):
        raise ValueError(
            f"This fit by {state.method!r} has only a point estimate of the {site}. For their "
            "intervals, fit more rows, or fit them in memory by the default method."
        )
    if site == "effects" and (units := getattr(state.model, "units", None)) is not None:
        found *= units.deviations
    labelled = state.labelled(found, ("bound", *dims), site).isel(places)
    labelled = labelled.rename(prevalence_term="term") if site == "prevalence" else labelled
    return labelled.assign_coords(bound=["lower", "upper"]).assign_attrs(basis=basis)


def _halves_for(state: FitState, site: str) -> Arrays:
    """Return the halves, unless the site is one by row, whose intervals need the data as well."""
    return halves_of(state) if site not in _OF_ROWS or can_calibrate(state) else {}


def _is_point(state: FitState, site: str) -> bool:
    """Return whether a variational method has left the loadings without any spread."""
    if site != "loadings" or state.uncertainty != "variational":
        return False
    held = getattr(getattr(state.model, "anchors", None), "held", 0)
    return held < state.model.rank and not np.ptp(state.posterior.flat[site], axis=0).any()


def bounds(state: FitState, site: str, tails: list[float], calibrated: bool = True) -> np.ndarray:
    """Return the lower and the upper bounds of a site, or of the `"shares"`.

    They are the posterior's for a fit that cannot be calibrated.
    """
    if site == "shares":
        draws = state.best_shares.reshape(-1, state.model.rank)
    else:
        draws = reported(state, site, state.posterior.of_chains(state.best_chains).flat)
    halves = _halves_for(state, site) if calibrated else {}
    if not (
        halves or (calibrated and site not in ("shares", "prevalence") and can_calibrate(state))
    ):
        return of_draws(draws, None, tails, (-np.inf, np.inf))
    limits = declared_ranges(state.model, state.data.shape).get(site, (0, 1))
    if halves and site not in _OF_ROWS:
        return of_draws(draws, reported(state, site, halves), tails, limits)
    extra = _extra_reach(state, site, halves, draws.var(axis=0, dtype=float), tails[1])
    if state.method == STREAMING and len(draws) < _ENOUGH_DRAWS:
        # A large stream keeps few draws, whose quantiles lie too near their middle.
        reach = scipy.special.stdtrit(max(len(draws) - 1, 1), tails[1]) * draws.std(
            axis=0, ddof=len(draws) > 1
        )
        inner = np.ptp(np.quantile(draws, tails, axis=0), axis=0) / 2
        extra = np.sqrt(extra**2 + np.maximum(reach**2 - inner**2, 0))
    return _widened(draws, extra, tails, limits)


def of_draws(
    draws: np.ndarray, halved: np.ndarray | None, tails: list[float], limits: tuple[Any, Any]
) -> np.ndarray:
    """Return the bounds of any figure, from its draws and its values in the halves, if it has any.

    `halved` has the leading axes splits × 2, and `limits` is the figure's range.
    """
    if halved is None:
        return np.quantile(draws, tails, axis=0).astype(float)
    # Each half has twice the variance of the whole, so their difference has four times.
    between = np.mean(np.diff(halved, axis=1)[:, 0] ** 2, axis=0) / 4
    student, normal = scipy.special.stdtrit(SPLITS, tails[1]), scipy.special.ndtri(tails[1])
    missing = student**2 * between - normal**2 * draws.var(axis=0, dtype=float)
    return _widened(draws, np.sqrt(np.maximum(missing, 0)), tails, limits)


def _widened(
    draws: np.ndarray, extra: np.ndarray, tails: list[float], limits: tuple[Any, Any]
) -> np.ndarray:
    lower, middle, upper = np.quantile(draws, [tails[0], 0.5, tails[1]], axis=0).astype(float)
    # The two reaches add as variances do, which keeps what skew the posterior has.
    wide = middle - np.hypot(middle - lower, extra), middle + np.hypot(upper - middle, extra)
    return np.where(extra > 0, np.clip(wide, *limits), [lower, upper])


def _between_splits(state: FitState, site: str, halves: Arrays) -> np.ndarray:
    """Return the variance of every row's scores or proportions over the halves that have it."""
    rows, values = halves["rows"].ravel(), reported(state, site, halves)
    by_row = pd.DataFrame(values.reshape(len(rows), -1)).groupby(rows).var()
    return by_row.reindex(range(len(state.data))).fillna(0).to_numpy()


def reported(state: FitState, site: str, sites: Arrays) -> np.ndarray:
    """Return a site as a fit reports it, from sites that may have leading axes.

    A row's proportions cannot all grow, so their prevalence is taken relative to its mean.
    """
    if site == "prevalence" and state.model.per_token:
        weights = sites["scores"].mean(axis=-2, keepdims=True)
        return sites[site] - (weights * sites[site]).sum(axis=-1, keepdims=True)
    return as_proportions(state, sites) if site == "proportions" else sites[site]


def _extra_reach(
    state: FitState, site: str, halves: Arrays, variance: np.ndarray, tail: float
) -> np.ndarray:
    """Return the quantile `tail` of the error that the posterior's `variance` leaves out.

    A variance that was itself measured takes Student's quantile.
    """
    student, normal = scipy.special.stdtrit(SPLITS, tail), scipy.special.ndtri(tail)
    ratio, freedom = dispersion(state, "row" if site in _OF_ROWS else "column")
    excess = (ratio - 1) * scipy.special.stdtrit(freedom, tail) ** 2
    if site not in _OF_ROWS:
        return np.sqrt(variance * excess)
    joint = np.maximum(variance, joint_variances(state, site))
    # A half has all of a row's cells, so it shows only the error that the loadings pass on.
    passed_on = _between_splits(state, site, halves) if halves else 0
    return np.sqrt(
        student**2 * passed_on + joint * excess[:, None] + normal**2 * (joint - variance)
    )
