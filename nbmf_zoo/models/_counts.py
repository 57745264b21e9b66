"""Buntine and Jakulin: Discrete component analysis. The Poisson models of section IV.

The paper's w, l and Θ are a row of `X`, a row of `scores`, and `loadings` transposed.
"""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.by_instance import ByInstance
from nbmf_zoo.core.devices import platform
from nbmf_zoo.core.fields import Hyperparameter, LeftOut, number, optional
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, mean_power, power_sum, quoted
from nbmf_zoo.distributions import GroupedDirichlet, Groups, SpikeGamma, inside_unit_interval
from nbmf_zoo.encoded.covariates import TREND_SPREAD, Prevalence, Terms
from nbmf_zoo.encoded.encoding import Encoding, SparseEncoding
from nbmf_zoo.encoded.places import Grid, Place
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._anchors import AnchoredModel
from nbmf_zoo.models._count_likelihood import (
    PoissonInUnits,
    check_gamma,
    declare_effects,
    declare_sparse,
    design_constants,
    large_counts,
    poisson,
    poisson_log_likelihood,
    usual_exposure,
)
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model
from nbmf_zoo.models._support import AMOUNTS, BINARY, COUNTS, Support
from nbmf_zoo.models._traits import Traits

# Above this many tokens per non-zero cell, visiting cells is far cheaper than visiting tokens.
_TOKENS_PER_CELL = 30
# This many tokens are cheap to visit, however few cells hold them.
_ALWAYS_FEW_TOKENS = 100_000
# Rows are long from this many tokens for each component. `vb` then predicts as well as a sampler.
LONG_ROWS = 30
# A float32 counter stops at 2^24.
_LARGEST_TALLY = 2**24
# The mean cell of data with fractions counts as this many tokens. The priors then do little more
# than keep the factors off zero, and float32 still resolves the likelihood.
_TOKENS_PER_AMOUNT = 100
# In a finer unit than this, the product of a small score and a small loading underflows in float32.
_FINEST_UNIT = 1e-12


def tokens_are_few(tokens: float, cells: int, largest_total: float) -> bool:
    """Return whether the counts are small enough for a sampler that visits every single token.

    Args:
        tokens: The sum of all the counts.
        cells: The number of cells that are not zero.
        largest_total: The largest total of any row or column, which a float32 tally must hold.
    """
    most = min(max(_TOKENS_PER_CELL * cells, _ALWAYS_FEW_TOKENS), 2**30)
    return tokens <= most and largest_total < _LARGEST_TALLY


