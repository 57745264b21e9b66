"""What `SemiNMF` and `GaussianNMF` share: exponential scores, and normal noise."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from nbmf_zoo.core.fields import LeftOut, optional, require_choice
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, column_moments, mean_fact, mean_power
from nbmf_zoo.distributions import CensoredNormal
from nbmf_zoo.encoded.dense import Measured
from nbmf_zoo.encoded.encoding import Encoding, MeasuredEncoding
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.encoded.units import Units, are_mixed
from nbmf_zoo.models._anchors import AnchoredModel
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Frames
from nbmf_zoo.models._traits import Traits

_OF_NOISE = {"noise_shape": 1.0, "noise_scale": 1.0}
# The noise prior's scale as a share of the data's mean square: small enough to be outweighed.
NOISE_SHARE = 1e-3
# Whether the columns share one noise is judged at this rank, so that all ranks get one answer.
_AMPLE_RANK = 20
_SMALLEST_MEAN_SQUARE = 1e-24


def normal(
    sites: Sites, at: Place, mean: Array, noise: Array, unit: Array | float
) -> dist.Distribution:
    """Return normal cells whose deviation is `noise` times their `sd`, or else times `unit`.

    The `sd` and the mask `censored` are among the sites if the data has them.
    """
    deviation = noise * (at.by_cell(sites["sd"]) if "sd" in sites else unit)
    if "censored" in sites:
        return CensoredNormal(mean, deviation, at.by_cell(sites["censored"]) > 0)
    return dist.Normal(mean, deviation)


@dataclass(frozen=True)
class Mixture(AnchoredModel):
    """Sources that are mixed in amounts that are not negative. A subclass gives the sources' prior.

    It has the fields `mixing_rate`, `noise_shape` and `noise_scale`. No hyperparameter is learned.

    Attributes:
        standardize: Whether each column gets a unit of its own, in which its noise is measured.
        units: Those units, which `fit` takes from the data.
        _unit_values: The values, for data of unit scale, of the hyperparameters by component.
    """

    rank: int = LeftOut(3)
    standardize: bool | None = optional(traced=False)
    units: Units | None = optional(by_column=True)

    default_method: ClassVar[str] = "gibbs"
    independent_rows: ClassVar[bool] = True
    cell_facts: ClassVar[tuple[str, ...]] = "sd", "censored"
    _unit_values: ClassVar[Mapping[str, float]]

    @abstractmethod
    def _source_prior(self, hyper: Sites, free: tuple[slice, None]) -> dist.Distribution:
        """Return the prior of a loading. `free` turns a hyperparameter into a value by source."""

    @abstractmethod
    def _for_mean_square(self, square: float) -> Self:
        """Return the model with the hyperparameters that were left out fixed for such data."""

    @property
    def _unit(self) -> Any:
        """The unit in which the hyperparameters are stated: one for each column, or else 1."""
        return 1.0 if self.units is None else self.units.deviations

    @property
    def traits(self) -> Traits:
        usual = super().traits
        extras = usual.extras or "standardised columns" * (self.units is not None)
        return replace(usual, extras=extras)

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        hyper = self.hyperparameters.declare()
        mixing = dist.Exponential(hyper["mixing_rate"])
        sources = self._source_prior(hyper, (slice(self._anchors.held, None), None))
        noise = dist.InverseGamma(hyper["noise_shape"], hyper["noise_scale"])
        return {
            "scores": latent("scores", mixing, {"row": rows, "component": self.rank}),
            "loadings": self._anchors.declare(sources, self.rank, columns),
            "noise_var": latent("noise_var", noise, {}),
        }

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        unit = 1.0 if self.units is None else at.by_column(jnp.asarray(self._unit))
        mean = at.product(sites["scores"], sites["loadings"])
        return normal(sites, at, mean, jnp.sqrt(sites["noise_var"]), unit)

    @property
    def encoding(self) -> Encoding:
        return MeasuredEncoding()

    def constants(self, data: object) -> Sites:
        return dict(data.facts) if isinstance(data, Measured) else {}

    def site_frames(self) -> Frames:
        hyper = self.hyperparameters.given()
        size = 1 / hyper["mixing_rate"].mean()
        if "source_rate" in hyper:
            size /= (rate := hyper["source_rate"].mean())
            loadings = jnp.log(self._unit / rate), 1.0
        else:
            size *= (deviation := jnp.sqrt(hyper["source_var"].mean()))
            loadings = hyper["source_mean"].mean() * self._unit, deviation * self._unit
        scores = -jnp.log(hyper["mixing_rate"]), 1.0
        return {"scores": scores, "loadings": loadings, "noise_var": (2 * jnp.log(size), 1.0)}

    def for_data(self, X: Matrix) -> Self:
        """Return the model with any units, and every hyperparameter left out, fixed from `X`."""
        known = mean_fact(X, "sd")
        if (units := self.units or self._units_for(X, known)) is None:
            model = self if known is None else self._with_noise_prior(1.0)
            return model._for_mean_square(mean_power(X, 2) or 1.0)
        squares = column_moments(X).powers[1] / units.deviations**2
        # In these units the noise is about 1, however far the signal stands above it.
        model = replace(self, units=units)._with_noise_prior(1.0)
        return model._for_mean_square(squares.sum() / X.n_observed)

    def needs_float64(self, X: Matrix) -> bool:
        return self.units is not None and self.units.are_extreme

    def _plain(self) -> Self:
        return self if self.standardize else replace(self, standardize=False)

    def _units_for(self, X: Matrix, known: np.ndarray | None) -> Units | None:
        """Return the columns' units, or `None` if the columns are to share one.

        By default they share one if a number is given in the data's units, or if their noise is
        alike. So they do if most cells are zero, as in tf-idf, where a rare column varies little.
        If the cells have an `sd`, the units are each column's usual one, which is `known`.
        """
        given = any(getattr(self, name) is not None for name in (*self._unit_values, "noise_scale"))
        own = (type(self).prior, type(self).observation) != (Mixture.prior, Mixture.observation)
        if self.standardize is False or (self.standardize is None and (given or own)):
            return None
        if known is not None:
            return Units(np.zeros(X.shape[1]), known)
        moments = column_moments(X)
        if not (self.standardize or are_mixed(moments)):
            return None
        if not isinstance(X, Matrix):
            return replace(Units.of(moments), centres=np.zeros(X.shape[1]))
        if not self.standardize and (
            2 * np.sum(abs(X._stored_values) > 0) < X.n_observed
            or Units.of_noise(X, moments, _AMPLE_RANK).are_alike(moments)
        ):
            return None
        return Units.of_noise(X, moments, self.rank)

    def component_sizes(self, draws: dict[str, np.ndarray], constants: Sites) -> np.ndarray:
        standard = draws | {"loadings": draws["loadings"] / self._unit}
        return super().component_sizes(standard, constants)

    def check(self, X: Matrix) -> None:
        super().check(X)
        if self.units is not None:
            self.units.require_width(X.shape[1])
        if 0 < mean_power(X, 2) < _SMALLEST_MEAN_SQUARE:
            raise DataError(
                "The values are too small for their squares to fit in float32. Rescale them."
            )

    def _with_noise_prior(self, scale: float, **others: Any) -> Self:
        """Return the model with these fields set, and with a noise prior where none was given."""
        noise = {"noise_shape": 1.0, "noise_scale": scale}
        others |= {name: getattr(self, name) or value for name, value in noise.items()}
        return replace(self, **others)

    def _rates_beside_known(self, rate: Any, square: float) -> Any:
        """Return the scores' rates, with those of known sources suited to the sources' own size."""
        if not (held := self._anchors.held):
            return rate
        rates = np.broadcast_to(rate, self.rank).astype(float)
        squares = np.square(self._anchors.known / self._unit).mean(axis=1)
        rates[:held] = np.sqrt(2 * self.rank * squares / square)
        return rates

    def _as_known(self, catalogue: Matrix) -> np.ndarray:
        if not (values := super()._as_known(catalogue)).any(axis=1).all():
            raise DataError("A known component is zero in all the data's columns. Leave it out.")
        return values

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The hyperparameters, all fixed. One still left out takes its value for unit scale."""
        values = {
            name: default if getattr(self, name) is None else getattr(self, name)
            for name, default in {**self._unit_values, **_OF_NOISE}.items()
        }
        return Hyperparameters({}, values, self._unit_values, self.rank)

    def __post_init__(self) -> None:
        if self.standardize is not None:
            require_choice("standardize", self.standardize, (False, True))
        super().__post_init__()
