"""Turning the raw output of a driver into a `Fit`."""

from typing import Any

import jax
import numpy as np

from nbmf_zoo.data import Matrix, Stream, Views
from nbmf_zoo.inference import Optimiser, lookup
from nbmf_zoo.inference.drivers.job import Run
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model
from nbmf_zoo.results._collective import CollectiveFit
from nbmf_zoo.results._modes.arranging import arrange
from nbmf_zoo.results._modes.grouping import (
    Agreement,
    Chains,
    align_into_modes,
    chain_means,
    pooled,
)
from nbmf_zoo.results._modes.similarity import found_by
from nbmf_zoo.results._posterior import Posterior
from nbmf_zoo.results._result import Fit


def assemble(
    model: Model,
    method: str,
    X: Matrix | Stream | Views,
    settings: dict[str, Any],
    run: Run,
    arranged: bool = True,
) -> Fit:
    """Align a run's draws in place, take the means of the best mode, and return the `Fit`.

    If `arranged`, the components are numbered largest first, and Gaussian factors get a standard
    sign. `partial_fit` turns that off, so that components keep their numbers from call to call.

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
    kind = CollectiveFit if isinstance(X, Views) else Fit
    fit = kind(
        model, method, X, settings, posterior, means, run.objective, run.converged, agreement
    )
    if run.means is not None and issubclass(kernel := lookup(model, method), Optimiser):
        fit._from_means = kernel.predicts_from_means(model)
    return fit