@dataclass(frozen=True)
class ComponentModel(AnchoredModel):
    """What the paper's models share: each component is a distribution over the columns.

    A subclass gives the prior of the scores and the likelihood, and has a field `gamma`.

    Attributes:
        prevalence: The terms on which the scores' prior depends, which `fit` sets. The mean of a
            row's scores is multiplied by `exp(terms @ prevalence)`. Each entry of the site
            `prevalence` is normal, with a prior deviation of 1 for each deviation of its term.
    """

    rank: int = LeftOut(30)
    prevalence: Prevalence | None = optional()

    support: ClassVar[Support] = COUNTS
    holdout_unit: ClassVar[str] = "counts"
    default_method: ClassVar[Any] = ByInstance["ComponentModel"](
        "collapsed_gibbs", lambda m: (m._anchors.held or m._terms) and "gibbs"
    )
    takes_seeds: ClassVar[bool] = True
    independent_rows: ClassVar[bool] = True

    @abstractmethod
    def score_prior(self, hyper: Sites) -> dist.Distribution:
        """Return the prior of one row's scores, given the hyperparameters' values by name."""

    @property
    def _token(self) -> float:
        """The amount of the data that is one token. Kernels count in tokens, and sites do not."""
        return 1.0

    @property
    def _terms(self) -> Terms | None:
        """The terms of the covariates, which only the models with a rate can have."""
        return None

    @property
    def _regressions(self) -> tuple[str, ...]:
        """The latent sites that the prevalence and the covariates add."""
        of_covariates = ("effects", "effect_precision") * (self._terms is not None)
        return (*("prevalence",) * (self.prevalence is not None), *of_covariates)

    @property
    def traits(self) -> Traits:
        usual, labels = super().traits, dict[str, tuple[str, ...]]()
        if self.prevalence is not None:
            labels["prevalence_term"] = self.prevalence.names
        if self._terms is not None:
            labels["term"] = self._terms.names
        extras = usual.extras or ("covariates" if self._terms else "prevalence" * bool(labels))
        return replace(usual, labels={**usual.labels, **labels}, extras=extras)

    def _tilted(self, hyper: Sites, tilt: Float[Array, "rows #rank"]) -> Sites:
        """Return the hyperparameters by row under which `tilt` multiplies the scores' means."""
        return hyper | {"beta": hyper["beta"] / tilt}

    def column_groups(self, columns: int) -> Groups:
        """Return the groups of columns within which a component's loadings add up to 1."""
        return Groups(np.zeros(columns))

    def prior(self, shape: tuple[int, ...]) -> Sites:
        return self._factors(shape, self.hyperparameters.declare())

    def _factors(self, shape: tuple[int, ...], hyper: Sites) -> Sites:
        """Declare the scores and the loadings, given the hyperparameters' values."""
        rows, columns = shape
        anchors, gamma = self._anchors, hyper["gamma"] * jnp.ones(columns)
        if anchors.seeds is not None:
            gamma = (gamma[:, None] + anchors.pseudo_counts(self.rank)).T[anchors.held :]
        words, sites = GroupedDirichlet(gamma, self.column_groups(columns)), {}
        if (terms := self.prevalence) is not None:
            sizes = {"prevalence_term": len(terms.names), "component": self.rank}
            spread = dist.Normal(0, 1 / jnp.asarray(terms.deviations)[:, None])
            sites["prevalence"] = latent("prevalence", spread, sizes)
            hyper = self._tilted(hyper, jnp.exp(matmul(terms.up_to(rows), sites["prevalence"])))
        if self._terms is not None:
            sites |= declare_effects(self._terms, self._shared_spread, columns)
        return sites | {
            "scores": latent(
                "scores", self.score_prior(hyper), {"row": rows, "component": self.rank}
            ),
            "loadings": anchors.declare(words, self.rank, columns),
        }

    @property
    def _shared_spread(self) -> Float[Array, " terms"]:
        """The prior deviation of the part of each term's effects that all the columns share.

        A term that is in the prevalence too has none, since it does the same through the scores.
        """
        terms: Any = self._terms
        others = self.prevalence.names if self.prevalence else ()
        alone = jnp.array([name not in others for name in terms.names])
        return alone * TREND_SPREAD / jnp.asarray(terms.deviations)

    def constants(self, data: Sparse) -> Sites:
        return design_constants(data)

    def for_data(self, X: Matrix) -> Self:
        return self.for_new_rows(X)

    def for_new_rows(self, X: Matrix) -> Self:
        """Return the model with the terms that the rows of `X` have in any prevalence."""
        if self.prevalence is None or X.prevalence is None:
            return self
        return replace(self, prevalence=replace(self.prevalence, of_rows=X.prevalence))

    def _as_known(self, catalogue: Matrix) -> np.ndarray:
        """Return the components scaled to sum to 1, within each group of columns."""
        catalogue._refuse(lambda v: v < 0, "A known component of counts cannot be negative.")
        values, groups = np.asarray(catalogue, float), self.column_groups(catalogue.shape[1])
        sums = np.stack([np.bincount(groups.numbers, row) for row in values])
        if not sums.all():
            name = quoted(catalogue.rows[sums.min(axis=1).argmin()])
            where = "a whole group of" if groups.size > 1 else "all"
            raise DataError(f"The known component {name} is zero in {where} the data's columns.")
        return values / sums[:, groups.numbers]

    def __call__(self, X: object = None, **settings: Any) -> Array | None:
        model = self.for_new_rows(X) if isinstance(X, Matrix) else self
        declared = declare_sparse(model, X)
        return model._declare_cells(X, **settings) if declared is None else declared

    @property
    def encoding(self) -> Encoding:
        return SparseEncoding(lambda columns: self.column_groups(columns).numbers)

    def check(self, X: Matrix) -> None:
        super().check(X)
        check_gamma(vars(self)["gamma"], X)
        if self._anchors.held == self.rank:
            cells = X._nonzero()
            if len(lost := cells.columns[~self._anchors.known.any(axis=0)[cells.columns]]):
                raise DataError(
                    f"The column {quoted(X.columns[lost[0]])} has counts, but is zero in every "
                    "known component. Drop that column, or add a free component with new=1."
                )

    def needs_float64(self, X: Matrix) -> bool:
        return large_counts(X)

    def method_for(self, X: Matrix) -> str:
        """Return the default method, or `gibbs` if it would be slow to visit each token in turn.

        That is so if there are many, and always on an accelerator. An exposure by cell also needs
        `gibbs`, since the loadings cannot then be integrated out.
        """
        if platform() != "cpu" or np.ndim(X.exposure) > 1:
            return "gibbs"
        cells = X._nonzero()
        totals = [np.bincount(axis, cells.values, 1).max() for axis in (cells.rows, cells.columns)]
        few = tokens_are_few(cells.values.sum(dtype=float), len(cells.values), max(totals))
        return self.default_method if few else "gibbs"

    def optimiser_for(self, X: Matrix) -> str | None:
        """Return `vb` if the rows are long. On short ones it predicts worse than a sampler does."""
        is_long = power_sum(X, 1) >= LONG_ROWS * len(X) * self.rank
        return "vb" if is_long and not self._anchors.held else None

    def _declare_cells(self, X: object, **settings: Any) -> Array | None:
        """Declare the model with an entry of `obs` for each cell: for dense data or prior draws."""
        return super().__call__(X, **settings)

    def _shape_priors(self) -> dict[str, dist.Distribution]:
        """Return the hyperpriors of `alpha` and `gamma`.

        The mean of `alpha` is 1/K, which lets components empty, and that of `gamma` is Jeffreys'
        1/2.
        """
        return {"alpha": dist.Gamma(1.0, self._components.count), "gamma": dist.Gamma(1.0, 2.0)}


