"""Each kind of kernel from its start to its raw result, under a progress bar."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nbmf_zoo.inference._checkpoint import Checkpoint
from nbmf_zoo.inference._optimise import draw_from, means_of, optimise
from nbmf_zoo.inference._pacing import progress_bar
from nbmf_zoo.inference._placement import Placement
from nbmf_zoo.inference._records import Record
from nbmf_zoo.inference._sample import Schedule, sample
from nbmf_zoo.inference._starts import Start
from nbmf_zoo.inference._stream import Blocks, stream


class Job(NamedTuple):
    """`room` is the number of draws that may be stored."""

    key: PRNGKeyArray
    start: Start
    room: int
    title: str
    progress: bool
    checkpoint: Checkpoint | None

    def bar(self, total: int) -> Any:
        return progress_bar(self.title, total, self.progress)


class Run(NamedTuple):
    """Only an optimiser's has the last three fields."""

    records: Record
    constants: dict[str, Any]
    means: dict[str, Any] | None = None
    objective: np.ndarray | None = None
    converged: bool | None = None


def run_sampler(
    placement: Placement, job: Job, *, chains: int, warmup: int, draws: int, thin: int
) -> Run:
    schedule = Schedule.within(max(1, job.room // chains), warmup, draws, thin)
    with job.bar(chains * schedule.sweeps) as advance:
        records = sample(placement, job.key, job.start, chains, schedule, advance, job.checkpoint)
    return Run(records, placement.constants())


def run_optimiser(
    placement: Placement, job: Job, *, max_iter: int, tol: float, draws: int = 1
) -> Run:
    with job.bar(max_iter) as advance:
        optimum = optimise(placement, job.key, job.start, max_iter, tol, advance, job.checkpoint)
    means, records = (
        means_of(placement, optimum),
        draw_from(placement, optimum, min(draws, job.room)),
    )
    return Run(records, placement.constants(), means, optimum.objective, optimum.converged)


def run_stream(blocks: Blocks, job: Job, *, max_iter: int, tol: float, draws: int) -> Run:
    with job.bar(max_iter * blocks.count) as advance:
        optimum = stream(blocks, job.key, job.start, (max_iter, tol), advance, job.checkpoint)
    found = blocks.results(optimum.state, optimum.keys.draws, min(draws, job.room))
    return Run(*found, optimum.objective, optimum.converged)
