"""Klami: Pólya-Gamma augmentations for factor models. The models of one matrix.

The paper's U, V, alpha, tau and r are `scores`, `loadings` transposed, `precision`,
`noise_precision` and `dispersion`. Its ψ is `scores @ loadings` plus the biases, which is called
the predictor here.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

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
from nbmf_zoo.models._by_instance import ByInstance
from nbmf_zoo.models._count_likelihood import large_counts
from nbmf_zoo.models._factor_model import AXES, NOISE_RATE, SIDES, FactorModel, Means
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._support import BINARY, COUNTS, Support
from nbmf_zoo.models._traits import Traits

# The fixed precision of the biases that trade against a learned dispersion. Under a wider prior, a
# column with no observed cell would be predicted far too large.
_WIDE_BIAS_PRECISION = 1.0
# The largest ratio of the data's size to its deviation that float32 is trusted with.
_WIDEST_RANGE_IN_FLOAT32 = 1e3


@dataclass(frozen=True)
class GaussianFactor(FactorModel):
    """Real data with normal factors and noise: Bayesian PCA, or factor analysis.

    This suits measurements of either sign, also when most cells are missing, as ratings are. The
    factors are identified only up to rotation. For row i, column j and component k:

        scores[i, k]   ~ Normal(0, 1)
        loadings[k, j] ~ Normal(0, variance = 1 / precision[k])
        row_bias[i]    ~ Normal(0, variance = 1 / bias_precision)
        column_bias[j] ~ Normal(offset, variance = 1 / bias_precision)
        predictor      = scores @ loadings + row_bias[:, None] + column_bias
        X[i, j]        ~ Normal(predictor[i, j], variance = 1 / noise_precision)

    Only the biases that `bias` names are present, and row biases on their own are centred on
    `offset`. A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        precision[k]    ~ Exponential(rate = 0.01 * scale^2)
        bias_precision  ~ Exponential(rate = 0.01 * scale^2), one for each kind of bias
        noise_precision ~ Exponential(rate = 0.001 * scale^2), as many as `noise` says

    The model is from Klami, "Pólya-Gamma augmentations for factor models", section 2. The paper's
    has no biases.

    Attributes:
        rank: A bound on the number of components. A learned `precision` prunes spare ones.
        noise: `"shared"` to learn one noise precision, which is Bayesian PCA; `"column"` for one
            per column, which is factor analysis; or `"row"` for one per row.
        bias: Which of the rows and columns add a bias of their own: `"row"`, `"column"`, `"both"`
            or `"none"`. `True` means both, and `False` or `None` means none.
        precision: The precision of the loadings: a number, or one per component.
        bias_precision: The precision of the biases, as one number for rows and columns alike.
        noise_precision: The precision of the noise, as one number for all cells whatever `noise`
            is.
        offset: The prior mean of the column biases, or of the row biases if there are only those.
            `fit` takes it from the data's mean. Without data it is 0.
        scale: The unit of the hyperpriors. `fit` takes the data's deviation, so that data in other
            units gives the same fit in those units. Without data it is 1.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 12)) + rng.normal(0, 0.1, (40, 12))
        >>> fit = nz.fit(nz.models.GaussianFactor(rank=5), X, progress=False)
        >>> fit.active_rank  # The three spare components are pruned.
        2
        >>> round(float(fit.means["noise_precision"]) ** -0.5, 1)  # The noise's deviation.
        0.1
    """

    noise: str = "shared"
    bias: str | bool | None = "column"
    precision: Hyperparameter = number()
    scale: float | None = number(per=None, kw_only=True)

    name: ClassVar[str] = "gaussian-factor"

    @property
    def traits(self) -> Traits:
        return replace(super().traits, linear_mean=True)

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
        """Return the model with `offset` and `scale`, where they are left out, taken from `X`."""
        model = super().for_data(X)
        return model if self.scale is not None else replace(model, scale=self._deviation(X))

    def needs_float64(self, X: Matrix) -> bool:
        """Return whether the values are huge or tiny, or vary very little beside their size."""
        size = mean_power(X, 2) ** 0.5
        return size > _WIDEST_RANGE_IN_FLOAT32 * self._deviation(X) or not 1e-6 < (size or 1) < 1e6

    def _deviation(self, X: Matrix) -> float:
        """Return the root mean square of the observed cells, about their columns' means if biased.

        Without column biases it is taken about 0. If nothing varies, the data's own size is
        returned, or 1 for all zeros, so that the result can always serve as a unit.
        """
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
    """The base of the factor models whose predictor ψ is a logit.

    Their likelihood has the form `exp(x ψ) / (1 + exp(ψ))^b`, which a Pólya-Gamma variable makes
    normal in ψ (Eq 2).

    Attributes:
        explicit_noise: Whether each cell's logit has normal noise of its own (section 4.2). The
            declaration integrates that noise out. Each subclass declares this field itself.
    """

    bias: str | bool | None = "both"
    precision: Hyperparameter = number()

    default_method: ClassVar[Any] = ByInstance["LogitModel"](
        "vb_quadrature", lambda m: m._noisy and "vb"
    )
    quick_method: ClassVar[str | None] = "vb"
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
        """Return the variance of the explicit noise in each logit, or 0 if there is none."""
        return 1 / self._at_cells("noise_precision", sites, at) if self._noisy else 0

    def __post_init__(self) -> None:
        require_choice("explicit_noise", self._noisy, (False, True))
        super().__post_init__()


@dataclass(frozen=True)
class LogisticFactor(LogitModel):
    """Binary data whose log odds are of low rank: Bayesian logistic PCA.

    This suits binary data when prediction matters more than factors that read as probabilities,
    since components may raise or lower the odds. The factors are identified only up to rotation.
    For row i, column j and component k:

        scores[i, k]   ~ Normal(0, 1)
        loadings[k, j] ~ Normal(0, variance = 1 / precision[k])
        row_bias[i]    ~ Normal(0, variance = 1 / bias_precision)
        column_bias[j] ~ Normal(offset, variance = 1 / bias_precision)
        predictor      = scores @ loadings + row_bias[:, None] + column_bias
        X[i, j]        ~ Bernoulli(1 / (1 + exp(-predictor[i, j])))

    Only the biases that `bias` names are present, and row biases on their own are centred on
    `offset`. With `explicit_noise`, each cell's predictor also gets normal noise of the precision
    `noise_precision`. A hyperparameter that is given is fixed. One that is left out is learned,
    under these hyperpriors:

        precision[k]    ~ Exponential(rate = 0.01)
        bias_precision  ~ Exponential(rate = 0.01), one for each kind of bias
        noise_precision ~ Gamma(shape = 2, rate = 1)

    The model is from Klami, "Pólya-Gamma augmentations for factor models", section 4. The paper's
    has no biases.

    Attributes:
        rank: A bound on the number of components. A learned `precision` prunes spare ones.
        bias: Which of the rows and columns add a bias of their own: `"row"`, `"column"`, `"both"`
            or `"none"`. `True` means both, and `False` or `None` means none.
        precision: The precision of the loadings: a number, or one per component.
        explicit_noise: Whether each cell's predictor has normal noise of its own (section 4.2). The
            declaration integrates that noise out.
        bias_precision: The precision of the biases, as one number for rows and columns alike.
        noise_precision: The precision of the explicit noise. It needs `explicit_noise=True`.
        offset: The prior mean of the column biases, or of the row biases if there are only those.
            `fit` takes it from the data's mean. Without data it is 0.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.ones((10, 6)))  # Two blocks of ones.
        >>> X[0, [0, -1]] = np.nan  # Hide a one and a zero.
        >>> fit = nz.fit(nz.models.LogisticFactor(rank=2), X, progress=False)
        >>> fit.predict()[0, [0, -1]].round().values.tolist()
        [1.0, 0.0]
        >>> fit.active_rank  # One component of either sign describes both blocks.
        1
    """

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
        """Return the variance of the logistic distribution, plus that of any explicit noise."""
        return jnp.full_like(values, math.pi**2 / 3) + self._logit_variance(sites, at)


@dataclass(frozen=True)
class NegBinomialFactor(LogitModel):
    """Over-dispersed counts, whose log mean is of low rank.

    This suits counts that vary more than a Poisson allows, such as sequencing reads. The factors
    are identified only up to rotation. For row i, column j and component k:

        scores[i, k]   ~ Normal(0, 1)
        loadings[k, j] ~ Normal(0, variance = 1 / precision[k])
        row_bias[i]    ~ Normal(0, variance = 1 / bias_precision)
        column_bias[j] ~ Normal(offset, variance = 1 / bias_precision)
        predictor      = scores @ loadings + row_bias[:, None] + column_bias
        X[i, j]        ~ NegativeBinomial(mean = dispersion * exp(predictor[i, j]), dispersion)

    Only the biases that `bias` names are present, and row biases on their own are centred on
    `offset`. With `explicit_noise`, each cell's predictor also gets normal noise of the precision
    `noise_precision`. A hyperparameter that is given is fixed. One that is left out is learned,
    under these hyperpriors:

        precision[k]    ~ Exponential(rate = 0.01)
        bias_precision  ~ Exponential(rate = 0.01), one for each kind of bias
        noise_precision ~ Gamma(shape = 2, rate = 1)
        dispersion      ~ Exponential(rate = 0.1), one per column, one per row or one for all

    There is one exception. A learned dispersion trades against some biases, so their precision is 1
    unless it is given. They are the biases that are centred on `offset`, and those of the side
    along which the dispersion varies.

    The model is from Klami, "Pólya-Gamma augmentations for factor models", section 4.3. The paper's
    has no biases.

    Attributes:
        rank: A bound on the number of components. A learned `precision` prunes spare ones.
        bias: Which of the rows and columns add a bias of their own: `"row"`, `"column"`, `"both"`
            or `"none"`. `True` means both, and `False` or `None` means none.
        precision: The precision of the loadings: a number, or one per component.
        dispersion: The paper's r, under which a count's variance is `mean + mean² / r`. Give a
            number to fix it, or `"column"`, `"row"` or `"shared"` to learn one per column, one per
            row or one for all.
        explicit_noise: Whether each cell's predictor has normal noise of its own (section 4.2). The
            declaration integrates that noise out.
        bias_precision: The precision of the biases, as one number for rows and columns alike.
        noise_precision: The precision of the explicit noise. It needs `explicit_noise=True`.
        offset: The prior mean of the column biases, or of the row biases if there are only those.
            `fit` takes it from the data's mean. Without data it is 0.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> means = np.where(np.kron(np.eye(2), np.ones((10, 6))), 20, 2)  # Two blocks.
        >>> X = np.random.default_rng(0).negative_binomial(5, 5 / (5 + means))
        >>> fit = nz.fit(nz.models.NegBinomialFactor(rank=2, dispersion=5), X, progress=False)
        >>> error = np.abs(fit.predict().values - means).mean()
        >>> bool(error < np.abs(X - means).mean())  # The fit is nearer the truth than the counts.
        True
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
        """The hyperparameters, with a fixed precision for the biases that a dispersion offsets.

        A learned dispersion and those biases trade against each other in the mean. Were their
        precision learned too, they could huddle around their prior mean and drag the dispersion
        with them.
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
        """The dispersion that `offset` and the kernels' start assume: the given one, or else 3."""
        return 3.0 if isinstance(self.dispersion, str) else self.dispersion

    def _residual_variance(self, sites: Sites, at: Place, values: Array) -> Array:
        """Return the variance of the log of a log-normal with the count's mean and variance.

        That of any explicit noise is added.
        """
        relative = 1 / self.mean(sites, at) + 1 / self._at_cells("dispersion", sites, at)
        return jnp.log1p(relative) + self._logit_variance(sites, at)

    def __post_init__(self) -> None:
        if self.dispersion is None:
            object.__setattr__(self, "dispersion", "column")
        super().__post_init__()


def _log(values: Means) -> Means:
    # A plain float stays out of JAX, where each eager operation is compiled on its own.
    return math.log(values) if isinstance(values, float) else jnp.log(values)
