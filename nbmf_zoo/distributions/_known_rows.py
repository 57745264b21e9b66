"""A matrix whose first rows are known, and whose other rows have a distribution."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints, transforms


class BelowKnownRows(dist.Distribution):
    """The distribution of `known` stacked on top of a draw from `free`.

    Its density is that of the free rows alone, and gradient methods move only those.

    Attributes:
        known: The first rows.
        free: The distribution of the other rows, whose event is a matrix. It may have no rows.
    """

    pytree_data_fields = ("known", "free")

    def __init__(self, known: Float[Array, "known columns"], free: dist.Distribution) -> None:
        self.known, self.free = known, free
        super().__init__((), (len(known) + free.event_shape[0], known.shape[1]))

    @property
    def support(self) -> constraints.Constraint:
        return _Below(self.known, self.free.support)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return _Stacking(self.known)(self.free.sample(key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        return self.free.log_prob(value[..., len(self.known) :, :])


class _Below(constraints.Constraint):
    """The constraint that the rows below the `known` ones meet `base_constraint`."""

    event_dim = 2

    def __init__(self, known: Array, base_constraint: constraints.Constraint) -> None:
        self.known, self.base_constraint = known, base_constraint

    def __call__(self, value: Array) -> Array:
        return self.base_constraint(value[..., len(self.known) :, :])

    def feasible_like(self, prototype: Array) -> Array:
        stacking = _Stacking(self.known)
        return stacking(self.base_constraint.feasible_like(stacking.inv(prototype)))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.known, self.base_constraint), (("known", "base_constraint"), {})


class _Stacking(transforms.Transform):
    """Puts the known rows on top of a matrix."""

    domain = codomain = constraints.real_matrix

    def __init__(self, known: Array) -> None:
        self.known = known

    def __call__(self, x: Array) -> Array:
        known = jnp.broadcast_to(self.known, (*x.shape[:-2], *self.known.shape))
        return jnp.concatenate([known.astype(x.dtype), x], axis=-2)

    def _inverse(self, y: Array) -> Array:
        return y[..., len(self.known) :, :]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return jnp.zeros(x.shape[:-2])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-2] + len(self.known), shape[-1])

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-2] - len(self.known), shape[-1])

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.known,), (("known",), {})


@transforms.biject_to.register(_Below)
def _onto_free_rows(constraint: _Below) -> transforms.Transform:
    free = transforms.biject_to(constraint.base_constraint)
    return transforms.ComposeTransform([free, _Stacking(constraint.known)])
