"""What the Gamma Markov chains share. They compute on logarithms, since their values collapse."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from nbmf_zoo.core.fields import Numbers
from nbmf_zoo.distributions import positive_exp, sample_log_gamma


@dataclasses.dataclass(frozen=True)
class Chain(Numbers, ABC):
    """A Markov chain of positive values, with time along the first axis.

    A hyperparameter is a number, or one for each entry along the last axis. It may be traced. Those
    that are left out can be learned, or follow from the others.

    In a NumPyro model, `chain(name, steps, shape)` declares the chain and returns its values.
    """

    name: ClassVar[str]
    # Whether a step depends on the one before.
    _remembers: ClassVar[bool] = True

    @abstractmethod
    def hyperpriors(self, scale: Any = 1.0) -> dict[str, dist.Distribution]:
        """Those of the hyperparameters that can be learned, for values of about this size."""

    @abstractmethod
    def _moments(self, previous: Array) -> tuple[Array, Array]:
        """The next value's mean and variance."""

    @abstractmethod
    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, Array | None]:
        """From a logarithm to the next, and the auxiliary variable between them."""

    @abstractmethod
    def _log_next(self, previous: Array, logs: Array) -> Array:
        """The log density of the next logarithm."""

    def _log_joint(self, previous: Array, logs: Array, auxiliary: Array) -> Array:
        """The same, with that of the auxiliary variable."""
        raise ValueError(f"{type(self).__name__} has no auxiliary variables.")

    def _ties(self) -> dict[str, Any]:
        """The hyperparameters that follow from the others when they are left out."""
        return {}

    def conditional_mean(self, previous: ArrayLike) -> Array:
        """The mean of a value, given the one before."""
        return self._filled()._moments(jnp.asarray(previous, dtype=float))[0]

    def conditional_variance(self, previous: ArrayLike) -> Array:
        """Its variance."""
        return self._filled()._moments(jnp.asarray(previous, dtype=float))[1]

    def marginal_mean(self, steps: int, first: ArrayLike | None = None) -> Array:
        """The means of the first `steps` values. The `first` is given, or else random."""
        return self._filled()._marginals(steps, first)[0]

    def marginal_variance(self, steps: int, first: ArrayLike | None = None) -> Array:
        """Their variances."""
        return self._filled()._marginals(steps, first)[1]

    def sample(
        self,
        key: PRNGKeyArray,
        steps: int,
        shape: tuple[int, ...] = (),
        *,
        first: ArrayLike | None = None,
        auxiliary: bool = False,
    ) -> Any:
        """Independent paths, as `steps × shape`, no smaller than the smallest normal float.

        Args:
            key: A JAX key.
            steps: Their length.
            shape: How many there are.
            first: Their first value, if it is not to be random.
            auxiliary: Whether to return the auxiliary variables too: one fewer, or `None`.
        """
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        chain = self._filled()
        shape = jnp.broadcast_shapes(
            shape, jnp.shape(first if first is not None else 0), chain._shape
        )
        paths = _sample(chain, key, first, steps, shape)
        return paths if auxiliary else paths[0]

    def log_prob(
        self, values: Float[ArrayLike, "steps ..."], auxiliary: ArrayLike | None = None
    ) -> Array:
        """Each path's log density; with the `auxiliary` variables, their joint one."""
        return (
            self._filled()
            ._log_terms(jnp.log(jnp.asarray(values, dtype=float)), auxiliary)
            .sum(axis=0)
        )

    def __call__(self, name: str, steps: int, shape: tuple[int, ...] = ()) -> Array:
        """Any other site's name starts with `name` and an underscore."""
        sizes = {f"{name}_dim_{axis}": size for axis, size in enumerate((steps, *shape))}
        return self._declare(name, sizes, f"{name}_", 1.0)

    def _declare(self, name: str, sizes: dict[str, int], prefix: str, scale: Any) -> Array:
        dims, shape = list(sizes), tuple(sizes.values())
        learned = {
            site: declare(prefix + site, prior.expand(shape[1:]), dims[1:])
            for site, prior in self._learned(scale).items()
        }
        chain = self._filled(learned, scale)
        return chain._declare_values(
            name, dims, (shape[0], *jnp.broadcast_shapes(shape[1:], chain._shape)), prefix
        )

    def _declare_values(
        self, name: str, dims: list[str], shape: tuple[int, ...], prefix: str
    ) -> Array:
        return declare(name, Paths(self, shape), dims)

    def _learned(self, scale: Any = 1.0) -> dict[str, dist.Distribution]:
        return {
            name: prior
            for name, prior in self.hyperpriors(scale).items()
            if getattr(self, name) is None
        }

    def _filled(self, values: Mapping[str, Any] | None = None, scale: Any = 1.0) -> Self:
        """A copy in which every hyperparameter is an array. `values` has those that are learned."""
        chain, own, values = copy.copy(self), vars(self), values or {}
        for name in self.hyperpriors():
            if own[name] is None and name not in values:
                raise ValueError(
                    f"This needs every hyperparameter. Give {type(self).__name__} its {name}."
                )
            vars(chain)[name] = jnp.asarray(
                values[name] if own[name] is None else own[name], dtype=float
            )
        ties = chain._ties() | ({"initial": (1.0, 1 / scale)} if "initial" in own else {})
        for name, tied in ties.items():
            if not isinstance(own[name], str):
                vars(chain)[name] = jnp.asarray(
                    tied if own[name] is None else own[name], dtype=float
                )
        return chain

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(
            *(jnp.shape(v) for name, v in vars(self).items() if name != "initial")
        )

    @property
    def _flat(self) -> bool:
        return isinstance(vars(self).get("initial"), str)

    def _first(self) -> Sequence[Any]:
        """The shape and the rate of the first value. A flat prior's are 1 and 0."""
        own = vars(self)
        return (1.0, 0.0) if self._flat else own.get("initial", (own.get("alpha"), own.get("beta")))

    def _proper_first(self) -> Sequence[Any]:
        if self._flat:
            raise ValueError("A flat initial prior is no distribution. Give initial=(shape, rate).")
        return self._first()

    def _log_first(self, logs: Array) -> Array:
        return logs if self._flat else of_log_gamma(logs, *self._first())

    def _log_terms(self, logs: Array, auxiliary: Any = None) -> Array:
        """For each step, the log density of its value given the one before."""
        if auxiliary is None:
            later = self._log_next(logs[:-1], logs[1:])
        else:
            later = self._log_joint(logs[:-1], logs[1:], jnp.asarray(auxiliary, dtype=float))
        return jnp.concatenate([self._log_first(logs[:1]), later]) - logs

    @partial(jax.jit, static_argnums=1)
    def _marginals(self, steps: int, first: Any) -> tuple[Array, Array]:
        """By the laws of total mean and variance: the one is affine, the other quadratic."""
        shape, rate = self._proper_first() if first is None else (0, 0)
        start = (shape / rate, shape / rate**2) if first is None else (first, 0)
        mean, variance = (
            jnp.zeros(jnp.broadcast_shapes(jnp.shape(start[0]), self._shape)) + x for x in start
        )

        def following(now: tuple[Array, Array], _: None) -> tuple[Any, Any]:
            def slopes(at: Array) -> tuple[Array, Array]:
                return jax.jvp(self._moments, (at,), (jnp.ones_like(at),))[1]

            (slope, _), (_, bend) = jax.jvp(slopes, (now[0],), (jnp.ones_like(now[0]),))
            mean, variance = self._moments(now[0])
            return (mean, variance + jnp.where(now[1] > 0, (slope**2 + bend / 2) * now[1], 0)), now

        return lax.scan(following, (mean, variance), length=steps)[1]

    def __post_init__(self) -> None:
        self._check_numbers(None)
        initial = vars(self).get("initial")
        if isinstance(initial, dist.Gamma):
            initial = initial.concentration, initial.rate
        if initial is None or (isinstance(initial, str) and initial == "flat"):
            return
        if not any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(initial)):
            pair = np.asarray(initial)
            if (
                pair.shape != (2,)
                or pair.dtype.kind not in "iuf"
                or not (np.isfinite(pair) & (pair > 0)).all()
            ):
                raise ValueError(
                    f"initial must be a Gamma's positive (shape, rate), or 'flat', not {initial!r}."
                )
            initial = tuple(map(float, pair))
        object.__setattr__(self, "initial", initial)


