"""A matrix whose columns, not its rows, are Dirichlet, in a form that NUTS and SVI can handle."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints, transforms


class _ColumnSimplex(constraints.ParameterFreeConstraint):
    event_dim = 2

    def __call__(self, value: Array) -> Array:
        return constraints.simplex(jnp.swapaxes(value, -1, -2)).all(axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full_like(prototype, 1 / prototype.shape[-2])


class _Transpose(transforms.ParameterFreeTransform):
    domain = constraints.independent(constraints.simplex, 1)
    codomain = _ColumnSimplex()

    def __call__(self, x: Array) -> Array:
        return jnp.swapaxes(x, -1, -2)

    def _inverse(self, y: Array) -> Array:
        return jnp.swapaxes(y, -1, -2)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(x.shape[:-2], x.dtype)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-1], shape[-2])

    inverse_shape = forward_shape


@transforms.biject_to.register(_ColumnSimplex)
def _onto_column_simplex(constraint: _ColumnSimplex) -> transforms.Transform:
    return transforms.ComposeTransform([transforms.biject_to(_Transpose.domain), _Transpose()])


class ColumnDirichlet(dist.Distribution):
    """A rank × `columns` matrix with independent Dirichlet(concentration) columns."""

    arg_constraints: ClassVar = {"concentration": constraints.independent(constraints.positive, 1)}
    support = _Transpose.codomain
    pytree_data_fields = ("concentration",)

    def __init__(self, concentration: Float[Array, " rank"], columns: int) -> None:
        self.concentration = concentration
        super().__init__(batch_shape=(), event_shape=(concentration.shape[0], columns))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        rows = dist.Dirichlet(self.concentration).sample(key, (*sample_shape, self.event_shape[1]))
        return jnp.swapaxes(rows, -1, -2)

    def log_prob(self, value: Array) -> Array:
        return dist.Dirichlet(self.concentration).log_prob(jnp.swapaxes(value, -1, -2)).sum(-1)

    @property
    def mean(self) -> Array:
        shares = self.concentration / self.concentration.sum()
        return jnp.broadcast_to(shares[:, None], self.event_shape)
