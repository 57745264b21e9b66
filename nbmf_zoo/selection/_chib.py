"""Chib's (1995) method, over any sampler's Gibbs blocks.

log p(X) = log p(X, point) - log p(point | X), and the last term is a product of one ordinate per
block. Each ordinate is the block's conditional density at the point, averaged over a run of its own
in which the earlier blocks are held there.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.util import log_density

from nbmf_zoo.inference import Sampler
from nbmf_zoo.inference._starts import begin, declared_sites
from nbmf_zoo.models._cells import Sites
from nbmf_zoo.results._align import align_permutations
from nbmf_zoo.selection._estimate import Estimate

CHAINS = 16

_SWEEPS_PER_CALL = 50
_MOST_LABELLINGS = 720
# The effective share of the draws below which an ordinate's error cannot be estimated, and that
# below which more draws will not help.
_ENOUGH, _HOPELESS = 0.05, 0.01


def obstacle(kernel: Sampler) -> str | None:
    """Why the method does not apply, if it does not."""
    model, covered = kernel.model, {name for block in kernel.blocks() for name in block.sites}
    if not covered:
        return f"no sampler of {type(model).__name__} gives its Gibbs blocks"
    if others := [name for name in declared_sites(model, kernel.data.shape) if name not in covered]:
        return f"it needs given values for {', '.join(others)}, whose conditionals are not known"
    if math.prod(map(math.factorial, np.bincount(model.component_classes()))) > _MOST_LABELLINGS:
        return f"{model.rank} components have too many labellings to sum over"
    return None


def sweeps(kernel: Sampler, draws: int) -> int:
    return len(kernel.blocks()) * 2 * _calls(draws) * _SWEEPS_PER_CALL


def chib(
    kernel: Sampler,
    key: PRNGKeyArray,
    draws: int,
    impatient: bool,
    advance_bar: Callable[[int], None],
) -> Estimate:
    """If `impatient`, it gives up as soon as an ordinate has shown that it cannot be trusted."""
    dims = {n: tuple(sizes) for n, sizes in declared_sites(kernel.model, kernel.data.shape).items()}
    classes, calls = kernel.model.component_classes(), itertools.count(1)
    labellings = _labellings(classes)
    state, point = _first_states(kernel, jax.random.fold_in(key, 0))

    def run(block: int, measure: bool) -> Iterator[tuple[Sites, np.ndarray]]:
        nonlocal state
        for _ in range(_calls(draws)):
            now = jax.random.fold_in(key, next(calls))
            if block == 0:
                state, sites, logs = _full_run(kernel, now, state, point, labellings, measure)
            else:
                state, sites, logs = _reduced_run(kernel, now, state, point, block)
            advance_bar(_SWEEPS_PER_CALL)
            yield sites, np.asarray(logs)

    log_ordinate, variance, doubt = 0.0, 0.0, None
    for block, (names, _, _) in enumerate(kernel.blocks()):
        visited = [sites for sites, _ in run(block, measure=False)]
        later = jax.tree.map(lambda *parts: np.concatenate(parts), *visited[len(visited) // 2 :])
        if block == 0:
            align_permutations(later, dims, classes)
        # The mean given the earlier blocks is a point of high density that agrees with them.
        point = {name: jnp.asarray(values.mean(axis=0)) for name, values in later.items()}
        logs = np.empty((0, CHAINS))
        for _, more in run(block, measure=True):
            logs = np.concatenate([logs, more])
            if (
                impatient
                and len(logs) >= 2 * _SWEEPS_PER_CALL
                and _effective_share(logs) < _HOPELESS
            ):
                break
        weights = np.exp(logs - logs.max()).mean(axis=0)
        log_ordinate += logs.max() + np.log(weights.mean())
        variance += weights.var(ddof=1) / CHAINS / weights.mean() ** 2
        doubt = doubt or _doubt(logs, weights, names[0])
        if doubt and impatient:
            return Estimate(math.nan, math.nan, doubt)
        # The next run sets out from the point, and so takes up the point's labels.
        state = {name: jnp.broadcast_to(v, (CHAINS, *v.shape)) for name, v in point.items()}
    return Estimate(float(_log_joint(kernel, point)) - log_ordinate, math.sqrt(variance), doubt)


def _calls(draws: int) -> int:
    return -(-draws // _SWEEPS_PER_CALL)


def _effective_share(logs: np.ndarray) -> float:
    """Kish's effective number of these log weights, as a share of their number."""
    weights = np.exp(logs - logs.max())
    return float(weights.mean() ** 2 / np.square(weights).mean())


