"""The first-order autoregressive Beta-Gamma process (Lewis, McKenzie and Hugus 1989)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints, transforms

from nbmf_zoo.core.fields import number
from nbmf_zoo.distributions._beta_prime import log_beta
from nbmf_zoo.distributions._gamma import inside_unit_interval, sample_gamma, sample_log_beta
from nbmf_zoo.distributions.chains.base import Chain, Paths, declare, of_log_gamma
from nbmf_zoo.distributions.chains.gamma import around, draw_log_gamma

# At rho = 0 the Beta would have no density, so a smaller rho is raised to this.
_LEAST_RHO = 1e-12


@dataclass(frozen=True)
class BGAR(Chain):
    """The Beta-Gamma autoregressive chain, which keeps a random share and adds a new part.

        h[0] ~ Gamma(alpha, beta)
        b[n] ~ Beta(alpha * rho, alpha * (1 - rho))
        e[n] ~ Gamma(alpha * (1 - rho), beta)
        h[n] = b[n] * h[n-1] + e[n]

    Every value is Gamma(alpha, beta), and two that are r steps apart have the correlation rho^r.
    `log_prob` needs the auxiliary b. In a NumPyro model b is the site `carried`, whose first row
    plays no part, and the Gamma terms are recorded as `added`.

    Attributes:
        alpha: The shape of every value. Left out, it is learned.
        beta: The rate of every value. Left out, it is learned.
        rho: The correlation of neighbouring values, from 0 and below 1. Left out, it is learned.

    Examples:
        >>> import nbmf_zoo as nz
        >>> chain = nz.distributions.BGAR(alpha=4.0, beta=2.0, rho=0.5)
        >>> chain.marginal_mean(4, first=10.0).tolist()  # It returns to alpha / beta.
        [10.0, 6.0, 4.0, 3.0]
    """

    alpha: Any = number()
    beta: Any = number()
    rho: Any = number(kind="chance")

    name: ClassVar[str] = "bgar"

    def hyperpriors(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
        return {
            "alpha": around(3.0, 1.0),
            "beta": around(3 / scale, 1.5),
            "rho": dist.Beta(3.0, 2.0),
        }

    @property
    def _shapes(self) -> tuple[Array, Array]:
        """The Gamma shapes of the carried part and of the new part: the paper's eta and gamma."""
        return self.alpha * jnp.maximum(self.rho, _LEAST_RHO), self.alpha * (1 - self.rho)

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        new, of_carried = self._shapes[1], self.rho * (1 - self.rho) / (self.alpha + 1)
        return self.rho * previous + new / self.beta, of_carried * previous**2 + new / self.beta**2

    def _draw_parts(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, Array, Array]:
        """Draw one step, and return the logarithms of b, of 1 − b, and of the new part."""
        keys = jax.random.split(key)
        new = draw_log_gamma(keys[1], self._shapes[1], self.beta, previous)
        return *sample_log_beta(keys[0], *self._shapes, previous.shape), new

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, Array]:
        carried, _, new = self._draw_parts(key, previous)
        return jnp.logaddexp(previous + carried, new), inside_unit_interval(jnp.exp(carried))

    def _log_next(self, previous: Array, logs: Array) -> Array:
        raise ValueError("BGAR's density needs its auxiliary variables: pass auxiliary=.")

    def _log_joint(self, previous: Array, logs: Array, auxiliary: Array) -> Array:
        kept, new = self._shapes
        of_b = xlogy(kept - 1, auxiliary) + xlog1py(new - 1, -auxiliary) - log_beta(kept, new)
        return of_b + self._log_given(jnp.exp(previous), jnp.exp(logs), auxiliary) + logs

    def _log_given(self, previous: Array, values: Array, carried: Array) -> Array:
        """Return the log density of `values`, given the `previous` values and b (Eq 39).

        The arguments are not logarithms. A new part that has been lost to rounding counts as one
        rounding error, so that the chain's own draws have a finite density.
        """
        new, rounding = values - carried * previous, jnp.finfo(values.dtype).eps * values
        logs = jnp.log(jnp.maximum(new, rounding))
        return jnp.where(
            new > -64 * rounding, of_log_gamma(logs, self._shapes[1], self.beta) - logs, -jnp.inf
        )

    def _declare_values(self, name: str, dims: list[str], factors: Array, prefix: str) -> Array:
        carried = declare(f"{prefix}carried", dist.Beta(*self._shapes).expand(factors.shape), dims)
        values = declare(name, _GivenCarried(self, carried, factors), dims)
        # The support of the values depends on `carried`. NumPyro's MCMC maps each draw by its own
        # support only if the model has a deterministic site, so this one must stay.
        added = _Accumulate(jnp.asarray(carried)).new_parts(values / factors)
        numpyro.deterministic(f"{prefix}added", added)
        return values


