"""Checking the keywords of `fit` that are the method's own, and filling in the rest."""

import dataclasses
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from nbmf_zoo.data import CELL_FACTS
from nbmf_zoo.fitting.request import ARGUMENTS, Request
from nbmf_zoo.functions.build import is_function
from nbmf_zoo.inference import Kernel
from nbmf_zoo.inference.base.registry import options_of
from nbmf_zoo.models import Model


def options_for(request: Request, model: Model, kind: type[Kernel]) -> dict[str, Any]:
    """Return the options for the kernel: those given, and any that `effort="quick"` implies."""
    options, own = dict(request.options), options_of(kind)
    if not is_function(request.model):
        # These two are for a function alone, so beside a model they are refused like any other.
        options |= {n: v for n in ("rank", "symmetry") if (v := getattr(request, n)) is not None}
    _require_known(options, own, model)
    # A subclass inherits `quick_options`, but its own `__init__` may not take them.
    quick = {name: value for name, value in kind.facts.quick_options.items() if name in own}
    return quick | options if request.effort == "quick" else options


def _require_known(options: Mapping[str, Any], own: list[str], model: Model) -> None:
    """Raise a `TypeError` for a keyword that neither `fit` nor the method takes."""
    held = options.get("fixed")
    if held is not None and not (
        isinstance(held, Mapping) and held.keys().isdisjoint(model.traits.factor_sites)
    ):
        raise TypeError(
            "fit cannot hold a factor in fixed. Pass components to hold as known, as a components "
            "× columns table, and give a hyperparameter to the model."
        )
    for name in sorted(options.keys() - {*own, "replicas", "fixed"}):
        fields = [field.name for field in dataclasses.fields(model)]
        near = get_close_matches(name, [*ARGUMENTS, *own], 1)
        hint = f" Did you mean {near[0]!r}?" if near and near[0] != name else ""
        if name in fields:
            hint = f" It belongs to the model: {model.traits.title}({name}=...)."
        if name in (*CELL_FACTS, "offset") and (name not in fields or np.ndim(options[name])):
            fact = name.replace("offset", "exposure")
            hint = f" Facts about the cells belong to the data: as_matrix(X, {fact}=...)."
        offered = f"Its options are: {', '.join(own)}." if own else "It has no options."
        raise TypeError(f"This method takes no argument {name!r}. {offered}{hint}")
