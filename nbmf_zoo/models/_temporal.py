"""Filstroff, Gouvert, Févotte and Cappé: Gamma Markov chains for temporal NMF.

The paper's V, H and W are the transposes of `X`, `scores` and `loadings`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.fields import Hyperparameter, nested, number, require_choice
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, following
from nbmf_zoo.distributions import (
    BGAR,
    GroupedDirichlet,
    Groups,
    HierRateChain,
    HierShapeChain,
    Independent,
    RateChain,
    ShapeChain,
)
from nbmf_zoo.distributions.chains.base import Chain
from nbmf_zoo.encoded.dense import Dense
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
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model
from nbmf_zoo.models._support import COUNTS, POSITIVE
from nbmf_zoo.models._traits import Traits

CHAINS = {
    kind.name: kind
    for kind in (RateChain, HierRateChain, ShapeChain, HierShapeChain, BGAR, Independent)
}


class _ByInstance:
    """An attribute that the class states, and an instance may change."""

    def __init__(self, usual: object, own: Callable[["TemporalNMF"], object]) -> None:
        self.usual, self.own = usual, own

    def __get__(self, model: "TemporalNMF | None", kind: type) -> object:
        return (model is not None and self.own(model)) or self.usual


class _OfChain(Hyperparameters):
    def prior_means(self) -> Sites:
        """Return the median in place of a log-normal's mean, which lies far out in its tail."""

        def middle(prior: dist.Distribution) -> Array:
            if isinstance(prior, dist.TransformedDistribution):
                return dist.transforms.ComposeTransform(prior.transforms)(prior.base_dist.mean)
            return prior.mean

        return {name: jnp.zeros(self.rank) + middle(prior) for name, prior in self.priors.items()}


@dataclass(frozen=True)
class TemporalNMF(Model):
    """Rows are time steps, and each component's scores are a Gamma Markov chain.

    Attributes:
        rank: The number K of components.
        chain: A chain, or the name of one whose hyperparameters are all left out: `"rate"`,
            `"hier_rate"`, `"shape"`, `"hier_shape"`, `"bgar"` or `"independent"`.
        likelihood: `"poisson"` for counts, or `"exponential"` for power spectra (Itakura-Saito).
        gamma: The Dirichlet concentration of a component's loadings: a number, or one per column.
        scale: The size that the hyperpriors expect of a score. `fit` takes it from the data.
    """

    rank: int = 5
    chain: Any = nested("rate")
    likelihood: str = "poisson"
    gamma: Hyperparameter = number(1.0, per="column")
    scale: float | None = number(per=None, kw_only=True)

    name: ClassVar[str] = "temporal-nmf"
    holdout_unit: ClassVar[str] = "steps"
    support: ClassVar[Any] = _ByInstance(COUNTS, lambda m: m.likelihood != "poisson" and POSITIVE)
    default_method: ClassVar[Any] = _ByInstance("mm", lambda m: m._has_counts and "gibbs")

    @property
    def _scale(self) -> float:
        return 1.0 if self.scale is None else self.scale

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return self.chain._learned(self._scale)

    @property
    def hyperparameters(self) -> Hyperparameters:
        priors = self.hyperpriors()
        return _OfChain(priors, {}, priors.keys(), self.rank)

    def _chain_at(self, sites: Sites) -> Any:
        """The chain with its learned hyperparameters at these values."""
        return self.chain._filled(sites, self._scale)

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        scores = self.chain._declare(
            "scores", {"row": rows, "component": self.rank}, "", self._scale
        )
        sizes = {"component": self.rank, "column": columns}
        return {
            "scores": scores,
            "loadings": latent("loadings", self._loading_prior(columns), sizes),
        }

    def _loading_prior(self, columns: int) -> GroupedDirichlet:
        return GroupedDirichlet(
            jnp.asarray(self.gamma) * jnp.ones(columns), Groups(np.zeros(columns))
        )

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        if self.likelihood == "poisson":
            return poisson(sites, at)
        mean = at.product(sites["scores"], sites["loadings"])
        return dist.Exponential(1 / jnp.maximum(mean, jnp.finfo(mean.dtype).tiny))

    def __call__(self, X: object = None, *, shape: tuple[int, int] | None = None) -> Array | None:
        declared = declare_sparse(self, X) if self.likelihood == "poisson" else None
        return super().__call__(X, shape=shape) if declared is None else declared

    @property
    def encoding(self) -> Encoding:
        return SparseEncoding() if self.likelihood == "poisson" else Encoding()

    def log_likelihood(self, sites: Sites, data: Sparse | Dense) -> Float[Array, ""]:
        if isinstance(data, Sparse):
            return poisson_log_likelihood(sites, data)
        return super().log_likelihood(sites, data)

    def check(self, X: Matrix) -> None:
        super().check(X)
        check_gamma(self.gamma, X)
        following(X.rows, 0)
        if (
            self.likelihood != "poisson"
            and X.n_observed
            and not np.nanmax(X._stored_values, initial=0)
        ):
            raise DataError("Every value is 0, which the exponential likelihood cannot describe.")

    def for_data(self, X: Matrix) -> Self:
        if self.scale is not None:
            return self
        total = float(np.nansum(X._stored_values, dtype=float)) or 1.0
        return replace(self, scale=total / X.n_observed * X.shape[1] / self.rank)

    def needs_float64(self, X: Matrix) -> bool:
        return self.likelihood != "poisson" or large_counts(X)

    def _per_component(self) -> list[tuple[float, ...]]:
        return self.chain._per_component()

    @property
    def traits(self) -> Traits:
        return replace(
            super().traits,
            approximate_density="the hierarchical shape chain" if self._has_counts else "",
            improper_prior="initial='flat'" if self.chain._flat else "",
        )

    @property
    def _has_counts(self) -> bool:
        """Whether the chain's steps are linked by counts, which its density sums numerically."""
        return isinstance(self.chain, HierShapeChain)

    def __post_init__(self) -> None:
        if self.gamma is None:
            object.__setattr__(self, "gamma", 1.0)
        super().__post_init__()
        require_choice("likelihood", self.likelihood, ("poisson", "exponential"))
        if not isinstance(self.chain, Chain):
            name = self.chain.name if self.chain in CHAINS.values() else self.chain
            require_choice("chain", name, CHAINS)
            object.__setattr__(self, "chain", CHAINS[name]())
        self.chain._check_numbers(self.rank)
        if self._has_counts and (self.chain._flat or self.likelihood != "poisson"):
            raise ValueError(
                "The hierarchical shape chain can only be sampled, which needs the Poisson "
                "likelihood and an initial other than 'flat'. Take another chain."
            )
