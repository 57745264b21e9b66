"""Choosing the number of components, by cross-validation or by the evidence."""

import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from inspect import signature
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from nbmf_zoo.calibration.overdispersion import overdispersion
from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.data import DataError, Matrix, as_matrix, folds as split_into_folds, require_observed
from nbmf_zoo.draws.assemble import of_mode
from nbmf_zoo.fitting.extras import in_order_of
from nbmf_zoo.fitting.plan import among_ranks
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.fitting.resolve_model import model_and_data
from nbmf_zoo.fitting.run import solve
from nbmf_zoo.functions.build import is_function
from nbmf_zoo.inference import Sampler, lookup
from nbmf_zoo.models import Model, require_model
from nbmf_zoo.results import ConvergenceWarning
from nbmf_zoo.results.scoring import log_predictive, per_token
from nbmf_zoo.selection._evidence import evidence
from nbmf_zoo.selection._spares import with_spare_components

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_FOLDS = 5
_SHORT_RUN = {"warmup": 300, "draws": 200}
# A loose tolerance will do, because a difference between ranks that matters is several nats.
_EVIDENCE_TOLERANCE = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class RankChoice:
    """A comparison of ranks. Higher scores are better.

    Attributes:
        table: By rank: `score`, `standard_error`, and whether it is `tied` with the best. Held-out
            scores come with the mean `active_rank` and the share of fits that `converged`, and
            evidences with their `method` and whether they are `trusted`.
        best: The rank with the highest score.
        simplest: The smallest rank whose score is within one standard error of the best.
        criterion: `"heldout"` or `"evidence"`.
        unit: What the scores measure.
        notes: What to know before relying on the choice.
    """

    table: pd.DataFrame
    best: int
    simplest: int
    criterion: str
    unit: str
    notes: tuple[str, ...]

    def plot(self, figure: "FigureBase | None" = None) -> "Figure":
        """Draw the scores with their standard errors, and return the Matplotlib figure."""
        from nbmf_zoo.selection._picture import draw  # Matplotlib is slow to import.

        return draw(self.table, self.best, self.simplest, self.unit, figure)

    def __repr__(self) -> str:
        verdict = f"Best rank: {self.best}. Simplest within one standard error: {self.simplest}."
        table = self.table.to_string(float_format=lambda value: f"{value:.6g}")
        return "\n".join([f"Score: {self.unit}.", table, verdict, *self.notes])


class _Tally(NamedTuple):
    """Reports the progress of a comparison: each fit on the bar, and each rank above the bar."""

    advance: Callable[[int], None]
    shown: bool

    def announce(self, rank: int, score: float, error: float) -> None:
        if self.shown:
            print(f"Rank {rank}: {score:.5g} ± {error:.2g}", file=sys.stderr, flush=True)


