"""Klami: Pólya-Gamma augmentations for factor models. The models of one matrix.

The paper's U, V, alpha, tau and r are `scores`, `loadings` transposed, `precision`,
`noise_precision` and `dispersion`.
Its ψ is `scores @ loadings` plus the biases: the predictor.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array

from nbmf_zoo.core.fields import Hyperparameter, number, require_choice
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix, mean_power
from nbmf_zoo.distributions import NegativeBinomial, noisy_bernoulli
from nbmf_zoo.encoded.observed import COLUMNS
from nbmf_zoo.encoded.places import Grid, Place
from nbmf_zoo.models._count_likelihood import large_counts
from nbmf_zoo.models._factor_model import AXES, NOISE_RATE, SIDES, FactorModel, Means
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._support import BINARY, COUNTS, Support

# The fixed precision of the biases that trade against a learned dispersion. Under a wider prior, a
# column with no observed cell would be predicted far too large.
_WIDE_BIAS_PRECISION = 1.0
# The largest ratio of the data's size to its deviation that float32 is trusted with.
_WIDEST_RANGE_IN_FLOAT32 = 1e3


@dataclass(frozen=True)
class GaussianFactor(FactorModel):
    """Bayesian principal components; with `noise="column"`, factor analysis (section 2).

    Attributes:
        noise: `"shared"` for one noise precision, or `"column"` or `"row"` for one each.
        scale: The unit of the hyperpriors. `fit` takes it from the data, so that data in other
            units gives the same fit in those units.
    """

    noise: str = "shared"
    bias: str | bool | None = "column"
    precision: Hyperparameter = number()
    scale: float | None = number(per=None, kw_only=True)

    name: ClassVar[str] = "gaussian-factor"

    @property
    def _scale(self) -> float:
        return 1.0 if self.scale is None else self.scale

    def _per_line(self) -> dict[str, int | None]:
        return {"noise_precision": SIDES[self.noise] if self.noise_precision is None else None}

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        noise = dist.Gamma(1.0, NOISE_RATE * self._scale**2)
        return {**super().hyperpriors(), "noise_precision": noise}

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        deviation = lax.rsqrt(self._at_cells("noise_precision", sites, at))
        return dist.Normal(self._predictor(sites, at), deviation)

    def for_data(self, X: Matrix) -> Self:
        model = super().for_data(X)
        return model if self.scale is not None else replace(model, scale=self._deviation(X))

    def needs_float64(self, X: Matrix) -> bool:
        size = mean_power(X, 2) ** 0.5
        return size > _WIDEST_RANGE_IN_FLOAT32 * self._deviation(X) or not 1e-6 < (size or 1) < 1e6

    def _deviation(self, X: Matrix) -> float:
        """About the columns' means if they have biases; the data's size if nothing varies."""
        centres, size = np.zeros(X.shape[1]), mean_power(X, 2) ** 0.5

        def by_column(block: Matrix) -> np.ndarray:
            cells = block._observed()
            values = cells.values - centres[cells.columns]
            sums = (np.bincount(cells.columns, w, len(centres)) for w in (None, values, values**2))
            return np.stack(list(sums))

        counts, sums, squares = X._summed(by_column)
        if COLUMNS in self._biased:
            centres += sums / np.maximum(counts, 1)
            squares = X._summed(by_column)[2]
        deviation = math.sqrt(squares.sum() / max(counts.sum(), 1))
        return deviation if deviation > 1e-12 * size else size or 1.0

    def _rough_predictor(self, values: Means) -> Means:
        return values

    def _residual_variance(self, sites: Sites, at: Place, values: Array) -> Array:
        return (values - self._predictor(sites, at)) ** 2

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, SIDES)
        super().__post_init__()


@dataclass(frozen=True)
class LogitModel(FactorModel):
    """A likelihood `exp(x ψ) / (1 + exp(ψ))^b`, which a Pólya-Gamma variable makes normal (Eq 2).

    Attributes:
        explicit_noise: Whether each cell's logit has normal noise of its own (section 4.2). The
            declaration integrates that noise out.
    """

    bias: str | bool | None = "both"
    precision: Hyperparameter = number()

    _has_logits: ClassVar[bool] = True

    @property
    def _noisy(self) -> bool:
        return vars(self)["explicit_noise"]

    def _per_line(self) -> dict[str, int | None]:
        return {"noise_precision": None} if self._noisy else {}

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        noise = {"noise_precision": dist.Gamma(2.0, 1.0)} if self._noisy else {}
        return {**super().hyperpriors(), **noise}

    def _logit_variance(self, sites: Sites, at: Place) -> Array | float:
        return 1 / self._at_cells("noise_precision", sites, at) if self._noisy else 0

    def __post_init__(self) -> None:
        require_choice("explicit_noise", self._noisy, (False, True))
        super().__post_init__()


@dataclass(frozen=True)
class LogisticFactor(LogitModel):
    """Zeros and ones whose log odds are of low rank (section 4)."""

    explicit_noise: bool = False

    name: ClassVar[str] = "logistic-factor"
    support: ClassVar[Support] = BINARY

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        if self.explicit_noise:
            precision = self._at_cells("noise_precision", sites, at)
            return noisy_bernoulli(self._predictor(sites, at), precision)
        return dist.Bernoulli(logits=self._predictor(sites, at))

    def _rough_predictor(self, values: Means) -> Means:
        return _log(values + 0.02) - _log(1.02 - values)

    def _residual_variance(self, sites: Sites, at: Place, values: Array) -> Array:
        return jnp.full_like(values, math.pi**2 / 3) + self._logit_variance(sites, at)


@dataclass(frozen=True)
class NegBinomialFactor(LogitModel):
    """Over-dispersed counts, of mean `dispersion * exp(predictor)` (section 4.3).

    Attributes:
        dispersion: The paper's r: the variance is `mean + mean² / r`. Give `"column"`, `"row"` or
            `"shared"` to learn it, or a number.
    """

    dispersion: str | float = number("column", per=None, choices=tuple(SIDES))
    explicit_noise: bool = False

    name: ClassVar[str] = "neg-binomial-factor"
    support: ClassVar[Support] = COUNTS

    def _per_line(self) -> dict[str, int | None]:
        side = SIDES[self.dispersion] if isinstance(self.dispersion, str) else None
        return {**super()._per_line(), "dispersion": side}

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return {**super().hyperpriors(), "dispersion": dist.Gamma(1.0, 0.1)}

    @property
    def hyperparameters(self) -> Hyperparameters:
        """A learned dispersion is traded against some biases, whose precision is therefore fixed.

        Were it learned too, those biases could huddle around their prior mean, and drag the
        dispersion with them.
        """
        learned, usual = isinstance(self.dispersion, str), super().hyperparameters
        traded = {*self._biased[-1:], self._per_line()["dispersion"]} if learned else set()
        names = [f"{AXES[side]}_bias_precision" for side in self._biased if side in traded]
        return replace(usual, values={**dict.fromkeys(names, _WIDE_BIAS_PRECISION), **usual.values})

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        return NegativeBinomial(
            self._at_cells("dispersion", sites, at),
            self._predictor(sites, at) + jnp.log(sites.get("exposure", 1.0)),
            self._at_cells("noise_precision", sites, at) if self.explicit_noise else None,
        )

    def token_rates(self, sites: Sites, at: Place) -> tuple[Array, Array]:
        return self.mean(sites, at), at.by_row(self.mean(sites, Grid()).sum(axis=1))

    def needs_float64(self, X: Matrix) -> bool:
        return large_counts(X)

    def _rough_predictor(self, values: Means) -> Means:
        return _log(values + 0.3) - _log(self._first_dispersion)

    @property
    def _first_dispersion(self) -> float:
        return 3.0 if isinstance(self.dispersion, str) else self.dispersion

    def _residual_variance(self, sites: Sites, at: Place, values: Array) -> Array:
        """That of a log-normal count with the same mean and variance."""
        relative = 1 / self.mean(sites, at) + 1 / self._at_cells("dispersion", sites, at)
        return jnp.log1p(relative) + self._logit_variance(sites, at)

    def __post_init__(self) -> None:
        if self.dispersion is None:
            object.__setattr__(self, "dispersion", "column")
        super().__post_init__()


def _log(values: Means) -> Means:
    # A plain float stays out of JAX, where each eager operation is compiled on its own.
    return math.log(values) if isinstance(values, float) else jnp.log(values)
