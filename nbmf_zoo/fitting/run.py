"""Running a plan, round by round, until its draws are good enough or its budget is spent."""

from contextlib import closing, nullcontext

import jax

from nbmf_zoo.core.forks import require_unforked
from nbmf_zoo.draws.assemble import assemble
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting.plan import plan_of
from nbmf_zoo.fitting.rank import bound_note
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.inference.parallel.mesh import layout_of


def solve(request: Request) -> FitState:
    """Plan and run a request, and return the state of its fit. It gives no warning of its own."""
    require_unforked()
    layout = layout_of(request.mesh)
    # A mesh that the caller has set would clash with the layout's own.
    with layout.peers.watched(), jax.set_mesh(None) if layout.devices else nullcontext():
        plan = plan_of(request, layout)
        with jax.enable_x64(plan.float64), closing(plan.driver(plan.placed, plan.job)) as runs:
            for run in runs:
                settings = plan.job.settings | (run.lengths or {})
                state = assemble(plan.model, plan.method, plan.data, settings, run, calibrates=True)
                if layout.peers.agreed(_is_final(state, plan.job.budget)):
                    if note := plan.rank_note or bound_note(request.model, state):
                        state.history["rank"] = note
                    return state
                # The next round's draws need the memory.
                del state, run
    raise AssertionError("The last round of a run is always final.")


def _is_final(state: FitState, budget: int) -> bool:
    """Return whether a round's draws should be kept: more sweeps are not needed, or not allowed."""
    run = state.settings
    if not budget or run["warmup"] + run["draws"] * run["thin"] >= budget:
        return True
    # More of the same sweeps would not cure divergences.
    return state.judgement[0] or bool(state.posterior.divergences)
