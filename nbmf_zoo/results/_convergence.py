"""Judging whether a sampler's chains agree.

The log likelihood and the predicted cells do not depend on how components are numbered, so
alignment cannot make them look better than they are. Each active component is checked as well,
after alignment.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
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
    """One check of convergence: some scalar quantities that are judged together.

    Attributes:
        draws: Their values, chains × draws × quantities.
        quantile: The quantile of their R-hats that stands for them all. At 1 it is the worst.
    """

    draws: np.ndarray
    quantile: float

    def r_hat(self, chains: slice = slice(None)) -> float:
        """Return the R-hat of this check, from all the chains or some of them."""
        return float(np.quantile(r_hat(self.draws[chains]), self.quantile, method="higher"))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the rank-normalised split R-hat of each quantity in chains × draws × quantities.

    This is ArviZ's `method="z_scale"`, except that a constant quantity gets 1. It is put together
    from pandas and NumPyro because every sampled fit needs it, and ArviZ and `scipy.stats` are slow
    to import.
    """
    if draws.shape[1] % 2:
        # The middle draw is in neither half, so it gets no rank.
        draws = np.delete(draws, draws.shape[1] // 2, axis=1)
    pooled = draws.reshape(-1, draws.shape[-1])
    # Tied draws share their mean rank, and NaN ranks above every number.
    ranks = pd.DataFrame(pooled).rank(na_option="bottom").to_numpy()
    normal = ndtri((ranks - 3 / 8) / (len(pooled) + 1 / 4))
    with np.errstate(divide="ignore", invalid="ignore"):
        found = split_gelman_rubin(normal.reshape(draws.shape))
    return np.where(np.ptp(pooled, axis=0) == 0, 1, found)


def watched(
    posterior: Posterior, factors: dict[str, np.ndarray], active: np.ndarray
) -> dict[str, Watched]:
    """Return the checks of convergence by name.

    There is one for the log likelihood, one for the probed cells, and one for each `active`
    component. A component is judged on its largest entries in each factor, which are found from the
    factors' means in `factors`.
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
    """Return whether a sampler has converged, and the reason in plain words.

    Where the chains disagree, the R-hat of each chain alone tells chains that still drift from
    chains that have settled in different modes. The advice differs between the two.
    """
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
