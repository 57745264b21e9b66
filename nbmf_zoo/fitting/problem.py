"""From a checked call of `fit` to its result: the data, the kernel, its placement and its run."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nbmf_zoo import __version__
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import DataError, Stream, is_on_disk, power_sum, require_observed, stream
from nbmf_zoo.encoded.buckets import padded_rank
from nbmf_zoo.fitting.effort import FIRST_ROUND
from nbmf_zoo.fitting.extras import Extras
from nbmf_zoo.fitting.fingerprint import fingerprint
from nbmf_zoo.fitting.resolve_model import model_and_data
from nbmf_zoo.fitting.room import require_room
from nbmf_zoo.fitting.settings import Plan, shortened
from nbmf_zoo.functions.build import is_function
from nbmf_zoo.inference import Kernel, Sampler, Searching, lookup, methods
from nbmf_zoo.inference.base.registry import bind, options_of, replicas_of
from nbmf_zoo.inference.base.stochastic import STREAMING, Stochastic
from nbmf_zoo.inference.drivers.job import Job, Runs, run_optimiser, run_sampler, run_stream
from nbmf_zoo.inference.drivers.streaming import Blocks
from nbmf_zoo.inference.parallel.mesh import Labelled, Layout, apart
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.records import bytes_per_draw
from nbmf_zoo.inference.runs.starts import resolve_start
from nbmf_zoo.models import BINARY, FractionalGammaPoisson, Model
from nbmf_zoo.results import Fit, assemble, encode

_AMONG_RANKS = ContextVar("among_ranks", default=False)


@contextmanager
def among_ranks(sharing: bool = True) -> Iterator[None]:
    """Within this context, brief fits of small data share their programs with nearby ranks.

    It is for `effort="quick"` alone, since searches and the moves between modes take no padding.
    """
    token = _AMONG_RANKS.set(sharing)
    try:
        yield
    finally:
        _AMONG_RANKS.reset(token)


@dataclass
class Problem:
    """What is to be fitted, by which method, and on which devices.

    Attributes:
        model: The model. A user's function has already been turned into one.
        X: The labelled data: a `Matrix`, a `Stream`, or `Views` for several matrices.
        method: The name of the method.
        layout: How the job is spread over devices and processes.
    """

    model: Model
    X: Any
    method: str
    layout: Layout

    @classmethod
    def of(
        cls,
        model: Any,
        X: object,
        method: str | None,
        layout: Layout,
        extras: Extras,
        rank: int | None = None,
        symmetry: str | None = None,
    ) -> "Problem":
        """Return the problem that the arguments of `fit` pose, choosing a method if none is named.

        Data on disk stays there if the method or the layout can read it in parts. `rank` and
        `symmetry` apply only if the model is a function.
        """
        if not is_function(model) and is_on_disk(X):
            if method is None and isinstance(X, Stream) and not layout.devices:
                method = STREAMING if STREAMING in methods(model) else None
            in_parts = (
                layout.reads_parts and isinstance(X, Stream) and model.encoding.row_dim == "row"
            )
            if in_parts or issubclass(lookup(model, method), Stochastic):
                model, X = extras.added_to(model, stream(X))
                return cls(model, X, method or model.default_method, layout)
        model, X = extras.added_to(*model_and_data(model, X, method, rank, symmetry))
        require_room(lookup(model, method), model, X)
        if method is None:
            # Processes with different rows must choose the same method, so the data has no say.
            method = model.default_method if layout.reads_parts else model.method_for(X)
        if lookup(model, method).facts.takes_fractions:
            model = FractionalGammaPoisson.if_needed(model, X, method)
        return cls(model, X, method, layout)

    def quickened(
        self, may_choose: bool, options: dict[str, object]
    ) -> tuple["Problem", dict[str, object]]:
        """Return the problem and the method's options under `effort="quick"`.

        If it `may_choose`, the model's `quick_method` takes the place of its default.
        """
        method = self.method
        if may_choose and method == self.model.default_method:
            method = self.model.quick_method or method
        kind = lookup(self.model, method)
        # A subclass inherits `quick_options`, but its own `__init__` may not take them.
        quick = {
            name: v for name, v in kind.facts.quick_options.items() if name in options_of(kind)
        }
        return replace(self, method=method), quick | options

    def solve(
        self,
        work: Plan,
        start: object,
        memory_budget: float,
        progress: bool,
        checkpoint: tuple[Path, float] | None,
    ) -> Fit:
        """Check the data, run the method, and return the assembled `Fit`.

        Args:
            work: The checked settings, which the fit records, and the plan for its searches.
            start: What the user passed as `start`.
            memory_budget: The bytes that the stored draws may take.
            progress: Whether to show a progress bar.
            checkpoint: The checkpoint's path and the least seconds between its writes, or `None`.
        """
        kind, peers, settings = lookup(self.model, self.method), self.layout.peers, work.settings
        if peers.count > 1:
            call = _digests(
                model=self.model,
                method=self.method,
                settings=[list(work), memory_budget, jax.enable_x64.value],
                start=start,
                checkpoint=checkpoint is not None,
            )
            peers.require_same(call, "Make the same call in each.")
        own, whole = checked_rows(self.model, self.X, self.layout)
        _require_pattern(self.model, whole)
        model = (self.model if kind.facts.takes_extras else self.model._plain()).for_data(whole)
        budget = self._budget(work, model, own, isinstance(start, str) and start == "auto")
        settings = shortened(settings, budget)
        wide = jax.enable_x64.value or model.needs_float64(whole)
        with jax.enable_x64(wide):
            runner, placed = self._place(model, own, whole, settings, budget)
        with jax.enable_x64(wide or kind.facts.float64_state):
            first, each = resolve_start(start, model, whole), bytes_per_draw(model, whole.shape)
            first = first._replace(trials=work.trials)
            room = max(1, int(min(memory_budget, 2**62) // each))
            stored = min(room, settings.get("chains", 1) * settings.get("draws", 1))
            with peers.failing_together():
                require_room(kind, model, own, work, each * stored)
            saved = None
            if checkpoint:
                undivided = placed.kernel if type(placed) is Placement else None
                held = undivided.data.shape if undivided else whole.shape
                facts = {"data": own._digest()} | _digests(
                    model=[model, held, *fingerprint(model, undivided, held)],
                    method=self.method,
                    settings=[settings, budget, room, jax.enable_x64.value],
                    start=list(first),
                    release=__version__,
                )
                saved = self.layout.checkpoint(checkpoint[0], facts, checkpoint[1])
            title = f"{model.traits.title} {self.method}"
            # A log density shifts with the data's unit, so its changes are measured by the cell.
            size = whole.n_observed if "density" in model.traits.measure else None
            key = root_key(settings["seed"])
            job = Job(settings, key, first, room, title, progress, saved, budget, size)
            kept = self.X if isinstance(self.X, Stream) else apart(whole)
            with closing(runner(placed, job)) as runs:
                for run in runs:
                    made = settings | (run.lengths or {})
                    fit = assemble(model, self.method, kept, made, run)
                    if peers.agreed(_is_final(fit, budget)):
                        return fit
                    # The next round's draws need the memory.
                    del fit, run
        raise AssertionError("The last round of a run is always final.")

    def _budget(self, work: Plan, model: Model, own: Any, automatic: bool) -> int:
        """Return the most sweeps that a chain may make in rounds, or 0 for a run of one length.

        `automatic` says that the kernel chooses its start, and so may search for one.
        """
        if work.rounds is None:
            return 0
        kind = lookup(model, self.method)
        in_blocks = isinstance(own, Stream)
        size = (own.n_observed, sum(own.shape)) if in_blocks else model.encoding.footprint(own)
        if self.layout.reads_parts:
            size = np.sum(self.layout.peers.gather(size), axis=0).tolist()
        searched = automatic and issubclass(kind, Searching) and kind.facts.settled_by_search
        replicas = replicas_of(kind, work.settings["options"]) or 1
        work_per_sweep = kind.facts.sweep_work(size[0], size[1], model.rank)
        if replicas > 1:
            work_per_sweep *= replicas * kind.facts.tempered_cost
        return work.rounds.budget(work_per_sweep, searched)

    def _place(
        self, model: Model, own: Any, whole: Labelled, settings: dict[str, Any], budget: int
    ) -> tuple[Callable[[Any, Job], Runs], Blocks | Placement]:
        """Return the function that runs this kind of kernel, and the placement or blocks for it."""
        kind, options = lookup(model, self.method), settings["options"]
        if issubclass(kind, Stochastic):
            return run_stream, Blocks(kind, model, own, settings)

        def kernel_of(model: Model, data: object) -> Kernel:
            kernel = bind(kind, model, data, settings["backend"], **options)
            return kernel.adapting(settings["warmup"]) if isinstance(kernel, Sampler) else kernel

        runner = run_sampler if issubclass(kind, Sampler) else run_optimiser
        padding = None
        if (replicas_of(kind, options) or 1) == 1:
            sweeps = settings.get("warmup", 0) + settings.get("draws", 0) * settings.get("thin", 0)
            brief, rank = max(sweeps, budget) <= FIRST_ROUND, None
            if brief and _AMONG_RANKS.get():
                rank = padded_rank(model.rank, model.encoding.footprint(own)[0])
            padding = Padding.of(kind, model, whole.shape, brief=brief, rank=rank)
        return runner, self.layout.place(kernel_of, model, own, whole, padding)


def _is_final(fit: Fit, budget: int) -> bool:
    """Return whether a fit should be kept: more sweeps are not needed, or not allowed."""
    run = fit.settings
    if not budget or run["warmup"] + run["draws"] * run["thin"] >= budget:
        return True
    # More of the same sweeps would not cure divergences.
    return fit.converged or bool(fit._posterior.divergences)


def _require_pattern(model: Model, X: Any) -> None:
    """Raise a `DataError` for data whose components would be the prior's and nothing else."""
    squares = sum(power_sum(part, 2) for part in (X.values() if isinstance(X, Mapping) else [X]))
    if not squares or (model.support is BINARY and squares == X.n_observed):
        value = "one" if squares else "zero"
        raise DataError(f"Every cell is {value} or missing, so there are no components to find.")


def checked_rows(model: Model, X: Labelled, layout: Layout) -> tuple[Any, Any]:
    """Check every block of the data against the model, and return the pair `(own, whole)`.

    `own` holds the rows that this process works on, and `whole` those of all the processes. A
    single process gets the same object twice.

    Raises:
        DataError: If the model cannot take the data, or no cell is observed.
    """
    own = layout.own(model, X)
    with layout.peers.failing_together():
        if isinstance(own, Stream):
            own._survey(model.check)
        else:
            model.check(own)
    require_observed(whole := layout.whole(model, own))
    return own, whole


def _digests(**facts: object) -> dict[str, str]:
    """Return a hash of each fact, for comparing a run with another process's or a checkpoint's."""
    return {
        name: sha256(json.dumps(encode(fact)).encode()).hexdigest() for name, fact in facts.items()
    }
