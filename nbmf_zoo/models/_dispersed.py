"""The factors of `GammaPoisson` under negative binomial noise."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.fields import Hyperparameter, number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix
from nbmf_zoo.distributions import NegativeBinomial, log_gamma_ratio
from nbmf_zoo.encoded.every_cell import multiplied, over_cells
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._count_likelihood import poisson
from nbmf_zoo.models._counts import _Poisson


@dataclass(frozen=True)
class NegBinomialNMF(_Poisson):
    """`GammaPoisson` for counts that vary more than Poisson ones do, as most deep counts do.

    A cell's variance is `mean + mean² / dispersion`, so a large count is trusted only to within
    some percentage, and its noise earns no component. The data may be sparse. The memory then
    follows the cells that are not zero, but each zero takes a little time, since its probability is
    not linear in its mean. For row i, column j and component k:

        scores[i, k]   ~ Gamma(shape = alpha[k], rate = beta[k])
        loadings[k, :] ~ Dirichlet(gamma)
        X[i, j]        ~ NegativeBinomial(mean = (scores @ loadings)[i, j], dispersion)

    A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        1 / dispersion ~ Gamma(shape = 2, rate = 1), one number for all the cells
        alpha[k]       ~ Exponential(mean = 1 / rank)
        beta[k]        ~ Gamma(shape = 3, rate = 3 * scale)
        gamma          ~ Exponential(mean = 1 / 2), one number for all the columns

    The likelihood is that of Gouvert, Oberlin and Févotte, "Negative binomial matrix
    factorization". The factors' priors are those of Buntine and Jakulin.

    Attributes:
        rank: The number of components. Under a small `alpha`, spare ones can empty.
        dispersion: The larger it is, the nearer the counts are to Poisson.
        alpha: The Gamma shape of the scores: a number, or one per component.
        beta: The Gamma rate of the scores: a number, or one per component.
        gamma: The Dirichlet concentration of a component's loadings: a number, or one per column.
        scale: The row total that the hyperprior of `beta` expects. `fit` takes the data's mean row
            total. Without data it is 1.
        anchors: The known and seeded components, which `fit` sets from `known` and `seeds`.
        prevalence: The terms of the scores' prior, which `fit` sets from `prevalence`.
        terms: The terms that multiply the rates, which `fit` sets from `covariates`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> means = np.where(np.kron(np.eye(2), np.ones((40, 20))), 200, 10)  # Two blocks.
        >>> X = np.random.default_rng(0).negative_binomial(4, 4 / (4 + means))
        >>> fit = nz.fit(nz.models.NegBinomialNMF(), X, progress=False)
        >>> fit.active_rank, round(float(fit.means["dispersion"]), 1)
        (2, 4.5)

        On so few cells `vb` overstates the dispersion, since the factors fit a part of the noise.
        The sampler `gibbs` gives 4.2.
    """

    dispersion: float | None = number(per=None)
    alpha: Hyperparameter = number(kw_only=True)
    beta: Hyperparameter = number(kw_only=True)
    gamma: Hyperparameter = number(per="column", kw_only=True)

    name: ClassVar[str] = "neg-binomial-nmf"
    holdout_unit: ClassVar[str] = "cells"
    default_method: ClassVar[Any] = "vb"
    independent_rows: ClassVar[bool] = True
    cell_facts: ClassVar[tuple[str, ...]] = ("exposure",)

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return {**super().hyperpriors(), "dispersion": dist.InverseGamma(2.0, 1.0)}

    def method_for(self, X: Matrix) -> str:
        return self.default_method

    def prior(self, shape: tuple[int, ...]) -> Sites:
        hyper = self.hyperparameters.declare()
        return self._factors(shape, hyper) | {"dispersion": hyper["dispersion"]}

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        dispersion = self._dispersion(sites)
        return NegativeBinomial(dispersion, jnp.log(poisson(sites, at).mean) - jnp.log(dispersion))

    def mean(self, sites: Sites, at: Place) -> Array:
        return poisson(sites, at).mean

    def log_likelihood(self, sites: Sites, data: Sparse) -> Float[Array, ""]:
        """Return the log probability of every cell being zero, plus what each count changes."""
        r, counts, sites = self._dispersion(sites), data.counts, self.constants(data) | sites
        pair = sites["scores"] * data.effort, sites["loadings"].T
        of_block = multiplied(lambda *own: (0.0, jnp.log1p(own[2] / r)), data.multipliers(sites))
        zeros = over_cells(data, of_block, pair)[2]
        each = log_gamma_ratio(r, counts.values)
        each -= counts.values * jnp.log1p(r / self.mean(sites, counts.at))
        return jnp.where(counts.values > 0, each, 0).sum() - r * zeros - data.log_factorials.sum()

    def _dispersion(self, sites: Sites) -> Array:
        return (sites | self.hyperparameters.given())["dispersion"]
