"""The one driver of every sampler: chains, compilation, progress and storage."""

import threading
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.progress import Pace
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.drivers.beginning import first_state, foreseen_state
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.records import Record, allocate, bytes_per_draw, record, store
from nbmf_zoo.inference.runs.starts import Keys, Start, strongly_typed

# One call hands back at most this many draws, in at most this many bytes.
_BATCH = 256
_BATCH_BYTES = 2**22

# The sweeps made, the records filled, the kernel's state and the batch of records.
_Carry = tuple[Array, Array, PyTree, Record]


class Schedule(NamedTuple):
    """A chain makes `lead` sweeps, and then keeps every `stride`-th one until it has `draws`."""

    lead: int
    stride: int
    draws: int

    @property
    def sweeps(self) -> int:
        return self.lead + self.stride * self.draws

    def kept_by(self, sweep: int) -> int:
        """Return how many draws have been kept once this many sweeps have been made."""
        return max(0, sweep - self.lead) // self.stride

    @classmethod
    def within(cls, most: int, warmup: int, draws: int, thin: int) -> "Schedule":
        """Return a schedule of `warmup + draws * thin` sweeps that keeps at most `most` draws.

        The draws that it keeps are evenly spaced, counting back from the last sweep.
        """
        spacing = -(-draws // most)
        kept = -(-draws // spacing)
        return cls(warmup + (draws - kept * spacing) * thin, spacing * thin, kept)


class _Position(NamedTuple):
    """Where a chain stands: its count of sweeps, its state, and its keys."""

    sweep: int
    state: PyTree
    keys: Keys


class Chains:
    """The chains of one run, which `run` advances in threads and can later advance further.

    Each chain advances in short compiled calls, between which the bar moves, the checkpoint is
    updated and Ctrl-C is heard. The lengths of the calls do not affect the draws.
    """

    def __init__(
        self,
        placement: Placement,
        key: PRNGKeyArray,
        start: Start,
        count: int,
        advance_bar: Callable[[int], None],
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._placement, self._key, self._start = placement, key, start
        self._own, self._count = placement.chains(count), count
        self._advance_bar, self._checkpoint = advance_bar, checkpoint
        self._saved, self._lock = checkpoint or Checkpoint(), threading.Lock()
        self._positions: dict[int, _Position] = {}
        self._sweeps = 0
        kernel = placement.kernel
        each = bytes_per_draw(kernel.model, kernel.data.shape, kernel.fixed)
        self._batch_size = max(1, min(_BATCH, _BATCH_BYTES // each))

    def furthest_saved(self) -> int:
        """Return the most sweeps that the checkpoints hold for any chain of any process."""
        return max(self._placement.gather(max(map(self._saved.done, self._own), default=0)))

    def run(self, schedule: Schedule) -> Record:
        """Advance the chains to the end of `schedule`, and return the draws that it keeps.

        The records have the leading axes chain and draw. A later schedule must keep only sweeps
        that come after this one's.
        """
        self._advance_bar((self._count - len(self._own)) * (schedule.sweeps - self._sweeps))
        storage: list[Record] = []
        if self._placement.foresees and not self._positions:
            state, keys = foreseen_state(self._placement, self._key, self._start)
            self._placement.foresee(_run, keys, state, schedule, 0, 0, batch_size=self._batch_size)
        with self._saved.kept():
            job = partial(self._run_chain, schedule, storage)
            side_by_side(job, len(self._own), self._placement.threads)
        self._sweeps = schedule.sweeps
        return self._placement.whole(storage[0] if storage else None)

    def _run_chain(
        self, schedule: Schedule, storage: list[Record], index: int, stop: threading.Event
    ) -> None:
        """Run one chain, and put its draws in the only item of `storage`, which it may create."""
        if stop.is_set():
            return
        chain = self._own[index]
        with self._lock:
            here = self._placement.of_chain(chain)
        sweep, state, keys = self._positions.get(chain) or _Position(
            0, *first_state(here, self._key, chain, self._start, self._saved, stop)
        )
        run = partial(here.call, _run, keys, batch_size=self._batch_size)
        # A call of no sweeps gives the shapes of the records.
        state, batch = run(state, schedule, 0, 0)
        batch = here.fetch(batch)
        with self._lock:
            if not storage:
                storage.append(allocate(batch, len(self._own), schedule.draws))
        if chain not in self._positions:
            sweep, (stored, earlier) = self._saved.resume(chain, (here.stored(state), batch))
            state, kept = here.restored(stored), schedule.kept_by(sweep)
            store(storage[0], (index, slice(kept)), earlier, kept)
            self._advance_bar(sweep)
        pace = Pace()
        while sweep < schedule.sweeps and (sweeps := here.peers.paced(pace.iterations, stop)):
            kept = schedule.kept_by(sweep)
            batch_end = schedule.lead + (kept + self._batch_size) * schedule.stride
            end = min(sweep + sweeps, batch_end, schedule.sweeps)
            with pace.timing(end - sweep):
                state, batch = jax.block_until_ready(run(state, schedule, sweep, end))
            if count := schedule.kept_by(end) - kept:
                store(storage[0], (index, slice(kept, kept + count)), here.fetch(batch), count)
            self._advance_bar(end - sweep)
            sweep = end
            if self._checkpoint:
                so_far = jax.tree.map(itemgetter((index, slice(kept + count))), storage[0])
                self._saved.reached(chain, sweep, (here.stored(state), so_far))
        self._positions[chain] = _Position(sweep, state, keys)


def sample(
    placement: Placement,
    key: PRNGKeyArray,
    start: Start,
    chains: int,
    schedule: Schedule,
    advance_bar: Callable[[int], None],
) -> Record:
    """Run some chains through one schedule, and return their records as `Chains.run` does."""
    return Chains(placement, key, start, chains, advance_bar).run(schedule)


@Compiled
@in_full_precision
def _run(
    kernel: Sampler,
    keys: Keys,
    state: PyTree,
    schedule: Schedule,
    first: int,
    end: int,
    batch_size: int,
) -> tuple[PyTree, Record]:
    """Make the sweeps from `first` up to `end`, and return the state and a batch of records.

    The batch always has `batch_size` records. The draws that the schedule keeps among these sweeps
    come first, and the rest are zeros.
    """

    @jax.jit
    def keep(sweep: Array, state: PyTree) -> Record:
        sites = kernel.draw(jax.random.fold_in(keys.draws, sweep), state)
        return record(kernel, sites, kernel.diagnostics(state))

    def to_next_draw(carry: _Carry) -> _Carry:
        sweep, filled, state, batch = carry
        kept = jnp.maximum(sweep - schedule.lead, 0) // schedule.stride
        due = schedule.lead + (kept + 1) * schedule.stride
        state = kernel.advance(keys.sweeps, state, sweep, jnp.minimum(due, end))
        draw = lax.cond(due <= end, keep, lambda *_: blank, due, state)
        batch = jax.tree.map(lambda many, one: many.at[filled].set(one), batch, draw)
        return due, filled + 1, state, batch

    begun = jnp.asarray(first, int)
    blank = jax.tree.map(jnp.zeros_like, keep.eval_shape(begun, state))
    batch = jax.tree.map(lambda one: jnp.zeros((batch_size, *one.shape), one.dtype), blank)
    carry = (begun, jnp.zeros_like(begun), state, batch)
    last = lax.while_loop(lambda carry: carry[0] < end, to_next_draw, carry)
    return jax.tree.map(strongly_typed, last[2:])
