"""A user's function where a model is expected."""

from typing import Any

from nbmf_zoo.data import as_matrix, require_observed
from nbmf_zoo.functions.build import adopt, is_function
from nbmf_zoo.inference import methods
from nbmf_zoo.inference.base.registry import registered
from nbmf_zoo.models import Model, require_model


def model_and_data(
    model: Any,
    X: Any,
    method: str | None = None,
    rank: int | None = None,
    symmetry: str | None = None,
) -> tuple[Model, Any]:
    """For a function: the zoo's model that it is, unless the method is one for functions alone."""
    if not is_function(model):
        return model, require_model(model).encoding.prepare(X)
    require_observed(X := as_matrix(X))
    own, verdict = adopt(model, X, rank, symmetry)
    for_functions = method == "gibbs_nuts" or (model, method) in registered()
    return (own if verdict.model is None or for_functions else verdict.model), X


def explain(model: Any, X: Any, *, rank: int | None = None) -> None:
    """Print whether a function is one of the zoo's models, why, and which methods apply to it."""
    if not is_function(model):
        print(f"It is {require_model(model)!r}.\nMethods: {', '.join(methods(model))}.")
        return
    own, verdict = adopt(model, as_matrix(X), rank)
    lines = [f"{own.traits.title}, at rank {own.rank}:", verdict.reasoning]
    if verdict.model is None:
        lines.append(
            f"Its factors have no conjugate update: {own.not_conjugate}."
            if own.not_conjugate
            else "Given its other sites the factors have conjugate updates, for gibbs_nuts."
        )
        lines.append(
            f"Its draws are aligned by {own.symmetry}."
            if own.exchangeable
            else "Its components are not interchangeable, and keep their numbers."
        )
    print("\n".join([*lines, f"Methods: {', '.join(methods(verdict.model or own)) or 'none'}."]))
