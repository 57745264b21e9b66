"""`Plan`: a request with every default decided and every refusal made, ready to run."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from hashlib import sha256
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nbmf_zoo import __version__
from nbmf_zoo.core.devices import platform
from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.data import DataError, Matrix, Stream, is_on_disk, power_sum, require_observed, stream
from nbmf_zoo.encoded.buckets import padded_rank
from nbmf_zoo.fitting.effort import FIRST_ROUND
from nbmf_zoo.fitting.extras import with_extras
from nbmf_zoo.fitting.fingerprint import fingerprint
from nbmf_zoo.fitting.options import options_for
from nbmf_zoo.fitting.rank import with_rank
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.fitting.resolve_model import model_and_data
from nbmf_zoo.fitting.room import require_room
from nbmf_zoo.fitting.samples import sample_size
from nbmf_zoo.fitting.settings import Work, shortened, work_of
from nbmf_zoo.functions.build import is_function
from nbmf_zoo.inference import Kernel, Sampler, Searching, lookup, methods
from nbmf_zoo.inference.base.registry import bind, replicas_of
from nbmf_zoo.inference.base.stochastic import STREAMING, Stochastic
from nbmf_zoo.inference.drivers.job import Job, Runs, run_optimiser, run_sampler, run_stream
from nbmf_zoo.inference.drivers.streaming import Blocks
from nbmf_zoo.inference.parallel.mesh import Labelled, Layout, apart
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.records import bytes_per_draw
from nbmf_zoo.inference.runs.starts import resolve_start
from nbmf_zoo.models import BINARY, FractionalGammaPoisson, Model
from nbmf_zoo.store.manifest import encode

_AMONG_RANKS = ContextVar("among_ranks", default=False)
# From these sizes, data in memory is streamed by default.
_MANY_ROWS, _MANY_CELLS = 20_000, 2**24
_FEWEST_DRAWS, _CELLS_OF_DRAWS = 20, 2**30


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


@dataclass(frozen=True)
class Plan:
    """Everything that a fit needs in order to run.

    Attributes:
        model: The model, with its constants fixed from the data.
        data: The labelled data, in the form that the fit keeps.
        method: The name of the method.
        placed: The kernel on its devices with the encoded data, or the blocks of a stream.
        driver: The function that runs what is placed, and yields the result of each round.
        job: The settings, the start, the budget and any checkpoint.
        float64: Whether the run is in float64.
        rank_note: How a rank that was left out was chosen, or nothing.
        sample_size: The rows in each of the samples from whose fits a stream starts, or else 0.
    """

    model: Model
    data: Labelled
    method: str
    placed: Blocks | Placement
    driver: Callable[[Any, Job], Runs]
    job: Job
    float64: bool
    rank_note: str
    sample_size: int


def plan_of(request: Request, layout: Layout) -> Plan:
    """Check a request and its data, decide all that it leaves open, and return the plan."""
    with layout.peers.failing_together():
        model, X, method = _posed(request, layout)
        # Processes with different rows must choose the same rank.
        model, note = with_rank(model, X if layout.peers.count == 1 else None, request.start)
        if method != STREAMING:
            method = _in_place_of_sampler(request, layout, model, X) or method
        kind = lookup(model, method)
        options = options_for(request, model, kind)
        layout.require(model, method)
        if (replicas := replicas_of(kind, options) or 1) > 1 and layout.reads_parts:
            raise ValueError("Replicas cannot be split over rows. Use mesh='chains'.")
        work = work_of(request, model, method)
        _require_numbers(request)
    settings: dict[str, Any] = work.settings | {
        "seed": request.seed,
        "backend": request.backend,
        "options": options,
    }
    if layout.peers.count > 1:
        call = _digests(
            model=model,
            method=method,
            settings=[settings, list(work), request.memory_budget, jax.enable_x64.value],
            start=request.start,
            checkpoint=request.checkpoint is not None,
        )
        layout.peers.require_same(call, "Make the same call in each.")
    own, whole = checked_rows(model, X, layout, request.progress)
    _require_pattern(model, whole)
    _require_facts_taken(model, method, own, replicas)
    model = (model if kind.facts.takes_extras else model._plain()).for_data(whole)
    is_automatic = isinstance(request.start, str) and request.start == "auto"
    budget = _budget(work, kind, model, own, layout, replicas, is_automatic)
    settings = shortened(settings, budget)
    with jax.enable_x64(wide := jax.enable_x64.value or model.needs_float64(whole)):
        driver, placed = _placed(kind, model, (own, whole), layout, settings, budget, replicas)
    with jax.enable_x64(wide := wide or kind.facts.float64_state):
        start = resolve_start(request.start, model, whole)._replace(
            trials=request.trials or work.trials
        )
        each = bytes_per_draw(model, whole.shape)
        room = max(1, int(min(request.memory_budget, 2**62) // each))
        if issubclass(kind, Stochastic) and request.draws is None:
            # Memory is short where data is streamed, and each draw takes a pass over that data.
            affordable = max(_FEWEST_DRAWS, int(_CELLS_OF_DRAWS / (placed.cells * len(own))))  # type: ignore[union-attr]
            settings["draws"] = min(settings["draws"], -(-room // 2), affordable)
        stored = min(room, settings.get("chains", 1) * settings.get("draws", 1))
        with layout.peers.failing_together():
            require_room(kind, model, own, work, each * stored, _sharing(layout))
        checkpoint = None
        if request.checkpoint is not None:
            undivided = placed.kernel if type(placed) is Placement else None
            held = undivided.data.shape if undivided else whole.shape
            identity = {"data": own._digest()} | _digests(
                model=[model, held, *fingerprint(model, undivided, held)],
                method=method,
                settings=[settings, budget, room, wide],
                start=list(start),
                release=__version__,
            )
            path = Path(request.checkpoint).expanduser()
            checkpoint = layout.checkpoint(path, identity, request.checkpoint_every)
        key, title = root_key(request.seed), f"{model.traits.title} {method}"
    # A log density shifts with the data's unit, so its changes are measured by the cell.
    size = whole.n_observed if "density" in model.traits.measure else None
    job = Job(settings, key, start, room, title, request.progress, checkpoint, budget, size)
    kept = X if isinstance(X, Stream) else apart(whole)
    is_searched = issubclass(kind, Stochastic) and issubclass(kind.batch, Searching)
    sampled = (
        sample_size(model, own) if is_searched and is_automatic and request.effort != "quick" else 0
    )
    return Plan(model, kept, method, placed, driver, job, wide, note, sampled)


def _posed(request: Request, layout: Layout) -> tuple[Model, Any, str]:
    """Return the model with all that the request adds to it, the labelled data, and the method.

    Data on disk stays there if the method or the layout can read it in parts.
    """
    model, X, method = request.model, request.X, request.method
    streams = not is_function(model) and is_on_disk(X)
    if streams:
        if method is None and isinstance(X, Stream) and not layout.devices:
            method = STREAMING if STREAMING in methods(model) else None
        in_parts = layout.reads_parts and isinstance(X, Stream) and model.encoding.row_dim == "row"
        streams = in_parts or issubclass(lookup(model, method), Stochastic)
    if streams:
        model, X = with_extras(request, model, stream(X))
    else:
        model, X = model_and_data(model, X, method, request.rank, request.symmetry)
        model, X = with_extras(request, model, X)
        # What is too large for memory would take hours in blocks, so that must be asked for.
        require_room(lookup(model, method), model, X, devices=_sharing(layout))
        if _is_large(request, layout, model, X):
            return model, X, STREAMING
    if method is None:
        # Processes with different rows must choose the same method, so the data has no say.
        method = model.default_method if streams or layout.reads_parts else model.method_for(X)
    if not streams and lookup(model, method).facts.takes_fractions:
        model = FractionalGammaPoisson.if_needed(model, X, method)
    if request.effort == "quick" and request.method is None and method == model.default_method:
        method = model.quick_method or method
    return model, X, method


def _sharing(layout: Layout) -> int:
    """Return the number of this process's devices among which its work is divided."""
    return max(1, len(layout.devices or ()) // layout.peers.count)


def _leaves_method_open(request: Request, layout: Layout) -> bool:
    """Return whether the request names no method, and nothing that only some methods take."""
    lengths = request.chains, request.warmup, request.draws, request.thin
    if request.method or request.options or request.effort == "thorough" or layout.devices:
        return False
    return all(length is None for length in lengths)


def _is_large(request: Request, layout: Layout, model: Model, X: Any) -> bool:
    """Return whether data in memory is best taken a block at a time, as on a CPU it may be."""
    if not (_leaves_method_open(request, layout) and isinstance(X, Matrix) and platform() == "cpu"):
        return False
    if len(X) < _MANY_ROWS or STREAMING not in methods(model):
        return False
    takes_facts = X._cell_facts().keys() <= set(lookup(model, STREAMING).facts.cell_facts)
    return takes_facts and model.encoding.footprint(X)[0] >= _MANY_CELLS


def _in_place_of_sampler(request: Request, layout: Layout, model: Model, X: Any) -> str | None:
    """Return the model's `optimiser_for` the data, unless the request has a use for a sampler."""
    if isinstance(X, Stream) or not _leaves_method_open(request, layout):
        return None
    return method if (method := model.optimiser_for(X)) in methods(model) else None


def _require_numbers(request: Request) -> None:
    require_number("seed", request.seed, Integral, 0)
    require_number("memory_budget", request.memory_budget, Real, 1)
    require_number("checkpoint_every", request.checkpoint_every, Real, 0)
    if request.checkpoint is None and request.checkpoint_every != Request.checkpoint_every:
        raise ValueError("checkpoint_every needs a checkpoint, which is the file to write.")


def _budget(
    work: Work,
    kind: type[Kernel],
    model: Model,
    own: Any,
    layout: Layout,
    replicas: int,
    is_automatic: bool,
) -> int:
    """Return the most sweeps that a chain may make in rounds, or 0 for a run of one length.

    `is_automatic` says that the kernel chooses its start, and so may search for one.
    """
    if work.rounds is None:
        return 0
    in_blocks = isinstance(own, Stream)
    size = (own.n_observed, sum(own.shape)) if in_blocks else model.encoding.footprint(own)
    if layout.reads_parts:
        size = np.sum(layout.peers.gather(size), axis=0).tolist()
    searched = is_automatic and issubclass(kind, Searching) and kind.facts.settled_by_search
    work_per_sweep = kind.facts.sweep_work(size[0], size[1], model.rank)
    if replicas > 1:
        work_per_sweep *= replicas * kind.facts.tempered_cost
    return work.rounds.budget(work_per_sweep, searched)


def _placed(
    kind: type[Kernel],
    model: Model,
    rows: tuple[Any, Any],
    layout: Layout,
    settings: dict[str, Any],
    budget: int,
    replicas: int,
) -> tuple[Callable[[Any, Job], Runs], Blocks | Placement]:
    """Return the driver for this kind of kernel, and the placement or the blocks that it runs.

    `rows` is the pair that `checked_rows` returns.
    """
    own, whole = rows
    if issubclass(kind, Stochastic):
        return run_stream, Blocks(kind, model, own, settings)

    def kernel_of(model: Model, data: object) -> Kernel:
        kernel = bind(kind, model, data, settings["backend"], **settings["options"])
        return kernel.adapting(settings["warmup"]) if isinstance(kernel, Sampler) else kernel

    driver = run_sampler if issubclass(kind, Sampler) else run_optimiser
    padding = None
    if replicas == 1:
        sweeps = settings.get("warmup", 0) + settings.get("draws", 0) * settings.get("thin", 0)
        brief, rank = max(sweeps, budget) <= FIRST_ROUND, None
        if brief and _AMONG_RANKS.get():
            rank = padded_rank(model.rank, model.encoding.footprint(own)[0])
        padding = Padding.of(kind, model, whole.shape, brief=brief, rank=rank)
    return driver, layout.place(kernel_of, model, own, whole, padding)


def _require_facts_taken(model: Model, method: str, X: Any, replicas: int) -> None:
    """Raise a `DataError` if the method would ignore something that is known about the cells."""
    if isinstance(X, Mapping):
        return
    for name in sorted(X._cell_facts().keys() - set(lookup(model, method).facts.cell_facts)):
        able = [own for own in methods(model) if name in lookup(model, own).facts.cell_facts]
        raise DataError(f"{method!r} cannot use the data's {name}. Choose from: {', '.join(able)}.")
    if replicas > 1 and X._facts():
        raise DataError(f"Replicas cannot be used with {' or '.join(X._facts())}. Leave them out.")


def _require_pattern(model: Model, X: Any) -> None:
    """Raise a `DataError` for data whose components would be the prior's and nothing else."""
    squares = sum(power_sum(part, 2) for part in (X.values() if isinstance(X, Mapping) else [X]))
    if not squares or (model.support is BINARY and squares == X.n_observed):
        value = "one" if squares else "zero"
        raise DataError(f"Every cell is {value} or missing, so there are no components to find.")


def checked_rows(
    model: Model, X: Labelled, layout: Layout, progress: bool = False
) -> tuple[Any, Any]:
    """Check every block of the data against the model, and return the pair `(own, whole)`.

    `own` holds the rows that this process works on, and `whole` those of all the processes. A
    single process gets the same object twice.

    Raises:
        DataError: If the model cannot take the data, or no cell is observed.
    """
    own = layout.own(model, X)
    with layout.peers.failing_together():
        if isinstance(own, Stream):
            with progress_bar("Checking rows", len(own), progress) as advance:
                own._survey(model.check, advance)
        else:
            model.check(own)
    require_observed(whole := layout.whole(model, own))
    return own, whole


def _digests(**facts: object) -> dict[str, str]:
    """Return a hash of each fact, for comparing a run with another process's or a checkpoint's."""
    return {
        name: sha256(json.dumps(encode(fact)).encode()).hexdigest() for name, fact in facts.items()
    }
