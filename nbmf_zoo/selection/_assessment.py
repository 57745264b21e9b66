"""`assess`: the checks that say whether a fit can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nbmf_zoo.calibration.overdispersion import MATTERS, overdispersion
from nbmf_zoo.data import Matrix, column_moments, listed
from nbmf_zoo.draws.state import FitState, central
from nbmf_zoo.draws.views import views_of
from nbmf_zoo.encoded.units import are_mixed
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.results import Fit
from nbmf_zoo.results.findings import DOUBT, PASSED, UNCHECKED, Finding, own_findings
from nbmf_zoo.results.simulating import missed, simulated_bands
from nbmf_zoo.selection._backtest import from_origins
from nbmf_zoo.selection._baseline import HeldOut, held_out_errors
from nbmf_zoo.selection._wild_cells import wild_cells

# The fit must lower the baseline's error by at least this share of it.
_LEAST_GAIN = 0.01
# The columns that a finding on scales names hold this share of the variance.
_DOMINANT = 0.9
_HORIZON, _ORIGINS = 12, 5
_NO_DATA = "The fit does not hold its data, which was streamed or spread over processes."


def assess(fit: Fit) -> pd.DataFrame:
    """Check whether a fit can be trusted, and return a table with a row for each check.

    The `outcome` of a check is `"passed"`, `"doubt"` or `"not checked"`, and its `finding` gives
    the figures in words. The checks ask:

    - whether the algorithm converged;
    - whether independent searches, and halves of the rows, give the same components;
    - whether the model predicts hidden data better than the columns' means do, or for a time
      series, whether its `backtest` beats the naive forecasts;
    - whether data that is simulated from the fit resembles the real data;
    - for counts, whether they vary much more than the model allows;
    - whether a few cells are so far from all the others that the fit mostly describes them;
    - for measurements, whether a few columns in large units drown out the others.

    The second and the third take some short fits. The results are remembered, so the fit's `report`
    and its display in a notebook then show them at no cost.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> nz.assess(fit).loc["Held-out error", "outcome"]
        'passed'
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"assess takes the result of fit, not a {type(fit).__name__}.")
    return pd.DataFrame(findings(fit.state)).set_index("check")


def findings(state: FitState, thorough: bool = True) -> list[Finding]:
    """Return the outcome of every check. Unless `thorough`, the slow ones are not made."""
    if not state.assessed and not thorough:
        skipped = Finding("Held-out error, predictive check", UNCHECKED, "These were left out.")
        return [*own_findings(state), *_of_data(state), skipped]
    if not state.assessed:
        found = *_of_data(state), *_noise(state), *_held_out(state), *_predictive(state)
        # Plain tuples keep a pickled fit independent of where `Finding` is defined.
        state.assessed.extend(map(tuple, found))
    return [*own_findings(state), *(Finding(*one) for one in state.assessed)]


def can_simulate(state: FitState) -> bool:
    """Return whether the fit of one matrix can simulate data of the kind that it was given."""
    return state.has_cells and not state.model.traits.fractional


def _titled(check: str, view: str) -> str:
    return f"{check} of {view}" if view else check


def _of_data(state: FitState) -> list[Finding]:
    """Return the doubts that the data raises by itself. They are listed only if there are any."""
    return [*_wild(state), *_scales(state)]


def _wild(state: FitState) -> Iterator[Finding]:
    for name, part in views_of(state).items():
        X, kind = part.data, part.model.support.name
        if kind == "binary" or not isinstance(X, Matrix):
            continue
        rows, columns, values = wild_cells(X, by_column=kind == "real")
        if len(values):
            others = f", and so are {len(values) - 1} more" * (len(values) > 1)
            yield Finding(
                _titled("Wild cells", name),
                DOUBT,
                f"The value {values[0]:g} at {X._name(rows[0], columns[0])} is far from all the "
                f"rest{others}. Such a value bends the components toward itself. If it is a "
                "mistake or a code for a missing cell, make it NaN and fit again.",
            )