def select_rank(
    model: Model | Callable[..., Any],
    X: object,
    ranks: Iterable[int] = range(1, 8),
    criterion: str = "heldout",
    *,
    folds: int = _FOLDS,
    seed: int = 0,
    progress: bool = True,
    **settings: Any,
) -> RankChoice:
    """Score a model at several ranks, and return the table with the best and the simplest of them.

    Args:
        model: The model, whose own rank is ignored, or a function with a keyword `rank`.
        X: The data, in any form that `as_matrix` takes. For a `Collective`, a matrix for each view.
        ranks: The ranks to try.
        criterion: `"heldout"` for cross-validation in the model's `holdout_unit`, or `"evidence"`.
        folds: The number of parts, each held out in turn. All ranks see the same ones.
        seed: The random seed.
        progress: Whether to show a progress bar, and each rank's score, on standard error.
        **settings: Passed to `fit`, or to `evidence`, which gets `tolerance=1`. Unless they name an
            `effort`, it is `"quick"`, and samplers get `warmup=300` and `draws=200` by default.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> model = nz.models.GammaPoisson()
        >>> choice = nz.select_rank(model, X, [1, 2], folds=2, method="vb", progress=False)
        >>> choice.best, choice.table["tied"].tolist()
        (2, [False, True])
    """
    if criterion not in ("heldout", "evidence"):
        raise ValueError(f"criterion must be 'heldout' or 'evidence', not {criterion!r}.")
    unknown = settings.keys() - signature(evidence).parameters.keys()
    if criterion == "evidence" and (unknown := unknown | ({"folds"} if folds != _FOLDS else set())):
        raise ValueError(f"The criterion 'evidence' does not take {', '.join(sorted(unknown))}.")
    if "symmetry" in settings and not is_function(model):
        raise ValueError("symmetry is for a function. A model states its own.")
    if settings.keys() & {"known", "new"}:
        raise ValueError(
            "With known components, new sets the rank. Compare its values by holdout and "
            "log_predictive."
        )
    if "rank" in settings:
        raise ValueError("select_rank tries several ranks. List them in ranks.")
    if "checkpoint" in settings:
        raise ValueError("A checkpoint is for one fit, and select_rank makes many.")
    require_number("folds", folds, Integral, 2)
    data = as_matrix(X) if is_function(model) else require_model(model).encoding.prepare(X)
    require_observed(data)
    model = in_order_of(model, data) if isinstance(model, Model) else model
    models, notes = _at_each_rank(
        model, data, ranks, settings.get("method"), settings.pop("symmetry", None)
    )
    by_folds = criterion == "heldout"
    title, total = (
        f"{models[0].traits.title} by {criterion}",
        len(models) * (folds if by_folds else 1),
    )
    with progress_bar(title, total, progress) as advance_bar, warnings.catch_warnings():
        # The table reports convergence, so the single fits need not warn.
        warnings.simplefilter("ignore", ConvergenceWarning)
        tally = _Tally(advance_bar, progress)
        if by_folds:
            table, unit = _cross_validated(models, data, folds, seed, settings, tally)
        else:
            table, unit = _by_evidence(models, data, seed, settings, tally), "log evidence"
    best = int(table["score"].idxmax())
    margin = table["standard_error"][best]
    if not by_folds:
        # These errors are independent, whereas held-out scores share theirs through the folds.
        margin = np.hypot(margin, table["standard_error"])
    table.insert(2, "tied", table["score"] >= table["score"][best] - margin)
    simplest = int(table["tied"].idxmax())
    if not by_folds and not table["trusted"].all():
        doubted = ", ".join(map(str, table.index[~table["trusted"]]))
        notes.append(f"The evidence cannot be trusted at rank {doubted}. Raise max_steps.")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=2)
    if by_folds and table.loc[:simplest, "converged"].max() < 0.5:
        notes.append("Few of the fits converged, which can favour high ranks. Try longer runs.")
    if by_folds:
        active = round(table["active_rank"][simplest])
        if lower := [rank for rank in table.index if active <= rank < simplest]:
            notes.append(
                f"The fits of rank {simplest} have about {active} active components, so consider "
                f"rank {lower[0]} too. With none to spare, a short fit can merge two components."
            )
    if simplest == table.index[-1] and len(table) > 1:
        notes.append("The score still rises at the largest rank tried. Try larger ones.")
    return RankChoice(table, best, simplest, criterion, unit, tuple(notes))


def _at_each_rank(
    model: Any, X: Matrix, ranks: Iterable[int], method: str | None, symmetry: str | None
) -> tuple[list[Model], list[str]]:
    """Return the model at each rank that can take `X`, and a note for each rank that cannot.

    If no rank can, the `DataError` of the largest is raised.
    """
    if not isinstance(ranks, Iterable) or not (ranks := sorted(set(ranks))):
        raise ValueError("ranks must list the ranks to try, as in range(1, 8).")
    models, refusals = [], {}
    for rank in ranks:
        try:
            candidate = (
                model_and_data(model, X, method, rank, symmetry)[0]
                if is_function(model)
                else replace(model, rank=rank)
            )
            candidate.check(X)
            models.append(candidate)
        except DataError as error:
            refusals[rank] = error
    if not models:
        raise refusals[ranks[-1]]
    return models, [f"Rank {rank} was left out. {error}" for rank, error in refusals.items()]


