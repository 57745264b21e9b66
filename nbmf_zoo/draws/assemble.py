"""Turning the raw output of a driver into a `FitState`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nbmf_zoo.data import Matrix, Stream, Views
from nbmf_zoo.draws.align import Arrays, in_batches, order_by_size, permute
from nbmf_zoo.draws.grouping import (
    Agreement,
    Chains,
    align_into_modes,
    chain_means,
    pooled,
)
from nbmf_zoo.draws.posterior import Posterior
from nbmf_zoo.draws.rotation import orient
from nbmf_zoo.draws.similarity import found_by
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.inference import Optimiser, lookup
from nbmf_zoo.inference.drivers.job import Run
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model


def assemble(
    model: Model,
    method: str,
    X: Matrix | Stream | Views,
    settings: dict[str, Any],
    run: Run,
    arranged: bool = True,
    calibrates: bool = False,
) -> FitState:
    """Align a run's draws in place, take the means of the best mode, and return the fit's state.

    If `arranged`, the components are numbered largest first, and Gaussian factors get a standard
    sign. `partial_fit` turns that off, so that components keep their numbers from call to call.
    `calibrates` is the field of `FitState`.

    Raises:
        ValueError: If the kernel returned a site that the model does not declare.
        FloatingPointError: If a draw or a mean is not finite.
    """
    records: Any = run.records
    dims = {name: tuple(sizes) for name, sizes in declared_sites(model, X.shape).items()}
    if unknown := records.sites.keys() - dims.keys():
        raise ValueError(
            f"The kernel returns {', '.join(sorted(unknown))}, which the model does not declare. "
            "Define its `draw` (or `estimate`) to return the latent sites alone."
        )
    for leaf in jax.tree.leaves((records.sites, run.means)):
        # Testing only the extremes avoids building an array the size of the draws.
        if not np.isfinite([leaf.min(), leaf.max()]).all():
            raise FloatingPointError(
                f"{method!r} produced values that are not finite. Try less extreme "
                "hyperparameters, or float64 with jax.enable_x64()."
            )
    posterior = Posterior(records, dims, run.constants)
    modes: tuple[Chains, ...] = ((0,),)
    # Only a sampler comes without means. An optimiser's draws already share their numbering.
    if run.means is None:
        modes = align_into_modes(model, posterior)
        searches = chain_means(posterior)
        means = pooled(searches, modes[0])
    else:
        means, searches = run.means, [run.means, *run.rivals]
    if arranged:
        arrange(model, posterior, means, modes[0])
    agreement = Agreement(modes, found_by(model, dims, means, searches))
    kind = None if run.means is None else lookup(model, method)
    from_means = bool(kind and issubclass(kind, Optimiser) and kind.predicts_from_means(model))
    outcome = posterior, means, agreement, run.objective, run.converged, from_means
    return FitState(model, method, X, settings, *outcome, calibrates=calibrates)


def of_mode(state: FitState, number: int) -> FitState:
    """Return a state with a copy of only one mode's chains, and its largest component first.

    Its stabilities still count all the chains of `state`.
    """
    chains = state.agreement.modes[number]
    part, own = state.posterior.of_chains(chains), tuple(range(len(chains)))
    part = replace(part, records=jax.tree.map(np.array, part.records))
    searches = chain_means(state.posterior)
    arrange(state.model, part, means := pooled(searches, chains), own)
    return state.derived(
        f"modes[{number}]",
        settings=state.settings | {"chains": len(chains)},
        posterior=part,
        means=means,
        agreement=Agreement((own,), found_by(state.model, part.dims, means, searches)),
    )


def arrange(model: Model, posterior: Posterior, means: Arrays, chains: Chains) -> np.ndarray:
    """Number the components of the draws and means in place, the largest in these chains first.

    Gaussian factors also get the sign that makes their largest loading positive. The result is
    the old number of each component.
    """
    draws, dims = posterior.flat, posterior.dims
    if model.symmetry == "rotation":
        orient(draws, means, dims, model.traits.factor_sites)
    sizes = posterior.shares(model)[list(chains)].mean(axis=(0, 1))
    order = order_by_size(sizes, model.component_classes())
    permute(means, dims, order)
    for batch in in_batches(draws):
        permute(batch, dims, order)
    return order
