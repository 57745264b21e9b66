"""What `SemiNMF` and `GaussianNMF` share: exponential scores, and normal noise of one variance."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, mean_power
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.models._anchors import AnchoredModel
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent

_OF_NOISE = {"noise_shape": 1.0, "noise_scale": 1.0}
# The noise prior's scale as a share of the data's mean square: small enough to be outweighed.
_NOISE_SHARE = 1e-3
_SMALLEST_MEAN_SQUARE = 1e-24


@dataclass(frozen=True)
class Mixture(AnchoredModel):
    """Sources that are mixed in amounts that are not negative. A subclass gives the sources' prior.

    It has the fields `mixing_rate`, `noise_shape` and `noise_scale`. No hyperparameter is learned.

    Attributes:
        _unit_values: The values, for data of unit scale, of the hyperparameters by component.
    """

    rank: int = 3

    default_method: ClassVar[str] = "gibbs"
    independent_rows: ClassVar[bool] = True
    _unit_values: ClassVar[Mapping[str, float]]

    @abstractmethod
    def _source_prior(self, hyper: Sites, free: tuple[slice, None]) -> dist.Distribution:
        """Return the prior of a loading. `free` turns a hyperparameter into a value by source."""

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
        return dist.Normal(
            at.product(sites["scores"], sites["loadings"]), jnp.sqrt(sites["noise_var"])
        )

    def check(self, X: Matrix) -> None:
        super().check(X)
        if 0 < mean_power(X, 2) < _SMALLEST_MEAN_SQUARE:
            raise DataError(
                "The values are too small for their squares to fit in float32. Rescale them."
            )

    def _with_noise_prior(self, square: float, **others: Any) -> Self:
        """Return the model with these fields set, and its noise prior fixed from a mean square."""
        noise = {"noise_shape": 1.0, "noise_scale": _NOISE_SHARE * square}
        others |= {name: getattr(self, name) or value for name, value in noise.items()}
        return replace(self, **others)

    def _rates_beside_known(self, rate: Any, square: float) -> Any:
        """Return the scores' rates, with those of known sources suited to the sources' own size."""
        if not (held := self._anchors.held):
            return rate
        rates = np.broadcast_to(rate, self.rank).astype(float)
        rates[:held] = np.sqrt(2 * self.rank * np.square(self._anchors.known).mean(axis=1) / square)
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
