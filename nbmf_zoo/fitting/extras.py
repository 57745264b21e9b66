"""Adding to a model what `fit` was told beforehand: known components, seeds and terms by row."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.core.fields import ByLabel, require_number
from nbmf_zoo.data import (
    DataError,
    Matrix,
    as_matrix,
    is_unlabelled,
    labelled_table,
    listed,
    match,
    of_other_types,
    one_for_each,
    quoted,
    respelled,
)
from nbmf_zoo.encoded.covariates import BY_ROW, Prevalence, Terms, with_terms
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.models import AnchoredModel, Anchors, ComponentModel, FactorModel, Model

# A seed adds this share of its column's total count to its component's prior, and at least 1.
_SEED_SHARE = 0.1
_WITH_KNOWN = "the count models, BetaDir, SemiNMF and GaussianNMF"


def with_extras(request: Request, model: Model, X: Any) -> tuple[Model, Any]:
    """Return the model with the request's known components, seeds and terms, and the data.

    The data carries any terms of its rows.

    Raises:
        ValueError: If the model cannot take one of them. The message says why.
        DataError: If they do not go with the data.
    """
    model = in_order_of(model, X)
    if request.known is not None or request.seeds is not None:
        model = _anchored(request, model, X)
    elif request.new is not None:
        raise ValueError("new counts the components beside those in known or seeds. Pass one.")
    for name, (field, owner) in BY_ROW.items():
        if (given := getattr(request, name)) is not None:
            _require_terms(model, name)
            table = labelled_table(given, X.rows, "row", owner)
            terms = (Prevalence if name == "prevalence" else Terms).of(table)
            model, X = replace(model, **{field: terms}), with_terms(X, name, terms, table)  # type: ignore[arg-type]
    return model, X


def _anchored(request: Request, model: Model, X: Matrix) -> Model:
    if not isinstance(model, AnchoredModel) or _is_redeclared(model, "prior"):
        raise ValueError(
            f"{model.traits.title} takes no known or seeded components. "
            f"{_why_no_anchors(model)} Known ones suit {_WITH_KNOWN}."
        )
    if request.seeds is not None and not model.takes_seeds:
        raise ValueError(
            f"{model.traits.title} takes no seeds, which add to a Dirichlet prior over the "
            "columns. They suit the count models. Pass whole components as known instead."
        )
    names, known, seeds = list[Hashable](), None, None
    if request.known is not None:
        catalogue = _catalogue(request.known, X)
        names, known = catalogue.rows.tolist(), model._as_known(catalogue)
    if request.seeds is not None:
        seeds = _pseudo_counts(request.seeds, X)
        names += list(request.seeds)
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise DataError(f"Several components are named {listed(repeated)}. Rename them.")
    if request.new is not None:
        require_number("new", request.new, Integral, 0)
    by_model = request.new is None and known is None
    rank = model.rank if by_model else len(names) + (request.new or 0)
    return replace(model, rank=rank, anchors=Anchors(tuple(names), known, seeds))


def in_order_of(model: Model, X: Matrix) -> Model:
    """Return the model with what it was given by column label in the order of the data."""
    ordered = {
        name: tuple(one_for_each(pd.Series(list(given), given.labels), X, "column", name))
        for name, given in vars(model).items()
        if isinstance(given, ByLabel)
    }
    return replace(model, **ordered) if ordered else model  # type: ignore[arg-type]


def _is_redeclared(model: Model, *parts: str) -> bool:
    """Return whether a user's class has its own declaration, which would not read the extras."""
    return any(not getattr(type(model), p).__module__.startswith("nbmf_zoo.") for p in parts)


def _why_no_anchors(model: Model) -> str:
    if _is_redeclared(model, "prior") or model.traits.function:
        return "Its declaration is your own, so write the known loadings into that."
    if model.symmetry == "rotation":
        return (
            "Its components are defined only up to rotation, so a known one would not stand apart."
        )
    if model.holdout_unit == "steps":
        return "Its kernels cannot hold some loadings and move others. Fit's transform holds all."
    return "Its loadings sum to 1 over the components, so one cannot be held while others move."


