"""Lumbreras, Filstroff and Févotte: Bayesian mean-parameterized binary matrix factorization.

Every cell is Bernoulli with probability `scores @ loadings` (Eq 11). The paper's V, W and H are
`X`, `scores` and `loadings`.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from nbmf_zoo.core.by_instance import ByInstance
from nbmf_zoo.core.devices import platform
from nbmf_zoo.core.fields import Hyperparameter, LeftOut, number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix, power_sum
from nbmf_zoo.distributions import Transposed, inside_unit_interval
from nbmf_zoo.encoded.encoding import BinaryEncoding, Encoding
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.models._anchors import AnchoredModel
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model
from nbmf_zoo.models._support import BINARY, Support


@dataclass(frozen=True)
class _MeanParameterized(Model):
    """What the paper's three models share: Bernoulli cells, with no link function."""

    rank: int = LeftOut(30)

    support: ClassVar[Support] = BINARY
    default_method: ClassVar[str] = "collapsed_gibbs"
    # The collapsed sweep is sequential, so an accelerator gets this method in its place.
    _on_accelerator: ClassVar[str] = "collapsed_gibbs"

    def method_for(self, X: Matrix) -> str:
        return self.default_method if platform() == "cpu" else self._on_accelerator

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        return dist.Bernoulli(inside_unit_interval(at.product(sites["scores"], sites["loadings"])))

    def _concentration_prior(self) -> dist.Gamma:
        """Return a hyperprior whose mean is the paper's 1/K, at which unused components empty."""
        return dist.Gamma(1.0, self._components.count)


@dataclass(frozen=True)
class _WithBeta(_MeanParameterized):
    """The models in which one factor is Beta and the other is Dirichlet.

    A subclass names in `_mixed` the dimension whose members are mixtures, `"row"` or `"column"`. By
    that, one set of kernels serves both.
    """

    alpha: Hyperparameter = number()
    beta: Hyperparameter = number()
    odds: float | None = number(per=None, kw_only=True)

    @property
    def encoding(self) -> Encoding:
        return BinaryEncoding()

    def for_data(self, X: Matrix) -> Self:
        """Return the model with `odds` taken from `X`, if `alpha` or `beta` is to be learned."""
        if self.odds is not None or None not in (self.alpha, self.beta):
            return self
        ones = power_sum(X, 1)
        return replace(self, odds=(ones + 1) / (X.n_observed - ones + 1))

    def _beta_priors(self) -> dict[str, dist.Gamma]:
        """Return the hyperpriors of `alpha` and `beta`.

        They are centred on the paper's Beta(1, 1), tilted so that the ratio of their means is
        `odds`.
        """
        tilt = jnp.sqrt(1.0 if self.odds is None else self.odds)
        return {"alpha": dist.Gamma(1.0, 1 / tilt), "beta": dist.Gamma(1.0, tilt)}


@dataclass(frozen=True)
class BetaDir(_WithBeta, AnchoredModel):
    """Binary data in which each row is a mixture of components.

    A component gives every column a probability of being 1. This suits votes, presences and
    yes-or-no answers, where the factors should be read as probabilities. For row i, column j and
    component k:

        scores[i, :]   ~ Dirichlet(gamma)
        loadings[k, j] ~ Beta(alpha[k], beta[k])
        X[i, j]        ~ Bernoulli((scores @ loadings)[i, j])

    A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        alpha[k] ~ Exponential(mean = sqrt(odds))
        beta[k]  ~ Exponential(mean = 1 / sqrt(odds))
        gamma[k] ~ Exponential(mean = 1 / rank)

    This is the Beta-Dir model of Lumbreras, Filstroff and Févotte, "Bayesian mean-parameterized
    nonnegative binary matrix factorization".

    Attributes:
        rank: A bound on the number of components. Under a small `gamma`, spare ones empty.
        alpha: The pseudo-count of ones in the Beta prior of the loadings: a number, or one per
            component.
        beta: The pseudo-count of zeros in that prior: a number, or one per component.
        gamma: The Dirichlet concentration of each row of the scores: a number, or one per
            component.
        odds: The ratio of ones to zeros on which a learned `alpha` and `beta` are centred. `fit`
            takes it from the data. Without data it is 1.
        anchors: The known components, which `fit` sets from `known`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.ones((10, 6)))  # Two blocks of ones.
        >>> X[0, [0, -1]] = np.nan  # Hide a one and a zero.
        >>> fit = nz.fit(nz.models.BetaDir(rank=2), X, "vb", progress=False)
        >>> fit.predict()[0, [0, -1]].round().values.tolist()
        [1.0, 0.0]
        >>> round(float(fit.scores[0].sum()), 3)  # A row's scores are proportions.
        1.0
    """

    gamma: Hyperparameter = number()

    name: ClassVar[str] = "beta-dir"
    default_method: ClassVar[Any] = ByInstance["BetaDir"](
        "collapsed_gibbs", lambda m: m._anchors.held and "gibbs"
    )
    independent_rows: ClassVar[bool] = True
    _mixed: ClassVar[str] = "row"
    _on_accelerator: ClassVar[str] = "gibbs"

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return {**self._beta_priors(), "gamma": self._concentration_prior()}

    def prior(self, shape: tuple[int, ...]) -> Sites:
        rows, columns = shape
        hyper = self.hyperparameters.declare()
        memberships = dist.Dirichlet(hyper["gamma"])
        free = slice(self._anchors.held, None), None
        probabilities = dist.Beta(hyper["alpha"][free], hyper["beta"][free])
        return {
            "scores": latent("scores", memberships, {"row": rows, "component": self.rank}),
            "loadings": self._anchors.declare(probabilities, self.rank, columns),
        }

    def _as_known(self, catalogue: Matrix) -> np.ndarray:
        advice = "A known component of BetaDir gives each column a probability, from 0 to 1."
        catalogue._refuse(lambda values: (values < 0) | (values > 1), advice)
        return super()._as_known(catalogue)