def _scales(state: FitState) -> Iterator[Finding]:
    """Yield a doubt for each matrix of measurements in mixed units that was fitted on one scale."""
    for name, part in views_of(state).items():
        model = part.model
        if model.support.name != "real" or getattr(model, "units", None) or not part.has_cells:
            continue
        if not are_mixed(moments := column_moments(part.data)):
            continue
        order = np.argsort(-moments.deviations)
        shares = np.cumsum(moments.deviations[order] ** 2) / np.sum(moments.deviations**2)
        count = int(np.searchsorted(shares, _DOMINANT)) + 1
        yield Finding(
            _titled("Scales", name),
            DOUBT,
            f"The columns differ widely in scale, and the model gives them one unit. {count} of "
            f"{len(order)} hold {shares[count - 1]:.0%} of the variance, so the components mostly "
            f"describe those: {listed(part.data.columns[order[:count]])}. If the columns are in "
            "different units, divide each by its standard deviation, or give the model "
            "standardize=True and its default method.",
        )


def _noise(state: FitState) -> Iterator[Finding]:
    """Yield a doubt if counts vary much more than a Poisson or a multinomial model allows."""
    if (noise := overdispersion(state)) and noise.factor >= MATTERS:
        yield Finding(
            "Over-dispersion",
            DOUBT,
            f"Around the fit, the counts vary {_short(noise.factor)} times as much as the model "
            "allows. It then follows the noise of large counts, and may spend components on that. "
            "Use NegBinomialNMF, which learns this noise, or a higher rank if patterns are missed.",
        )


def _held_out(state: FitState) -> list[Finding]:
    if not state.has_cells:
        return [Finding("Held-out error", UNCHECKED, _NO_DATA)]
    try:
        if state.model.holdout_unit == "steps":
            return [Finding("Held-out error", *_of_forecasts(state))]
        errors = held_out_errors(state)
    except (ValueError, FloatingPointError) as error:
        return [Finding("Held-out error", UNCHECKED, f"The second fit was not possible. {error}")]
    return [Finding(_titled("Held-out error", n), *_judged(one)) for n, one in errors.items()]


def _judged(errors: HeldOut) -> tuple[str, str]:
    figures = (
        f"On {errors.hidden}, a short second fit has a {errors.measure} of {_short(errors.own)}. "
        f"Guessing by {errors.guess} gives {_short(errors.baseline)}"
    )
    if errors.own < (1 - _LEAST_GAIN) * errors.baseline:
        return PASSED, f"{figures}, so the model's is {1 - errors.own / errors.baseline:.0%} lower."
    return DOUBT, f"{figures}, so the components do not help to predict, and may be noise."


def _of_forecasts(state: FitState) -> tuple[str, str]:
    """Return the outcome and the finding of a backtest over a cycle, or at most twelve steps."""
    cycle = round(min((*state.model.calendar.periods, _HORIZON)))
    steps = max(1, min(cycle, len(state.data) // 8))
    table = from_origins(Request.repeating(state).briefly(), steps, _ORIGINS, central(0.9)).mean()
    naive = {"the last step": table["last_value"], "the last cycle": table["seasonal_naive"]}
    guess = min(naive, key=lambda name: np.nan_to_num(naive[name], nan=np.inf))
    figures = (
        f"From past origins, forecasts of up to {steps} step{'s' * (steps > 1)} have a mean "
        f"absolute error of {_short(table['error'])}, and their 90% intervals hold "
        f"{table['coverage']:.0%} of the values. Repeating {guess} gives {_short(naive[guess])}"
    )
    if table["error"] < naive[guess]:
        return (
            PASSED,
            f"{figures}, so the model's is {1 - table['error'] / naive[guess]:.0%} lower.",
        )
    return DOUBT, f"{figures}, so the model forecasts no better than that."


def _short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _predictive(state: FitState) -> Iterator[Finding]:
    for name, part in views_of(state).items():
        check = _titled("Predictive check", name)
        if not can_simulate(part):
            fractional = "The model simulates whole counts, and the data holds fractions."
            yield Finding(check, UNCHECKED, fractional if part.has_cells else _NO_DATA)
        elif names := missed(simulated_bands(part)):
            yield Finding(
                check,
                DOUBT,
                f"Data that is simulated from the fit differs from the real data in its "
                f"{' and '.join(names)}. The components may still be useful, but the model misses "
                "something, so its intervals may be too narrow.",
            )
        else:
            *most, last = simulated_bands(part)
            resembles = f"resembles the real data in its {', '.join(most)} and {last}"
            yield Finding(check, PASSED, f"Data that is simulated from the fit {resembles}.")
