"""Running a plan, round by round, until its chains agree or are steady, or its budget is spent."""

from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from nbmf_zoo.core.forks import require_unforked
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError
from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.assemble import assemble
from nbmf_zoo.draws.convergence import steady_apart
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting import samples
from nbmf_zoo.fitting.plan import Plan, plan_of
from nbmf_zoo.fitting.rank import bound_note
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.inference.drivers.streaming import Blocks
from nbmf_zoo.inference.parallel.mesh import layout_of
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.starts import Start, declared_sites


def solve(request: Request) -> FitState:
    """Plan and run a request, and return the state of its fit. It gives no warning of its own."""
    require_unforked()
    layout = layout_of(request.mesh)
    # A mesh that the caller has set would clash with the layout's own.
    with layout.peers.watched(), jax.set_mesh(None) if layout.devices else nullcontext():
        plan = plan_of(request, layout)
        with jax.enable_x64(plan.float64):
            job, pool = plan.job, _pool_of(request, plan)
            if pool:
                job, halves = (
                    job._replace(start=Start(cast(Sites, pool.agreed()), random=True)),
                    pool.halves(),
                )
        with jax.enable_x64(plan.float64), closing(plan.driver(plan.placed, job)) as runs:
            was_steady = False
            for run in runs:
                settings = plan.job.settings | (run.lengths or {})
                state = assemble(plan.model, plan.method, plan.data, settings, run, calibrates=True)
                # One round cannot tell chains that are stuck from chains that cross slowly.
                settles = was_steady and request.effort != "thorough"
                if layout.peers.agreed(_is_final(state, plan.job.budget, settles)):
                    if note := plan.rank_note or bound_note(request.model, state):
                        state.history["rank"] = note
                    if pool:
                        samples.keep(state, halves)
                    return state
                was_steady = _is_steady(state)
                # The next round's draws need the memory.
                del state, run
    raise AssertionError("The last round of a run is always final.")


def _pool_of(request: Request, plan: Plan) -> samples.Pool | None:
    """Return the fits of samples that the plan starts from, if any. A checkpoint keeps each."""
    if not (plan.sample_size and isinstance(blocks := plan.placed, Blocks)):
        return None
    X, saved = plan.data, plan.job.checkpoint or Checkpoint()
    dims = {name: tuple(own) for name, own in declared_sites(plan.model, X.shape).items()}
    blank, own = (
        dict.fromkeys([*dims, "shares"], np.zeros(0)),
        replace(request, model=plan.model, X=X),
    )

    def fitted(number: int, rows: np.ndarray, seed: int) -> Arrays:
        done, found = saved.resume(1 + number, blank)
        if not done:
            found = blank | samples.outline(solve(samples.in_memory(own, rows, seed)))
            saved.reached(1 + number, 1, found)
        return {name: np.array(values) for name, values in found.items() if values.size}

    # A sample may be all zeros where the whole is not, and the stream then starts by itself.
    with saved.kept(), suppress(DataError):
        found = samples.of_samples(len(X), plan.sample_size, request.seed, fitted, request.progress)
        return samples.Pool(plan.model, dims, found, blocks.judge(plan.job.key))
    return None


def _is_final(state: FitState, budget: int, settles: bool) -> bool:
    """Return whether a round's draws should be kept: more sweeps are not needed, or not allowed.

    A run that `settles` is also content with steady chains that disagree.
    """
    run = state.settings
    if not budget or run["warmup"] + run["draws"] * run["thin"] >= budget:
        return True
    # More of the same sweeps would not cure divergences.
    done = state.judgement[0] or bool(state.posterior.divergences)
    return done or (settles and _is_steady(state))


def _is_steady(state: FitState) -> bool:
    return steady_apart(state.checks, len(state.agreement.modes))
