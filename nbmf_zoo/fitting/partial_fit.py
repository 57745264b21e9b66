"""Fitting rows as they arrive, for `Factorizer.partial_fit`."""

from dataclasses import replace
from numbers import Integral
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.data import DataError, Matrix, as_matrix, in_column_order
from nbmf_zoo.draws.assemble import assemble
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting.plan import checked_rows
from nbmf_zoo.inference import lookup
from nbmf_zoo.inference.base.stochastic import STREAMING, Running
from nbmf_zoo.inference.drivers.job import Run
from nbmf_zoo.inference.drivers.optimising import require_finite
from nbmf_zoo.inference.drivers.streaming import Blocks
from nbmf_zoo.inference.parallel.mesh import Layout
from nbmf_zoo.inference.runs.starts import Start
from nbmf_zoo.models import Model
from nbmf_zoo.store.migrate import ADDED_ATTRIBUTES

# A start needs this many rows for each component, and waits for distinct ones up to a limit.
_ROWS_PER_COMPONENT, _MOST_EARLY_ROWS = 10, 10_000


class Online:
    """The state of `stochastic_vb` between batches of rows.

    The first batch fixes the columns, and the constants that the model takes from the data's scale.
    Rows that are too few to show the components are kept, and the fit starts afresh from all of
    them whenever their number has doubled, until they are enough.

    Attributes:
        model: The model, with those constants once a batch has been seen.
        settings: The settings that each batch's fit records.
        seen: The number of rows that have been learned from.
        history: The mean bound of each batch's blocks.
    """

    def __init__(self, model: Model, settings: dict[str, Any]) -> None:
        require_number("draws", settings["draws"], Integral, 1)
        self.model, self.settings = model, settings
        self.seen, self.history = 0, list[float]()
        self._state: Any = None
        self._columns: Any = None
        self._wide = False
        # While the start is provisional: the model as given, the rows so far, and how many gave it.
        self._early: tuple[Model, Matrix, int] | None = None

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(ADDED_ATTRIBUTES["Online"] | stored)

    def take_over(self, fit: FitState, total_rows: int | None) -> None:
        """Continue from a fit by any method, by starting at its means and passing over its data."""
        self.model = fit.model
        self.learn(fit.data, total_rows, Start(dict(fit.means), random=True))  # type: ignore[arg-type]

    def learn(self, X: Matrix, total_rows: int | None, start: Start | None = None) -> FitState:
        """Make one pass over the batch `X`, and return the fit of its rows.

        Once the start is final, the components keep their numbers from batch to batch.

        Args:
            X: The batch.
            total_rows: The number of rows that the batch stands for, by default all seen so far.
            start: How to begin, if this is the first batch.
        """
        if total_rows is not None:
            require_number("total_rows", total_rows, Integral, len(X))
        if self._state is not None:
            # Every batch's fit has the labels of the first.
            columns, positional = self._columns
            X = in_column_order(columns, X)
            X = replace(X, columns=columns, positional=(X.positional[0], positional))
        checked_rows(self.model, X, Layout())
        self._wide |= self.model.needs_float64(X)
        total = total_rows or self.seen + len(X)
        with jax.enable_x64(jax.enable_x64.value or self._wide):
            if self._state is None:
                self._columns = X.columns, X.positional[1]
                return self._begin(self.model, X, total, start)
            if self._early is not None:
                model, rows, used = self._early
                self._early = model, (rows := _stacked(rows, as_matrix(X))), used
                if len(rows) >= 2 * used:
                    self._begin(model, rows, total, None)
                    self.seen -= len(X)
            return self._pass(X, total, Start({}, False))

    def _begin(self, model: Model, X: Matrix, total: int, start: Start | None) -> FitState:
        """Start afresh from the rows `X`, and keep them if they are too few for a final start."""
        enough = _ROWS_PER_COMPONENT * model.rank
        sample = np.nan_to_num(np.asarray(X[:: len(X) // enough + 1]))
        few = len(X) < enough or len(np.unique(sample, axis=0)) <= model.rank
        is_early = few and start is None and len(X) < _MOST_EARLY_ROWS
        fresh = Online(model.for_data(X), self.settings)
        fit = fresh._pass(X, total, start or Start({}, False))
        self.model, self._state, self.history = fresh.model, fresh._state, fresh.history
        self.seen, self._early = len(X), (model, as_matrix(X), len(X)) if is_early else None
        return fit

    def _pass(self, X: Matrix, total: int, start: Start) -> FitState:
        """Learn from `X` as a sample of `total` rows. The state changes only if all goes well."""
        seed = self.settings["seed"]
        blocks = Blocks(lookup(self.model, STREAMING), self.model, X, self.settings)
        start = start._replace(values={n: jnp.asarray(v, float) for n, v in start.values.items()})

        def run(*_: int | Event) -> tuple[Running, float]:
            # This batch's counts may need float64 where the earlier ones did not.
            state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self._state)
            state = state or blocks.begin(root_key(seed), start)[0]
            bounds: list[Any] = []
            for stepped in blocks.steps(root_key(seed), state, len(self.history), 0, total):
                state, bounds = stepped[0], [*bounds, stepped[1]]
            return jax.device_get(state), float(np.mean(jax.device_get(bounds)))

        state, bound = side_by_side(run, 1)[0]
        require_finite(history := [*self.history, bound])
        found = blocks.results(state, root_key(seed, 1), self.settings["draws"])
        run_so_far = Run(*found, np.array(history), False)
        fit = assemble(self.model, STREAMING, X, self.settings, run_so_far, arranged=False)
        self._state, self.history, self.seen = state, history, self.seen + len(X)
        return fit


def _stacked(above: Matrix, below: Matrix) -> Matrix:
    """Return the rows of two batches together, without their labels."""
    if above.is_sparse and below.is_sparse and above.absent == below.absent:
        both = as_matrix(sparse.vstack([above.values, below.values]), absent=above.absent)
    else:
        both = as_matrix(np.concatenate([np.asarray(above), np.asarray(below)]))
    first, second = above._facts(), below._facts()
    if {n: v.shape[1:] for n, v in first.items()} != {n: v.shape[1:] for n, v in second.items()}:
        raise DataError("Every batch needs the same of exposure, sd and censored as the first.")
    facts: Any = {name: np.concatenate([first[name], second[name]]) for name in first}
    return replace(both, **facts)
