"""Schmidt, Winther and Hansen: Bayesian non-negative matrix factorization."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.fields import Hyperparameter, number
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix
from nbmf_zoo.encoded.dense import Dense, Measured
from nbmf_zoo.encoded.encoding import AsStoredEncoding, Encoding
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._mixture import NOISE_SHARE, Mixture


@dataclass(frozen=True)
class GaussianNMF(Mixture):
    """Real data as a sum of parts that are not negative, plus noise: Bayesian least-squares NMF.

    This suits spectra, images, intensities and weights such as tf-idf. Its method `ml` minimises
    the squared error, as scikit-learn's `NMF` does. Noise may make some cells negative. A sparse
    matrix without missing cells stays sparse. For row i, column j and component k:

        scores[i, k]   ~ Exponential(rate = mixing_rate[k])
        loadings[k, j] ~ Exponential(rate = source_rate[k])
        noise_var      ~ InverseGamma(shape = noise_shape, scale = noise_scale)
        X[i, j]        ~ Normal((scores @ loadings)[i, j], variance = noise_var)

    No hyperparameter is learned. `fit` fixes those that are left out from the data's mean square m,
    so that data in other units gives the same fit in those units:

        mixing_rate = 1
        source_rate = rank / (mixing_rate * sqrt(m))
        noise_shape = 1
        noise_scale = m / 1000

    If only `source_rate` is given, `mixing_rate` follows from it by the same equation. Without
    data they are all 1.

    The model is from Schmidt, Winther and Hansen, "Bayesian non-negative matrix factorization"
    (2009).

    Attributes:
        rank: The number of components. No prior prunes them, so choose it with `select_rank`.
        mixing_rate: The rate of the scores' exponential prior: a number, or one per component.
        source_rate: The rate of the loadings' exponential prior: a number, or one per component.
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
        >>> X = np.kron(np.diag([1.5, 0.5]), np.ones((10, 6)))  # Two blocks, of unequal height.
        >>> fit = nz.fit(nz.models.GaussianNMF(rank=2), X, "ml", progress=False)
        >>> fit.shares.values.round(2).tolist()
        [0.75, 0.25]
        >>> bool(np.allclose(fit.predict(), X, atol=0.01))
        True
    """

    mixing_rate: Hyperparameter = number()
    source_rate: Hyperparameter = number()
    noise_shape: float | None = number(per=None)
    noise_scale: float | None = number(per=None)

    name: ClassVar[str] = "gaussian-nmf"
    _unit_values: ClassVar[Mapping[str, float]] = {"mixing_rate": 1.0, "source_rate": 1.0}

    def _source_prior(self, hyper: Sites, free: tuple[slice, None]) -> dist.Distribution:
        return dist.Exponential(hyper["source_rate"][free] / self._unit)

    @property
    def encoding(self) -> Encoding:
        return AsStoredEncoding() if self.units is None else super().encoding

    def log_likelihood(self, sites: Sites, data: Dense | Measured | Sparse) -> Float[Array, ""]:
        if not isinstance(data, Sparse):
            return super().log_likelihood(sites, data)
        scores, loadings, (_, _, values) = sites["scores"], sites["loadings"], data.counts
        squares = (matmul(scores.T, scores) * matmul(loadings, loadings.T)).sum()
        squares += (values * (values - 2 * data.counts.at.product(scores, loadings))).sum()
        cells, variance = float(data.shape[0] * data.shape[1]), sites["noise_var"]
        return -(cells * jnp.log(2 * jnp.pi * variance) + squares / variance) / 2

    def _for_mean_square(self, square: float) -> Self:
        """Return the model under whose prior the mean of a cell is the data's root mean square."""
        product = self.rank / square**0.5
        rate: Any = self.mixing_rate or product / np.asarray(self.source_rate or product)
        return self._with_noise_prior(
            NOISE_SHARE * square,
            mixing_rate=self.mixing_rate or self._rates_beside_known(rate, square),
            source_rate=self.source_rate or product / np.asarray(rate),
        )

    def _as_known(self, catalogue: Matrix) -> np.ndarray:
        advice = "A component of GaussianNMF cannot be negative. SemiNMF takes either sign."
        catalogue._refuse(lambda values: values < 0, advice)
        return super()._as_known(catalogue)
