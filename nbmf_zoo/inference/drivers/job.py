"""Each kind of kernel from its start to its raw result, under a progress bar."""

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
    """`settings` are those of `fit`, and `room` is the number of draws that may be stored."""

    settings: dict[str, Any]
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


def run_sampler(placement: Placement, job: Job) -> Run:
    chains, *lengths = (job.settings[name] for name in ("chains", "warmup", "draws", "thin"))
    schedule = Schedule.within(max(1, job.room // chains), *lengths)
    with job.bar(chains * schedule.sweeps) as advance:
        records = sample(placement, job.key, job.start, chains, schedule, advance, job.checkpoint)
    return Run(records, placement.constants())


def run_optimiser(placement: Placement, job: Job) -> Run:
    max_iter, tol = job.settings["max_iter"], job.settings["tol"]
    with job.bar(max_iter) as advance:
        optimum = optimise(placement, job.key, job.start, max_iter, tol, advance, job.checkpoint)
    records = draw_from(placement, optimum, min(job.settings.get("draws", 1), job.room))
    means = means_of(placement, optimum)
    return Run(records, placement.constants(), means, optimum.objective, optimum.converged)


def run_stream(blocks: Blocks, job: Job) -> Run:
    limits = job.settings["max_iter"], job.settings["tol"]
    with job.bar(limits[0] * blocks.count) as advance:
        optimum = stream(blocks, job.key, job.start, limits, advance, job.checkpoint)
    found = blocks.results(optimum.state, optimum.keys.draws, min(job.settings["draws"], job.room))
    return Run(*found, optimum.objective, optimum.converged)
