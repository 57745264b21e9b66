"""Vilamala, Vellido and Belanche: Bayesian semi non-negative matrix factorisation.

The paper's X, H and S are the transposes of `X`, `scores` and `loadings`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nbmf_zoo.core.fields import Hyperparameter, number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.models._mixture import NOISE_SHARE, Mixture


@dataclass(frozen=True)
class SemiNMF(Mixture):
    """Real data as sources of either sign, mixed in amounts that are not negative, plus noise.

    This suits spectra and other signals that add up from a few sources but may go below zero. For
    row i, column j and component k:

        scores[i, k]   ~ Exponential(rate = mixing_rate[k])
        loadings[k, j] ~ Normal(source_mean[k], variance = source_var[k])
        noise_var      ~ InverseGamma(shape = noise_shape, scale = noise_scale)
        X[i, j]        ~ Normal((scores @ loadings)[i, j], variance = noise_var)

    No hyperparameter is learned. `fit` fixes those that are left out from the data's mean square m,
    so that data in other units gives the same fit in those units:

        mixing_rate = 1
        source_mean = 0
        source_var  = m * mixing_rate^2 / (2 * rank)
        noise_shape = 1
        noise_scale = m / 1000

    If `source_var` is given and `mixing_rate` is not, the rate is set so that each component's term
    still has the mean square m / rank. Without data, `source_mean` is 0 and the others are 1.

    The model is from Vilamala, Vellido and Belanche, "Bayesian semi non-negative matrix
    factorisation".

    Attributes:
        rank: The number of sources. No prior prunes them, so choose it with `select_rank`.
        mixing_rate: The rate of the scores' exponential prior: a number, or one per component.
        source_mean: The mean of the loadings' normal prior: a number, or one per component.
        source_var: The variance of the loadings' normal prior: a number, or one per component.
        noise_shape: The shape of the inverse Gamma prior of the site `noise_var`.
        noise_scale: The scale of the inverse Gamma prior of the site `noise_var`.
        anchors: The known components, which `fit` sets from `known`.
        standardize: Whether each column gets a unit of its own, which is the size of its noise. By
            default `fit` does that if the noise differs widely and no hyperparameter is given. The
            hyperparameters and `noise_var` then refer to the columns over their units, while the
            loadings stay in the data's. `noise_scale` is then 1.
        units: Those units, which `fit` takes from the data.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = np.outer(rng.exponential(size=20), [2, -1, 1, -2]) + rng.normal(0, 0.1, (20, 4))
        >>> fit = nz.fit(nz.models.SemiNMF(rank=1), X, progress=False)
        >>> fit.converged
        True
        >>> source = fit.loadings[0]  # The data fixes it up to a positive factor.
        >>> (source / source[2]).round().values.tolist()
        [2.0, -1.0, 1.0, -2.0]
        >>> round(float(fit.means["noise_var"]) ** 0.5, 1)
        0.1
    """

    mixing_rate: Hyperparameter = number()
    source_mean: Hyperparameter = number(kind="real")
    source_var: Hyperparameter = number()
    noise_shape: float | None = number(per=None)
    noise_scale: float | None = number(per=None)

    name: ClassVar[str] = "semi-nmf"
    _unit_values: ClassVar[Mapping[str, float]] = {
        "mixing_rate": 1.0,
        "source_mean": 0.0,
        "source_var": 1.0,
    }

    def _source_prior(self, hyper: Sites, free: tuple[slice, None]) -> dist.Distribution:
        mean, deviation = hyper["source_mean"][free], jnp.sqrt(hyper["source_var"])[free]
        return dist.Normal(mean * self._unit, deviation * self._unit)

    def _for_mean_square(self, square: float) -> Self:
        """Return the model under whose prior the mean squares of a cell's terms add up to this."""
        # A term's mean square is 2 / mixing_rate^2 times that of its source.
        each, mean = square / (2 * self.rank), 0.0 if self.source_mean is None else self.source_mean
        rate: Any = self.mixing_rate
        if rate is None:
            given = self.source_var is not None
            rate = np.sqrt((np.add(self.source_var, np.square(mean))) / each) if given else 1.0  # type: ignore[arg-type]
        variance = self.source_var or each * np.square(rate)
        rate = self.mixing_rate or self._rates_beside_known(rate, square)
        return self._with_noise_prior(
            NOISE_SHARE * square, mixing_rate=rate, source_mean=mean, source_var=variance
        )
