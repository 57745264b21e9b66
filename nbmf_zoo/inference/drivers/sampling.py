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
from nbmf_zoo.core.progress import Pace
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.records import Record, allocate, bytes_per_draw, record, store
from nbmf_zoo.inference.runs.starts import Keys, Start, begin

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


def sample(
    placement: Placement,
    key: PRNGKeyArray,
    start: Start,
    chains: int,
    schedule: Schedule,
    advance_bar: Callable[[int], None],
    checkpoint: Checkpoint | None = None,
) -> Record:
    """Run the chains in threads, and return their records with the leading axes chain and draw.

    Each chain advances in short compiled calls, between which the bar moves, the checkpoint is
    updated and Ctrl-C is heard. The lengths of the calls do not affect the draws.
    """
    kernel, own = placement.kernel, placement.chains(chains)
    each = bytes_per_draw(kernel.model, kernel.data.shape, kernel.fixed)
    batch_size = max(1, min(_BATCH, _BATCH_BYTES // each))
    lock, saved = threading.Lock(), checkpoint or Checkpoint()
    storage: list[Record] = []
    advance_bar((chains - len(own)) * schedule.sweeps)

    def run_chain(index: int, stop: threading.Event) -> None:
        if stop.is_set():
            return
        # The first chain to get here compiles, and the others find the result.
        with lock:
            chain = own[index]
            here = placement.of_chain(chain)
            state, keys = here.call(begin, key, chain, here.send(start.values), random=start.random)
            run = partial(here.call, _run, keys, batch_size=batch_size)
            # A call of no sweeps gives the shapes of the records.
            state, batch = run(state, schedule, 0, 0)
            batch = here.fetch(batch)
            if not storage:
                storage.append(allocate(batch, len(own), schedule.draws))
        sweep, (earlier_state, earlier) = saved.resume(chain, (here.stored(state), batch))
        state, kept = here.restored(earlier_state), schedule.kept_by(sweep)
        store(storage[0], (index, slice(kept)), earlier, kept)
        advance_bar(sweep)
        pace = Pace()
        while sweep < schedule.sweeps and (sweeps := here.peers.paced(pace.iterations, stop)):
            kept = schedule.kept_by(sweep)
            batch_end = schedule.lead + (kept + batch_size) * schedule.stride
            end = min(sweep + sweeps, batch_end, schedule.sweeps)
            with pace.timing(end - sweep):
                state, batch = jax.block_until_ready(run(state, schedule, sweep, end))
            if count := schedule.kept_by(end) - kept:
                store(storage[0], (index, slice(kept, kept + count)), here.fetch(batch), count)
            advance_bar(end - sweep)
            sweep = end
            if checkpoint:
                so_far = jax.tree.map(itemgetter((index, slice(kept + count))), storage[0])
                saved.reached(chain, sweep, (here.stored(state), so_far))

    with saved.kept():
        side_by_side(run_chain, len(own), placement.threads)
    return placement.whole(storage[0] if storage else None)


@partial(jax.jit, static_argnames="batch_size")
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
    return lax.while_loop(lambda carry: carry[0] < end, to_next_draw, carry)[2:]
