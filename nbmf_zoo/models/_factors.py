"""Klami: Pólya-Gamma augmentations for factor models. The models of one matrix.

The paper's U, V, alpha, tau and r are `scores`, `loadings` transposed, `precision`,
`noise_precision` and `dispersion`. Its ψ is `scores @ loadings` plus the biases, which is called
the predictor here.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array

from nbmf_zoo.core.by_instance import ByInstance
from nbmf_zoo.core.fields import Hyperparameter, number, optional, require_choice
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import ColumnMoments, Matrix, column_moments, mean_fact, mean_power
from nbmf_zoo.distributions import NegativeBinomial, noisy_bernoulli
from nbmf_zoo.encoded.observed import COLUMNS, Observed
from nbmf_zoo.encoded.places import Grid, Place
from nbmf_zoo.encoded.units import Units, are_mixed
from nbmf_zoo.models._count_likelihood import exposure_at, large_counts, usual_exposure
from nbmf_zoo.models._factor_model import AXES, NOISE_RATE, SIDES, FactorModel, Means
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._mixture import normal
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

    A standardised model applies all this to each column less its mean, over its deviation. Its
    loadings, biases and noise are then in deviations, and its predictions in the data's units.

    The model is from Klami, "Pólya-Gamma augmentations for factor models", section 2. The paper's
    has no biases.

    Attributes:
        rank: A bound on the number of components. A learned `precision` prunes spare ones.
        noise: `"shared"` to learn one noise precision, which is Bayesian PCA; `"column"` for one
            per column, which is factor analysis; or `"row"` for one per row. `"auto"` is
            `"column"` for a standardised model without `sd`, and otherwise `"shared"`.
        bias: Which of the rows and columns add a bias of their own: `"row"`, `"column"`, `"both"`
            or `"none"`. `True` means both, and `False` or `None` means none. `"auto"` is `"both"`
            where most cells are missing, as ratings are, and otherwise `"column"`.
        precision: The precision of the loadings: a number, or one per component.
        bias_precision: The precision of the biases, as one number for rows and columns alike.
        noise_precision: The precision of the noise, as one number for all cells whatever `noise`
            is.
        offset: The prior mean of the column biases, or of the row biases if there are only those.
            `fit` takes it from the data's mean. Without data it is 0.
        terms: The terms of a regression on the rows, which `fit` sets from `covariates`.
        scale: The unit of the hyperpriors. `fit` takes the data's deviation, so that data in other
            units gives the same fit in those units. Without data it is 1.
        standardize: Whether each column gets a centre and a unit of its own. By default `fit` does
            that if the columns differ widely in scale, unless another option speaks against it.
        units: Those centres and units, which `fit` takes from the data.
        measured: Whether the data has an `sd`, which `fit` sets. A cell's variance is then that
            squared over `noise_precision`, which is 1 if the deviations explain all the misfit.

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

    noise: str = "auto"
    bias: str | bool | None = "auto"
    precision: Hyperparameter = number()
    scale: float | None = number(per=None, kw_only=True)
    standardize: bool | None = optional(traced=False)
    units: Units | None = optional(by_column=True)
    measured: bool | None = optional(traced=False)

    name: ClassVar[str] = "gaussian-factor"
    cell_facts: ClassVar[tuple[str, ...]] = "sd", "censored"

    @property
    def traits(self) -> Traits:
        usual = super().traits
        extras = usual.extras or "standardised columns" * (self.units is not None)
        return replace(usual, linear_mean=True, extras=extras)

    @property
    def _scale(self) -> float:
        return 1.0 if self.scale is None else self.scale

    @property
    def _noise_scale(self) -> float:
        return 1.0 if self.measured else self._scale

    def _per_line(self) -> dict[str, int | None]:
        return {"noise_precision": SIDES.get(self.noise) if self.noise_precision is None else None}

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        noise = dist.Gamma(1.0, NOISE_RATE * self._noise_scale**2)
        return {**super().hyperpriors(), "noise_precision": noise}

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        deviation = lax.rsqrt(self._at_cells("noise_precision", sites, at))
        centre, unit = self._units_at(at)
        return normal(sites, at, centre + unit * self._predictor(sites, at), deviation, unit)

    def _units_at(self, at: Place) -> tuple[Array | float, Array | float]:
        """Return the centre and the unit of some cells."""
        if (units := self.units) is None:
            return 0.0, 1.0
        centres, deviations = jnp.asarray(units.centres), jnp.asarray(units.deviations)
        return at.by_column(centres), at.by_column(deviations)

    def _weights(self, data: Observed) -> Array | float:
        sd = data.fact("sd")
        return 1.0 if sd is None else (self._units_at(data.at)[1] / sd) ** 2

    def _standardised(self, data: Observed) -> Observed:
        if self.units is None:
            return data
        # Outside compiled code NumPy is used, since JAX would compile each operation on its own.
        xp = jnp if isinstance(data.values, jax.core.Tracer) else np
        columns: Any = slice(None) if data.at.columns is None else xp.asarray(data.at.columns)
        values = xp.asarray(data.values) - xp.asarray(self.units.centres)[columns]
        values *= xp.asarray(data.mask) / xp.asarray(self.units.deviations)[columns]
        return replace(data, values=jax.device_put(values.astype(data.values.dtype)))

    def _log_jacobian(self, data: Observed) -> Array | float:
        if data.facts:
            sd, censored = data.fact("sd"), data.fact("censored")
            logs = jnp.log(self._units_at(data.at)[1] if sd is None else sd)
            return -data.sum(None, logs if censored is None else logs * ~censored)
        if self.units is None:
            return 0.0
        return -(data.count(COLUMNS) * jnp.log(self.units.deviations)).sum()

    def check(self, X: Matrix) -> None:
        super().check(X)
        if self.units is not None:
            self.units.require_width(X.shape[1])

    def for_data(self, X: Matrix) -> Self:
        """Return the model with its `"auto"` choices, and the constants left out, set from `X`."""
        model, is_table = self, 2 * X.n_observed >= X.shape[0] * X.shape[1]
        moments = column_moments(X) if self.scale is None or self.standardize else None
        if moments and self.units is None and self._wants_units(moments):
            scale, offset = self.scale or 1.0, self.offset or 0.0
            model = replace(self, units=Units.of(moments), scale=scale, offset=offset)
        plain, chosen = model.units is None, dict[str, Any]()
        chosen["measured"] = mean_fact(X, "sd") is not None or None
        if self.noise == "auto":
            chosen["noise"] = "shared" if plain or chosen["measured"] else "column"
        if self.bias == "auto":
            chosen["bias"] = "both" if plain and not is_table else "column"
        model = super(GaussianFactor, replace(model, **chosen)).for_data(X)
        return model if model.scale else replace(model, scale=model._deviation(X, moments))

    def _plain(self) -> Self:
        noise = "shared" if self.noise == "auto" else self.noise
        bias = "column" if self.bias == "auto" else self.bias
        model = replace(self, noise=noise, bias=bias)
        return replace(model, standardize=bool(self.standardize)) if noise == "column" else model

    def _wants_units(self, moments: ColumnMoments) -> bool:
        """Return whether to standardise. A number given in the data's units speaks against it."""
        if self.standardize is not None:
            return self.standardize
        given = self.precision, self.bias_precision, self.noise_precision, self.offset, self.scale
        usual = self.noise in ("auto", "column") and self.bias in ("auto", "column")
        usual &= type(self).observation is GaussianFactor.observation
        return usual and all(value is None for value in given) and are_mixed(moments)

    def needs_float64(self, X: Matrix) -> bool:
        """Return whether the values are huge or tiny, or vary very little beside their size."""
        if self.units is not None:
            centres, deviations = np.abs(self.units.centres), self.units.deviations
            wide = centres > _WIDEST_RANGE_IN_FLOAT32 * deviations
            return bool(wide.any()) or self.units.are_extreme
        size = mean_power(X, 2) ** 0.5
        return size > _WIDEST_RANGE_IN_FLOAT32 * self._deviation(X) or not 1e-6 < (size or 1) < 1e6

    def _deviation(self, X: Matrix, moments: ColumnMoments | None = None) -> float:
        """Return the root mean square of the observed cells, about their columns' means if biased.

        Without column biases it is taken about 0. If nothing varies, the data's own size is
        returned, or 1 for all zeros, so that the result can always serve as a unit.
        """
        moments = moments or column_moments(X)
        cells = max(moments.counts.sum(), 1)
        size = math.sqrt(moments.powers[1].sum() / cells)
        deviation = math.sqrt(moments.squares.sum() / cells) if COLUMNS in self._biased else size
        return deviation if deviation > 1e-12 * size else size or 1.0

    def _rough_predictor(self, values: Means) -> Means:
        return values

    def _residual_variance(self, sites: Sites, at: Place, values: Array) -> Array:
        return (values - self._predictor(sites, at)) ** 2

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, [*SIDES, "auto"])
        if self.standardize is not None:
            require_choice("standardize", self.standardize, (False, True))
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
        terms: The terms of a regression on the rows, which `fit` sets from `covariates`.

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
        terms: The terms of a regression on the rows, which `fit` sets from `covariates`.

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
    cell_facts: ClassVar[tuple[str, ...]] = ("exposure",)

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
            self._predictor(sites, at) + jnp.log(exposure_at(sites, at)),
            self._at_cells("noise_precision", sites, at) if self.explicit_noise else None,
        )

    def token_rates(self, sites: Sites, at: Place) -> tuple[Array, Array]:
        return self.mean(sites, at), at.by_row(self.mean(sites, Grid()).sum(axis=1))

    def for_data(self, X: Matrix) -> Self:
        """Return the model with an `offset` that gives the mean of `X` at its usual exposure."""
        model = super().for_data(X)
        if self.offset is not None or model.offset is None:
            return model
        return replace(model, offset=model.offset - math.log(usual_exposure(X)))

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
