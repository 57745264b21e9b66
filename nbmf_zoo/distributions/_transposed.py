"""The distribution of a random matrix's transpose."""

import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints, transforms


class _Turned(constraints.Constraint):
    """The constraint that a matrix's transpose meets another constraint."""

    event_dim = 2

    def __init__(self, base_constraint: constraints.Constraint) -> None:
        self.base_constraint = base_constraint

    def __call__(self, value: Array) -> Array:
        return self.base_constraint(value.mT)

    def feasible_like(self, prototype: Array) -> Array:
        return self.base_constraint.feasible_like(prototype.mT).mT

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.base_constraint,), (("base_constraint",), {})


class _Turn(transforms.ParameterFreeTransform):
    """The transform that exchanges the last two axes."""

    domain = codomain = constraints.real_matrix

    def __call__(self, x: Array) -> Array:
        return x.mT

    def _inverse(self, y: Array) -> Array:
        return y.mT

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return 0 * x[..., 0, 0]

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-1], shape[-2])

    inverse_shape = forward_shape


@transforms.biject_to.register(_Turned)
def _onto_turned(constraint: _Turned) -> transforms.Transform:
    return transforms.ComposeTransform([transforms.biject_to(constraint.base_constraint), _Turn()])


class Transposed(dist.Distribution):
    """The transpose of a random matrix, as one event.

    NumPyro's Dirichlet sums to 1 along the last axis. Transposed, it gives columns that sum to 1.

    Attributes:
        base_dist: The distribution of the matrix before it is transposed.
    """

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: dist.Distribution) -> None:
        self.base_dist = base_dist.to_event()
        super().__init__(event_shape=self.base_dist.event_shape[::-1])

    @property
    def support(self) -> constraints.Constraint:
        return _Turned(self.base_dist.support)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.sample(key, sample_shape).mT

    def log_prob(self, value: Array) -> Array:
        return self.base_dist.log_prob(value.mT)

    @property
    def mean(self) -> Array:
        return self.base_dist.mean.mT
