"""How far counts vary beyond what a Poisson or a multinomial fit allows."""

from typing import NamedTuple

import numpy as np
import scipy  # It imports `optimize` and `special` on first use.

from nbmf_zoo.calibration.dispersion import moments_at
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.models import COUNTS

# Over-dispersion matters once it multiplies the variance of the average count by this.
MATTERS = 1.5
_MOST_CELLS, _FEWEST_ROWS = 1_000_000, 50
_RANGE = 1e-2, 1e6
# The negative binomial must be this many nats likelier than the Poisson.
_LEAST_GAIN = 5


class Overdispersion(NamedTuple):
    """The negative binomial noise that a fit's residuals show.

    Attributes:
        dispersion: The r under which a count's variance is `mean + mean² / r`.
        factor: That variance over the mean, averaged over the cells that are not zero.
    """

    dispersion: float
    factor: float


def overdispersion(state: FitState) -> Overdispersion | None:
    """Return the likeliest noise around the fit's means, on an even sample of its rows.

    The result is `None` if the counts are no noisier than Poisson, or the model allows for that.
    """
    is_counts = state.model.support is COUNTS and not state.model.traits.fractional
    if not (is_counts and state.has_cells):
        return None
    height, width = state.data.shape
    rows = np.arange(0, height, -(-height // max(_MOST_CELLS // width, _FEWEST_ROWS)))
    values, (means, variances) = np.asarray(state.data[rows], float), moments_at(state, rows)
    if (variances > 1.001 * means).any() or not (values > 0).any():
        return None
    every, counts, own = means[~np.isnan(values)], values[values > 0], means[values > 0]

    def loss(log: float) -> float:
        r, gammaln = np.exp(log), scipy.special.gammaln
        orders = gammaln(counts + r) - gammaln(r) - counts * np.log(r + own)
        return r * np.log1p(every / r).sum() - orders.sum()

    best = scipy.optimize.minimize_scalar(loss, bounds=np.log(_RANGE), options={"xatol": 0.01})
    if every.sum() - best.fun < _LEAST_GAIN:
        return None
    # The components have fitted a share of the noise.
    fitted = min(len(state.active) * (height + width) / state.data.n_observed, 0.5)
    r = float(np.exp(best.x) * (1 - fitted))
    return Overdispersion(r, float(1 + own.mean() / r))
