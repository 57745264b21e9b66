"""Vilamala, Vellido and Belanche: Bayesian semi non-negative matrix factorisation.

The paper's X, H and S are the transposes of `X`, `scores` and `loadings`.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nbmf_zoo.core.fields import Hyperparameter, number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, mean_power
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model

# The values of the hyperparameters that are left out, when there is no data to take them from.
_PER_COMPONENT = {"mixing_rate": 1.0, "source_mean": 0.0, "source_var": 1.0}
_OF_NOISE = {"noise_shape": 1.0, "noise_scale": 1.0}
# The noise prior's scale as a share of the data's mean square: small enough to be outweighed.
_NOISE_SHARE = 1e-3
_SMALLEST_MEAN_SQUARE = 1e-24


@dataclass(frozen=True)
class SemiNMF(Model):
    """Sources of either sign, mixed in amounts that are not negative, plus normal noise.

    `fit` sets what is left out from the data's mean square, so that data in other units gives the
    same fit in those units. Without data, `source_mean` is 0 and the others are 1.

    Attributes:
        rank: The number K of sources. No prior prunes them: choose it with `select_rank`.
        mixing_rate: The rate of the scores' exponential prior: a number, or one per component.
        source_mean: The mean of the loadings' normal prior, likewise.
        source_var: Its variance, likewise.
        noise_shape: The shape of the inverse Gamma prior of the site `noise_var`.
        noise_scale: Its scale.
    """

    rank: int = 3
    mixing_rate: Hyperparameter = number()
    source_mean: Hyperparameter = number(kind="real")
    source_var: Hyperparameter = number()
    noise_shape: float | None = number(per=None)
    noise_scale: float | None = number(per=None)

    name: ClassVar[str] = "semi-nmf"
    default_method: ClassVar[str] = "gibbs"
    independent_rows: ClassVar[bool] = True

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        hyper = self.hyperparameters.declare()
        mixing = dist.Exponential(hyper["mixing_rate"])
        sources = dist.Normal(hyper["source_mean"][:, None], jnp.sqrt(hyper["source_var"])[:, None])
        noise = dist.InverseGamma(hyper["noise_shape"], hyper["noise_scale"])
        return {
            "scores": latent("scores", mixing, {"row": rows, "component": self.rank}),
            "loadings": latent("loadings", sources, {"component": self.rank, "column": columns}),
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

    def for_data(self, X: Matrix) -> Self:
        """Under the prior, the K terms of a cell then add up to the data's mean square."""
        square = mean_power(X, 2) or 1.0
        # A term's mean square is 2 / mixing_rate^2 times that of its source.
        each, mean = square / (2 * self.rank), 0.0 if self.source_mean is None else self.source_mean
        rate: Any = self.mixing_rate
        if rate is None:
            given = self.source_var is not None
            rate = np.sqrt((np.add(self.source_var, np.square(mean))) / each) if given else 1.0  # type: ignore[arg-type]
        return replace(
            self,
            mixing_rate=rate,
            source_mean=mean,
            source_var=self.source_var or each * np.square(rate),
            noise_shape=self.noise_shape or 1.0,
            noise_scale=self.noise_scale or _NOISE_SHARE * square,
        )

    @property
    def hyperparameters(self) -> Hyperparameters:
        """None is learned: one that is left out takes the value for data of unit scale."""
        values = {
            name: default if getattr(self, name) is None else getattr(self, name)
            for name, default in (_PER_COMPONENT | _OF_NOISE).items()
        }
        return Hyperparameters({}, values, _PER_COMPONENT, self.rank)
