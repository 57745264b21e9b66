"""What Klami's factor models share: normal factors, biases, and the precisions of both."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from nbmf_zoo.core.fields import LeftOut, number, optional, require_choice
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix, mean_power
from nbmf_zoo.encoded.covariates import TREND_SPREAD, Terms
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.encoding import Encoding, ObservedEncoding
from nbmf_zoo.encoded.observed import COLUMNS, ROWS, Observed
from nbmf_zoo.encoded.places import Grid, Place
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Frames, Model
from nbmf_zoo.models._traits import Traits

Means = TypeVar("Means", float, Array)

# From an option such as `noise="row"` to the side along which that parameter varies.
SIDES = {"shared": None, "row": ROWS, "column": COLUMNS}
AXES = ("row", "column")

# From the option `bias` to the sides that have one.
BIASES = {"none": (), "row": (ROWS,), "column": (COLUMNS,), "both": (ROWS, COLUMNS)}
# `GaussianFactor` chooses by the data. Until it has seen any, the columns have biases.
_WITH_AUTO = BIASES | {"auto": (COLUMNS,)}
# Rates of the precisions' exponential priors, as shares of the squared scale. They are about the
# variance to which an unused component, and the noise of exact data, can fall.
RELEVANCE_RATE, NOISE_RATE = 1e-2, 1e-3


class Link(NamedTuple):
    """One matrix of a factor model, and the sites on which it depends.

    A model of one matrix has one link, and a `Collective` has one for each view. The kernels are
    written for links, and so serve both.

    Attributes:
        likelihood: The model of this matrix alone.
        factors: The names of the sites that hold the factors of its rows and of its columns.
        prefix: What the names of its other sites, such as its biases, begin with.
    """

    likelihood: "FactorModel"
    factors: tuple[str, str]
    prefix: str = ""

    def local(self, sites: dict[str, Any]) -> dict[str, Any]:
        """Take the whole model's sites, and return this matrix's under its likelihood's names.

        A `Collective` keeps every factor as members × components, so that of the columns is
        transposed into `loadings`. The values may have leading axes, such as chains and draws.
        """
        own = [name for name in self.likelihood._own_sites() if self.prefix + name in sites]
        rows, columns = (sites[name] for name in self.factors)
        return {
            "scores": rows,
            "loadings": columns if self.factors[1] == "loadings" else columns.swapaxes(-1, -2),
            **{name: sites[self.prefix + name] for name in own},
        }


def frames_of(
    priors: dict[str, dist.Distribution], relevances: dict[str, str | None], links: dict[str, Link]
) -> Frames:
    """Return the `site_frames` of a model of one or several matrices, from its hyperpriors."""
    frames = Frames()

    def add(site: str, precision: str, origin: float = 0.0) -> None:
        if isinstance(prior := priors.get(precision), dist.Gamma):
            unit = jnp.sqrt(prior.rate / RELEVANCE_RATE)
            frames[site] = origin, unit[..., None] if site == "effects" else unit
            frames[precision] = -2 * jnp.log(unit), 1.0

    for site, precision in (relevances | {"effects": "effect_precision"}).items():
        if precision:
            add(site, precision)
    for link in links.values():
        for side in link.likelihood._biased:
            site = f"{link.prefix}{AXES[side]}_bias"
            add(site, f"{site}_precision", link.likelihood._bias_mean(side))
        frames[f"{link.prefix}noise_precision"] = -2 * jnp.log(link.likelihood._noise_scale), 1.0
    return frames


@dataclass(frozen=True)
class FactorModel(Model):
    """The base of the models with normal factors, whose precisions prune spare components.

    A cell's predictor is `scores @ loadings` plus its biases, and a subclass gives the likelihood
    around that. Each subclass declares the fields `bias` and `precision` itself, to set their
    defaults and their places among its arguments. The kernels in `inference/kernels/factors` read
    the private members here.

    Attributes:
        rank: A bound on the number of components. A learned `precision` prunes spare ones.
        bias: Which of the rows and columns add a bias of their own: `"row"`, `"column"`, `"both"`
            or `"none"`. `True` means both, and `False` or `None` means none.
        precision: The precision of the loadings: a number, or one per component.
        bias_precision: The precision of the biases, as one number for rows and columns alike.
        noise_precision: The precision of the normal noise, where the model has any.
        offset: The prior mean of the column biases, or of the row biases if there are only those.
            `fit` takes it from the data's mean. Without data it is 0.
        terms: The terms of a regression on the rows, which `fit` sets from `covariates`.
    """

    rank: int = LeftOut(15)
    bias_precision: float | None = number(per=None, kw_only=True)
    noise_precision: float | None = number(per=None, kw_only=True)
    offset: float | None = number(per=None, kind="real", kw_only=True)
    terms: Terms | None = optional()

    symmetry: ClassVar[str] = "rotation"
    default_method: ClassVar[str] = "vb"
    independent_rows: ClassVar[bool] = True
    _has_logits: ClassVar[bool] = False

    @abstractmethod
    def _rough_predictor(self, values: Means) -> Means:
        """Return roughly the predictor under which cells have these means.

        It gives the default `offset` and the kernels' start, so it must be finite for any data.
        """

    @abstractmethod
    def _residual_variance(self, sites: Sites, at: Place, values: Array) -> Array:
        """Return the variance that the likelihood adds to each cell, on the predictor's scale."""

    @property
    def traits(self) -> Traits:
        if self.terms is None:
            return super().traits
        return replace(super().traits, extras="covariates", labels={"term": self.terms.names})

    def _standardised(self, data: Observed) -> Observed:
        """Return the data on the scale of the predictor, which is how the kernels take it."""
        return data

    def _log_jacobian(self, data: Observed) -> Array | float:
        """Return what `_standardised` takes from the log likelihood of the data."""
        return 0.0

    @property
    def _scale(self) -> float:
        """The unit of the predictor, in which the hyperpriors are set."""
        return 1.0

    @property
    def _noise_scale(self) -> float:
        """The unit in which the noise's hyperprior is set."""
        return self._scale

    def _weights(self, data: Observed) -> Array | float:
        """Return the factor on the noise's precision in each cell."""
        return 1.0

    @property
    def _noisy(self) -> bool:
        """Whether each cell has a logit with explicit noise of its own."""
        return False

    @property
    def _biased(self) -> tuple[int, ...]:
        """The sides that have a bias: `ROWS`, `COLUMNS`, both in that order, or neither."""
        return _WITH_AUTO[vars(self)["bias"]]

    @property
    def _links(self) -> dict[str, Link]:
        """The model's matrices by name. There is one here, and several in a `Collective`."""
        return {"obs": Link(self, ("scores", "loadings"))}

    @property
    def _relevances(self) -> dict[str, str | None]:
        """For each factor's site, the site of its precisions, or `None` if they are 1."""
        return {"scores": None, "loadings": "precision"}

    def _per_line(self) -> dict[str, int | None]:
        """Return the likelihood's own parameters, such as `dispersion`, each with its side.

        The side is `ROWS` or `COLUMNS` for a value per row or per column, and `None` for one value.
        """
        return {}

    def _own_sites(self) -> list[str]:
        """Return the names of the possible sites other than the factors and their precisions."""
        biases = [f"{AXES[side]}_bias{end}" for side in self._biased for end in ("", "_precision")]
        return [*biases, *self._per_line()]

    def _bias_mean(self, side: int) -> float:
        """Return the prior mean of one side's biases: `offset` for the last biased side, else 0."""
        return self.offset if side == self._biased[-1] and self.offset is not None else 0.0

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        rate = RELEVANCE_RATE * self._scale**2
        biases = [f"{AXES[side]}_bias_precision" for side in self._biased]
        priors = {name: dist.Gamma(1.0, rate) for name in ["precision", *biases]}
        if self.terms is not None:
            priors["effect_precision"] = dist.Gamma(1.0, rate / self.terms.deviations**2)
        return priors

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The hyperparameters. The one field `bias_precision` fixes that of both kinds of bias."""
        priors = self.hyperpriors()
        fields = {
            name: vars(self).get("bias_precision" if "bias" in name else name) for name in priors
        }
        given = {name: value for name, value in fields.items() if not isinstance(value, str | None)}
        return Hyperparameters(priors, given, ["precision"], self.rank)

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        precision = self._positive("precision", {"component": self.rank})
        spread = dist.Normal(0, lax.rsqrt(precision)[:, None])
        sites = {
            "scores": latent("scores", dist.Normal(), {"row": rows, "component": self.rank}),
            "loadings": latent("loadings", spread, {"component": self.rank, "column": columns}),
            **self._own_prior([{"row": rows}, {"column": columns}]),
        }
        return sites | self._effect_prior(sites)

    def _effect_prior(self, sites: Sites) -> Sites:
        """Declare the effect of each term on each column, given the sites declared before.

        A term may move the scores and the row biases, and so act along the loadings and on all
        columns alike. On top of that it moves each column, with a precision learned for the term.
        Were that last part the whole prior, many columns would push a shared effect into the rows.
        """
        if self.terms is None:
            return {}
        directions, terms = sites["loadings"].T, {"term": len(self.terms.names)}
        ones = jnp.ones(len(directions))
        if ROWS in self._biased:
            directions = jnp.c_[directions, ones * lax.rsqrt(sites["row_bias_precision"])]
        spread = dist.LowRankMultivariateNormal(
            0 * ones,
            directions * TREND_SPREAD / jnp.asarray(self.terms.deviations)[:, None, None],
            ones / self._positive("effect_precision", terms)[:, None],
        )
        return {"effects": latent("effects", spread, terms | {"column": len(ones)})}

    def _own_prior(self, lines: list[dict[str, int]], prefix: str = "") -> Sites:
        """Declare the biases and the likelihood's own parameters, and return their values.

        `lines` gives the name and size of the row dimension and of the column dimension. Every
        site's name begins with `prefix`, which tells the views of a `Collective` apart.
        """
        sites = {}
        for side in self._biased:
            name = f"{AXES[side]}_bias"
            precision = self._positive(f"{name}_precision", {}, prefix)
            bias = dist.Normal(self._bias_mean(side), lax.rsqrt(precision))
            sites[f"{prefix}{name}_precision"] = precision
            sites[prefix + name] = latent(prefix + name, bias, lines[side])
        for name, along in self._per_line().items():
            sites[prefix + name] = self._positive(
                name, {} if along is None else lines[along], prefix
            )
        return sites

    def site_frames(self) -> Frames:
        return frames_of(self.hyperpriors(), self._relevances, self._links)

    def _positive(self, name: str, sizes: dict[str, int], prefix: str = "") -> Array:
        """Return a precision or a dispersion: its given value, or else a new latent site's."""
        given = self.hyperparameters.given()
        return (
            given[name] if name in given else latent(prefix + name, self.hyperpriors()[name], sizes)
        )

    def _predictor(self, sites: Sites, at: Place) -> Array:
        """Return `scores @ loadings` plus biases and effects at some cells: the paper's ψ."""
        predictor = at.product(sites["scores"], sites["loadings"])
        if self.terms is not None:
            predictor += at.product(sites["covariates"], sites["effects"])
        for side in self._biased:
            predictor += (at.by_row, at.by_column)[side](sites[f"{AXES[side]}_bias"])
        return predictor

    def _at_cells(self, name: str, sites: Sites, at: Place) -> Array:
        """Return a parameter from `_per_line`, given or latent, shaped to broadcast over cells."""
        values, side = {**sites, **self.hyperparameters.given()}[name], self._per_line()[name]
        return (
            values if side is None or not values.ndim else (at.by_row, at.by_column)[side](values)
        )

    def __call__(
        self,
        X: object = None,
        *,
        shape: tuple[int, int] | None = None,
        covariates: ArrayLike | None = None,
        **facts: ArrayLike,
    ) -> Array | None:
        """Declare the model in NumPyro. `covariates` gives the rows' terms if `X` has none."""
        given = {} if covariates is None else {"covariates": jnp.asarray(covariates, float)}
        known = self._drawn_under(X, facts | given if X is None else facts)
        if X is None or shape is not None or isinstance(X, Dense | jax.core.Tracer):
            if self.terms is not None and not given:
                raise TypeError("This model has terms, so pass their values as covariates.")
            return self._declare_grid(X, shape, known | given)
        if given:
            X = replace(self.encoding.prepare(X), covariates=np.asarray(covariates, float))
        data = self.encode(X)
        return self._declare("obs", self.prior(data.shape) | self.constants(data), data)

    def constants(self, data: Observed) -> Sites:
        """Return the facts about the cells, and the rows' `covariates` if the model has terms."""
        of_rows: Any = {} if self.terms is None else {"covariates": data.covariates}
        return of_rows | (data.facts or {})

    def _declare(self, name: str, sites: Sites, data: Observed) -> Array:
        """Declare the observed site `name`, under two plates for a grid or one for a list."""
        cells = self.observation(sites, data.at).mask(data.mask > 0)
        if isinstance(data.at, Grid):
            rows, columns = (axis if name == "obs" else f"{name}_{axis}" for axis in AXES)
            with (
                numpyro.plate(rows, data.shape[0], dim=-2),
                numpyro.plate(columns, data.shape[1], dim=-1),
            ):
                return numpyro.sample(name, cells, obs=data.values)
        with numpyro.plate(f"{name}_cell", len(data.values)):
            return numpyro.sample(name, cells, obs=data.values)

    @property
    def encoding(self) -> Encoding:
        return ObservedEncoding()

    def for_data(self, X: Matrix) -> Self:
        """Return the model with `offset` at about the predictor that gives the mean of `X`."""
        if self.offset is not None or not self._biased:
            return self
        return replace(self, offset=float(self._rough_predictor(mean_power(X, 1))))

    def log_likelihood(self, sites: Sites, data: Observed) -> Float[Array, ""]:
        cells = self.observation(sites | self.constants(data), data.at).log_prob(data.values)
        return jnp.where(data.mask > 0, cells, 0).sum()

    def variance_explained(self, means: dict[str, np.ndarray], X: Matrix) -> np.ndarray:
        """Return each component's share of the variance of the observed cells, biases aside.

        A component's part is the sum of squares of its term, at the posterior means. The whole is
        the sum of those parts plus what the likelihood adds, all on the scale of the predictor.
        """
        sites, data = {n: jnp.asarray(mean, float) for n, mean in means.items()}, self.encode(X)
        sites, data = sites | self.constants(data), self._standardised(data)
        by_row = data.totals(0, data.mask * jnp.ones_like(data.values), sites["loadings"].T ** 2)
        terms = np.asarray((by_row * sites["scores"] ** 2).sum(axis=0), float)
        rest = float(data.sum(None, self._residual_variance(sites, data.at, data.values)))
        return terms / max(terms.sum() + rest, np.finfo(float).tiny)

    def noise_variances(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Return the variance of the normal noise around the predictor, as draws × columns."""
        shape = len(draws["loadings"]), draws["loadings"].shape[-1]
        if "noise_precision" not in self._per_line():
            return np.zeros(shape)
        variances = 1 / np.asarray(draws.get("noise_precision", self.noise_precision), float)
        if variances.ndim == 2 and self._per_line()["noise_precision"] == ROWS:
            variances = variances.mean(axis=1)
        return np.broadcast_to(variances[:, None] if variances.ndim == 1 else variances, shape)

    def component_sizes(self, draws: dict[str, np.ndarray], constants: Sites) -> np.ndarray:
        """Return the mean square of each component's term in each draw, as PCA measures size."""
        rows, columns = (np.square(draws[name], dtype=float) for name in ("scores", "loadings"))
        return rows.mean(axis=1) * columns.mean(axis=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        bias = vars(self)["bias"]
        if isinstance(bias, bool | None):
            object.__setattr__(self, "bias", "both" if bias else "none")
        require_choice("bias", vars(self)["bias"], BIASES if self._has_logits else _WITH_AUTO)
        if self.noise_precision is not None and "noise_precision" not in self._per_line():
            raise ValueError("noise_precision needs explicit_noise=True.")
