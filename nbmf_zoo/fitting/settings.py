"""Checking the arguments of `fit` that set the length of a run, and filling in the rest."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.fitting.effort import FIRST_ROUND, SWEEPS_PER_TRIAL, Effort, effort_named
from nbmf_zoo.fitting.request import LENGTHS, Request
from nbmf_zoo.inference import Optimiser, lookup, methods
from nbmf_zoo.inference.base.stochastic import Stochastic
from nbmf_zoo.models import Model

_SAMPLER_DEFAULTS = {"chains": 2, "warmup": 500, "draws": 500, "thin": 1}
_VARIATIONAL_DRAWS = 200


class Work(NamedTuple):
    """How much work a call of `fit` asks for.

    Attributes:
        settings: The settings that this kind of kernel takes, with the defaults filled in.
        trials: The short runs whose consensus starts each chain or search.
        rounds: The effort within whose budget a sampler goes on until it converges, or `None` if
            the run has a fixed length.
    """

    settings: dict[str, Any]
    trials: int
    rounds: Effort | None = None


def work_of(request: Request, model: Model, method: str) -> Work:
    """Return the work that a request asks of a method. A setting that does not apply is refused."""
    effort, own = request.effort, isinstance(request.start, Mapping)
    kind, level = lookup(model, method), effort_named("normal" if effort is None else effort)
    defaults: dict[str, Any] = dict(_SAMPLER_DEFAULTS)
    if issubclass(kind, Optimiser):
        defaults = {"max_iter": kind.max_iter, "tol": kind.tol}
        if not kind.point_estimate:
            defaults["draws"] = _VARIATIONAL_DRAWS
    given = {name: value for name in LENGTHS if (value := getattr(request, name)) is not None}
    for name, value in given.items():
        require_number(
            name, value, Real if name == "tol" else Integral, name not in ("warmup", "tol")
        )
    if unused := [name for name in given if name not in defaults]:
        raise ValueError(
            f"The method {method!r} takes no {' or '.join(unused)}, only {', '.join(defaults)}. "
            f"Leave that out, or name another method: {', '.join(methods(model))}."
        )
    one_search = issubclass(kind, Stochastic) or (own and issubclass(kind, Optimiser))
    if one_search and effort == "thorough":
        raise ValueError(
            f"effort='thorough' buys more searches, and {method!r} makes only one"
            f"{' from a given start' * own}. For a longer run, give max_iter or tol."
        )
    settings = {name: type(value)(given.get(name, value)) for name, value in defaults.items()}
    if issubclass(kind, Stochastic):
        return Work(settings, 1)
    if issubclass(kind, Optimiser):
        if one_search or (effort is None and given.keys() & {"max_iter", "tol"}):
            return Work(settings | {"searches": 1}, 1)
        # Gaussian factors have few local optima, so a second search is check enough.
        searches = min(level.searches, 2) if model.symmetry == "rotation" else level.searches
        return Work(settings | {"searches": searches}, level.trials)
    if given.keys() & {"warmup", "draws", "thin"}:
        if effort is not None and "chains" not in given:
            settings["chains"] = level.chains
        # The search is to cost no more than the warm-up that was asked for.
        return Work(settings, max(1, min(level.trials, settings["warmup"] // SWEEPS_PER_TRIAL)))
    if "chains" not in given:
        thin = FIRST_ROUND // 2 // level.draws
        settings |= {"chains": level.chains, "draws": level.draws, "thin": thin}
    return Work(settings, level.trials, level)


def shortened(settings: dict[str, Any], budget: int) -> dict[str, Any]:
    """Return a sampler's settings with a first round that fits the budget, if there is one."""
    if not 0 < budget < FIRST_ROUND:
        return settings
    draws = budget // 4
    return settings | {"warmup": budget - 2 * draws, "draws": draws, "thin": 2}
