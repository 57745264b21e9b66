"""Running a sampler, an optimiser or a stream under a progress bar, to one kind of raw result.

Each runner is a generator. A sampler yields a result after each round, and its caller stops asking
once it is content. The others yield one.
"""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nbmf_zoo.core.programs.program import retrace_users_code
from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.inference.drivers.optimising import draw_from, means_of, optimise
from nbmf_zoo.inference.drivers.sampling import Chains, Schedule
from nbmf_zoo.inference.drivers.streaming import Blocks, stream
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.inference.runs.starts import Start


class Job(NamedTuple):
    """Everything that a run needs besides its kernel.

    Attributes:
        settings: The checked settings of `fit`, such as `chains` or `max_iter`.
        key: The random key that follows from the seed.
        start: How the run begins.
        room: The number of draws that may be stored, over all the chains.
        title: The text beside the progress bar.
        progress: Whether to show the bar.
        checkpoint: Where to keep the run's progress, if anywhere.
        budget: The sweeps up to which a chain may go on beyond the length in `settings`.
        size: The size against which an optimiser's `tol` measures, if not that of its objective.
    """

    settings: dict[str, Any]
    key: PRNGKeyArray
    start: Start
    room: int
    title: str
    progress: bool
    checkpoint: Checkpoint | None
    budget: int = 0
    size: float | None = None

    def bar(self, total: int) -> AbstractContextManager[Callable[[int], None]]:
        """Return a context that shows a bar of `total` steps, and yields its advance function."""
        return progress_bar(self.title, total, self.progress)


class Run(NamedTuple):
    """The raw result of a run, before its components are aligned.

    Attributes:
        records: The draws, with the leading axes chain and draw.
        constants: The model's `constants` for the whole data.
        means: An optimiser's estimate of each site. This and the next two are `None` for a sampler.
        objective: The history of an optimiser's objective.
        converged: Whether that objective settled.
        rivals: The estimates of an optimiser's other searches, which ended no higher.
        lengths: The `warmup` and `thin` that a sampler's rounds have come to.
    """

    records: Record
    constants: dict[str, Any]
    means: dict[str, Any] | None = None
    objective: np.ndarray | None = None
    converged: bool | None = None
    rivals: tuple[dict[str, Any], ...] = ()
    lengths: dict[str, int] | None = None


Runs = Generator[Run, None, None]


def run_sampler(placement: Placement, job: Job) -> Runs:
    """Run the chains in rounds, and yield each round's draws.

    A round doubles `warmup` and `thin`, so all that came before it becomes its warm-up. If the
    draws would not fit in `job.room`, fewer are kept, evenly spaced.
    """
    retrace_users_code()
    count, warmup, draws, thin = (job.settings[n] for n in ("chains", "warmup", "draws", "thin"))
    first = warmup + draws * thin
    factors = [2**n for n in range(max(1, job.budget // first).bit_length())]
    with job.bar(count * first * factors[-1]) as advance:
        chains = Chains(placement, job.key, job.start, count, advance, job.checkpoint)
        # A saved chain can be beyond a round only if that round's result was not good enough.
        reached = chains.furthest_saved()
        for factor in (factor for factor in factors if factor * first >= reached):
            lengths = {"warmup": factor * warmup, "thin": factor * thin}
            schedule = Schedule.within(max(1, job.room // count), draws=draws, **lengths)
            yield Run(chains.run(schedule), placement.constants(), lengths=lengths)


def run_optimiser(placement: Placement, job: Job) -> Runs:
    """Run the searches, and yield the best one's means and draws. A point counts as one draw."""
    retrace_users_code()
    max_iter, tol, searches = (job.settings[name] for name in ("max_iter", "tol", "searches"))
    with job.bar(searches * max_iter) as advance:
        best, *others = optimise(
            placement,
            job.key,
            job.start,
            max_iter,
            tol,
            advance,
            job.checkpoint,
            searches,
            job.size,
        )
    records = draw_from(placement, best, min(job.settings.get("draws", 1), job.room))
    means, *rivals = (means_of(placement, optimum) for optimum in (best, *others))
    yield Run(records, placement.constants(), means, best.objective, best.converged, tuple(rivals))


def run_stream(blocks: Blocks, job: Job) -> Runs:
    """Run a stochastic optimiser over the blocks, and then infer every row in a last pass."""
    limits = job.settings["max_iter"], job.settings["tol"], job.size
    with job.bar(limits[0] * blocks.count) as advance:
        optimum = stream(blocks, job.key, job.start, limits, advance, job.checkpoint)
    with progress_bar("Scores", blocks.count, job.progress) as advance:
        draws = min(job.settings["draws"], job.room)
        found = blocks.results(optimum.state, optimum.keys.draws, draws, advance)
    yield Run(*found, optimum.objective, optimum.converged)