def _cross_validated(
    models: list[Model],
    X: Matrix,
    folds: int,
    seed: int,
    settings: dict[str, Any],
    tally: _Tally,
) -> tuple[pd.DataFrame, str]:
    """Return the table of held-out scores by rank, and the words for what the scores measure."""
    first = models[0]
    by, method = first.holdout_unit, first.method_for(X)
    if settings.get("effort") in (None, "quick") and method == first.default_method:
        method = first.quick_method or method
    settings = {"method": method, **settings}
    if settings.get("effort") is None:
        sampled = issubclass(lookup(first, settings["method"]), Sampler)
        settings = {**(_SHORT_RUN if sampled else {}), **settings, "effort": "quick"}
    by_token, rows = by == "counts" or first.per_token, []
    prepare = first.encoding.prepare
    sharing = settings["effort"] == "quick" and "moves" not in settings and len(models) > 1
    request = Request.of(first, X, seed=seed, **settings)
    noise, groups = None, first.traits.holdout_groups
    if by == "counts":
        # What the highest rank leaves unexplained is noise, which the folds must not share.
        with among_ranks(sharing):
            noise = overdispersion(solve(replace(request, model=models[-1])))
    for model in models:
        for train, test in split_into_folds(X, folds, seed, by, groups, noise and noise.dispersion):
            held = len(test._nonzero().values) if by_token else prepare(test).n_observed
            if not held:
                raise DataError(
                    f"There is too little data for {folds} folds: one is empty. Use fewer."
                )
            with among_ranks(sharing):
                result = solve(replace(request, model=model, X=train))
            # A chain that is stuck in a poor mode says nothing about the rank. Such chains are
            # commonest at the true rank, which has no component to spare.
            best = of_mode(result, 0) if len(result.agreement.modes) > 1 else result
            scored = with_spare_components(best) if sharing else best
            score = (per_token if by_token else log_predictive)(scored, test)
            rows.append((model.rank, score, len(result.active), result.judgement[0]))
            tally.advance(1)
        scores = pd.Series([row[1] for row in rows[-folds:]])
        tally.announce(model.rank, scores.mean(), scores.sem())
    table = (
        pd.DataFrame(rows, columns=["rank", "score", "active_rank", "converged"])
        .groupby("rank")
        .agg(
            score=("score", "mean"),
            standard_error=("score", "sem"),
            active_rank=("active_rank", "mean"),
            converged=("converged", "mean"),
        )
    )
    return table, f"held-out log predictive per {'token' if by_token else 'cell'}"


def _by_evidence(
    models: list[Model],
    X: Matrix,
    seed: int,
    settings: dict[str, Any],
    tally: _Tally,
) -> pd.DataFrame:
    """Return the table of log evidences by rank."""
    rows = []
    if settings.get("method") != "chib":
        settings = {"tolerance": _EVIDENCE_TOLERANCE, **settings}
    for model in models:
        found = evidence(model, X, seed=seed, progress=False, **settings)
        if found.method == "annealing" and settings.get("method") != "annealing":
            # Chib's ordinates only get worse with the rank, so higher ranks do not try them.
            settings = {n: v for n, v in settings.items() if n != "draws"} | {"method": "annealing"}
        rows.append(
            (model.rank, found.log_evidence, found.standard_error, found.method, found.trusted)
        )
        tally.advance(1)
        tally.announce(model.rank, found.log_evidence, found.standard_error)
    return pd.DataFrame(
        rows, columns=["rank", "score", "standard_error", "method", "trusted"]
    ).set_index("rank")
