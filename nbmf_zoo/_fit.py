"""`fit`: from a model and data to a result, by any method."""

import json
import os
import warnings
from collections.abc import Callable, Mapping
from hashlib import sha256
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nbmf_zoo import __version__
from nbmf_zoo._adopting import model_and_data
from nbmf_zoo.data._memory import require_memory
from nbmf_zoo.inference import Optimiser, Sampler, lookup
from nbmf_zoo.inference._checkpoint import Checkpoint
from nbmf_zoo.inference._optimise import draw_from, estimate, optimise
from nbmf_zoo.inference._pacing import progress_bar
from nbmf_zoo.inference._records import bytes_per_draw
from nbmf_zoo.inference._registry import bind
from nbmf_zoo.inference._sample import Schedule, sample
from nbmf_zoo.inference._starts import Start, resolve_start, root_key
from nbmf_zoo.models import Model
from nbmf_zoo.models._adopt import is_function
from nbmf_zoo.models._model import require_observed
from nbmf_zoo.results import ConvergenceWarning, Fit
from nbmf_zoo.results._assemble import Run, assemble
from nbmf_zoo.results._encoding import encode

_SAMPLER_DEFAULTS = {"chains": 2, "warmup": 500, "draws": 500, "thin": 1}
_VARIATIONAL_DRAWS = 200


def fit(
    model: Model | Callable[..., Any],
    X: Any,
    method: str | None = None,
    *,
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
    **options: Any,
) -> Fit:
    """Fit a model to a matrix.

    Args:
        model: A model from `nbmf_zoo.models`, one of your own, or a NumPyro function of `X` with
            the sites `scores`, `loadings` and `obs`.
        X: Rows × columns, in any form that `as_matrix` takes. For a `Collective`, one by view.
        method: One of `methods(model)`; by default the first.
        chains: A sampler's number of chains (2). They run side by side on the cores.
        warmup: The sweeps that each chain discards first (500).
        draws: The draws kept per chain (500), or taken from a variational approximation (200).
        thin: The sweeps per kept draw (1).
        max_iter: An optimiser's limit on iterations.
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
        **options: The method's own, such as `learning_rate` for `svi` and `map`.

    Raises:
        DataError: If the model cannot take `X`, or the job would not fit in memory.
    """
    # A kernel of the user's may have options of these names.
    if not is_function(model):
        options |= {n: v for n, v in {"rank": rank, "symmetry": symmetry}.items() if v is not None}
    model, X = model_and_data(model, X, method, rank, symmetry)
    _require_room(lookup(model, method), model, X, 0)
    method = model.method_for(X) if method is None else method
    kind = lookup(model, method)
    given = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    settings = _settings(kind, method, {**given, "max_iter": max_iter, "tol": tol})
    require_number("seed", seed, Integral, 0)
    require_number("memory_budget", memory_budget, Real, 1)
    require_number("checkpoint_every", checkpoint_every, Real, 0)
    require_observed(X)
    model.check(X)
    model = model.for_data(X)
    wide = jax.enable_x64.value or model.needs_float64(X)
    with jax.enable_x64(wide):
        kernel = bind(kind, model, X, backend, **options)
    with jax.enable_x64(wide or kind.float64_state):
        beginning = resolve_start(start, model, X)
        each = bytes_per_draw(kernel)
        room = max(1, int(min(memory_budget, 2**62) // each))
        _require_room(
            kind, model, X, each * min(room, settings.get("chains", 1) * settings.get("draws", 1))
        )
        recorded = {**settings, "seed": seed, "backend": backend, "options": options}
        saved = None
        if checkpoint is not None:
            facts = _identity(model, method, X, recorded, beginning, room)
            saved = Checkpoint(Path(checkpoint).expanduser(), facts, checkpoint_every)
        title = f"{model._title} {method}"
        runner: Any = _run_sampler if isinstance(kernel, Sampler) else _run_optimiser
        run = runner(kernel, root_key(seed), beginning, room, (title, progress), saved, **settings)
        result = assemble(model, method, X, recorded, run)
    if result._storage_note:
        warnings.warn(result._storage_note, stacklevel=2)
    if not result.converged and settings.get("tol") != 0:
        warnings.warn(result.verdict, ConvergenceWarning, stacklevel=2)
    return result


def _require_room(kind: Any, model: Model, X: Any, stored: float) -> None:
    cells, lines = model._footprint(X)
    require_memory(
        kind.working_bytes(cells, lines, model.rank) + stored,
        f"{model._title} at rank {model.rank}, holding {cells:,.0f} cells,",
        "Try a lower rank or memory_budget, or fewer rows or columns. For a sparse matrix, "
        "BernoulliPoisson and GammaPoisson hold only the cells that are not zero.",
    )


def _identity(
    model: Model, method: str, X: Any, settings: dict[str, Any], start: Start, room: int
) -> dict[str, str]:
    """All that fixes a run's result."""
    facts = {
        "model": model,
        "method": method,
        "settings": [settings, room, jax.enable_x64.value],
        "start": list(start),
        "release": __version__,
    }
    digests = {
        name: sha256(json.dumps(encode(fact)).encode()).hexdigest() for name, fact in facts.items()
    }
    return {"data": X._digest(), **digests}


def _run_sampler(
    kernel: Sampler,
    key: Any,
    start: Start,
    room: int,
    bar: tuple[str, bool],
    checkpoint: Checkpoint | None,
    *,
    chains: int,
    warmup: int,
    draws: int,
    thin: int,
) -> Run:
    schedule = Schedule.within(max(1, room // chains), warmup, draws, thin)
    with progress_bar(bar[0], chains * schedule.sweeps, bar[1]) as advance:
        records = sample(kernel.adapting(warmup), key, start, chains, schedule, advance, checkpoint)
    return Run(records, kernel.model.constants(kernel.data))


def _run_optimiser(
    kernel: Optimiser,
    key: Any,
    start: Start,
    room: int,
    bar: tuple[str, bool],
    checkpoint: Checkpoint | None,
    *,
    max_iter: int,
    tol: float,
    draws: int = 1,
) -> Run:
    with progress_bar(bar[0], max_iter, bar[1]) as advance:
        optimum = optimise(kernel, key, start, max_iter, tol, advance, checkpoint)
    means = jax.tree.map(np.array, estimate(kernel, optimum.state))
    records = draw_from(kernel, optimum, min(draws, room))
    return Run(
        records, kernel.model.constants(kernel.data), means, optimum.objective, optimum.converged
    )


def _settings(kind: Any, method: str, given: dict[str, Any]) -> dict[str, Any]:
    """The settings that apply to this kind of kernel, checked, with the defaults filled in."""
    settings: dict[str, Any] = dict(_SAMPLER_DEFAULTS)
    if issubclass(kind, Optimiser):
        settings = {"max_iter": kind.max_iter, "tol": kind.tol}
        if not kind.point_estimate:
            settings["draws"] = _VARIATIONAL_DRAWS
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        require_number(
            name, value, Real if name == "tol" else Integral, name not in ("warmup", "tol")
        )
    if unused := [name for name in given if name not in settings]:
        warnings.warn(
            f"{method!r} ignores {', '.join(unused)}. It takes {', '.join(settings)}.", stacklevel=3
        )
    return {name: type(default)(given.get(name, default)) for name, default in settings.items()}


def require_number(name: str, value: Any, kind: type, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, kind) or not value >= least:  # type: ignore[operator]
        wanted = "a whole number" if kind is Integral else "a number"
        raise ValueError(f"{name} must be {wanted} from {least:d}, not {value!r}.")
