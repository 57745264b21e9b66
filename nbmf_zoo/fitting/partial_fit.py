"""Fitting rows as they arrive, for `Factorizer.partial_fit`."""

import warnings
from dataclasses import replace
from numbers import Integral
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.data import Matrix, in_column_order
from nbmf_zoo.fitting.problem import checked_rows
from nbmf_zoo.inference import lookup
from nbmf_zoo.inference.base.stochastic import STREAMING, Running
from nbmf_zoo.inference.drivers.job import Run
from nbmf_zoo.inference.drivers.optimising import require_finite
from nbmf_zoo.inference.drivers.streaming import Blocks
from nbmf_zoo.inference.parallel.mesh import Layout
from nbmf_zoo.inference.runs.starts import Start
from nbmf_zoo.models import Model
from nbmf_zoo.results import Fit, assemble


class Online:
    """The state of `stochastic_vb` between batches of rows.

    The first batch fixes the columns, and the constants that the model takes from the data's scale.

    Attributes:
        model: The model, with those constants once a batch has been seen.
        settings: The settings that each batch's `Fit` records.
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

    def take_over(self, fit: Fit, total_rows: int | None) -> None:
        """Continue from a fit by any method, by starting at its means and passing over its data."""
        self.model = fit.model
        self.learn(fit.data, total_rows, Start(dict(fit._means), random=True))  # type: ignore[arg-type]

    def learn(self, X: Matrix, total_rows: int | None, start: Start | None = None) -> Fit:
        """Make one pass over the batch `X`, and return the fit of its rows.

        The components keep their numbers from batch to batch.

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
        if self._state is None:
            self._warn_of_a_poor_start(X)
            self.model, self._columns = self.model.for_data(X), (X.columns, X.positional[1])
        self._wide |= self.model.needs_float64(X)
        with jax.enable_x64(jax.enable_x64.value or self._wide):
            return self._pass(X, total_rows or self.seen + len(X), start or Start({}, False))

    def _pass(self, X: Matrix, total: int, start: Start) -> Fit:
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

    def _warn_of_a_poor_start(self, X: Matrix) -> None:
        sample = np.nan_to_num(np.asarray(X[:: len(X) // (4 * self.model.rank) + 1]))
        if len(np.unique(sample, axis=0)) <= self.model.rank:
            warnings.warn(
                f"The first batch gives the start, and has too few distinct rows to show "
                f"{self.model.rank} components. They may never be found. Begin with a larger one.",
                stacklevel=4,
            )
