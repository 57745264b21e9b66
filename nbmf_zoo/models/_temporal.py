"""Filstroff, Gouvert, Févotte and Cappé: Gamma Markov chains for temporal NMF.

The paper's V, H and W are the transposes of `X`, `scores` and `loadings`.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.by_instance import ByInstance
from nbmf_zoo.core.fields import Hyperparameter, LeftOut, nested, number, require_choice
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
    design_constants,
    large_counts,
    poisson,
    poisson_log_likelihood,
    usual_exposure,
)
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Frames, Model
from nbmf_zoo.models._support import COUNTS, POSITIVE
from nbmf_zoo.models._traits import Traits

CHAINS = {
    kind.name: kind
    for kind in (RateChain, HierRateChain, ShapeChain, HierShapeChain, BGAR, Independent)
}


class _OfChain(Hyperparameters):
    """The hyperparameters of a chain, whose hyperpriors are mostly log-normal."""

    def prior_means(self) -> Sites:
        """Return the median in place of a log-normal's mean, which lies far out in its tail."""

        def middle(prior: dist.Distribution) -> Array:
            if isinstance(prior, dist.TransformedDistribution):
                return dist.transforms.ComposeTransform(prior.transforms)(prior.base_dist.mean)
            return prior.mean

        return {name: jnp.zeros(self.rank) + middle(prior) for name, prior in self.priors.items()}


@dataclass(frozen=True)
class TemporalNMF(Model):
    """Counts or power spectra over time, whose scores follow a Gamma Markov chain.

    The rows are evenly spaced time steps, in order. This suits series in which components rise and
    fall smoothly, and it can fill in missing steps and forecast later ones. For step t, column j
    and component k:

        scores[t, k]   ~ chain, given h = scores[t - 1, k]
        loadings[k, :] ~ Dirichlet(gamma)
        X[t, j]        ~ Poisson or Exponential, with the mean (scores @ loadings)[t, j]

    With every Gamma given by its shape and rate, the chains draw the next score as:

        rate         Gamma(alpha, beta / h)
        hier_rate    Gamma(alpha_h, beta_h * z), with z ~ Gamma(alpha_z, beta_z * h)
        shape        Gamma(alpha * h, beta)
        hier_shape   Gamma(alpha + z, beta), with z ~ Poisson(beta * h)
        bgar         b * h + Gamma(g, beta), with b ~ Beta(alpha * rho, g), g = alpha * (1 - rho)
        independent  Gamma(alpha, beta)

    In the first four, the first score is exponential with the mean `scale`, unless the chain has an
    `initial`. In the last two it is Gamma(alpha, beta). A chain's hyperparameters that are left out
    are learned for each component, or tied so as to keep the mean from step to step. Here LN(m, s)
    is the log-normal with median m whose logarithm has the deviation s:

        rate         alpha ~ LN(10, 1.5), beta = alpha
        hier_rate    alpha_z ~ 2 + LN(20, 1.5), beta_z = alpha_z - 1
        hier_rate    alpha_h ~ LN(20, 1.5), beta_h = alpha_h
        shape        alpha ~ LN(10 / scale, 2), beta = alpha
        hier_shape   alpha ~ LN(1, 1), beta ~ LN(20 / scale, 2)
        bgar         alpha ~ LN(3, 1), beta ~ LN(3 / scale, 1.5), rho ~ Beta(3, 2)
        independent  alpha ~ LN(1, 1), beta ~ LN(1 / scale, 1.5)

    The model is from Filstroff, Gouvert, Févotte and Cappé, "A comparative study of Gamma Markov
    chains for temporal non-negative factorization".

    Attributes:
        rank: The number of components.
        chain: A chain, such as `RateChain(alpha=20)`, or the name of one whose hyperparameters are
            all left out: `"rate"`, `"hier_rate"`, `"shape"`, `"hier_shape"`, `"bgar"` or
            `"independent"`.
        likelihood: `"poisson"` for counts, or `"exponential"` for power spectra (Itakura-Saito).
        gamma: The Dirichlet concentration of a component's loadings: a number, or one per column.
            It is never learned, and the default of 1 makes the prior flat.
        scale: The size that the priors expect of a score. `fit` takes the data's mean row total
            divided by the rank. Without data it is 1.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.outer(np.arange(10, 22), [1.0, 2.0, 3.0, 4.0])  # Counts that grow steadily.
        >>> X[5] = np.nan  # One step was not observed.
        >>> fit = nz.fit(nz.models.TemporalNMF(rank=1), X, progress=False)
        >>> before, hidden, after = fit.predict()[4:7, -1].values.tolist()
        >>> before < hidden < after
        True
        >>> fit.forecast(steps=2).shape
        (2, 4)
    """

    rank: int = LeftOut(5)
    chain: Any = nested("rate")
    likelihood: str = "poisson"
    gamma: Hyperparameter = number(1.0, per="column")
    scale: float | None = number(per=None, kw_only=True)

    name: ClassVar[str] = "temporal-nmf"
    holdout_unit: ClassVar[str] = "steps"
    cell_facts: ClassVar[tuple[str, ...]] = ("exposure",)
    support: ClassVar[Any] = ByInstance["TemporalNMF"](
        COUNTS, lambda m: m.likelihood != "poisson" and POSITIVE
    )
    default_method: ClassVar[Any] = ByInstance["TemporalNMF"](
        "mm", lambda m: m._has_counts and "gibbs"
    )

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
        """Return the chain with every hyperparameter filled in, the learned ones from `sites`."""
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

    def constants(self, data: Sparse | Dense) -> Sites:
        return design_constants(data)

    def __call__(self, X: object = None, **settings: Any) -> Array | None:
        declared = declare_sparse(self, X) if self.likelihood == "poisson" else None
        return super().__call__(X, **settings) if declared is None else declared

    @property
    def encoding(self) -> Encoding:
        return SparseEncoding() if self.likelihood == "poisson" else Encoding()

    def log_likelihood(self, sites: Sites, data: Sparse | Dense) -> Float[Array, ""]:
        if isinstance(data, Sparse):
            return poisson_log_likelihood(sites, data)
        return super().log_likelihood(sites, data)

    def check(self, X: Matrix) -> None:
        """Raise a `DataError` as other models do, and also for uneven or unordered time labels."""
        if self.likelihood != "poisson" and np.ndim(X.exposure):
            raise DataError("An exposure is for counts, and so for the Poisson likelihood.")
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
        """Return the model with `scale`, if it is left out, at the mean row total over the rank."""
        if self.scale is not None:
            return self
        total = (float(np.nansum(X._stored_values, dtype=float)) or 1.0) / usual_exposure(X)
        return replace(self, scale=total / X.n_observed * X.shape[1] / self.rank)

    def needs_float64(self, X: Matrix) -> bool:
        return self.likelihood != "poisson" or large_counts(X)

    def site_frames(self) -> Frames:
        """Return how far the unit of a power spectrum moves the scores and the hyperparameters."""
        if self.likelihood == "poisson":
            return {}
        here = self.hyperparameters.prior_means()
        usual = replace(self.hyperparameters, priors=self.chain._learned(1.0)).prior_means()
        ratios = {name: here[name] / usual[name] for name in here} | {"scores": self._scale}
        return {name: (jnp.log(ratio), 1.0) for name, ratio in ratios.items()}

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
