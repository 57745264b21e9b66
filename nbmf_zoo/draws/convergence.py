"""Judging whether a sampler's chains agree.

The log likelihood and the predicted cells do not depend on how components are numbered, so
alignment cannot make them look better than they are. Each active component is checked as well,
after alignment.
"""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import autocovariance, split_gelman_rubin
from scipy.special import ndtri

from nbmf_zoo.draws.posterior import Posterior

LIMIT = 1.1
FEWEST_EFFECTIVE = 100
FEWEST_DRAWS = 4

_ENTRIES_PER_FACTOR = 16
_CELL_QUANTILE = 0.9
_LONGER = "For a longer run, pass effort='thorough', or raise warmup and thin."


class ConvergenceWarning(UserWarning):
    """The chains disagree, or an optimiser reached its limit while its objective still moved."""


class Watched(NamedTuple):
    """One check of convergence: some scalar quantities that are judged together.

    Attributes:
        draws: Their values, chains × draws × quantities.
        quantile: The quantile of their R-hats that stands for them all. At 1 it is the worst.
    """

    draws: np.ndarray
    quantile: float

    def r_hat(self, chains: slice | list[int] = slice(None)) -> float:
        """Return the R-hat of this check, from all the chains or some of them."""
        return self._typical(r_hat(self.draws[chains]))

    def figures(self) -> tuple[float, float]:
        """Return the R-hat and the effective draws of this check, from all the chains together."""
        normal = _normal_scores(self.draws)
        r_hats, sizes = _r_hat(self.draws, normal), _effective_draws(normal)
        return self._typical(r_hats), float(np.quantile(sizes, 1 - self.quantile))

    def _typical(self, r_hats: np.ndarray) -> float:
        return float(np.quantile(r_hats, self.quantile, method="higher"))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the rank-normalised split R-hat of each quantity in chains × draws × quantities.

    It is the larger of two: that of the draws, which compares the chains' locations, and that of
    their distances from the median, which compares their spreads. This is ArviZ's default, except
    that a constant quantity gets 1. It is put together from NumPy and NumPyro because every sampled
    fit needs it, and ArviZ and `scipy.stats` are slow to import.
    """
    return _r_hat(draws, _normal_scores(draws))


def _r_hat(draws: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return `r_hat` of draws whose normal scores have been found already."""
    draws = _halves(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        folded = _normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
        bulk, tail = split_gelman_rubin(normal), split_gelman_rubin(folded)
    # Draws of only two values can all be as far from the median, and then have no folded R-hat.
    found = np.where(np.ptp(folded, axis=(0, 1)) > 0, np.maximum(bulk, tail), bulk)
    return np.where(np.ptp(normal, axis=(0, 1)) == 0, 1, found)


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """Return the bulk effective sample size of each quantity in chains × draws × quantities.

    This is the estimate of Vehtari et al. (2021) that ArviZ gives, made here for the same reason as
    `r_hat`. The autocorrelations are summed in pairs, for as long as the pairs stay positive.
    """
    return _effective_draws(_normal_scores(draws))


def _effective_draws(normal: np.ndarray) -> np.ndarray:
    halves = np.concatenate(np.split(normal, 2, axis=1))
    length, size = halves.shape[1], halves[..., 0].size
    with np.errstate(divide="ignore", invalid="ignore"):
        lagged = np.nan_to_num(autocovariance(halves, axis=1)).mean(axis=0)
        spread = lagged[0] + halves.mean(axis=1).var(axis=0, ddof=1)
        correlations = 1 - (lagged[0] * length / (length - 1) - lagged) / spread
    correlations[0] = 1
    count = max((length - 1) // 2, 1)
    even, odd = correlations[0 : 2 * count : 2], correlations[1 : 2 * count : 2]
    # The last pair ends the sum if no earlier one does, and only its first term can count.
    summed = np.cumprod((even + odd)[:-1] > 0, axis=0)
    end = summed.sum(axis=0), np.arange(normal.shape[-1])
    rest = np.where((even + odd)[end] >= 0, even[end], np.maximum(even[end], 0))
    time = 2 * (summed * np.minimum.accumulate(even + odd)[:-1]).sum(axis=0) - 1 + rest
    time = np.where(np.ptp(halves, axis=(0, 1)) == 0, 1, np.maximum(time, 1 / np.log10(size)))
    return size / time


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank among the draws of all the chains.

    A quantity with any draw that is NaN gets NaN throughout.
    """
    draws = _halves(draws)
    pooled = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    size, order = pooled.shape[1], np.argsort(pooled, axis=1)
    ordered, places = np.take_along_axis(pooled, order, axis=1), np.arange(size)
    # Tied draws share their mean rank.
    steps = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.pad(steps, ((0, 0), (1, 0))) * places, axis=1)
    from_end = np.maximum.accumulate(np.pad(steps[:, ::-1], ((0, 0), (1, 0))) * places, axis=1)
    by_half_rank = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, by_half_rank[first + size - 1 - from_end[:, ::-1]], axis=1)
    scores[np.isnan(ordered[:, -1])] = np.nan
    return scores.T.reshape(draws.shape)


def _halves(draws: np.ndarray) -> np.ndarray:
    """Return the draws without the middle one of each chain, which is in neither of its halves."""
    return np.delete(draws, draws.shape[1] // 2, axis=1) if draws.shape[1] % 2 else draws


def watched(
    posterior: Posterior, factors: dict[str, np.ndarray], active: np.ndarray
) -> dict[str, Watched]:
    """Return the checks of convergence by name.

    There is one for the log likelihood, one for the probed cells, and one for each `active`
    component, as `component_checks` makes them. Cells that have no mean, as under a Cauchy
    distribution, have no check.
    """
    records = posterior.records
    checks = {"log likelihood": Watched(records.log_likelihood[..., None], 1.0)}
    if not np.isnan(records.predicted).all():
        checks["predicted cells"] = Watched(records.predicted, _CELL_QUANTILE)
    return checks | component_checks(posterior, factors, active)


def component_checks(
    posterior: Posterior, factors: dict[str, np.ndarray], components: np.ndarray
) -> dict[str, Watched]:
    """Return a check for each of these components, by name.

    A component is judged on its largest entries in each factor, which are found from the factors'
    means in `factors`.
    """
    found = {}
    for k in components:
        entries = []
        for name, mean in factors.items():
            axis = posterior.dims[name].index("component")
            largest = np.argsort(-np.abs(mean.take(k, axis)))[:_ENTRIES_PER_FACTOR]
            entries.append(np.moveaxis(posterior.records.sites[name], 2 + axis, 0)[k][..., largest])
        found[f"component {k}"] = Watched(np.concatenate(entries, axis=-1), 0.5)
    return found


def judge(posterior: Posterior, quantities: dict[str, Watched], modes: int) -> tuple[bool, str]:
    """Return whether a sampler has converged, and the reason in plain words.

    `modes` is the number of groups that the chains fall into.
    """
    chains, draws = posterior.shape
    if draws < FEWEST_DRAWS:
        return False, f"Convergence cannot be judged from fewer than {FEWEST_DRAWS} draws a chain."
    figures = {name: quantity.figures() for name, quantity in quantities.items()}
    r_hats, sizes = ({name: pair[i] for name, pair in figures.items()} for i in (0, 1))
    if broken := [name for name, value in r_hats.items() if np.isnan(value)]:
        return False, (
            f"Not converged: some draws of {_named(broken[0])} are NaN. Try another start, less "
            "extreme hyperparameters, or float64 with jax.enable_x64()."
        )
    failing = [name for name, value in r_hats.items() if not value <= LIMIT]
    worst = max(r_hats, key=r_hats.__getitem__)
    if failing or modes > 1:
        evidence = (
            f"R-hat is above {LIMIT} for {len(failing)} of {len(r_hats)} checks, and reaches "
            f"{r_hats[worst]:.2f} for {_named(worst)}"
        )
        if not failing:
            evidence = "some chains have a component that the best ones lack"
        return False, _disagreement(evidence, modes, steady_apart(quantities, modes))
    if posterior.divergences:
        return False, (
            f"{posterior.divergences} of {posterior.size} draws diverged, so the sampler may have "
            "missed part of the posterior. Raise target_accept_prob, or use a Gibbs method."
        )
    agreed = f"R-hat is at most {r_hats[worst]:.2f}"
    caveat = " One chain cannot reveal other modes." if chains == 1 else ""
    poorest = min(sizes, key=sizes.__getitem__)
    fewest = int(sizes[poorest])
    if fewest < FEWEST_EFFECTIVE:
        return False, (
            f"Not converged: {agreed}, but there are only {fewest} effective draws of "
            f"{_named(poorest)}, where {FEWEST_EFFECTIVE} are needed. {_LONGER}"
        )
    return True, f"Converged: {agreed}, with at least {fewest} effective draws.{caveat}"


def steady_apart(quantities: dict[str, Watched], modes: int) -> bool:
    """Return whether the chains disagree although each alone passes the R-hats that they fail."""
    chains = len(quantities["log likelihood"].draws)
    failing = [one for one in quantities.values() if not one.r_hat() <= LIMIT]
    alone = [one.r_hat([chain]) for one in failing for chain in range(chains)]
    return chains > 1 and bool(np.median(alone) <= LIMIT if failing else modes > 1)


def _disagreement(evidence: str, modes: int, steady: bool) -> str:
    """Return the verdict on chains that disagree. `steady` says that each alone passes R-hat."""
    if modes == 1 and steady:
        return (
            f"Not converged: {evidence}. The chains have the same components, but each has settled "
            "on its own details. Rely on the calibrated intervals, which allow for that."
        )
    if modes == 1:
        return f"Not converged: {evidence}. The chains are still drifting. {_LONGER}"
    shown = (
        "The components shown are those of the best mode, and predictions average over all. Rely "
        "on the components with a high stability in summary()."
    )
    if steady:
        return f"The chains are stuck in {modes} different modes: {evidence}. {shown}"
    drifting = f"The chains are still drifting, and lie in {modes} modes."
    return f"Not converged: {evidence}. {drifting} {shown}"


def _named(check: str) -> str:
    return check if check.startswith("component") else f"the {check}"