@dataclass(frozen=True)
class _Poisson(ComponentModel):
    """The models whose scores are Gamma, and whose counts are Poisson given their rates."""

    alpha: Hyperparameter = number()
    beta: Hyperparameter = number()
    scale: float | None = number(per=None, kw_only=True)
    terms: Terms | None = optional()

    cell_facts: ClassVar[tuple[str, ...]] = ("exposure",)

    @property
    def _terms(self) -> Terms | None:
        return self.terms

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        """Return the hyperpriors. At their means, Gamma scores add up to `scale` on average."""
        scale = 1.0 if self.scale is None else self.scale
        return {**self._shape_priors(), "beta": dist.Gamma(3.0, 3 * scale)}

    def for_data(self, X: Matrix) -> Self:
        """Return the model with `scale` taken from `X`, if `beta` is to be learned."""
        model = super().for_data(X)
        if self.scale is not None or self.beta is not None:
            return model
        tokens = (power_sum(X, 1) / self._token + 1) / usual_exposure(X)
        return replace(model, scale=tokens / X.n_observed * X.shape[1])

    def token_rates(self, sites: Sites, at: Place) -> tuple[Array, Array]:
        if "effects" not in sites and np.shape(sites.get("exposure", 1))[1:] in ((), (1,)):
            return super().token_rates(sites, at)
        return self.mean(sites, at), at.by_row(self.mean(sites, Grid()).sum(axis=1))

    def score_prior(self, hyper: Sites) -> dist.Distribution:
        return dist.Gamma(hyper["alpha"], hyper["beta"])

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        cells = poisson(sites, at)
        return PoissonInUnits(cells.mean, self._token) if self.traits.fractional else cells

    def log_likelihood(self, sites: Sites, data: Sparse) -> Float[Array, ""]:
        return poisson_log_likelihood(sites, data)


@dataclass(frozen=True)
class GammaPoisson(_Poisson):
    """Counts that are Poisson around `scores @ loadings`: Bayesian non-negative factorization.

    Each component is a distribution over the columns, and a score is the number of tokens that a
    row expects from it. This suits counts of words, events or reads. The cost follows the cells
    that are not zero or are missing, so the data may be large and sparse. For row i, column j and
    component k:

        scores[i, k]   ~ Gamma(shape = alpha[k], rate = beta[k])
        loadings[k, :] ~ Dirichlet(gamma)
        X[i, j]        ~ Poisson((scores @ loadings)[i, j])

    A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        alpha[k] ~ Exponential(mean = 1 / rank)
        beta[k]  ~ Gamma(shape = 3, rate = 3 * scale)
        gamma    ~ Exponential(mean = 1 / 2), one number for all the columns

    This is the Gamma-Poisson model of Buntine and Jakulin, "Discrete component analysis", section
    IV.A.

    Attributes:
        rank: The number of components. Under a small `alpha`, spare ones can empty.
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
        >>> X = np.kron(np.eye(2), np.full((10, 6), 5))  # Two blocks of fives.
        >>> fit = nz.fit(nz.models.GammaPoisson(rank=2), X, "vb", progress=False)
        >>> fit.predict()[0, [0, -1]].round().values.tolist()  # One cell in a block, one outside.
        [5.0, 0.0]
        >>> fit.shares.values.astype(float).round(1).tolist()  # Each block is a component.
        [0.5, 0.5]
    """

    gamma: Hyperparameter = number(per="column")

    name: ClassVar[str] = "gamma-poisson"


