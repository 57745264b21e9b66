"""Estimating the evidence by Chib's (1995) method, over any sampler's Gibbs blocks.

At any point, log p(X) = log p(X, point) - log p(point | X). The posterior density in the last term
is a product of ordinates: one per block, or per component of a block. Each ordinate is a
conditional density at the point, averaged over a run of its own in which all the earlier blocks are
held at the point.

An ordinate is also averaged over the labellings of the components that are not yet held. In all,
that adds log K! for chains that keep to one labelling, and nothing for chains that visit every one.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree
from numpyro.infer.util import log_density

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.draws.align import align_permutations
from nbmf_zoo.inference import Block, Blocked, Sampler
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.selection._estimate import Estimate

_CHAINS = 16
_SWEEPS_PER_CALL = 50
_MOST_LABELLINGS = 720
_FEWEST_EFFECTIVE_DRAWS = 200


class _Stage(NamedTuple):
    """The subject of one ordinate: a block's number, and a component (0 if it is drawn whole)."""

    block: Any
    component: Any


def obstacle(kernel: Sampler) -> str | None:
    """Return the reason why Chib's method does not apply to this kernel, or `None` if it does."""
    model, covered = kernel.model, {name for block in _blocks(kernel) for name in block.sites}
    if others := [name for name in declared_sites(model, kernel.data.shape) if name not in covered]:
        return f"it needs given values for {', '.join(others)}, whose conditionals are not known"
    labellings = math.prod(map(math.factorial, np.bincount(model.component_classes())))
    if not _blocks(kernel)[0].by_component and labellings > _MOST_LABELLINGS:
        return f"{model.rank} components have too many labellings to sum over"
    return None


def sweeps(kernel: Sampler, draws: int) -> int:
    """Return how many sweeps each chain makes in `chib`, as the total of a progress bar."""
    return len(_stages(kernel)) * 2 * math.ceil(draws / _SWEEPS_PER_CALL) * _SWEEPS_PER_CALL


