"""Filstroff, Gouvert, Févotte and Cappé: Gamma Markov chains for temporal NMF.

The paper's V, H and W are the transposes of `X`, `scores` and `loadings`.
"""

import copy
from dataclasses import dataclass, field, fields, replace
from numbers import Real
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
from nbmf_zoo.encoded.calendar import Calendar
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.encoding import Encoding, SparseEncoding
from nbmf_zoo.encoded.periods import DAMPING, has_trend, seasons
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
_AUTO = "='auto'"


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

        level[t, k]    ~ chain, given h = level[t - 1, k]
        seasonal[w, k] ~ Normal(0, 0.5 / sqrt(n)), for the sine or cosine w of the nth harmonic
        growth[k]      ~ Normal(0, 2)
        scores[t, k]   = level[t, k] * exp(waves[t] @ seasonal[:, k] + time[t] * growth[k])
        loadings[k, :] ~ Dirichlet(gamma)
        X[t, j]        ~ Poisson or Exponential, with the mean (scores @ loadings)[t, j]

    The time runs from 0 to 1. Without season and trend, the scores are the levels, as in the
    paper. With every Gamma given by its shape and rate, the chains draw the next level as:

        rate         Gamma(alpha, beta / h)
        hier_rate    Gamma(alpha_h, beta_h * z), with z ~ Gamma(alpha_z, beta_z * h)
        shape        Gamma(alpha * h, beta)
        hier_shape   Gamma(alpha + z, beta), with z ~ Poisson(beta * h)
        bgar         b * h + Gamma(g, beta), with b ~ Beta(alpha * rho, g), g = alpha * (1 - rho)
        independent  Gamma(alpha, beta)

    In the first four, the first level is exponential with the mean `scale`, unless the chain has an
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
        season: The period of each component's own seasonal pattern, in steps, or several periods,
            or `None`. By default it is whichever of the labels' day, week and year predict the
            data better, or else a period at which the data itself repeats, if there is one.
        trend: Whether each component has its own growth: `True`, `None`, or the share of the growth
            that a forecast keeps from step to step, which is otherwise 0.95. By default there is a
            trend if it predicts the data better.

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
    season: Any = field(default="auto", kw_only=True)
    trend: Any = field(default="auto", kw_only=True)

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

    @property
    def calendar(self) -> Calendar:
        """The season and the trend. One that is still left to the data counts as none."""
        plain = self._plain()
        return Calendar(plain.season or (), plain.trend)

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
        (rows, columns), calendar, terms = shape, self.calendar, {}
        of_scores = {"row": rows, "component": self.rank}
        if waves := calendar.waves.shape[1]:
            prior = dist.Normal(0, calendar.deviations[:waves, None])
            terms["seasonal"] = latent("seasonal", prior, {"wave": waves, "component": self.rank})
        if calendar.damping:
            prior = dist.Normal(0, calendar.deviations[-1])
            terms["growth"] = latent("growth", prior, {"component": self.rank})
        coefficients = calendar.coefficients(terms | {"scores": jnp.zeros((0, self.rank))})
        factors = jnp.exp(calendar.basis(np.arange(rows), rows) @ coefficients)
        scores = self.chain._declare("scores", of_scores, "", self._scale, factors)
        sizes = {"component": self.rank, "column": columns}
        return terms | {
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
        """Return the model with its season, trend and scale taken from `X`, where left out."""
        if self.season == "auto":
            return replace(self, season=seasons(X)).for_data(X)
        if self.trend == "auto":
            return replace(self, trend=has_trend(X, self.season or ())).for_data(X)
        if self.scale is not None:
            return self
        total = (float(np.nansum(X._stored_values, dtype=float)) or 1.0) / usual_exposure(X)
        return replace(self, scale=total / X.n_observed * X.shape[1] / self.rank)

    def _plain(self) -> Self:
        # Traced copies cannot pass through `replace`, which would check their numbers.
        left = {name: None for name in ("season", "trend") if getattr(self, name) == "auto"}
        vars(plain := copy.copy(self)).update(left)
        return plain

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
            own_sites=("seasonal", "growth"),
            extras="a season or a trend" * bool(self.calendar),
            approximate_density="the hierarchical shape chain" if self._has_counts else "",
            improper_prior="initial='flat'" if self.chain._flat else "",
        )

    @property
    def _has_counts(self) -> bool:
        """Whether the chain's steps are linked by counts, which its density sums numerically."""
        return isinstance(self.chain, HierShapeChain)

    def __repr__(self) -> str:
        """Return the call that makes the model, without what is left to the data by "auto"."""
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self))
        return f"{type(self).__name__}({', '.join(s for s in shown if not s.endswith(_AUTO))})"

    def __post_init__(self) -> None:
        if self.gamma is None:
            object.__setattr__(self, "gamma", 1.0)
        super().__post_init__()
        require_choice("likelihood", self.likelihood, ("poisson", "exponential"))
        vars(self).update(season=_periods(self.season), trend=_damping(self.trend))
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


def _periods(season: Any) -> tuple[float, ...] | str | None:
    """Return a `season` as its periods, `"auto"` or `None`, or else raise a `ValueError`."""
    if season is None or season is False or (isinstance(season, str) and season == "auto"):
        return season or None
    periods = np.unique(season)
    if periods.dtype.kind not in "iuf" or not ((periods >= 2) & (periods < np.inf)).all():
        raise ValueError(
            f"season must be 'auto', None, or periods of at least 2 steps, not {season!r}."
        )
    return tuple(map(float, periods)) or None


def _damping(trend: Any) -> float | str | None:
    """Return a `trend` as its damping, `"auto"` or `None`, or else raise a `ValueError`."""
    if trend is None or isinstance(trend, bool | np.bool_):
        return DAMPING if trend else None
    if isinstance(trend, Real) and 0 < float(trend) <= 1:
        return float(trend)
    if isinstance(trend, str) and trend == "auto":
        return trend
    raise ValueError(f"trend must be 'auto', None, True, or a damping up to 1, not {trend!r}.")