@dataclass(frozen=True)
class FractionalGammaPoisson(GammaPoisson):
    """What `ml` fits in place of `GammaPoisson` to values that are not whole, such as tf-idf.

    The Poisson log likelihood is then the negative of the generalised Kullback-Leibler divergence,
    up to a constant. It is no distribution of such values, so no Bayesian method applies.

    Attributes:
        unit: The amount that counts as one token. The likelihood and the hyperparameters refer to
            tokens, and the scores are in the data's units. `fit` takes a hundredth of the mean
            cell, so that data in other units gives the same fit in those units.
    """

    unit: float | None = optional()

    support: ClassVar[Support] = AMOUNTS
    default_method: ClassVar[str] = "ml"

    @property
    def traits(self) -> Traits:
        return replace(super().traits, fractional=True)

    @classmethod
    def if_needed(cls, model: Model, X: Matrix, method: str) -> Model:
        """Return a plain `GammaPoisson` as this class if `X` has fractions, and else as it is.

        Hyperparameters that the user gave refer to the data's own unit, so it stays if they act.
        """
        if type(model) is not GammaPoisson or not (X._stored_values % 1 > 0).any():
            return model
        own = {field.name: getattr(model, field.name) for field in fields(model)}
        if method == "ml" or (method == "mm" and not (model.hyperparameters.values or model.scale)):
            own["unit"] = abs(mean_power(X, 1)) / _TOKENS_PER_AMOUNT
        return cls(**own)

    @property
    def _token(self) -> float:
        return 1.0 if self.unit is None else self.unit

    @property
    def encoding(self) -> Encoding:
        return SparseEncoding(token=self._token)

    def needs_float64(self, X: Matrix) -> bool:
        return super().needs_float64(X) if self.unit is None else self.unit < _FINEST_UNIT

    def score_prior(self, hyper: Sites) -> dist.Distribution:
        return dist.Gamma(hyper["alpha"], hyper["beta"] / self._token)

    def log_likelihood(self, sites: Sites, data: Sparse) -> Float[Array, ""]:
        return super().log_likelihood(sites | {"scores": sites["scores"] / self._token}, data)

    def method_for(self, X: Matrix) -> str:
        return self.default_method


@dataclass(frozen=True)
class ConditionalGammaPoisson(_Poisson):
    """`GammaPoisson` in which a score may be exactly zero.

    This suits counts in which each row uses only a few of the components, as short documents do.
    The spike at zero has no density, so the methods that follow a gradient do not apply. For row i,
    column j and component k:

        scores[i, k]   = 0 with probability rho[k], else Gamma(shape = alpha[k], rate = beta[k])
        loadings[k, :] ~ Dirichlet(gamma)
        X[i, j]        ~ Poisson((scores @ loadings)[i, j])

    A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        alpha[k] ~ Exponential(mean = 1 / rank)
        beta[k]  ~ Gamma(shape = 3, rate = 3 * scale)
        gamma    ~ Exponential(mean = 1 / 2), one number for all the columns
        rho[k]   ~ Uniform(0, 1)

    This is the conditional Gamma-Poisson model of Buntine and Jakulin, "Discrete component
    analysis", section IV.B.

    Attributes:
        rank: The number of components.
        alpha: The Gamma shape of the scores that are not zero: a number, or one per component.
        beta: The Gamma rate of those scores: a number, or one per component.
        rho: The probability that a score is zero, from 0 and below 1: a number, or one per
            component.
        gamma: The Dirichlet concentration of a component's loadings: a number, or one per column.
        scale: The row total that the hyperprior of `beta` expects. `fit` takes the data's mean row
            total. Without data it is 1.
        anchors: The known and seeded components, which `fit` sets from `known` and `seeds`.
        prevalence: The terms of the scores' prior, which `fit` sets from `prevalence`.
        terms: The terms that multiply the rates, which `fit` sets from `covariates`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.full((10, 6), 5))  # Two blocks of fives.
        >>> model = nz.models.ConditionalGammaPoisson(rank=2, alpha=2, beta=0.1, rho=0.5, gamma=1)
        >>> fit = nz.fit(model, X, progress=False)
        >>> fit.converged
        True
        >>> unused, used = sorted(fit.scores[0].values.tolist())  # The row has 30 tokens.
        >>> unused < 0.2 and 27 < used < 31
        True
    """

    rho: Hyperparameter = number(kind="chance")
    gamma: Hyperparameter = number(per="column")

    name: ClassVar[str] = "conditional-gamma-poisson"
    continuous: ClassVar[bool] = False

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return {**super().hyperpriors(), "rho": dist.Uniform()}

    def score_prior(self, hyper: Sites) -> dist.Distribution:
        return SpikeGamma(hyper["rho"], hyper["alpha"], hyper["beta"])