class _Above(constraints.Constraint):
    """The constraint that each value of a path exceeds what it carries over from the last."""

    def __init__(self, carried: Array) -> None:
        self.carried = carried

    @property
    def event_dim(self) -> int:
        return np.ndim(self.carried)

    def __call__(self, value: Array) -> Array:
        return (_Accumulate(self.carried).new_parts(value) > -1e-5 * value).all(
            range(-self.event_dim, 0)
        )

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.carried,), (("carried",), {})


class _Accumulate(transforms.Transform):
    """Maps the logarithms of the new parts, which are unconstrained, to a path's values."""

    def __init__(self, carried: Array) -> None:
        self.carried, self.axis = carried, -np.ndim(carried)

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, -self.axis)

    @property
    def codomain(self) -> constraints.Constraint:
        return _Above(self.carried)

    def new_parts(self, values: Array) -> Array:
        """Return what each step adds to the part that it carries over. The first is all new."""
        return values - self.carried.at[0].set(0) * jnp.roll(values, 1, self.axis)

    def __call__(self, x: Array) -> Array:
        def joined(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
            return early[0] * late[0], late[0] * early[1] + late[1]

        parts = jnp.broadcast_to(self.carried, x.shape), jnp.exp(x)
        return lax.associative_scan(joined, parts, axis=x.ndim + self.axis)[1]

    def _inverse(self, y: Array) -> Array:
        return jnp.log(jnp.maximum(self.new_parts(y), jnp.finfo(y.dtype).eps * y))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return x.sum(range(self.axis, 0))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.carried,), (("carried",), {"axis": self.axis})


@transforms.biject_to.register(_Above)
def _accumulate(constraint: _Above) -> transforms.Transform:
    return _Accumulate(constraint.carried)


class _GivenCarried(Paths):
    """The distribution of a `BGAR` chain's values, given the shares b that are carried over."""

    pytree_data_fields = ("chain", "factors", "carried")
    chain: BGAR

    def __init__(self, chain: BGAR, carried: Array, factors: Array) -> None:
        self.carried = jnp.asarray(carried)
        super().__init__(chain, factors)

    @property
    def support(self) -> constraints.Constraint:
        return _Above(self.carried * self.factors / jnp.roll(self.factors, 1, axis=0))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shapes = (
            jnp.broadcast_to(self.chain._shapes[1], self.event_shape).at[0].set(self.chain.alpha)
        )
        new = sample_gamma(key, shapes, self.chain.beta, self.shape(sample_shape))
        return _Accumulate(self.carried)(jnp.log(new)) * self.factors

    def log_prob(self, value: Array) -> Array:
        def of_one(path: Array) -> Array:
            first = self.chain._log_first(jnp.log(path[0])) - jnp.log(path[0])
            return first.sum() + self.chain._log_given(path[:-1], path[1:], self.carried[1:]).sum()

        found = jax.vmap(of_one)(jnp.reshape(value / self.factors, (-1, *self.event_shape)))
        return found.reshape(jnp.shape(value)[: -self.event_dim]) - jnp.log(self.factors).sum()
