"""Parallel tempering, for any sampler that has a path from its prior to its posterior.

Each chain carries several replicas along that path. Only the first is at the posterior and gives
draws. The others see less of the data, cross more easily between modes, and hand their states down
by swaps. Neighbours swap in even and odd turns (Syed, Bouchard-Côté, Deligiannidis and Doucet,
2022), and the warm-up spaces them so that they swap about equally often (Miasojedow, Moulines and
Vihola, 2013).
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.base.offers import Bridge, Searching

# The share of the offered swaps that the warm-up aims to have accepted.
_SWAP_RATE = 0.4
# The first distance between neighbours, in log t, and the least and the most that it may become.
_GAP, _GAP_LIMITS = 0.02, (1e-5, 2.0)


class Ladder(NamedTuple):
    """The replicas of one chain, from the posterior's to the hottest.

    Attributes:
        sites: Each replica's latent sites, along a first axis.
        gaps: How far log t falls from each replica to the next.
        chances: The probability with which each pair of neighbours would last have swapped.
    """

    sites: Sites
    gaps: Float[Array, " pairs"]
    chances: Float[Array, " pairs"]

    @property
    def places(self) -> Float[Array, " replicas"]:
        """Each replica's t on the path."""
        return jnp.exp(-jnp.cumulative_sum(self.gaps, include_initial=True))


class Tempered(Sampler[Ladder]):
    """A sampler whose step moves every replica of another, and then offers neighbours a swap.

    Attributes:
        inner: The sampler whose `tempering` gives the path, and which gives the start.
        replicas: The number of replicas.
        warmup: The number of first sweeps in which the gaps adapt.
    """

    def __init__(self, inner: Any, replicas: int) -> None:
        super().__init__(inner.model, inner.data, fixed=inner.fixed, backend=inner.backend)
        self.inner, self.replicas, self.warmup = inner, int(replicas), jnp.zeros((), jnp.int32)

    def adapting(self, warmup: int) -> Self:
        return self.replace(warmup=jnp.int32(warmup))

    def start(self, key: PRNGKeyArray) -> Sites:
        return self.inner.start(key)

    def random_start(self, key: PRNGKeyArray) -> Sites:
        return self.inner.random_start(key)

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        return self.inner.log_likelihood(sites)

    def init(self, key: PRNGKeyArray, start: Sites) -> Ladder:
        keys, pairs = jax.random.split(key), self.replicas - 1
        sites = self.inner.draw(keys[0], self.inner.init(keys[1], start))
        copies = {name: jnp.stack([value] * self.replicas) for name, value in sites.items()}
        return Ladder(copies, jnp.full(pairs, _GAP), jnp.zeros(pairs))

    def step(self, key: PRNGKeyArray, state: Ladder) -> Ladder:
        key, turn_key = jax.random.split(key)
        return self._moved(key, state, jax.random.randint(turn_key, (), 0, 2))

    def advance(self, key: PRNGKeyArray, state: Ladder, begin: ArrayLike, end: ArrayLike) -> Ladder:
        def one(number: Int[Array, ""], state: Ladder) -> Ladder:
            state = self._moved(jax.random.fold_in(key, number), state, number % 2)
            rate = jnp.where(number < self.warmup, 2 / (10 + number) ** 0.6, 0)
            gaps = state.gaps * jnp.exp(rate * (state.chances - _SWAP_RATE))
            return state._replace(gaps=jnp.clip(gaps, *_GAP_LIMITS).astype(state.gaps.dtype))

        return lax.fori_loop(begin, end, one, state)

    def draw(self, key: PRNGKeyArray, state: Ladder) -> Sites:
        return {name: value[0] for name, value in state.sites.items()}

    def diagnostics(self, state: Ladder) -> dict[str, Array]:
        return {"swap_rate": state.chances.mean(), "hottest": state.places[-1]}

    def _moved(self, key: PRNGKeyArray, state: Ladder, turn: Int[Array, ""]) -> Ladder:
        """Step each replica, and offer a swap to the even or to the odd pairs, as `turn` says."""
        path: Bridge = self.inner.tempering()
        places, numbers = state.places, jnp.arange(self.replicas)

        def one(own: tuple[PRNGKeyArray, Sites, Int[Array, ""]]) -> tuple[Sites, Array]:
            """Return a moved replica, and its log likelihood one place colder, here and hotter."""
            sites = path.step(own[0], own[1], places[own[2]], None)
            near = places.at[own[2] + jnp.arange(-1, 2)].get(mode="clip")
            return sites, jax.vmap(path.log_likelihood, (None, 0))(sites, near)

        keys = jax.random.split(key, self.replicas + 1)
        sites, logs = lax.map(one, (keys[1:], state.sites, numbers))
        gains = (logs[:-1, 2] - logs[:-1, 1]) + (logs[1:, 0] - logs[1:, 1])
        chances = jnp.nan_to_num(jnp.exp(jnp.minimum(gains, 0))).astype(state.chances.dtype)
        swaps = (numbers[:-1] % 2 == turn) & (jax.random.uniform(keys[0], gains.shape) < chances)
        sources = numbers + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
        return Ladder({name: value[sources] for name, value in sites.items()}, state.gaps, chances)


class _SearchingTempered(Tempered):
    """The tempered form of a `Searching` sampler, which starts from that sampler's short runs."""

    def short_run(self, key: PRNGKeyArray) -> Float[Array, "rank columns"]:
        return self.inner.short_run(key)

    def start_from(self, key: PRNGKeyArray, loadings: Float[Array, "rank columns"]) -> Sites:
        return self.inner.start_from(key, loadings)


def tempered(inner: Sampler, replicas: int) -> Tempered:
    """Return the sampler that runs this many replicas of a `Temperable` one."""
    return (_SearchingTempered if isinstance(inner, Searching) else Tempered)(inner, replicas)
