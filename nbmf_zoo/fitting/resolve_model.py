"""Deciding which model a user's NumPyro function stands for, and explaining that decision."""

from typing import Any

from nbmf_zoo.data import as_matrix, require_observed
from nbmf_zoo.functions.build import adopt, is_function
from nbmf_zoo.inference import methods
from nbmf_zoo.inference.base.registry import registered
from nbmf_zoo.models import Model, require_model


def model_and_data(
    model: Any,
    X: object,
    method: str | None = None,
    rank: int | None = None,
    symmetry: str | None = None,
) -> tuple[Model, Any]:
    """Return the `Model` to fit and the labelled data, given a model or a NumPyro function.

    A function that is recognised as one of the zoo's models becomes that model, and so gains its
    kernels. It stays a model of its own if it is not recognised, or if the method is `gibbs_nuts`
    or one that was registered for the function itself.
    """
    if not is_function(model):
        return model, require_model(model).encoding.prepare(X)
    require_observed(X := as_matrix(X))
    own, verdict = adopt(model, X, rank, symmetry)
    for_functions = method == "gibbs_nuts" or (model, method) in registered()
    return (own if verdict.model is None or for_functions else verdict.model), X


def explain(model: Any, X: object, *, rank: int | None = None) -> None:
    """Print whether a function is one of the zoo's models, why, and which methods apply to it.

    Args:
        model: A NumPyro function of `X`. For a `Model`, only it and its methods are printed.
        X: The data on which to try the function.
        rank: The value of the function's keyword `rank`, if it has one.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> def model(X):
        ...     scores = numpyro.sample("scores", dist.Normal().expand([3, 1]))
        ...     loadings = numpyro.sample("loadings", dist.Normal().expand([1, 2]))
        ...     numpyro.sample("obs", dist.Laplace(scores @ loadings), obs=X)
        >>> nz.explain(model, np.outer([1, 2, 3], [1, -1]))  # doctest: +ELLIPSIS
        model, at rank 1:
        ...
        Its factors have no conjugate update: ...
        Methods: nuts, map, svi.
    """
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