class Paths(dist.Distribution):
    """A chain's values as one event."""

    pytree_data_fields: tuple[str, ...] = ("chain",)

    def __init__(self, chain: Chain, shape: tuple[int, ...]) -> None:
        self.chain = chain
        super().__init__(event_shape=shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.positive, self.event_dim)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        steps, *shape = self.event_shape
        paths = _sample(self.chain, key, None, steps, (*sample_shape, *self.batch_shape, *shape))[0]
        return jnp.moveaxis(paths, 0, -self.event_dim)

    def log_prob(self, value: Array) -> Array:
        terms = self.chain._log_terms(jnp.moveaxis(jnp.log(value), -self.event_dim, 0))
        return terms.sum(axis=(0, *range(1 - self.event_dim, 0)))


def declare(name: str, distribution: dist.Distribution, dims: list[str]) -> Array:
    return numpyro.sample(name, distribution.to_event(), infer={"event_dims": dims})


def of_log_gamma(logs: Array, shape: Any, rate: Any) -> Array:
    """The log density of a Gamma variable's logarithm."""
    scaled = logs + jnp.log(rate)
    return shape * scaled - jnp.exp(scaled) - gammaln(shape)


@partial(jax.jit, static_argnums=(3, 4))
def _sample(
    chain: Chain, key: PRNGKeyArray, first: Any, steps: int, shape: tuple[int, ...]
) -> tuple[Array, Any]:
    keys = jax.random.split(key, steps)
    if first is None:
        concentration, rate = chain._proper_first()
        start = sample_log_gamma(keys[0], concentration, shape) - jnp.log(rate)
    else:
        start = jnp.broadcast_to(jnp.log(jnp.asarray(first, dtype=float)), shape)

    def following(previous: Array, key: PRNGKeyArray) -> tuple[Array, Any]:
        drawn = chain._draw_next(key, previous)
        return drawn[0], drawn

    logs, auxiliary = lax.scan(following, start, keys[1:])[1]
    return positive_exp(jnp.concatenate([start[None], logs])), auxiliary
