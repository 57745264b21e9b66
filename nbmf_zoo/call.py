"""`fit`: from a model and data to a result, by any method."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from jax.sharding import Mesh

from nbmf_zoo.core.calls import Variable, as_code, assignment, not_default
from nbmf_zoo.data import origin_of
from nbmf_zoo.draws.notes import storage_note, verdicts
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.fitting.run import solve
from nbmf_zoo.models import Model
from nbmf_zoo.results import ConvergenceWarning, Fit, as_fit, as_known

# These arguments of `fit` do not change its result.
_IMMATERIAL = ("progress", "checkpoint", "checkpoint_every")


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
    memory_budget: float = Request.memory_budget,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = Request.checkpoint_every,
    rank: int | None = None,
    symmetry: str | None = None,
    mesh: str | Mesh | None = None,
    known: object = None,
    new: int | None = None,
    seeds: Mapping[Hashable, Iterable[Hashable]] | None = None,
    covariates: object = None,
    prevalence: object = None,
    **options: object,
) -> Fit:
    """Fit a model to a matrix, and return the result with its components aligned and labelled.

    By default a sampler runs four chains until they converge, are steady or have spent their
    budget, and an optimiser keeps the best of four searches. To set the length yourself, give a
    sampler `warmup`, `draws` or `thin`, and an optimiser `max_iter` or `tol`. A setting that the
    method does not take is refused. A run that has not converged still returns its result, with a
    `ConvergenceWarning` unless `tol` is 0.

    Args:
        model: A model from `nbmf_zoo.models`, one of your own, or a NumPyro function of `X` with
            the sites `scores`, `loadings` and `obs`.
        X: The rows × columns matrix, in any form that `as_matrix` takes, or a `stream`. For a
            `Collective`, a dictionary with a matrix for each view.
        method: One of `methods(model)`. By default it is the first, but `stochastic_vb` for a
            `stream`. Unless a sampler's settings are given, it is also that for very large data,
            and `vb` for counts in long rows.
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
        covariates: A table of numbers or categories by row, matched by label, for the factor models
            and for counts that have rates. `Fit.effects` has what they do to each column.
        prevalence: Such a table for the topic and count models, on which the prior of the scores
            then depends. `Fit.prevalence` has what its terms do to each component.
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
    request = Request(**locals())
    state = solve(replace(request, known=as_known(known)))
    state.history.update(_history_of(request))
    # The halves follow this choice later. It is no field of the state, and so is not saved.
    vars(state)["progress"] = progress
    if note := storage_note(state):
        warnings.warn(note, stacklevel=2)
    if not state.judgement[0] and state.settings.get("tol") != 0:
        warnings.warn(" ".join(verdicts(state)), ConvergenceWarning, stacklevel=2)
    return as_fit(state)


def _history_of(request: Request) -> dict[str, str]:
    """Return the data's origin, with code that goes on to repeat this call of `fit`."""
    origin, model = origin_of(request.X), request.model
    reading = origin.get("code", "# X is the data that was fitted.")
    arguments = as_code(model, getattr(model, "__name__", "model")), Variable("X")
    keywords = not_default(fit, vars(request)) | dict(request.options)
    given = {name: value for name, value in keywords.items() if name not in _IMMATERIAL}
    fitting = assignment("fit", "nz.fit", *arguments, *filter(None, [request.method]), **given)
    return origin | {"code": f"import nbmf_zoo as nz\n\n{reading}\n{fitting}"}
