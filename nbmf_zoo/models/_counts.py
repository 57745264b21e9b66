"""Buntine and Jakulin: Discrete component analysis. The Poisson models of section IV.

The paper's w, l and Θ are a row of `X`, a row of `scores`, and `loadings` transposed.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.fields import Hyperparameter, number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix, power_sum
from nbmf_zoo.distributions import GroupedDirichlet, Groups, SpikeGamma, inside_unit_interval
from nbmf_zoo.encoded.encoding import Encoding, SparseEncoding
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._count_likelihood import (
    check_gamma,
    declare_sparse,
    large_counts,
    poisson,
    poisson_log_likelihood,
)
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model
from nbmf_zoo.models._support import BINARY, COUNTS, Support

# Above this many tokens per non-zero cell, visiting cells is far cheaper than visiting tokens.
_TOKENS_PER_CELL = 30
# This many tokens are cheap to visit, however few cells hold them.
_ALWAYS_FEW_TOKENS = 100_000
# A float32 counter stops at 2^24.
_LARGEST_TALLY = 2**24


def tokens_are_few(tokens: float, cells: int, largest_total: float) -> bool:
    """Whether a sampler may unroll the counts into single tokens."""
    most = min(max(_TOKENS_PER_CELL * cells, _ALWAYS_FEW_TOKENS), 2**30)
    return tokens <= most and largest_total < _LARGEST_TALLY


@dataclass(frozen=True)
class ComponentModel(Model):
    """What the paper's models share: loadings that are distributions over the columns."""

    rank: int = 30

    support: ClassVar[Support] = COUNTS
    holdout_unit: ClassVar[str] = "counts"
    default_method: ClassVar[str] = "collapsed_gibbs"
    independent_rows: ClassVar[bool] = True

    @abstractmethod
    def score_prior(self, hyper: Sites) -> dist.Distribution:
        """The prior of one row's scores."""

    def column_groups(self, columns: int) -> Groups:
        return Groups(np.zeros(columns))

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        hyper = self.hyperparameters.declare()
        words = GroupedDirichlet(hyper["gamma"] * jnp.ones(columns), self.column_groups(columns))
        return {
            "scores": latent(
                "scores", self.score_prior(hyper), {"row": rows, "component": self.rank}
            ),
            "loadings": latent("loadings", words, {"component": self.rank, "column": columns}),
        }

    def __call__(self, X: object = None, **settings: Any) -> Array | None:
        declared = declare_sparse(self, X)
        return self._declare_cells(X, **settings) if declared is None else declared

    @property
    def encoding(self) -> Encoding:
        return SparseEncoding(lambda columns: self.column_groups(columns).numbers)

    def check(self, X: Matrix) -> None:
        super().check(X)
        check_gamma(vars(self)["gamma"], X)

    def needs_float64(self, X: Matrix) -> bool:
        return large_counts(X)

    def method_for(self, X: Matrix) -> str:
        cells = X._nonzero()
        totals = [np.bincount(axis, cells.values, 1).max() for axis in (cells.rows, cells.columns)]
        few = tokens_are_few(cells.values.sum(dtype=float), len(cells.values), max(totals))
        return self.default_method if few else "gibbs"

    def _declare_cells(self, X: object, **settings: Any) -> Array | None:
        return super().__call__(X, **settings)

    def _shape_priors(self) -> dict[str, dist.Distribution]:
        """alpha is centred on 1/K, which lets components empty, and gamma on Jeffreys' 1/2."""
        return {"alpha": dist.Gamma(1.0, float(self.rank)), "gamma": dist.Gamma(1.0, 2.0)}


@dataclass(frozen=True)
class _Poisson(ComponentModel):
    alpha: Hyperparameter = number()
    beta: Hyperparameter = number()
    scale: float | None = number(per=None, kw_only=True)

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        """beta is centred where the scores add up to the data's mean row total."""
        scale = 1.0 if self.scale is None else self.scale
        return {**self._shape_priors(), "beta": dist.Gamma(3.0, 3 * scale)}

    def for_data(self, X: Matrix) -> Self:
        if self.scale is not None or self.beta is not None:
            return self
        return replace(self, scale=(power_sum(X, 1) + 1) / X.n_observed * X.shape[1])

    def score_prior(self, hyper: Sites) -> dist.Distribution:
        return dist.Gamma(hyper["alpha"], hyper["beta"])

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        return poisson(sites, at)

    def log_likelihood(self, sites: Sites, data: Sparse) -> Float[Array, ""]:
        return poisson_log_likelihood(sites, data)


@dataclass(frozen=True)
class GammaPoisson(_Poisson):
    """Poisson counts around `scores @ loadings`, with Gamma scores (section IV.A).

    A hyperparameter that is left out is learned.

    Attributes:
        rank: The number K of components.
        alpha: The Gamma shape of the scores: a number, or one per component.
        beta: Their rate, likewise.
        gamma: The Dirichlet concentration of a component's loadings: a number, or one per column.
        scale: The mean row total on which a learned `beta` is centred. `fit` takes it from `X`.
    """

    gamma: Hyperparameter = number(per="column")

    name: ClassVar[str] = "gamma-poisson"


@dataclass(frozen=True)
class ConditionalGammaPoisson(_Poisson):
    """`GammaPoisson` in which a score may be exactly zero (section IV.B).

    Attributes:
        rho: The probability of that: a number, or one per component.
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
    """A cell is 1 where a `GammaPoisson` count would not be zero (Zhou 2015).

    Its cost follows the ones alone, so it suits large, sparse binary data.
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
        log_odds = self.observation(sites, data.counts.at).logits
        return (data.counts.values * log_odds).sum() - data.observed_sum(
            sites["scores"], sites["loadings"]
        )
