"""The driver of stochastic methods: it reads the rows in blocks, and holds one at a time."""

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from threading import Event
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled, retrace_users_code
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.data import Matrix, Stream, stream as as_stream
from nbmf_zoo.encoded.rows import Batch
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.inference.base.offers import Widening
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.base.stochastic import Running, Stochastic
from nbmf_zoo.inference.drivers.optimising import (
    Optimum,
    draw_one,
    estimate,
    require_finite,
    settled,
)
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.records import Record, row_axes, with_probes
from nbmf_zoo.inference.runs.starts import Keys, Start, begin, declared_sites
from nbmf_zoo.models import Model

# By default a block has about _CELLS cells. If that gives it fewer than _FEWEST_ROWS rows, it grows
# towards that many, but not beyond _MOST_CELLS cells.
_CELLS, _MOST_CELLS, _FEWEST_ROWS = 2**19, 2**22, 256
# A start fitted to fewer rows finds only the largest components, and the others never come back.
_ROWS_TO_START = 2048
# The number of cells in a row is estimated from about this many rows.
_SAMPLED_ROWS = 256
# Files are often sorted, by class or by date, so a block is made of this many runs of rows.
_RUNS = 32


class Blocks:
    """Cuts the rows of `X` into blocks, and binds a stochastic kernel to each as it is needed.

    Args:
        kind: The class of the kernel, a subclass of `Stochastic`.
        model: The model.
        X: The data, in memory or on disk.
        settings: The settings of `fit`, of which `seed`, `backend` and `options` are read.

    Attributes:
        count: The number of blocks in one pass over the data.
        cells: About how many cells a row holds when it is encoded.
    """

    def __init__(
        self, kind: type[Kernel], model: Model, X: Matrix | Stream, settings: dict[str, Any]
    ) -> None:
        retrace_users_code()
        self.model, self.X, self._seed = model, X, settings["seed"]
        options = settings["options"]
        self._bind: Any = partial(bind, kind, model, backend=settings["backend"], **options)
        # Each block asks the whole how many cells are observed, and a stream counts them once.
        self._whole = as_stream(X)
        sample = X[:: -(-len(X) // _SAMPLED_ROWS)]
        self.cells = cells = max(model.encoding.footprint(sample)[0] / len(sample), 1)
        most = max(1, int(_MOST_CELLS / cells))
        if (batch_size := options.get("batch_size")) is None:
            batch_size = max(int(_CELLS / cells), min(_FEWEST_ROWS, most))
        require_number("batch_size", batch_size, Integral, 1)
        self.count = -(-len(X) // int(batch_size))
        self._height = -(-len(X) // self.count)
        self._first_blocks = max(1, min(_ROWS_TO_START, most) // self._height)

    def shuffled(self, epoch: int) -> list[np.ndarray]:
        """Return the row numbers of each block in the pass `epoch`, shuffled by the seed."""
        length = max(1, self._height // _RUNS)
        runs = np.random.default_rng([self._seed, epoch]).permutation(-(-len(self.X) // length))
        order = (runs[:, None] * length + np.arange(length)).ravel()
        return [np.sort(rows) for rows in np.array_split(order[order < len(self.X)], self.count)]

    def kernel(self, rows: np.ndarray, standing_for: float | None = None) -> Stochastic:
        """Return the kernel on these rows, padded so that all blocks share one compilation.

        Its sums over rows are scaled up as if there were `standing_for` rows. By default they are
        not scaled.
        """
        weight, height = (standing_for or len(rows)) / len(rows), max(self._height, len(rows))
        batch = Batch(height, np.arange(height) < len(rows), np.int32(rows[0]), weight)
        block = self.model.encoding.encode_part(self.X[rows], self._whole, batch)
        return self._bind(block).on(batch)

    def begin(self, key: PRNGKeyArray, start: Start) -> tuple[Running, Keys]:
        """Return the first state and the run's keys, from a start fitted to a sample of the rows.

        Starting values by row are dropped, since every step infers its rows afresh.
        """
        sample = np.sort(np.concatenate(self.shuffled(0)[-self._first_blocks :]))
        return begin(self.kernel(sample), key, 0, self._shared(start.values), random=start.random)

    def judge(self, key: PRNGKeyArray) -> Callable[[Mapping[str, Any]], float]:
        """Return a function that gives the bound under some sites, always on the same block."""
        kernel = self.kernel(self.shuffled(0)[0], len(self.X))

        def bound(values: Mapping[str, Any]) -> float:
            state, _ = begin(kernel, key, 0, self._shared(values), random=True)
            return float(_step(kernel, key, state)[1])

        return lambda values: side_by_side(lambda *_: bound(values), 1)[0]

    def _shared(self, values: Mapping[str, Any]) -> Sites:
        """Return those of the values that are of sites which all the rows share."""
        names = declared_sites(self.model, self.X.shape).keys() - row_axes(self.model, self.X.shape)
        return {name: value for name, value in values.items() if name in names}

    def steps(
        self, key: PRNGKeyArray, state: Running, epoch: int, first: int, total: float
    ) -> Iterator[tuple[Running, Array]]:
        """Step through the pass `epoch` from its block `first`, yielding each state and bound.

        Each block stands for `total` rows, so its bound estimates that of the whole data.
        """
        for rows in self.shuffled(epoch)[first:]:
            # The next block is read while the device works on this one, and no further ahead.
            kernel = self.kernel(rows, total)
            state, bound = _step(kernel, key, jax.block_until_ready(state))
            yield state, bound

    def results(
        self,
        state: Running,
        key: PRNGKeyArray,
        draws: int,
        advance_bar: Callable[[int], None] = lambda _: None,
    ) -> tuple[Record, Sites, Sites]:
        """Infer every row in order, and return the draws, the model's constants and the means.

        A draw has the same key in every block, so that the blocks agree on its shared sites.
        """
        by_row, height = row_axes(self.model, self.X.shape), len(self.X)
        sites = _Gathered(height, by_row, leading=(1, draws))
        means, constants = _Gathered(height, by_row), _Gathered(height)
        log_likelihood = np.zeros((1, draws))

        def run(_: int, stop: Event) -> None:
            for rows in np.array_split(np.arange(height), self.count):
                kernel = self.kernel(rows)
                inferred, own = _infer(kernel, key, state)
                means.put(rows, estimate(kernel.vb, inferred))
                constants.put(rows, own)
                for index in range(draws):
                    if stop.is_set():
                        return
                    one = jax.device_get(draw_one(kernel.vb, Keys(key, key), inferred, index))
                    drawn = {name: values[0] for name, values in one.sites.items()}
                    sites.put(rows, drawn, at=(0, index))
                    log_likelihood[0, index] += one.log_likelihood[0]
                advance_bar(1)

        side_by_side(run, 1)
        records = Record(sites.whole, log_likelihood.astype(sites.whole["scores"].dtype), None, {})  # type: ignore[arg-type]
        records = with_probes(records, self.model, self.X.shape, constants.whole)
        return records, constants.whole, means.whole


@dataclass
class _Gathered:
    """Arrays for all the rows, filled in place so that the draws are never held twice.

    Attributes:
        height: The number of rows.
        by_row: The arrays whose first axis is the rows; by default, all. Any other is the same in
            every block, and is taken from the first.
        leading: The sizes of axes that come before each array's own.
    """

    height: int
    by_row: Container[str] | None = None
    leading: tuple[int, ...] = ()
    whole: dict[str, Any] = field(default_factory=dict)

    def put(self, rows: np.ndarray, block: Sites, at: tuple[int, ...] = ()) -> None:
        """Copy in a block's arrays for the consecutive `rows`, without their padding.

        `at` is the index along the leading axes.
        """
        for name, values in block.items():
            by_row = self.by_row is None or name in self.by_row
            if name not in self.whole:
                shape = (self.height, *values.shape[1:]) if by_row else values.shape
                self.whole[name] = np.empty((*self.leading, *shape), values.dtype)
            if by_row:
                self.whole[name][at][rows[0] : rows[-1] + 1] = np.asarray(values)[: len(rows)]
            elif rows[0] == 0:
                self.whole[name][at] = values


def stream(
    blocks: Blocks,
    key: PRNGKeyArray,
    start: Start,
    limits: tuple[int, float, float | None],
    advance_bar: Callable[[int], None],
    checkpoint: Checkpoint | None = None,
) -> Optimum:
    """Pass over the blocks until the objective settles, and return where the run stopped.

    The objective of a pass is the mean of its blocks' bounds. `limits` holds the greatest number of
    passes, and the `tol` and `size` of `settled`. A checkpoint can resume in the middle of a pass.
    """
    saved, (max_iter, tol, size), window = checkpoint or Checkpoint(), limits, Stochastic.window

    def run(_: int, stop: Event) -> Optimum:
        state, keys = blocks.begin(key, start)
        done, (state, earlier, so_far) = saved.resume(0, (state, np.zeros(0), np.zeros(0)))
        history, bounds = earlier.tolist(), list(so_far)
        advance_bar(done)
        while len(history) < max_iter and not (tol and settled(history, window, tol, size)):
            steps = blocks.steps(keys.sweeps, state, len(history), len(bounds), len(blocks.X))
            for state, bound in steps:
                done, bounds = done + 1, [*bounds, bound]
                if len(bounds) == blocks.count:
                    history, bounds = [*history, np.mean(jax.device_get(bounds), dtype=float)], []
                    require_finite(history)
                advance_bar(1)
                if checkpoint:
                    saved.reached(0, done, (state, np.array(history), np.array(bounds)))
                if stop.is_set():
                    return Optimum(state, keys, np.array(history), False)
        converged = settled(history, window, tol or Stochastic.tol, size)
        return Optimum(state, keys, np.array(history), converged)

    with saved.kept():
        return side_by_side(run, 1)[0]


@Compiled
@in_full_precision
def _step(kernel: Stochastic, key: PRNGKeyArray, state: Running) -> tuple[Running, Array]:
    return kernel.step(key, state)


@Compiled
@in_full_precision
def _infer(kernel: Stochastic, key: PRNGKeyArray, state: Running) -> tuple[PyTree, Sites]:
    inferred = kernel.infer(key, state.shared)
    if isinstance(kernel.vb, Widening):
        inferred = kernel.vb.widened(key, inferred)
    return inferred, kernel.model.constants(kernel.data)
