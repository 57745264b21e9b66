"""Sorting a sampler's chains into modes, so that no mean is taken over unlike components."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from nbmf_zoo.draws import convergence
from nbmf_zoo.draws.align import Arrays, align_permutations, in_batches, permute
from nbmf_zoo.draws.posterior import Posterior
from nbmf_zoo.draws.rotation import align_rotations, steady
from nbmf_zoo.draws.similarity import SAME, partners
from nbmf_zoo.models import Model

_ACTIVE_SHARE = 0.01

# The numbers of some chains.
Chains = tuple[int, ...]


class Agreement(NamedTuple):
    """How far the independent searches behind a fit agree. A search is a chain, or an optimum.

    Attributes:
        modes: The groups of chains that have the same components, best first. An optimiser keeps
            only its best result, which counts as one chain.
        found: Whether each search has each of the fit's components, as searches × components.
    """

    modes: tuple[Chains, ...]
    found: np.ndarray


def active_components(
    model: Model, posterior: Posterior, means: Arrays, shares: np.ndarray
) -> np.ndarray:
    """Return the numbers of the components that hold at least 1% of the signal.

    `shares` is chains × draws × components. Gaussian factors must also be more than noise.
    """
    large = shares.mean(axis=(0, 1)) >= _ACTIVE_SHARE
    if model.symmetry == "rotation":
        large &= steady(posterior.flat, means, posterior.dims, model.traits.factor_sites)
    return np.flatnonzero(large)


def chain_means(posterior: Posterior) -> list[Arrays]:
    """Return, for each chain, the mean of every site."""
    sites = posterior.records.sites.items()
    return [
        {name: values[chain].mean(axis=0, dtype=float) for name, values in sites}
        for chain in range(posterior.shape[0])
    ]


def pooled(means: list[Arrays], chains: Chains) -> Arrays:
    """Return the mean of every site over some chains, given the result of `chain_means`."""
    return {name: np.mean([means[chain][name] for chain in chains], axis=0) for name in means[0]}


def align_into_modes(model: Model, posterior: Posterior) -> tuple[Chains, ...]:
    """Align the draws in place, and return the groups of chains that agree, best first.

    The best mode is the one with the highest mean log likelihood. The draws of a mode are aligned
    among themselves. The other modes then take the numbers of the best one's nearest components.
    """
    _align(model, posterior)
    modes = _grouped(model, posterior)
    if len(modes) == 1:
        return modes
    # A reference that lay between the modes may have numbered a chain's draws inconsistently.
    for mode in modes:
        _align(model, part := posterior.of_chains(mode))
        for name, values in part.records.sites.items():
            posterior.records.sites[name][list(mode)] = values
    means = chain_means(posterior)
    best = pooled(means, modes[0])
    for mode in modes[1:]:
        order, _ = partners(model, posterior.dims, best, own := pooled(means, mode))
        for chain in mode:
            for batch in in_batches(posterior.of_chains((chain,)).flat):
                permute(batch, posterior.dims, order)
                if model.symmetry == "rotation":
                    _match_signs(model, posterior, batch, (best, own), order)
    return modes


def _align(model: Model, posterior: Posterior) -> None:
    classes = model.component_classes()
    if model.symmetry == "rotation":
        align_rotations(posterior.flat, posterior.dims, model.traits.factor_sites, classes)
    else:
        align_permutations(posterior.flat, posterior.dims, classes)


def _match_signs(
    model: Model,
    posterior: Posterior,
    draws: Arrays,
    means: tuple[Arrays, Arrays],
    order: np.ndarray,
) -> None:
    """Flip Gaussian factors of another mode, already in this `order`, to the best mode's signs.

    `means` are those of the best mode, and those that the other mode had before it was reordered.
    """
    axes = {name: posterior.dims[name].index("component") for name in model.traits.factor_sites}
    overlap = sum(
        (means[0][name] * means[1][name].take(order, axis)).sum(axis=1 - axis)
        for name, axis in axes.items()
    )
    for name, axis in axes.items():
        np.moveaxis(draws[name], 1 + axis, -1)[...] *= np.where(np.less(overlap, 0), -1, 1)


def _moments(posterior: Posterior, means: list[Arrays], site: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a factor's means and variances in each chain, as chains × components × entries."""
    axis = 1 + posterior.dims[site].index("component")
    centres = np.array([own[site] for own in means])
    variances = np.array([own.var(axis=0) for own in posterior.records.sites[site]])
    return np.moveaxis(centres, axis, 1), np.moveaxis(variances, axis, 1)


def _overlapping(centres: np.ndarray, variances: np.ndarray, chains: Chains) -> np.ndarray:
    """Return, by component, whether these chains' means differ by little beside their spread.

    This is R-hat's ratio of variances, each summed over all the entries of a factor. A component's
    own R-hat is a median, which misses chains that differ widely in a few of its rows or columns.
    """
    between = centres[list(chains)].var(axis=0, ddof=1).sum(axis=-1)
    within = variances[list(chains)].mean(axis=0).sum(axis=-1)
    return between <= (convergence.LIMIT**2 - 1) * within


def _grouped(model: Model, posterior: Posterior) -> tuple[Chains, ...]:
    """Return the groups of aligned chains in which every two agree on every active component.

    Two chains agree on a component if their means of it count as the same. They also agree if its
    R-hat passes and its draws overlap, since the means of a component that the data leaves vague
    are mostly noise.
    """
    count, draws = posterior.shape
    if count == 1:
        return ((0,),)
    means, shares = chain_means(posterior), posterior.shares(model)
    everyone = tuple(range(count))
    moments = [_moments(posterior, means, name) for name in model.traits.factor_sites]

    def mixed(chains: Chains, components: np.ndarray) -> bool:
        if not all(_overlapping(*factor, chains)[components].all() for factor in moments):
            return False
        factors = {n: v for n, v in pooled(means, chains).items() if n in model.traits.factor_sites}
        checks = convergence.component_checks(posterior, factors, components).values()
        return draws >= convergence.FEWEST_DRAWS and all(
            check.r_hat(list(chains)) <= convergence.LIMIT for check in checks
        )

    active = [
        active_components(model, posterior.of_chains((c,)), means[c], shares[[c]]) for c in everyone
    ]
    if mixed(everyone, np.unique(np.concatenate(active))):
        return (everyone,)
    agreeing = set()
    for a, b in combinations(everyone, 2):
        order, alike = partners(model, posterior.dims, means[a], means[b])
        either = np.isin(np.arange(model.rank), active[a]) | np.isin(order, active[b])
        unlike = np.flatnonzero(either & (alike < SAME))
        if not len(unlike) or mixed((a, b), np.union1d(unlike, order[unlike])):
            agreeing |= {(a, b), (b, a)}
    heights = posterior.records.log_likelihood.mean(axis=1, dtype=float)
    groups: list[list[int]] = []
    for chain in np.argsort(-heights, kind="stable").tolist():
        home = next((g for g in groups if all((chain, other) in agreeing for other in g)), None)
        if home is None:
            groups.append([chain])
        else:
            home.append(chain)
    return tuple(tuple(sorted(g)) for g in sorted(groups, key=lambda g: -heights[g].mean()))