def _doubt(logs: np.ndarray, by_chain: np.ndarray, site: str) -> str | None:
    share = _effective_share(logs)
    if not share >= _ENOUGH:
        effective = f"{share * logs.size:.0f} effective draws of {logs.size:,}"
        return f"the ordinate of the {site} rests on {effective}"
    if by_chain.mean() ** 2 < np.square(by_chain).mean() / 2:
        return f"the chains disagree about the ordinate of the {site}"
    return None


def _labellings(classes: np.ndarray) -> np.ndarray:
    """Every order of the components that the priors cannot tell from the first."""
    places = [np.flatnonzero(classes == label) for label in np.unique(classes)]
    shuffled = [
        np.concatenate(parts) for parts in itertools.product(*map(itertools.permutations, places))
    ]
    return np.array(shuffled)[:, np.argsort(np.concatenate(places))]


@jax.jit
def _first_states(kernel: Sampler, key: PRNGKeyArray) -> tuple[Any, Sites]:
    states, _ = jax.vmap(lambda chain: begin(kernel, key, chain, {}, True))(jnp.arange(CHAINS))
    return states, kernel.random_start(key)


@jax.jit
def _full_run(
    kernel: Sampler, key: PRNGKeyArray, states: Any, point: Sites, labellings: Array, measure: bool
) -> tuple[Any, Sites, Array]:
    """The first ordinate is averaged over the point's labellings.

    That adds log K! for a chain that keeps to one labelling, and nothing for one that visits all.
    """
    dims = declared_sites(kernel.model, kernel.data.shape)

    def relabelled(order: Array) -> Sites:
        return {
            name: jnp.take(value, order, list(dims[name]).index("component"))
            if "component" in dims[name]
            else value
            for name, value in point.items()
        }

    def ordinate(state: Any) -> Array:
        logs = lax.map(
            lambda order: kernel.blocks()[0].log_density(state, relabelled(order)),
            labellings,
            batch_size=24,
        )
        return jax.nn.logsumexp(logs) - math.log(len(labellings))

    def sweep(state: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
        state = kernel.step(key, state)
        return state, lax.cond(measure, ordinate, lambda _: jnp.zeros(()), state)

    def chain(key: PRNGKeyArray, state: Any) -> tuple[Any, Sites, Array]:
        keys = jax.random.split(key, _SWEEPS_PER_CALL + 1)
        state, logs = lax.scan(sweep, state, keys[1:])
        return state, kernel.draw(keys[0], state), logs

    return jax.vmap(chain, out_axes=(0, 0, 1))(jax.random.split(key, CHAINS), states)


@jax.jit
def _reduced_run(
    kernel: Sampler, key: PRNGKeyArray, sites: Sites, point: Sites, first: int
) -> tuple[Sites, Sites, Array]:
    """Draw the blocks from `first` on in turn, the auxiliary variables afresh before each."""
    blocks = kernel.blocks()[1:]
    draws = [lambda key, state, sites, b=b: {**sites, **b.draw(key, state)} for b in blocks]

    def sweep(sites: Sites, key: PRNGKeyArray) -> tuple[Sites, Array]:
        def redraw(index: Array, carry: tuple[Sites, Array]) -> tuple[Sites, Array]:
            sites, log_ordinate = carry
            state_key, draw_key = jax.random.split(jax.random.fold_in(key, index))
            state = kernel.init(state_key, sites)
            ordinates = [lambda b=b: b.log_density(state, point) for b in blocks]
            log_ordinate = lax.switch(
                jnp.where(index == first - 1, index, len(blocks)),
                [*ordinates, lambda: log_ordinate],
            )
            return lax.switch(index, draws, draw_key, state, sites), log_ordinate

        return lax.fori_loop(first - 1, len(blocks), redraw, (sites, jnp.zeros(())))

    def chain(key: PRNGKeyArray, sites: Sites) -> tuple[Sites, Array]:
        return lax.scan(sweep, sites, jax.random.split(key, _SWEEPS_PER_CALL))

    sites, logs = jax.vmap(chain, out_axes=(0, 1))(jax.random.split(key, CHAINS), sites)
    return sites, sites, logs


@jax.jit
def _log_joint(kernel: Sampler, point: Sites) -> Array:
    log_prior, _ = log_density(kernel.model.prior, (kernel.data.shape,), {}, point)
    return log_prior + kernel.log_likelihood(point)
