"""Dirichlet and multinomial distributions over columns that fall into groups."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints, transforms

from nbmf_zoo.distributions._gamma import inside_unit_interval, sample_log_gamma
from nbmf_zoo.distributions._poisson import sample_binomial


class Groups:
    """A partition of the columns. It is hashable, so compiled code takes it as a constant.

    Attributes:
        numbers: Each column's group, numbered from 0.
        size: The number of groups.
    """

    def __init__(self, numbers: Int[np.ndarray, " columns"]) -> None:
        self.numbers = np.asarray(numbers, np.int32)
        self.size = int(self.numbers.max()) + 1

    def sum(self, values: Float[Array, "*batch columns"]) -> Float[Array, "*batch groups"]:
        if self.size == 1:
            return values.sum(axis=-1, keepdims=True)
        return (
            jnp.zeros((*values.shape[:-1], self.size), values.dtype)
            .at[..., self.numbers]
            .add(values)
        )

    def max(self, values: Float[Array, "*batch columns"]) -> Float[Array, "*batch groups"]:
        if self.size == 1:
            return values.max(axis=-1, keepdims=True)
        return jnp.full((*values.shape[:-1], self.size), -jnp.inf).at[..., self.numbers].max(values)

    def spread(self, values: Float[Array, "*batch groups"]) -> Array:
        """Return each group's value at its columns, or in a shape that broadcasts to them."""
        return values if self.size == 1 else values[..., self.numbers]

    def shares(self, weights: Float[Array, "*batch columns"]) -> Float[Array, "*batch columns"]:
        """Return the weights scaled to sum to 1 within each group."""
        return weights / self.spread(self.sum(weights))

    def softmax(self, logs: Float[Array, "*batch columns"]) -> Float[Array, "*batch columns"]:
        """Return the softmax within each group, kept off 0 and 1 so that densities stay finite."""
        return inside_unit_interval(self.shares(jnp.exp(logs - self.spread(self.max(logs)))))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Groups) and np.array_equal(self.numbers, other.numbers)

    def __hash__(self) -> int:
        return hash(self.numbers.tobytes())


class _Simplices(constraints.Constraint):
    """The constraint that a vector is non-negative and sums to 1 within each group."""

    event_dim = 1

    def __init__(self, groups: Groups) -> None:
        self.groups = groups

    def __call__(self, value: Array) -> Array:
        # NumPyro's own tolerance is below the rounding of a float32 sum over a vocabulary.
        return (value >= 0).all(-1) & (jnp.abs(self.groups.sum(value) - 1) < 1e-3).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return self.groups.shares(jnp.ones_like(prototype))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"groups": self.groups})

    def __repr__(self) -> str:
        return "probabilities that sum to 1" + " in each group" * (self.groups.size > 1)


class _FromLogRatios(transforms.Transform):
    """Maps unconstrained numbers onto `_Simplices`, as gradient methods need.

    The numbers are the log ratios of each column to the first of its group, which is itself left
    out.
    """

    domain = constraints.real_vector

    def __init__(self, groups: Groups) -> None:
        self.groups = groups

    @property
    def codomain(self) -> constraints.Constraint:
        return _Simplices(self.groups)

    def __call__(self, x: Array) -> Array:
        logs = jnp.zeros(self.forward_shape(x.shape), x.dtype).at[..., self._split()[1]].set(x)
        return self.groups.softmax(logs)

    def _inverse(self, y: Array) -> Array:
        first, others = self._split()
        return (jnp.log(y) - self.groups.spread(jnp.log(y[..., first])))[..., others]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return jnp.log(y).sum(axis=-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + self.groups.size)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - self.groups.size)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"groups": self.groups})

    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of each group's first column, and those of all other columns."""
        first = np.unique(self.groups.numbers, return_index=True)[1]
        return first, np.delete(np.arange(len(self.groups.numbers)), first)


@transforms.biject_to.register(_Simplices)
def _onto_simplices(constraint: _Simplices) -> transforms.Transform:
    return _FromLogRatios(constraint.groups)


class GroupedDirichlet(dist.Distribution):
    """An independent Dirichlet over the columns of each group.

        x[columns of g] ~ Dirichlet(concentration[columns of g]), for each group g

    Attributes:
        concentration: A positive number for each column, along the last axis.
        groups: The partition of the columns.
    """

    pytree_data_fields = ("concentration",)
    pytree_aux_fields = ("groups",)

    def __init__(self, concentration: Float[Array, "*batch columns"], groups: Groups) -> None:
        self.concentration, self.groups = concentration, groups
        super().__init__(concentration.shape[:-1], concentration.shape[-1:])

    @property
    def support(self) -> constraints.Constraint:
        return _Simplices(self.groups)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.groups.softmax(
            sample_log_gamma(key, self.concentration, self.shape(sample_shape))
        )

    def log_prob(self, value: Array) -> Array:
        each = xlogy(self.concentration - 1, value) - gammaln(self.concentration)
        return each.sum(axis=-1) + gammaln(self.groups.sum(self.concentration)).sum(axis=-1)


class GroupedMultinomial(dist.Distribution):
    """An independent multinomial over the columns of each group.

        x[columns of g] ~ Multinomial(totals[g], probs[columns of g]), for each group g

    Attributes:
        totals: The number of tokens in each group, along the last axis.
        probs: Each column's probability. They sum to 1 within each group.
        groups: The partition of the columns.
    """

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("totals", "probs")
    pytree_aux_fields = ("groups",)

    def __init__(
        self,
        totals: Float[Array, "*batch groups"],
        probs: Float[Array, "*batch columns"],
        groups: Groups,
    ) -> None:
        self.totals, self.probs, self.groups = totals, probs, groups
        super().__init__(probs.shape[:-1], probs.shape[-1:])

    @property
    def mean(self) -> Array:
        return self.groups.spread(self.totals) * self.probs

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.probs)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw the counts column by column, each as a binomial share of what its group has left.

        They are whole numbers in a floating type, since an integer type would cap a large one.
        """
        shape, numbers = self.shape(sample_shape), jnp.asarray(self.groups.numbers)
        probs = jnp.moveaxis(jnp.broadcast_to(self.probs, shape), -1, 0)

        def mass_from(later: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
            later = later.at[column[0]].add(column[1])
            return later, later[column[0]]

        def take(left: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
            key, group, chance = column
            count = sample_binomial(key, left[group], chance)
            return left.at[group].add(-count), count

        left = jnp.moveaxis(jnp.broadcast_to(self.totals, (*shape[:-1], self.groups.size)), -1, 0)
        left = left.astype(probs.dtype)
        mass = jax.lax.scan(mass_from, jnp.zeros_like(left), (numbers, probs), reverse=True)[1]
        chances = jnp.where(mass > 0, probs / mass, 1)
        counts = jax.lax.scan(take, left, (jax.random.split(key, len(probs)), numbers, chances))[1]
        return jnp.moveaxis(counts, 0, -1)

    def log_prob(self, value: Array) -> Array:
        value = value * 1.0
        each = xlogy(value, self.probs) - gammaln(value + 1)
        return each.sum(axis=-1) + gammaln(self.totals + 1.0).sum(axis=-1)
