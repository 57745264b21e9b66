"""Taking a chain or a search from its `Start` to its first state, wherever it is placed."""

from threading import Event

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from nbmf_zoo.inference.base.offers import Searching
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.search import consensus, trial, unanimous
from nbmf_zoo.inference.runs.starts import Keys, Start, begin


def first_state(
    here: Placement, key: PRNGKeyArray, chain: int, start: Start, saved: Checkpoint, stop: Event
) -> tuple[PyTree, Keys]:
    """Return the first state and the keys of this chain, after its search if it is to make one.

    Each short run is one compiled call, and the search is cut short once `stop` is set. A chain
    that has been `saved` makes none, since its first state serves only to give the shapes.
    """
    values = start.values
    if _searches(here, start) and not saved.done(chain):
        runs: list[np.ndarray] = []
        while not runs or (
            len(runs) < start.trials and not unanimous(runs) and here.peers.paced(1, stop)
        ):
            runs.append(here.fetch(here.call(trial, key, chain, len(runs)))["loadings"])
        named = "component" in here.kernel.model.traits.labels
        values = {"loadings": consensus(np.array(runs), named)}  # type: ignore[dict-item]
    return here.call(begin, key, chain, here.send(values), random=start.random)


def foreseen_state(here: Placement, key: PRNGKeyArray, start: Start) -> tuple[PyTree, Keys]:
    """Begin to compile what `first_state` calls, and return the shapes of its result."""
    values = here.foresee(trial, key, 0, 0) if _searches(here, start) else here.send(start.values)
    return here.foresee(begin, key, 0, values, random=start.random)


def _searches(here: Placement, start: Start) -> bool:
    return start.trials > 1 and isinstance(here.kernel, Searching) and not start.random