@dataclass(frozen=True)
class DirBeta(_WithBeta):
    """Binary data in which each column is a mixture of components.

    This is `BetaDir` with rows and columns exchanged: a component gives every row a probability of
    being 1. It suits binary data whose columns, such as questions or species, are what you want to
    group. For row i, column j and component k:

        scores[i, k]   ~ Beta(alpha[k], beta[k])
        loadings[:, j] ~ Dirichlet(eta)
        X[i, j]        ~ Bernoulli((scores @ loadings)[i, j])

    A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        alpha[k] ~ Exponential(mean = sqrt(odds))
        beta[k]  ~ Exponential(mean = 1 / sqrt(odds))
        eta[k]   ~ Exponential(mean = 1 / rank)

    This is the Dir-Beta model of Lumbreras, Filstroff and Févotte, "Bayesian mean-parameterized
    nonnegative binary matrix factorization".

    Attributes:
        rank: A bound on the number of components. Under a small `eta`, spare ones empty.
        alpha: The pseudo-count of ones in the Beta prior of the scores: a number, or one per
            component.
        beta: The pseudo-count of zeros in that prior: a number, or one per component.
        eta: The Dirichlet concentration of each column of the loadings: a number, or one per
            component.
        odds: The ratio of ones to zeros on which a learned `alpha` and `beta` are centred. `fit`
            takes it from the data. Without data it is 1.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.ones((10, 6)))  # Two blocks of ones.
        >>> X[0, [0, -1]] = np.nan  # Hide a one and a zero.
        >>> fit = nz.fit(nz.models.DirBeta(rank=2), X, "vb", progress=False)
        >>> fit.predict()[0, [0, -1]].round().values.tolist()
        [1.0, 0.0]
        >>> round(float(fit.loadings[:, 0].sum()), 3)  # A column's loadings are proportions.
        1.0
    """

    eta: Hyperparameter = number()

    name: ClassVar[str] = "dir-beta"
    independent_rows: ClassVar[bool] = True
    _mixed: ClassVar[str] = "column"
    _on_accelerator: ClassVar[str] = "vb"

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
    """Binary data in which the rows and the columns are both mixtures of components.

    For each cell, its row and its column each pick a component, and the cell is 1 if they pick the
    same. That is rare when there are many components, so the model suits sparse data in which
    groups of rows go with groups of columns. For row i, column j and component k:

        scores[i, :]   ~ Dirichlet(gamma)
        loadings[:, j] ~ Dirichlet(eta)
        X[i, j]        ~ Bernoulli((scores @ loadings)[i, j])

    A hyperparameter that is given is fixed. One that is left out is learned, under these
    hyperpriors:

        gamma[k] ~ Exponential(mean = 1 / rank)
        eta[k]   ~ Exponential(mean = 1 / rank)

    This is the Dir-Dir model of Lumbreras, Filstroff and Févotte, "Bayesian mean-parameterized
    nonnegative binary matrix factorization".

    Attributes:
        rank: The number of components. It is more than a bound: with one fixed `eta` for all, the
            prior mean of a cell is 1 / rank. Data with a zero needs at least 2.
        gamma: The Dirichlet concentration of each row of the scores: a number, or one per
            component.
        eta: The Dirichlet concentration of each column of the loadings: a number, or one per
            component.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.ones((10, 6)))  # Two blocks of ones.
        >>> X[0, [0, -1]] = np.nan  # Hide a one and a zero.
        >>> fit = nz.fit(nz.models.DirDir(rank=2, gamma=1, eta=1), X, progress=False)
        >>> fit.converged
        True
        >>> fit.predict()[0, [0, -1]].round().values.tolist()
        [1.0, 0.0]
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
        of_rows = dist.Dirichlet(hyper["gamma"])
        of_columns = _down_each_column(hyper["eta"], columns)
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
    """Return the distribution of a components × columns matrix whose columns are Dirichlet."""
    return Transposed(dist.Dirichlet(concentration).expand((columns,)))
