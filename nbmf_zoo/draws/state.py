"""`FitState`: all that a fit consists of, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from nbmf_zoo.data import Stream, Views
from nbmf_zoo.draws import convergence
from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.grouping import Agreement, Chains, active_components
from nbmf_zoo.draws.labels import labelled, named
from nbmf_zoo.draws.posterior import Posterior
from nbmf_zoo.encoded.places import Grid

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class FitState:
    """The data behind a `Fit`, which is what gets saved and pickled. All else follows from it.

    Attributes:
        model: The model, with the constants that were taken from the data.
        method: The method's name.
        data: The `Matrix`, `Stream` or `Views` that was fitted.
        settings: The settings of the run, with the defaults filled in.
        posterior: The aligned draws of all the chains.
        means: The mean of each site, over the chains of the best mode.
        agreement: The modes of the chains, and which searches found which components.
        objective: An optimiser's objective after each iteration, or `None` for a sampler.
        settled: Whether that objective had settled, or `None` for a sampler.
        from_means: Whether predictions multiply the means, in place of averaging over the draws.
        is_view: Whether this is one view of a collective fit, which cannot score new rows alone.
        kept_verdict: A `judgement` that came with the fit, to stand in place of a new one.
        history: How the fit was made, as texts by name. docs/saving.md lists them.
        assessed: The slow findings of `assess`, once it has run: each one's check, outcome, text.
        calibrates: Whether its figures allow for the model being wrong. Those of release 0.2.0 and
            earlier keep their numbers, and one from `partial_fit` lacks most of its data.
        calibration: What has been measured for that so far, by name. docs/saving.md lists it.
    """

    model: Any
    method: str
    data: Any
    settings: dict[str, Any]
    posterior: Posterior
    means: Arrays
    agreement: Agreement
    objective: np.ndarray | None = None
    settled: bool | None = None
    from_means: bool = False
    is_view: bool = False
    kept_verdict: tuple[bool, str] | None = None
    history: dict[str, str] = field(default_factory=dict)
    assessed: list[tuple[str, ...]] = field(default_factory=list)
    calibrates: bool = False
    calibration: Arrays = field(default_factory=dict)

    def derived(self, call: str | None = None, **changes: Any) -> Self:
        """Return a copy with other draws or data, without what was measured on the old ones.

        `call` is the member of `Fit` that made it, as code for its history.
        """
        history = {}
        if call and self.history:
            history = self.history | {"code": f"{self.history['code']}\nfit = fit.{call}"}
        fresh: dict[str, Any] = {"kept_verdict": None, "assessed": [], "calibration": {}}
        return replace(self, history=history, **fresh | changes)

    @property
    def uncertainty(self) -> str:
        """The kind of uncertainty: `"sampled"`, `"variational"`, or `"none"`."""
        if self.objective is None:
            return "sampled"
        return "variational" if "draws" in self.settings else "none"

    @property
    def has_cells(self) -> bool:
        """Whether the data can still be read, as that of a loaded stream cannot."""
        matrices = self.data.values() if isinstance(self.data, Views) else [self.data]
        return all(not isinstance(X, Stream) or X._read is not None for X in matrices)

    @property
    def components(self) -> pd.Index:
        """The name of each component, which is its number unless some are known or seeded."""
        names = self.model.traits.labels.get("component", np.arange(self.model.rank))
        return pd.Index(names, name="component", tupleize_cols=False)

    @property
    def best_chains(self) -> Chains:
        """The numbers of the chains in the best mode."""
        return self.agreement.modes[0]

    @cached_property
    def best_shares(self) -> np.ndarray:
        """Each component's share of the signal in the best mode: chains × draws × components."""
        return self.posterior.shares(self.model)[list(self.best_chains)]

    @property
    def shares(self) -> np.ndarray:
        """Each component's mean share of the signal in the best mode."""
        return self.best_shares.mean(axis=(0, 1))

    @cached_property
    def active(self) -> np.ndarray:
        """The numbers of the components that are active in the best mode."""
        best = self.posterior.of_chains(self.best_chains)
        return active_components(self.model, best, self.means, self.best_shares)

    @cached_property
    def checks(self) -> dict[str, convergence.Watched]:
        """A sampler's checks of convergence, by name."""
        factors = {name: self.means[name] for name in self.model.traits.factor_sites}
        return convergence.watched(self.posterior, factors, self.active)

    @cached_property
    def judgement(self) -> tuple[bool, str]:
        """Whether the fit has converged, and the reason in plain words."""
        if self.objective is None:
            modes = len(self.agreement.modes)
            return self.kept_verdict or convergence.judge(self.posterior, self.checks, modes)
        if self.settled:
            return True, f"Converged: the objective had settled by iteration {len(self.objective)}."
        return False, (
            f"Not converged: the objective was still moving after {len(self.objective)} "
            "iterations. Raise max_iter."
        )

    def labelled(self, values: np.ndarray, dims: tuple[str, ...], name: str) -> xr.DataArray:
        """Return `values` with the labels of the data, and the names of components and terms."""
        return named(labelled(values, dims, self.data, name), self.model)

    def mean(self, site: str) -> xr.DataArray:
        """Return a labelled copy of a site's mean."""
        return self.labelled(np.array(self.means[site], float), self.posterior.dims[site], site)

    def effects(self) -> xr.DataArray:
        """Return the labelled mean of the effects, in the data's units."""
        units = getattr(self.model, "units", None)
        return self.mean("effects") * (1 if units is None else units.deviations)

    def predict_at(self, rows: Any, columns: Any) -> np.ndarray:
        """Return the posterior means where these positions cross. `None` stands for all."""
        if self.from_means:
            return self.posterior.mean_at(self.means, self.model, Grid(rows, columns))
        return self.posterior.mean(self.model, Grid(rows, columns))

    def tails(self, level: float | None) -> list[float] | None:
        """Return the two quantiles that bound a central interval of probability `level`.

        If `level` is `None` they are those of 0.9, and a point estimate gets `None`.
        """
        if level is None:
            return None if self.uncertainty == "none" else self.tails(0.9)
        tails = central(level)
        if self.uncertainty == "none":
            raise ValueError(
                f"{self.method!r} gives a point estimate, which has no intervals at any level. For "
                "those, fit by a sampler or a variational method."
            )
        return tails


def central(level: float) -> list[float]:
    """Return the two quantiles that bound a central interval, or raise a `ValueError`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def once_per_state(function: Callable[[FitState], Result]) -> Callable[[FitState], Result]:
    """Make a function of a state keep its result with the state, as a cached property does."""

    @wraps(function)
    def recalled(state: FitState) -> Result:
        if function.__name__ not in vars(state):
            vars(state)[function.__name__] = function(state)
        return vars(state)[function.__name__]

    return recalled
