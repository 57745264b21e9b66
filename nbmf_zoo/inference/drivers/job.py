"""Running a sampler, an optimiser or a stream under a progress bar, to one kind of raw result."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.inference.drivers.optimising import draw_from, means_of, optimise
from nbmf_zoo.inference.drivers.sampling import Schedule, sample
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
    """

    settings: dict[str, Any]
    key: PRNGKeyArray
    start: Start
    room: int
    title: str
    progress: bool
    checkpoint: Checkpoint | None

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
    """

    records: Record
    constants: dict[str, Any]
    means: dict[str, Any] | None = None
    objective: np.ndarray | None = None
    converged: bool | None = None


def run_sampler(placement: Placement, job: Job) -> Run:
    """Run the chains. If their draws would not fit in `job.room`, keep fewer, evenly spaced."""
    chains, *lengths = (job.settings[name] for name in ("chains", "warmup", "draws", "thin"))
    schedule = Schedule.within(max(1, job.room // chains), *lengths)
    with job.bar(chains * schedule.sweeps) as advance:
        records = sample(placement, job.key, job.start, chains, schedule, advance, job.checkpoint)
    return Run(records, placement.constants())


def run_optimiser(placement: Placement, job: Job) -> Run:
    """Run an optimiser, and take its means and draws. A point estimate counts as one draw."""
    max_iter, tol = job.settings["max_iter"], job.settings["tol"]
    with job.bar(max_iter) as advance:
        optimum = optimise(placement, job.key, job.start, max_iter, tol, advance, job.checkpoint)
    records = draw_from(placement, optimum, min(job.settings.get("draws", 1), job.room))
    means = means_of(placement, optimum)
    return Run(records, placement.constants(), means, optimum.objective, optimum.converged)


def run_stream(blocks: Blocks, job: Job) -> Run:
    """Run a stochastic optimiser over the blocks, and then infer every row in a last pass."""
    limits = job.settings["max_iter"], job.settings["tol"]
    with job.bar(limits[0] * blocks.count) as advance:
        optimum = stream(blocks, job.key, job.start, limits, advance, job.checkpoint)
    found = blocks.results(optimum.state, optimum.keys.draws, min(job.settings["draws"], job.room))
    return Run(*found, optimum.objective, optimum.converged)