@dataclass(frozen=True)
class BernoulliPoisson(_Poisson):
    """Binary data in which a cell is 1 where a `GammaPoisson` count would not be zero.

    The cost follows the ones and the missing cells alone, so this suits large, sparse binary data,
    such as links or purchases. For row i, column j and component k:

        scores[i, k]   ~ Gamma(shape = alpha[k], rate = beta[k])
        loadings[k, :] ~ Dirichlet(gamma)
        X[i, j]        ~ Bernoulli(1 - exp(-(scores @ loadings)[i, j]))

    A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        alpha[k] ~ Exponential(mean = 1 / rank)
        beta[k]  ~ Gamma(shape = 3, rate = 3 * scale)
        gamma    ~ Exponential(mean = 1 / 2), one number for all the columns

    The link is from Zhou (2015), as it is described by Lumbreras, Filstroff and Févotte, "Bayesian
    mean-parameterized nonnegative binary matrix factorization". The priors are those of Buntine and
    Jakulin, "Discrete component analysis".

    Attributes:
        rank: The number of components. Under a small `alpha`, spare ones can empty.
        alpha: The Gamma shape of the scores: a number, or one per component.
        beta: The Gamma rate of the scores: a number, or one per component.
        gamma: The Dirichlet concentration of a component's loadings: a number, or one per column.
        scale: The row total that the hyperprior of `beta` expects. `fit` takes the data's mean row
            total. Without data it is 1.
        anchors: The known and seeded components, which `fit` sets from `known` and `seeds`.
        prevalence: The terms of the scores' prior, which `fit` sets from `prevalence`.
        terms: Always `None`, since this model takes no covariates.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.ones((10, 6)))  # Two blocks of ones.
        >>> X[0, [0, -1]] = np.nan  # Hide a one and a zero.
        >>> model = nz.models.BernoulliPoisson(rank=2, alpha=1, beta=0.1, gamma=1)
        >>> fit = nz.fit(model, X, thin=5, progress=False)
        >>> fit.converged
        True
        >>> fit.predict()[0, [0, -1]].round().values.tolist()
        [1.0, 0.0]
    """

    gamma: Hyperparameter = number(per="column")

    name: ClassVar[str] = "bernoulli-poisson"
    support: ClassVar[Support] = BINARY
    holdout_unit: ClassVar[str] = "cells"
    default_method: ClassVar[str] = "gibbs"

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        rate = at.product(sites["scores"], sites["loadings"])
        rate = jnp.maximum(rate, jnp.finfo(rate.dtype).tiny)
        # The log odds are passed, since they stay exact where the probability would round to 1.
        return dist.Bernoulli(logits=rate + jnp.log(inside_unit_interval(-jnp.expm1(-rate))))

    def log_likelihood(self, sites: Sites, data: Sparse) -> Float[Array, ""]:
        """Return the log odds of the ones, less the rates of all the observed cells."""
        log_odds = self.observation(sites, data.counts.at).logits
        rates = data.observed_sum(sites["scores"], sites["loadings"])
        return (data.counts.values * log_odds).sum() - rates
