"""Lumbreras, Filstroff and Févotte: Bayesian mean-parameterized binary matrix factorization.

Every cell is Bernoulli with probability `scores @ loadings` (Eq 11). The paper's V, W and H are
`X`, `scores` and `loadings`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from nbmf_zoo.core.fields import Hyperparameter, number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix, power_sum
from nbmf_zoo.distributions import Transposed, inside_unit_interval
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model
from nbmf_zoo.models._support import BINARY, Support


@dataclass(frozen=True)
class _MeanParameterized(Model):
    rank: int = 30

    support: ClassVar[Support] = BINARY
    default_method: ClassVar[str] = "collapsed_gibbs"

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        return dist.Bernoulli(inside_unit_interval(at.product(sites["scores"], sites["loadings"])))

    def _concentration_prior(self) -> dist.Gamma:
        """Centred on the paper's 1/K, under which the unused components empty themselves."""
        return dist.Gamma(1.0, float(self.rank))


@dataclass(frozen=True)
class _WithBeta(_MeanParameterized):
    alpha: Hyperparameter = number()
    beta: Hyperparameter = number()
    odds: float | None = number(per=None, kw_only=True)

    def for_data(self, X: Matrix) -> Self:
        if self.odds is not None or None not in (self.alpha, self.beta):
            return self
        ones = power_sum(X, 1)
        return replace(self, odds=(ones + 1) / (X.n_observed - ones + 1))

    def _beta_priors(self) -> dict[str, dist.Gamma]:
        """Centred on the paper's Beta(1, 1), tilted so that alpha / beta is the data's odds."""
        tilt = jnp.sqrt(1.0 if self.odds is None else self.odds)
        return {"alpha": dist.Gamma(1.0, 1 / tilt), "beta": dist.Gamma(1.0, tilt)}


@dataclass(frozen=True)
class BetaDir(_WithBeta):
    """Each row is a mixture of components, each of which gives every column a probability.

    A hyperparameter is a number or one number per component. One that is left out is learned.

    Attributes:
        rank: The bound K on the number of components.
        alpha: The pseudo-count of ones in the Beta prior of the loadings.
        beta: Its pseudo-count of zeros.
        gamma: The Dirichlet concentration of each row of the scores.
        odds: The ratio of ones to zeros on which learned `alpha` and `beta` are centred. `fit`
            takes it from the data.
    """

    gamma: Hyperparameter = number()

    name: ClassVar[str] = "beta-dir"
    independent_rows: ClassVar[bool] = True
    _mixed: ClassVar[str] = "row"

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return {**self._beta_priors(), "gamma": self._concentration_prior()}

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        hyper = self.hyperparameters.declare()
        memberships = dist.Dirichlet(hyper["gamma"])
        probabilities = dist.Beta(hyper["alpha"][:, None], hyper["beta"][:, None])
        return {
            "scores": latent("scores", memberships, {"row": rows, "component": self.rank}),
            "loadings": latent(
                "loadings", probabilities, {"component": self.rank, "column": columns}
            ),
        }


@dataclass(frozen=True)
class DirBeta(_WithBeta):
    """`BetaDir` with rows and columns exchanged: each column is a mixture of components.

    Attributes:
        alpha: The pseudo-count of ones in the Beta prior of the scores.
        beta: Its pseudo-count of zeros.
        eta: The Dirichlet concentration of each column of the loadings.
    """

    eta: Hyperparameter = number()

    name: ClassVar[str] = "dir-beta"
    independent_rows: ClassVar[bool] = True
    _mixed: ClassVar[str] = "column"

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return {**self._beta_priors(), "eta": self._concentration_prior()}

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        hyper = self.hyperparameters.declare()
        probabilities = dist.Beta(hyper["alpha"], hyper["beta"])
        memberships = _down_each_column(hyper["eta"], columns)
        return {
            "scores": latent("scores", probabilities, {"row": rows, "component": self.rank}),
            "loadings": latent(
                "loadings", memberships, {"component": self.rank, "column": columns}
            ),
        }


@dataclass(frozen=True)
class DirDir(_MeanParameterized):
    """Rows and columns are both mixtures, and a cell is 1 when the two pick the same component.

    Attributes:
        rank: The number K of components. With a fixed `eta` it sets the prior mean of a cell.
        gamma: The Dirichlet concentration of each row of the scores.
        eta: The Dirichlet concentration of each column of the loadings.
    """

    gamma: Hyperparameter = number()
    eta: Hyperparameter = number()

    name: ClassVar[str] = "dir-dir"
    independent_rows: ClassVar[bool] = True

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return {"gamma": self._concentration_prior(), "eta": self._concentration_prior()}

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        hyper = self.hyperparameters.declare()
        of_rows, of_columns = (
            dist.Dirichlet(hyper["gamma"]),
            _down_each_column(hyper["eta"], columns),
        )
        return {
            "scores": latent("scores", of_rows, {"row": rows, "component": self.rank}),
            "loadings": latent("loadings", of_columns, {"component": self.rank, "column": columns}),
        }

    def check(self, X: Matrix) -> None:
        super().check(X)
        if self.rank == 1:
            X._densified()._refuse(
                lambda values: values == 0,
                "At rank 1, DirDir makes every cell 1. Use a rank of 2 or more, or BetaDir.",
            )


def _down_each_column(concentration: Array, columns: int) -> dist.Distribution:
    return Transposed(dist.Dirichlet(concentration).expand((columns,)))
