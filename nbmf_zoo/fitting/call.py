"""`fit`: from a model and data to a result, by any method."""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import nullcontext
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from nbmf_zoo.core.calls import not_default
from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.forks import require_unforked
from nbmf_zoo.fitting.extras import Extras
from nbmf_zoo.fitting.history import history_of
from nbmf_zoo.fitting.problem import Problem
from nbmf_zoo.fitting.settings import plan
from nbmf_zoo.functions.build import is_function
from nbmf_zoo.inference import Kernel, lookup, registered
from nbmf_zoo.inference.base.registry import options_of, replicas_of
from nbmf_zoo.inference.parallel.mesh import Layout, layout_of
from nbmf_zoo.models import Model
from nbmf_zoo.results import ConvergenceWarning, Fit

_CHECKPOINT_SECONDS = 10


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
    checkpoint_every: float = _CHECKPOINT_SECONDS,
    rank: int | None = None,
    symmetry: str | None = None,
    mesh: str | Mesh | None = None,
    known: object = None,
    new: int | None = None,
    seeds: Mapping[Hashable, Iterable[Hashable]] | None = None,
    covariates: object = None,
    **options: object,
) -> Fit:
    """Fit a model to a matrix, and return the result with its components aligned and labelled.

    By default a sampler runs four chains until they converge or its budget is spent, and an
    optimiser keeps the best of four searches. To set the length yourself, give a sampler `warmup`,
    `draws` or `thin`, and an optimiser `max_iter` or `tol`. A setting that the method does not take
    is refused. A run that has not converged still returns its result, with a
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
            effort sets it, and a run of a given length with no effort has 2.
        warmup: The sweeps that each chain discards first (500).
        draws: The draws kept per chain (500), or taken from a variational approximation (200).
        thin: The sweeps per kept draw (1).
        max_iter: An optimiser's limit on iterations; for `stochastic_vb`, on passes.
        tol: An optimiser stops when its objective's relative change per iteration falls below
            this. For real values, whose log density depends on their unit, it is the change per
            observed cell. With 0 it makes all `max_iter` iterations.
        seed: With the same input, backend, versions and core count, it fixes the result. On a GPU
            that also needs `XLA_FLAGS=--xla_gpu_deterministic_ops=true`.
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
        known: Components to hold fixed, as a components × columns table or a `Fit`. Its columns
            are matched with the data's by label, and its row labels name the components.
        new: The number of free components beside the known and seeded ones, in place of the
            model's rank. With `known` it is 0 by default.
        seeds: For a model of counts, some columns for each of some named components, as in
            `{"sport": ["goal", "team"]}`. A component starts from its seeds, and leans toward them.
        covariates: For the Gaussian, logistic and negative binomial factors, a table of numbers or
            categories by row, matched by label. `Fit.effects` has what they do to each column.
        **options: The method's own options, such as `learning_rate` for `svi` and `map`. The
            samplers of the binary models, and `gibbs` for counts and `SemiNMF`, take `replicas`:
            the number of tempered copies in each chain, for small data with several modes.

    Returns:
        A `Fit`, whose `scores` are rows × components and whose `loadings` are components ×
        columns.

    Raises:
        DataError: If the model cannot take `X`, if every cell is zero, or if the job would not fit
            in memory.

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
    history = history_of(model, X, method, not_default(fit, locals()) | options)
    require_unforked()
    # A kernel of the user's may have options of these names.
    if not is_function(model):
        options |= {n: v for n, v in {"rank": rank, "symmetry": symmetry}.items() if v is not None}
    if effort is not None and _takes_option(model, method, "effort"):
        options["effort"], effort = effort, None
    extras: dict[str, Any] = {"known": known, "new": new, "seeds": seeds, "covariates": covariates}
    for name, value in list(extras.items()):
        if value is not None and _takes_option(model, method, name):
            options[name] = extras.pop(name)
    layout = Layout()
    if mesh is not None and _takes_option(model, method, "mesh"):
        options["mesh"] = mesh
    else:
        layout = layout_of(mesh)
    given = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    # A mesh that the caller has set would clash with the layout's own.
    with layout.peers.watched(), jax.set_mesh(None) if layout.devices else nullcontext():
        with layout.peers.failing_together():
            problem = Problem.of(model, X, method, layout, Extras(**extras), rank, symmetry)
            _require_options(lookup(problem.model, problem.method), problem, options)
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
            if checkpoint is None and checkpoint_every != _CHECKPOINT_SECONDS:
                raise ValueError("checkpoint_every needs a checkpoint, which is the file to write.")
        work.settings.update({"seed": seed, "backend": backend, "options": options})
        keeping = None if checkpoint is None else (Path(checkpoint).expanduser(), checkpoint_every)
        result = problem.solve(work, start, memory_budget, progress, keeping)
    result._history = history
    if result._storage_note:
        warnings.warn(result._storage_note, stacklevel=2)
    if not result.converged and work.settings.get("tol") != 0:
        warnings.warn(result._warning, ConvergenceWarning, stacklevel=2)
    return result


def _require_options(kind: type[Kernel], problem: Problem, options: Mapping[str, Any]) -> None:
    """Raise a `TypeError` for a keyword that neither `fit` nor the method takes."""
    own = options_of(kind)
    held = options.get("fixed")
    if held is not None and not (
        isinstance(held, Mapping) and held.keys().isdisjoint(problem.model.traits.factor_sites)
    ):
        raise TypeError(
            "fit cannot hold a factor in fixed. Pass components to hold as known, as a components "
            "× columns table, and give a hyperparameter to the model."
        )
    for name in sorted(options.keys() - {*own, "replicas", "fixed"}):
        fields = [field.name for field in dataclasses.fields(problem.model)]
        near = get_close_matches(name, [*list(inspect.signature(fit).parameters)[:-1], *own], 1)
        hint = f" Did you mean {near[0]!r}?" if near and near[0] != name else ""
        if name in fields:
            hint = f" It belongs to the model: {problem.model.traits.title}({name}=...)."
        if name in ("offset", "exposure") and (name not in fields or np.ndim(options[name])):
            hint = (
                f" No model takes an {name} by row or by cell. The scores of GammaPoisson and the "
                "row biases of NegBinomialFactor(bias='both') learn each row's depth. To use a "
                "known one, give NegBinomialFactor its logarithm as covariates."
            )
        offered = f"Its options are: {', '.join(own)}." if own else "It has no options."
        raise TypeError(f"This method takes no argument {name!r}. {offered}{hint}")


def _takes_option(model: object, method: str | None, option: str) -> bool:
    """Return whether the method is a user's kernel with an option of its own by this name."""
    owners = {model} if is_function(model) else set(type(model).__mro__)
    method = method or getattr(model, "default_method", None)
    kinds = (k for (owner, name), k in registered().items() if owner in owners and name == method)
    return any(option in options_of(kind) for kind in kinds)