def chib(
    kernel: Sampler,
    key: PRNGKeyArray,
    draws: int,
    impatient: bool,
    advance_bar: Callable[[int], None],
) -> Estimate:
    """Return the log evidence, from `draws` draws per chain and ordinate after as many of warm-up.

    The standard error comes from the spread between the chains. If `impatient`, the function gives
    up as soon as an ordinate cannot be trusted, and returns NaN with the reason.
    """
    dims = {n: tuple(sizes) for n, sizes in declared_sites(kernel.model, kernel.data.shape).items()}
    classes, calls = kernel.model.component_classes(), math.ceil(draws / _SWEEPS_PER_CALL)
    orders = (
        np.arange(len(classes))[None] if _blocks(kernel)[0].by_component else _labellings(classes)
    )
    sites, clock = _first_sites(kernel, key), itertools.count()
    point = {name: np.asarray(values[0]) for name, values in sites.items()}
    log_ordinate, variance, doubt = 0.0, 0.0, None
    for index, (block, k) in enumerate(_stages(kernel)):
        # Components that are held can no longer be mistaken for one another.
        held = np.arange(len(classes)) < (k if block == 0 else len(classes))
        classes = np.where(held, -1 - np.arange(len(classes)), classes)
        visited, logs = list[Sites](), np.empty((0, _CHAINS))
        for call in range(2 * calls):
            if call == calls:
                # The mean given what is held is a point of high density that agrees with it.
                later = jax.tree.map(lambda *parts: np.concatenate(parts), *visited[calls // 2 :])
                align_permutations(later, dims, classes)
                point = {name: values.mean(axis=0) for name, values in later.items()}
            sites, more = _run(
                kernel, key, next(clock), sites, point, index, classes == classes[k], orders
            )
            advance_bar(_SWEEPS_PER_CALL)
            if call < calls:
                visited.append(jax.device_get(sites))
                continue
            logs = np.concatenate([logs, more])
            if (
                impatient
                and _effective_draws(logs) * calls / (call - calls + 1)
                < _FEWEST_EFFECTIVE_DRAWS / 2
            ):
                break
        by_chain = np.exp(logs - logs.max()).mean(axis=0)
        log_ordinate += logs.max() + np.log(by_chain.mean())
        variance += by_chain.var(ddof=1) / _CHAINS / by_chain.mean() ** 2
        doubt = doubt or _doubt(logs, by_chain, _blocks(kernel)[block].sites[0])
        if doubt and impatient:
            return Estimate(math.nan, math.nan, doubt)
        sites = {name: np.repeat(value[None], _CHAINS, axis=0) for name, value in point.items()}
    return Estimate(float(_log_joint(kernel, point)) - log_ordinate, math.sqrt(variance), doubt)


def _blocks(kernel: Sampler) -> tuple[Block, ...]:
    return cast(Blocked, kernel).blocks()


def _stages(kernel: Sampler) -> list[_Stage]:
    return [
        _Stage(index, k)
        for index, block in enumerate(_blocks(kernel))
        for k in range(kernel.model.rank if block.by_component else 1)
    ]


def _effective_draws(logs: np.ndarray) -> float:
    """Return Kish's effective sample size of these log weights."""
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / np.square(weights).sum())


def _doubt(logs: np.ndarray, by_chain: np.ndarray, site: str) -> str | None:
    """Return the reason not to trust an ordinate of `site`, or `None` if there is none."""
    if not (effective := _effective_draws(logs)) >= _FEWEST_EFFECTIVE_DRAWS:
        return (
            f"an ordinate of the {site} has only {effective:.0f} effective draws in {logs.size:,}"
        )
    if by_chain.mean() ** 2 < np.square(by_chain).mean() / 2:
        return f"the chains disagree about an ordinate of the {site}"
    return None


def _labellings(classes: np.ndarray) -> Int[np.ndarray, "labellings rank"]:
    """Return every order of the components that exchanges only those of the same class."""
    places = [np.flatnonzero(classes == label) for label in np.unique(classes)]
    shuffles = itertools.product(*map(itertools.permutations, places))
    return np.array([np.concatenate(parts) for parts in shuffles])[
        :, np.argsort(np.concatenate(places))
    ]


@Compiled
@in_full_precision
def _first_sites(kernel: Sampler, key: PRNGKeyArray) -> Sites:
    starts = jax.vmap(kernel.random_start)(jax.random.split(key, _CHAINS))
    return {name: starts[name] for name in declared_sites(kernel.model, kernel.data.shape)}


@Compiled
@in_full_precision
def _run(
    kernel: Sampler,
    key: PRNGKeyArray,
    call: int,
    sites: Sites,
    point: Sites,
    first: int,
    alike: Array,
    orders: Array,
) -> tuple[Sites, Array]:
    """Advance every chain by 50 sweeps, holding the stages before `first` where they are.

    `alike` marks the components that the one of stage `first` could be mistaken for, and `orders`
    lists the labellings to average over if the first block is drawn whole. `call` numbers the call,
    so that each has random keys of its own.

    Returns:
        The chains' new sites, and the log ordinates of stage `first` at `point`: sweeps × chains.
    """
    rank, blocks = kernel.model.rank, _blocks(kernel)
    stages = _Stage(*jnp.array(_stages(kernel)).T)
    dims = declared_sites(kernel.model, kernel.data.shape)
    axes = {
        name: list(sizes).index("component") for name, sizes in dims.items() if "component" in sizes
    }

    def relabelled(order: Array) -> Sites:
        return {name: v.take(order, axes[name]) if name in axes else v for name, v in point.items()}

    def ordinate(block: Block, state: PyTree, k: Array) -> Array:
        if block is not blocks[0]:
            return block.log_density(state, point, k)
        if block.by_component:
            # Component j's conditional, at the point's value for component k.
            logs = jax.vmap(partial(block.log_density, state, relabelled(jnp.full(rank, k))))(
                jnp.arange(rank)
            )
            return jax.nn.logsumexp(logs, where=alike) - jnp.log(alike.sum())
        logs = lax.map(lambda order: block.log_density(state, relabelled(order), k), orders)
        return jax.nn.logsumexp(logs) - math.log(len(orders))

    def redrawn(block: Block, key: PRNGKeyArray, state: PyTree, sites: Sites, k: Array) -> Sites:
        drawn = block.draw(key, state, k)
        for name in block.sites if block.by_component else ():
            own = lax.broadcasted_iota(int, sites[name].shape, axes[name]) == k
            drawn[name] = jnp.where(own, drawn[name], sites[name])
        return {**sites, **drawn}

    def stage(key: PRNGKeyArray, index: Array, carry: tuple[Sites, Array]) -> tuple[Sites, Array]:
        sites, found = carry
        keys, (block, k) = (
            jax.random.split(jax.random.fold_in(key, index), 3),
            (s[index] for s in stages),
        )
        state = kernel.init(keys[0], sites)
        measures = [partial(ordinate, b, state, k) for b in blocks]
        found = lax.switch(
            jnp.where(index == first, block, len(blocks)), [*measures, lambda: found]
        )
        moves = [partial(redrawn, b, keys[1], state, sites, k) for b in blocks]
        # With nothing held, the kernel's own step mixes best.
        own_step = lambda: kernel.draw(keys[1], kernel.step(keys[2], state))  # noqa: E731
        return lax.switch(jnp.where(first == 0, len(blocks), block), [*moves, own_step]), found

    def sweep(sites: Sites, key: PRNGKeyArray) -> tuple[Sites, Array]:
        last = jnp.where(first == 0, 1, len(stages.block))
        return lax.fori_loop(first, last, partial(stage, key), (sites, jnp.zeros(())))

    keys = jax.random.split(jax.random.fold_in(key, _CHAINS + call), (_CHAINS, _SWEEPS_PER_CALL))
    return jax.vmap(partial(lax.scan, sweep), out_axes=(0, 1))(sites, keys)


@Compiled
@in_full_precision
def _log_joint(kernel: Sampler, point: Sites) -> Array:
    log_prior, _ = log_density(kernel.model.prior, (kernel.data.shape,), {}, point)
    return log_prior + kernel.log_likelihood(point)
