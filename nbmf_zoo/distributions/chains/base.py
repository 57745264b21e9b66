"""`Chain`, the base of the Gamma Markov chains, and the distribution of a chain's paths.

The chains compute on logarithms, because their values often collapse towards zero and would
underflow. So in the private methods `previous` and `logs` are the logarithms of two successive
values, except where a docstring says otherwise.
"""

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
from nbmf_zoo.distributions._gamma import positive_exp, sample_log_gamma


@dataclasses.dataclass(frozen=True)
class Chain(Numbers, ABC):
    """A Markov chain of positive values, with time along the first axis.

    A hyperparameter is a number, or one for each entry along the last axis, and may be traced. One
    that is left out is learned if `hyperpriors` names it, and otherwise follows from the others.
    The methods that draw paths or give moments and densities need a value for each one that can be
    learned.

    In a NumPyro model, `chain(name, steps, shape)` declares the chain and returns its values.

    A subclass is a frozen dataclass that defines `hyperpriors`, `_moments`, `_draw_next` and
    `_log_next`, and also `_log_joint` if it has auxiliary variables. All but the first are called
    on the copy that `_filled` returns.

    Attributes:
        name: The name by which `TemporalNMF(chain=...)` takes the chain.
    """

    name: ClassVar[str]
    # Whether a value depends on the one before it.
    _remembers: ClassVar[bool] = True

    @abstractmethod
    def hyperpriors(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
        """Return the prior of each hyperparameter that can be learned, for values near `scale`."""

    @abstractmethod
    def _moments(self, previous: Array) -> tuple[Array, Array]:
        """Return the next value's mean and variance. `previous` is a value, not a logarithm."""

    @abstractmethod
    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, Array | None]:
        """Draw the next value's logarithm. Returns it with the auxiliary variable, or `None`."""

    @abstractmethod
    def _log_next(self, previous: Array, logs: Array) -> Array:
        """Return the log density of `logs` given `previous`, without any auxiliary variable."""

    def _log_joint(self, previous: Array, logs: Array, auxiliary: Array) -> Array:
        """Return the joint log density of `logs` and the `auxiliary` variable, given `previous`."""
        raise ValueError(f"{type(self).__name__} has no auxiliary variables.")

    def _ties(self) -> dict[str, ArrayLike]:
        """Return the values of the hyperparameters that follow from the others when left out."""
        return {}

    def conditional_mean(self, previous: ArrayLike) -> Array:
        """Return the mean of a value, given the `previous` value."""
        return self._filled()._moments(jnp.asarray(previous, dtype=float))[0]

    def conditional_variance(self, previous: ArrayLike) -> Array:
        """Return the variance of a value, given the `previous` value."""
        return self._filled()._moments(jnp.asarray(previous, dtype=float))[1]

    def marginal_mean(self, steps: int, first: ArrayLike | None = None) -> Array:
        """Return the means of the first `steps` values. Unless given, the `first` is random."""
        return self._filled()._marginals(steps, first)[0]

    def marginal_variance(self, steps: int, first: ArrayLike | None = None) -> Array:
        """Return the variances of the first `steps` values. Unless given, the `first` is random."""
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
        """Draw independent paths of the chain.

        Args:
            key: A JAX random key.
            steps: The length of a path.
            shape: The shape of the batch of paths.
            first: The first value of each path, if it is not to be random.
            auxiliary: Whether to return the auxiliary variables too.

        Returns:
            The paths as `steps × shape`, with no value below the smallest normal float. With
            `auxiliary`, a pair of the paths and the variables between their steps, which are one
            fewer, or `None` if the chain has none.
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
        """Return each path's log density, or its joint one with the `auxiliary` variables."""
        return (
            self._filled()
            ._log_terms(jnp.log(jnp.asarray(values, dtype=float)), auxiliary)
            .sum(axis=0)
        )

    def __call__(self, name: str, steps: int, shape: tuple[int, ...] = ()) -> Array:
        """Declare the chain as the site `name` of a NumPyro model, and return its values.

        Any other site, such as a learned hyperparameter, starts with `name` and an underscore.
        """
        sizes = {f"{name}_dim_{axis}": size for axis, size in enumerate((steps, *shape))}
        return self._declare(name, sizes, f"{name}_", 1.0)

    def _declare(
        self,
        name: str,
        sizes: dict[str, int],
        prefix: str,
        scale: float | Array,
        factors: float | Array = 1.0,
    ) -> Array:
        """Declare the learned hyperparameters and then the values, and return the values.

        Args:
            name: The site of the values.
            sizes: The size of each of their dimensions, by name, with time first.
            prefix: What the names of the other sites begin with.
            scale: The size that the hyperpriors expect of a value.
            factors: What multiplies each of the chain's own values to give those of the site.
        """
        dims, shape = list(sizes), tuple(sizes.values())
        learned = {
            site: declare(prefix + site, prior.expand(shape[1:]), dims[1:])
            for site, prior in self._learned(scale).items()
        }
        chain = self._filled(learned, scale)
        shape = shape[0], *jnp.broadcast_shapes(shape[1:], chain._shape)
        return chain._declare_values(name, dims, jnp.broadcast_to(factors, shape), prefix)

    def _declare_values(self, name: str, dims: list[str], factors: Array, prefix: str) -> Array:
        """Declare the values of a filled chain. A chain that needs more sites overrides this."""
        return declare(name, Paths(self, factors), dims)

    def _learned(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
        """Return the priors of the hyperparameters that were left out and are to be learned."""
        return {
            name: prior
            for name, prior in self.hyperpriors(scale).items()
            if getattr(self, name) is None
        }

    def _filled(self, values: Mapping[str, Any] | None = None, scale: float | Array = 1.0) -> Self:
        """Return a copy in which every hyperparameter is an array.

        Those that are learned come from `values`, and a `ValueError` is raised if one is not there.
        Those that are tied follow from the others, and `initial`, if left out, has the mean
        `scale`.
        """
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
        """The shape to which the hyperparameters broadcast."""
        return jnp.broadcast_shapes(
            *(jnp.shape(v) for name, v in vars(self).items() if name != "initial")
        )

    @property
    def _flat(self) -> bool:
        """Whether the first value has the improper prior `initial="flat"`."""
        return isinstance(vars(self).get("initial"), str)

    def _first(self) -> Sequence[Any]:
        """Return the shape and rate of the first value's Gamma prior: 1 and 0 if it is flat."""
        own = vars(self)
        return (1.0, 0.0) if self._flat else own.get("initial", (own.get("alpha"), own.get("beta")))

    def _proper_first(self) -> Sequence[Any]:
        if self._flat:
            raise ValueError("A flat initial prior is no distribution. Give initial=(shape, rate).")
        return self._first()

    def _log_first(self, logs: Array) -> Array:
        """Return the log density of the first value's logarithm."""
        return logs if self._flat else of_log_gamma(logs, *self._first())

    def _log_terms(self, logs: Array, auxiliary: ArrayLike | None = None) -> Array:
        """Return, for each step, the log density of its value given the one before.

        `logs` holds the logarithms of whole paths, but the density is that of the values
        themselves.
        """
        if auxiliary is None:
            later = self._log_next(logs[:-1], logs[1:])
        else:
            later = self._log_joint(logs[:-1], logs[1:], jnp.asarray(auxiliary, dtype=float))
        return jnp.concatenate([self._log_first(logs[:1]), later]) - logs

    @partial(jax.jit, static_argnums=1)
    def _marginals(self, steps: int, first: ArrayLike | None) -> tuple[Array, Array]:
        """Return the mean and the variance of each of the first `steps` values.

        They follow from the laws of total mean and variance. The conditional mean is affine in the
        previous value and the conditional variance quadratic, so two derivatives give them exactly.
        """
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
    """The NumPyro distribution of a filled chain's values times `factors`, all as one event."""

    pytree_data_fields: tuple[str, ...] = ("chain", "factors")

    def __init__(self, chain: Chain, factors: Array) -> None:
        self.chain, self.factors = chain, factors
        super().__init__(event_shape=factors.shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.positive, self.event_dim)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        steps, *shape = self.event_shape
        paths = _sample(self.chain, key, None, steps, (*sample_shape, *self.batch_shape, *shape))[0]
        return jnp.moveaxis(paths, 0, -self.event_dim) * self.factors

    def log_prob(self, value: Array) -> Array:
        terms = self.chain._log_terms(
            jnp.moveaxis(jnp.log(value / self.factors), -self.event_dim, 0)
        )
        return terms.sum(axis=(0, *range(1 - self.event_dim, 0))) - jnp.log(self.factors).sum()


def declare(name: str, distribution: dist.Distribution, dims: list[str]) -> Array:
    """Declare a site as one event with these named dimensions, and return its value."""
    return numpyro.sample(name, distribution.to_event(), infer={"event_dims": dims})


def of_log_gamma(logs: Array, shape: ArrayLike, rate: ArrayLike) -> Array:
    """Return the log density of `log(x)` at `logs`, where x is Gamma(shape, rate)."""
    scaled = logs + jnp.log(rate)
    return shape * scaled - jnp.exp(scaled) - gammaln(shape)


@partial(jax.jit, static_argnums=(3, 4))
def _sample(
    chain: Chain, key: PRNGKeyArray, first: ArrayLike | None, steps: int, shape: tuple[int, ...]
) -> tuple[Array, Array | None]:
    """Return paths of a filled chain, and their auxiliary variables or `None`."""
    keys = jax.random.split(key, steps)
    if first is None:
        concentration, rate = chain._proper_first()
        start = sample_log_gamma(keys[0], concentration, shape) - jnp.log(rate)
    else:
        start = jnp.broadcast_to(jnp.log(jnp.asarray(first, dtype=float)), shape)

    def following(previous: Array, key: PRNGKeyArray) -> tuple[Array, tuple[Array, Array | None]]:
        drawn = chain._draw_next(key, previous)
        return drawn[0], drawn

    logs, auxiliary = lax.scan(following, start, keys[1:])[1]
    return positive_exp(jnp.concatenate([start[None], logs])), auxiliary
