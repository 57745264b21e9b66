"""The views of a `Collective`: the declaration of one, and the mapping that holds them all."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax

from nbmf_zoo.core.fields import require_choice
from nbmf_zoo.models._factor_model import FactorModel
from nbmf_zoo.models._factors import GaussianFactor, LogisticFactor, NegBinomialFactor

_LIKELIHOODS = {
    "gaussian": GaussianFactor,
    "normal": GaussianFactor,
    "bernoulli": LogisticFactor,
    "logistic": LogisticFactor,
    "negative_binomial": NegBinomialFactor,
    "negbinomial": NegBinomialFactor,
}
# An entity names a dimension of the results, which already have dimensions of these names.
_RESERVED = ("chain", "draw", "component", "probe", "bound")

# What a view may be given as its likelihood: a name, a factor model, or the class of one.
Likelihood = str | FactorModel | type[FactorModel]
# The name, the row entity and the column entity of each view.
_Axes = tuple[tuple[str, str, str], ...]


@dataclass(frozen=True)
class View:
    """One matrix of a `Collective`: the entities of its rows and columns, and its likelihood.

    Views that name the same entity share that entity's factors.

    Attributes:
        rows: The name of the entity that the rows are members of, such as `"patient"`.
        columns: The name of the entity that the columns are members of. It must be another.
        likelihood: `"gaussian"`, `"bernoulli"` or `"negative_binomial"`, or a factor model with
            options, such as `GaussianFactor(noise="column")`. A name is replaced by its model. That
            model's rank is ignored, and its `precision` must be left out.

    Examples:
        >>> import nbmf_zoo as nz
        >>> views = {
        ...     "expression": nz.models.View("patient", "gene"),
        ...     "response": nz.models.View("patient", "drug", "bernoulli"),
        ... }
        >>> type(views["response"].likelihood).__name__
        'LogisticFactor'
        >>> nz.models.Collective(5, views).entities
        ('patient', 'gene', 'drug')
    """

    rows: str
    columns: str
    likelihood: Any = "gaussian"

    def __post_init__(self) -> None:
        for entity in (self.rows, self.columns):
            if not isinstance(entity, str) or not entity or entity in _RESERVED:
                raise ValueError(f"An entity needs a name other than {_RESERVED}, not {entity!r}.")
        if self.rows == self.columns:
            raise ValueError(
                f"Rows and columns are both {self.rows!r}. Give them two names, such as sender and "
                "receiver."
            )
        if self.likelihood in _LIKELIHOODS.values():
            object.__setattr__(self, "likelihood", self.likelihood())
        if not isinstance(self.likelihood, FactorModel):
            require_choice("likelihood", self.likelihood, _LIKELIHOODS)
            object.__setattr__(self, "likelihood", _LIKELIHOODS[self.likelihood]())
        if self.likelihood.terms is not None:
            raise ValueError("A view takes no covariates. Add them as a view of their own.")
        if self.likelihood.precision is not None:
            raise ValueError("In a Collective, precisions belong to entities. Leave precision out.")


@jax.tree_util.register_pytree_node_class
class ViewsByName(Mapping[str, View]):
    """The views of a `Collective`, as a mapping that can be a field of a model.

    Unlike a dictionary it is hashable, and as a JAX tree it keeps the order of its keys.
    """

    def __init__(self, views: Mapping[str, View]) -> None:
        self._views = dict(views)

    def __getitem__(self, name: str) -> View:
        return self._views[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._views)

    def __len__(self) -> int:
        return len(self._views)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._views)

    def tree_flatten(self) -> tuple[list[FactorModel], _Axes]:
        axes = tuple((name, view.rows, view.columns) for name, view in self.items())
        return [view.likelihood for view in self.values()], axes

    @classmethod
    def tree_unflatten(cls, axes: _Axes, likelihoods: Iterable[FactorModel]) -> Self:
        """Rebuild the views without their checks, since the numbers in them may be traced."""
        views = {name: object.__new__(View) for name, *_ in axes}
        for (name, rows, columns), likelihood in zip(axes, likelihoods, strict=True):
            vars(views[name]).update(rows=rows, columns=columns, likelihood=likelihood)
        return cls(views)
