"""What `fit`'s `effort` buys: the chains, the searches, and a budget of sweeps for this data."""

import math
from typing import NamedTuple

# The sweeps of a sampler's first round. Each further round doubles the total.
FIRST_ROUND = 1000
# A short run of a search costs up to about as much as this many sweeps.
SWEEPS_PER_TRIAL = 120


class Effort(NamedTuple):
    """The work that a fit may do where the user has not said.

    Attributes:
        chains: A sampler's number of chains.
        draws: The draws that each of them keeps.
        searches: The number of independent runs of an optimiser.
        trials: The short runs whose consensus starts a chain or a search.
        work: A chain's budget, in the units of `Facts.sweep_work`.
        most_sweeps: A chain's limit on sweeps, however cheap they are.
        after_search: The fewest sweeps of a chain that starts from a search, however dear they are.
            Any other chain makes at least `FIRST_ROUND`.
    """

    chains: int
    draws: int
    searches: int
    trials: int
    work: float
    most_sweeps: int
    after_search: int

    def budget(self, work_per_sweep: float, searched: bool = False) -> int:
        """Return the most sweeps that a chain may make: `FIRST_ROUND` times a power of two."""
        fewest = self.after_search if searched else FIRST_ROUND
        affordable = max(min(self.work / work_per_sweep, self.most_sweeps), fewest)
        return int(FIRST_ROUND * 2.0 ** math.floor(math.log2(affordable / FIRST_ROUND)))


EFFORTS = {
    "quick": Effort(2, 500, 1, 1, 0, FIRST_ROUND, FIRST_ROUND),
    "normal": Effort(4, 250, 4, 8, 2.5e9, 16 * FIRST_ROUND, FIRST_ROUND // 4),
    "thorough": Effort(8, 250, 8, 16, 2e11, 1024 * FIRST_ROUND, FIRST_ROUND),
}


def effort_named(name: object) -> Effort:
    """Return the effort of this name, or raise a `ValueError` that lists the names."""
    if not isinstance(name, str) or name not in EFFORTS:
        raise ValueError(f"effort must be 'quick', 'normal' or 'thorough', not {name!r}.")
    return EFFORTS[name]
