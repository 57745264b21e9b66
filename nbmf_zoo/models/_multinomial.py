"""Buntine and Jakulin: Discrete component analysis. The multinomial model of section IV."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from nbmf_zoo.core.fields import Hyperparameter, as_tuple, number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, group_numbers, quoted, require_groups
from nbmf_zoo.distributions import GroupedMultinomial, Groups
from nbmf_zoo.encoded.places import Grid, Place, Points
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._counts import ComponentModel

# The total of each row, or of each group in it, in a draw from the prior that is given no totals.
_PRIOR_TOKENS = 10


@dataclass(frozen=True)
class DirichletMultinomial(ComponentModel):
    """Counts whose row totals are given: latent Dirichlet allocation, or multinomial PCA.

    Each row is a mixture of components, and each component is a distribution over the columns. This
    suits documents, and other counts in which a row's proportions matter and its total does not.
    With `groups` it suits several categorical variables, each coded as a group of columns. For row
    i and component k:

        scores[i, :]   ~ Dirichlet(alpha)
        loadings[k, :] ~ Dirichlet(gamma)
        X[i, :]        ~ Multinomial(total[i], (scores @ loadings)[i, :])

    With `groups`, the last two lines hold within each group of columns. A hyperparameter that is
    given is fixed. One that is left out is learned, under these hyperpriors:

        alpha[k] ~ Exponential(mean = 1 / rank)
        gamma    ~ Exponential(mean = 1 / 2), one number for all the columns

    A multinomial needs its total, so only whole rows or groups may be missing. For prior draws,
    pass the totals as in `model(shape=..., totals=...)`: a number (10 by default), one per row, or
    one per row and group.

    This is the Dirichlet-multinomial model of Buntine and Jakulin, "Discrete component analysis",
    sections IV.C and IV.D.

    Attributes:
        rank: The number of components. Under a small `alpha`, spare ones can empty.
        alpha: The Dirichlet concentration of each row's scores: a number, or one per component.
        gamma: The Dirichlet concentration of a component's loadings: a number, or one per column.
        groups: A label for each column that names its group. A row then has one multinomial for
            each group, and a group may be missing as a whole.
        anchors: The known and seeded components, which `fit` sets from `known` and `seeds`.
        prevalence: The terms of the scores' prior, which `fit` sets from `prevalence`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.full((10, 6), 5))  # Two blocks of fives.
        >>> fit = nz.fit(nz.models.DirichletMultinomial(rank=2), X, "vb", progress=False)
        >>> sorted(fit.scores[0].values.astype(float).round(1).tolist())  # The row has one topic.
        [0.0, 1.0]
        >>> round(float(fit.predict()[0].sum()))  # Predictions keep the row's total.
        30
    """

    alpha: Hyperparameter = number()
    gamma: Hyperparameter = number(per="column")
    groups: tuple[Hashable, ...] | None = None

    name: ClassVar[str] = "dirichlet-multinomial"
    per_token: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.groups is not None:
            require_groups(self.groups)
            labels = (g.item() if isinstance(g, np.generic) else g for g in self.groups)
            object.__setattr__(self, "groups", as_tuple(labels, self.groups))

    @property
    def holdout_unit(self) -> str:  # type: ignore[override]
        """The `by` of `holdout` that suits the model: `"groups"` if it has any, else `"counts"`."""
        return "counts" if self.groups is None else "groups"

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        return self._shape_priors()

    def score_prior(self, hyper: Sites) -> dist.Distribution:
        return dist.Dirichlet(hyper["alpha"])

    def _tilted(self, hyper: Sites, tilt: Float[Array, "rows #rank"]) -> Sites:
        return hyper | {"alpha": hyper["alpha"] * tilt}

    def column_groups(self, columns: int) -> Groups:
        if self.groups is None:
            return super().column_groups(columns)
        return Groups(group_numbers(self.groups, columns))

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        """Return the distribution of whole rows, since a multinomial's cells are not independent.

        `at` must therefore be a `Grid` with every column. The sites must include the `totals`.
        """
        probabilities = at.product(sites["scores"], sites["loadings"])
        groups = self.column_groups(sites["loadings"].shape[1])
        return GroupedMultinomial(at.by_row(sites["totals"])[:, 0], probabilities, groups)

    def mean(self, sites: Sites, at: Place) -> Array:
        """Return each cell's probability times the total of its row, or of its group there."""
        rows, columns = len(sites["scores"]), sites["loadings"].shape[1]
        numbers = jnp.asarray(self.column_groups(columns).numbers)
        totals = sites["totals"][at.by_row(jnp.arange(rows)), at.by_column(numbers)]
        return totals * at.product(sites["scores"], sites["loadings"])

    def token_rates(self, sites: Sites, at: Place) -> tuple[Array, Array]:
        probabilities = at.product(sites["scores"], sites["loadings"])
        return probabilities, jnp.ones_like(probabilities)

    def constants(self, data: Sparse) -> Sites:
        """Return the `totals`, by row and group.

        A missing group gets a total of 1, so that its predictions are probabilities.
        """
        # Outside compiled code NumPy is used, since JAX would compile this for each shape.
        xp = jnp if isinstance(data.totals, jax.core.Tracer) else np
        return {"totals": xp.where(data.seen, data.totals, 1)}

    def log_likelihood(self, sites: Sites, data: Sparse) -> Float[Array, ""]:
        logs = data.log_products(sites["scores"], sites["loadings"])
        return logs.sum() + self.log_orders(data).sum()

    def log_orders(self, data: Sparse) -> Float[Array, "rows groups"]:
        """Return the logarithm of the multinomial coefficient of each row and group."""
        return gammaln(data.totals + 1) - data.log_factorials

    def pointwise_units(self, X: Matrix) -> tuple[Points, Sparse]:
        """Return the independent observations, each row's groups with tokens, and the encoded data.

        A group is represented by the cell in its first column.
        """
        data = self.encode(X)
        first = np.unique(self.column_groups(X.shape[1]).numbers, return_index=True)[1]
        rows, groups = np.nonzero(np.asarray(data.totals))
        return Points._make([rows, first[groups]]), data

    def pointwise_log_likelihood(self, sites: Sites, at: Points, data: Sparse) -> Array:
        numbers = jnp.asarray(self.column_groups(data.shape[1]).numbers)
        places = data.counts.rows, numbers[data.counts.columns]
        logs = data.log_products(sites["scores"], sites["loadings"])
        return self.log_orders(data).at[places].add(logs)[at.rows, numbers[at.columns]]

    def check(self, X: Matrix) -> None:
        """Raise a `DataError` as other models do, and also if a row or group is partly missing."""
        super().check(X)
        groups, missing = self.column_groups(X.shape[1]), X._missing()
        numbers = groups.numbers[missing.columns]
        _, unit, gaps = np.unique(
            missing.rows * groups.size + numbers, return_inverse=True, return_counts=True
        )
        partial = missing.where(gaps[unit] < np.bincount(groups.numbers)[numbers])
        if len(partial.rows):
            row, column = partial.rows[0], partial.columns[0]
            whole = "row" if self.groups is None else f"group {quoted(self.groups[column])}"
            raise DataError(
                f"The cell at {X._name(row, column)} is missing, but the rest of its {whole} is "
                "not. A multinomial needs the total, so it takes only whole missing rows or "
                "groups. GammaPoisson takes missing cells. To hold data out, use "
                f"holdout(X, by={self.holdout_unit!r})."
            )

    def _declare_cells(  # type: ignore[override]
        self, X: object, *, shape: tuple[int, int] | None = None, totals: ArrayLike = _PRIOR_TOKENS
    ) -> Array:
        if (X is None) == (shape is None):
            raise TypeError("Pass either the data, model(X), or model(shape=(rows, columns)).")
        values = None if X is None else self._dense(X).values
        rows, columns = shape or values.shape  # type: ignore[union-attr]
        groups = self.column_groups(columns)
        if values is not None:
            totals = groups.sum(values)
        totals = jnp.asarray(totals, dtype=float)
        totals = jnp.broadcast_to(
            totals[:, None] if totals.ndim == 1 else totals, (rows, groups.size)
        )
        cells = self.observation({**self.prior((rows, columns)), "totals": totals}, Grid())
        with numpyro.plate("row", rows):
            return numpyro.sample("obs", cells, obs=values, infer={"event_dims": ["column"]})
