"""Whether the chains agree, judged on quantities that label switching cannot disturb."""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy.special import ndtri

from nbmf_zoo.results._posterior import Posterior

LIMIT = 1.1
FEWEST_DRAWS = 4

_ENTRIES_PER_FACTOR = 16
_CELL_QUANTILE = 0.9


class ConvergenceWarning(UserWarning):
    """The chains disagree, or an optimiser reached its limit while its objective still moved."""


class Watched(NamedTuple):
    """Some scalar quantities (chains × draws × quantities), and the quantile that judges them."""

    draws: np.ndarray
    quantile: float

    def r_hat(self, chains: slice = slice(None)) -> float:
        return float(np.quantile(r_hat(self.draws[chains]), self.quantile, method="higher"))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each quantity: ArviZ's `method="z_scale"`.

    It is put together here because every fit needs it, and importing ArviZ takes seconds.
    """
    if draws.shape[1] % 2:
        # The middle draw is in neither half, so it gets no rank.
        draws = np.delete(draws, draws.shape[1] // 2, axis=1)
    pooled = draws.reshape(-1, draws.shape[-1]).T
    # Tied draws share their mean rank, which is whole or a half.
    quantiles = ndtri((np.arange(1, pooled.shape[1] + 1, 0.5) - 3 / 8) / (pooled.shape[1] + 1 / 4))
    normal = np.empty(pooled.shape)
    for values, order, into in zip(pooled, np.argsort(pooled), normal, strict=True):
        ordered = values[order]
        first, after = (ordered.searchsorted(ordered, side) for side in ("left", "right"))
        into[order] = quantiles[first + after - 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        found = split_gelman_rubin(normal.T.reshape(draws.shape))
    return np.where(np.ptp(pooled, axis=1) == 0, 1, found)


def watched(
    posterior: Posterior, factors: dict[str, np.ndarray], active: np.ndarray
) -> dict[str, Watched]:
    """The log likelihood, the probed cells, and the largest entries of each active component.

    `factors` holds the factors' means.
    """
    records = posterior.records
    found = {
        "log likelihood": Watched(records.log_likelihood[..., None], 1.0),
        "predicted cells": Watched(records.predicted, _CELL_QUANTILE),
    }
    for k in active:
        entries = []
        for name, mean in factors.items():
            axis = posterior.dims[name].index("component")
            largest = np.argsort(-np.abs(mean.take(k, axis)))[:_ENTRIES_PER_FACTOR]
            entries.append(np.moveaxis(records.sites[name], 2 + axis, 0)[k][..., largest])
        found[f"component {k}"] = Watched(np.concatenate(entries, axis=-1), 0.5)
    return found


def judge(posterior: Posterior, quantities: dict[str, Watched]) -> tuple[bool, str]:
    """Whether a sampler has converged, and the reason in plain words."""
    chains, draws = posterior.shape
    if draws < FEWEST_DRAWS:
        return False, f"Convergence cannot be judged from fewer than {FEWEST_DRAWS} draws a chain."
    r_hats = {name: quantity.r_hat() for name, quantity in quantities.items()}
    failing = [name for name, value in r_hats.items() if not value <= LIMIT]
    worst = max(r_hats, key=r_hats.__getitem__)
    divergences = int(np.sum(posterior.records.diagnostics.get("diverging", 0)))
    if not failing and divergences:
        return False, (
            f"{divergences} of {posterior.size} draws diverged, so the sampler may have missed "
            "part of the posterior. Raise target_accept_prob, or use a Gibbs method."
        )
    if not failing:
        alone = " One chain cannot reveal other modes." if chains == 1 else ""
        return True, f"Converged: R-hat is at most {r_hats[worst]:.2f}.{alone}"
    evidence = (
        f"R-hat is above {LIMIT} for {len(failing)} of {len(r_hats)} checks, and reaches "
        f"{r_hats[worst]:.2f} for the {worst}"
    ).replace("the component", "component")
    on_their_own = [
        quantities[name].r_hat(slice(c, c + 1)) for name in failing for c in range(chains)
    ]
    if chains > 1 and np.median(on_their_own) <= LIMIT:
        return False, (
            f"The chains are stuck in different modes: {evidence}, though each chain is steady on "
            "its own. Predictions average over the modes and remain useful. Rely on the components "
            "with a low r_hat in summary(), and try a lower rank or more chains."
        )
    other_cause = ", or sit in different modes" if chains > 1 else ""
    return False, (
        f"Not converged: {evidence}. The chains are still drifting{other_cause}. Raise warmup and "
        "thin, and see summary() for the components that can be relied on."
    )
