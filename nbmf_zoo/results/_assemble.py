"""Turning the raw output of a driver into a `Fit`."""

from typing import Any

import jax
import numpy as np

from nbmf_zoo.data import Matrix, Stream, Views
from nbmf_zoo.inference.drivers.job import Run
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model
from nbmf_zoo.results._align import align_permutations, in_batches, order_by_size, permute
from nbmf_zoo.results._collective import CollectiveFit
from nbmf_zoo.results._posterior import Posterior
from nbmf_zoo.results._result import Fit
from nbmf_zoo.results._rotation import align_rotations, orient


def assemble(
    model: Model,
    method: str,
    X: Matrix | Stream | Views,
    settings: dict[str, Any],
    run: Run,
    arranged: bool = True,
) -> Fit:
    """Align the components of a run's draws in place, take their means, and return the `Fit`.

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
    draws, classes = posterior.flat, model.component_classes()
    means, rotates = run.means, model.symmetry == "rotation"
    # Only a sampler comes without means. An optimiser's draws already share their numbering.
    if means is None:
        if rotates:
            align_rotations(draws, dims, model.traits.factor_sites, classes)
        else:
            align_permutations(draws, dims, classes)
        means = {name: values.mean(axis=0, dtype=float) for name, values in draws.items()}
    if arranged:
        if rotates:
            orient(draws, means, dims, model.traits.factor_sites)
        order = order_by_size(posterior.shares(model).mean(axis=(0, 1)), classes)
        permute(means, dims, order)
        for batch in in_batches(draws):
            permute(batch, dims, order)
    kind = CollectiveFit if isinstance(X, Views) else Fit
    return kind(model, method, X, settings, posterior, means, run.objective, run.converged)
