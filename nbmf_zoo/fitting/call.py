"""`fit`: from a model and data to a result, by any method."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.forks import require_unforked
from nbmf_zoo.fitting.problem import Problem
from nbmf_zoo.fitting.settings import plan
from nbmf_zoo.functions.build import is_function
from nbmf_zoo.inference import lookup, registered
from nbmf_zoo.inference.base.registry import options_of, replicas_of
from nbmf_zoo.inference.parallel.mesh import Layout, layout_of
from nbmf_zoo.models import Model
from nbmf_zoo.results import ConvergenceWarning, Fit


def fit(
    model: Model | Callable[..., object],
    X: object,
    method: str | None = None,
    *,
    effort: str | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    progress: bool = True,
    backend: str = "auto",
    start: str | Mapping[str, Any] = "auto",
    memory_budget: float = 5e8,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 10,
    rank: int | None = None,
    symmetry: str | None = None,
    mesh: str | Mesh | None = None,
    **options: object,
) -> Fit:
    """Fit a model to a matrix, and return the result with its components aligned and labelled.

    By default a sampler runs four chains until they converge or its budget is spent, and an
    optimiser keeps the best of four searches. To set the length yourself, give a sampler `warmup`,
    `draws` or `thin`, and an optimiser `max_iter` or `tol`. A setting that the method does not take
    is ignored with a warning. A run that has not converged still returns its result, with a
    `ConvergenceWarning` unless `tol` is 0.

    Args:
        model: A model from `nbmf_zoo.models`, one of your own, or a NumPyro function of `X` with
            the sites `scores`, `loadings` and `obs`.
        X: The rows × columns matrix, in any form that `as_matrix` takes, or a `stream`. For a
            `Collective`, a dictionary with a matrix for each view.
        method: One of `methods(model)`; by default the first, and for a `stream`, `stochastic_vb`.
        effort: `"quick"`, `"normal"` (the default) or `"thorough"`: how many chains or searches to
            run, and the budget of sweeps. An optimiser that is given `max_iter` or `tol` and no
            effort makes a single search.
        chains: A sampler's number of chains, which run side by side on the cores. By default the
            effort sets it, and a run of a given length has 2.
        warmup: The sweeps that each chain discards first (500).
        draws: The draws kept per chain (500), or taken from a variational approximation (200).
        thin: The sweeps per kept draw (1).
        max_iter: An optimiser's limit on iterations; for `stochastic_vb`, on passes.
        tol: An optimiser stops when its objective's relative change per iteration falls below
            this. With 0 it makes all `max_iter` iterations.
        seed: With the same input, backend, versions and core count, it fixes the result.
        progress: Whether to show a progress bar on standard error.
        backend: `"jax"`, `"numba"` where the method has a compiled CPU sweep, or `"auto"`.
        start: `"auto"` for the best start that the method knows, `"random"`, or starting values
            by site, such as `{"loadings": earlier.loadings}`.
        memory_budget: Bytes for the stored draws. Beyond it fewer are stored, evenly spaced.
        checkpoint: A file in which to keep the run's progress. If it is there, the same call goes
            on from it, to the result that an unbroken run gives.
        checkpoint_every: The least number of seconds between two writes of it.
        rank: For a function, its keyword `rank`.
        symmetry: For a function, how its draws are aligned: `"permutation"`, `"rotation"` or
            `"none"`. By default it is found by trying.
        mesh: `"rows"` to split the rows over all devices, `"chains"` to give each device a chain,
            or a `jax.sharding.Mesh` with one axis of either name. Where it splits the rows over
            several processes, each passes its own rows, or all pass the same `stream`.
        **options: The method's own options, such as `learning_rate` for `svi` and `map`. The
            samplers of the binary models, and `gibbs` for counts and `SemiNMF`, take `replicas`:
            the number of tempered copies in each chain, for small data with several modes.

    Returns:
        A `Fit`, whose `scores` are rows × components and whose `loadings` are components ×
        columns.

    Raises:
        DataError: If the model cannot take `X`, or the job would not fit in memory.

    Examples:
        Two groups of rows each have ones in their own columns, and one cell is missing.

        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.kron(np.eye(2), np.ones((6, 4)))
        >>> X[0, 0] = np.nan
        >>> fit = nz.fit(nz.models.BetaDir(2), X, "vb", progress=False)
        >>> fit.scores.dims, fit.scores.shape
        (('row', 'component'), (12, 2))
        >>> bool(fit.predict()[0, 0] > 0.5)
        True
    """
    require_unforked()
    # A kernel of the user's may have options of these names.
    if not is_function(model):
        options |= {n: v for n, v in {"rank": rank, "symmetry": symmetry}.items() if v is not None}
    if effort is not None and _takes_option(model, method, "effort"):
        options["effort"], effort = effort, None
    layout = Layout()
    if mesh is not None and _takes_option(model, method, "mesh"):
        options["mesh"] = mesh
    else:
        layout = layout_of(mesh)
    given = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    # A mesh that the caller has set would clash with the layout's own.
    with layout.peers.watched(), jax.set_mesh(None) if layout.devices else nullcontext():
        with layout.peers.failing_together():
            problem = Problem.of(model, X, method, layout, rank=rank, symmetry=symmetry)
            if effort == "quick":
                problem, options = problem.quickened(method is None, options)
            layout.require(problem.model, problem.method)
            replicas = replicas_of(lookup(problem.model, problem.method), options) or 1
            if replicas > 1 and layout.reads_parts:
                raise ValueError("Replicas cannot be split over rows. Use mesh='chains'.")
            limits = {"max_iter": max_iter, "tol": tol}
            work = plan(
                problem.model, problem.method, given | limits, effort, isinstance(start, Mapping)
            )
            require_number("seed", seed, Integral, 0)
            require_number("memory_budget", memory_budget, Real, 1)
            require_number("checkpoint_every", checkpoint_every, Real, 0)
        work.settings.update({"seed": seed, "backend": backend, "options": options})
        keeping = None if checkpoint is None else (Path(checkpoint).expanduser(), checkpoint_every)
        result = problem.solve(work, start, memory_budget, progress, keeping)
    if result._storage_note:
        warnings.warn(result._storage_note, stacklevel=2)
    if not result.converged and work.settings.get("tol") != 0:
        warnings.warn(result._warning, ConvergenceWarning, stacklevel=2)
    return result


def _takes_option(model: object, method: str | None, option: str) -> bool:
    """Return whether the method is a user's kernel with an option of its own by this name."""
    owners = {model} if is_function(model) else set(type(model).__mro__)
    method = method or getattr(model, "default_method", None)
    kinds = (k for (owner, name), k in registered().items() if owner in owners and name == method)
    return any(option in options_of(kind) for kind in kinds)
