"""A model's hyperparameters: those that the user gave, and those that are latent sites."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import ArrayLike

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.models._latent import latent


@dataclass(frozen=True)
class Hyperparameters:
    """What `model.hyperparameters` returns. A declaration and its kernels both read it.

    A hyperparameter that the user gave is fixed. One that was left out is a latent site under its
    hyperprior, which samplers draw and optimisers fit.

    Attributes:
        priors: The hyperprior that each hyperparameter has when it is left out.
        values: The hyperparameters that were given, each as a number or a sequence of numbers.
        per_component: The names of those that have a value for each component.
        rank: The number of components.

    Examples:
        >>> import nbmf_zoo as nz
        >>> hyper = nz.models.GammaPoisson(rank=2, alpha=0.5).hyperparameters
        >>> hyper.given()["alpha"].tolist()
        [0.5, 0.5]
        >>> sorted(hyper.priors.keys() - hyper.values.keys())  # These will be learned.
        ['beta', 'gamma']
        >>> hyper.sizes("beta"), hyper.sizes("gamma")
        ({'component': 2}, {})
    """

    priors: Mapping[str, dist.Distribution]
    values: Mapping[str, ArrayLike | tuple[float, ...]]
    per_component: Collection[str]
    rank: int

    def given(self) -> Sites:
        """Return the given values as arrays, repeated for each component where that applies."""
        return {
            name: jnp.asarray(value, dtype=float) + jnp.zeros(self._shape(name))
            for name, value in self.values.items()
        }

    def declare(self) -> Sites:
        """Return every hyperparameter, declaring a latent site for each that was not given.

        Call this from the model's `prior`.
        """
        return self.given() | {
            name: latent(name, prior, self.sizes(name))
            for name, prior in self.priors.items()
            if name not in self.values
        }

    def prior_means(self) -> Sites:
        """Return the mean of each hyperprior in the shape of its site, as a kernel's start."""
        return {
            name: jnp.full(self._shape(name) or prior.batch_shape, prior.mean)
            for name, prior in self.priors.items()
        }

    def sizes(self, name: str) -> dict[str, int]:
        """Return the dimensions of a hyperparameter's site, as `latent` takes them."""
        return {"component": self.rank} if name in self.per_component else {}

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes(name).values())