def _require_terms(model: Model, name: str) -> None:
    """Raise a `ValueError` that says why, if the model takes no `covariates` or `prevalence`."""
    has_rates = isinstance(model, ComponentModel) and "exposure" in model.cell_facts
    is_own = _is_redeclared(model, "prior", "observation") or model.traits.function
    if is_own:
        why = "Its declaration is your own, so write the regression into that."
    elif name == "prevalence":
        if isinstance(model, ComponentModel):
            return
        why = "That is for the topic and count models. Compare groups with Fit.compare."
    elif has_rates or isinstance(model, FactorModel):
        return
    elif model.symmetry == "rotation":
        why = "Add them as a view of their own."
    else:
        why = (
            "They suit GammaPoisson, NegBinomialNMF and the Gaussian, logistic and negative "
            "binomial factors. To see how the scores differ, use "
            f"{'prevalence' if isinstance(model, ComponentModel) else 'Fit.compare'}."
        )
    raise ValueError(f"{model.traits.title} takes no {name}. {why}")


def _catalogue(known: object, X: Matrix) -> Matrix:
    """Return the known components at the data's columns, in their order."""
    table = as_matrix(known, long=False, transpose=False)
    by_position = table.positional[1] and table.shape[1] == X.shape[1]
    table = replace(
        table, columns=X.columns if by_position else respelled(table.columns, X.columns)
    )
    labelled = not (is_unlabelled(X.columns) or is_unlabelled(table.rows))
    turned = X.columns.isin(table.rows).all() and not X.columns.isin(table.columns).all()
    if turned if labelled else table.shape[1] != X.shape[1] == len(table):
        raise DataError("known must be components × columns. Pass its transpose.")
    if len(lacking := X.columns.difference(table.columns, sort=False)) and not (
        is_unlabelled(X.columns) or is_unlabelled(table.columns)
    ):
        raise DataError(
            f"The known components lack the data's columns {listed(lacking)}. Drop those from the "
            f"data, or add them to known.{of_other_types(table.columns, X.columns)}"
        )
    table = table[:, match(table.columns, X, "column", subset=True, owner="catalogue")]
    if table.n_observed < table.shape[0] * table.shape[1]:
        gap = table._missing()
        raise DataError(f"known is missing at {table._name(gap.rows[0], gap.columns[0])}.")
    return table


def _pseudo_counts(seeds: object, X: Matrix) -> np.ndarray:
    """Return what each seeded component's prior adds to each column. They are whole numbers."""
    if not (isinstance(seeds, Mapping) and seeds):
        raise ValueError("seeds must give some columns by name, as in {'sport': ['goal', 'team']}.")

    def totals(block: Matrix) -> np.ndarray:
        cells = block._nonzero()
        return np.bincount(cells.columns, cells.values, X.shape[1])

    weights, found = np.maximum(np.round(_SEED_SHARE * X._summed(totals)), 1), []
    for name, columns in seeds.items():
        if isinstance(columns, Mapping):
            raise ValueError(f"Seeds have no weights, so give those of {quoted(name)} as a list.")
        wanted = pd.Index(list(columns) if pd.api.types.is_list_like(columns) else [columns])
        wanted = respelled(wanted, X.columns)
        if not (chosen := X.columns.isin(wanted)).any():
            raise DataError(
                f"The data has none of the columns that seed {quoted(name)}."
                + of_other_types(wanted, X.columns)
            )
        if len(unknown := wanted.difference(X.columns, sort=False)):
            warnings.warn(
                f"The data lacks these seeds of {quoted(name)}: {listed(unknown)}.", stacklevel=8
            )
        found.append(chosen * weights)
    return np.array(found)
