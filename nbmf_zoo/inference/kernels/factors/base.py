"""The base class that connects a factor kernel's model and data to the parts in this folder."""

from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import CELL_FACTS
from nbmf_zoo.encoded.observed import Observed
from nbmf_zoo.encoded.views import ObservedViews
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.kernels.factors.graph import Graph, NormalFactorModel
from nbmf_zoo.inference.kernels.factors.likelihoods import (
    DistinctCounts,
    Likelihood,
    log_likelihood,
)
from nbmf_zoo.inference.kernels.factors.start import principal_start, random_start
from nbmf_zoo.models import FactorModel, Model


class FactorKernel(RowKernel[State], takes_extras=True, cell_facts=CELL_FACTS):
    """A kernel that has a `graph` and `likelihoods`. The updates are all in its subclasses.

    Both parts are built afresh on each use, which costs nothing in compiled code. Stored copies
    would go stale when `replace` gives the kernel other data, rows or held sites.

    `fixed` may hold any precision or dispersion, and any entity's factors with all their biases.

    Attributes:
        distinct: The distinct counts of each negative binomial view.
    """

    model: NormalFactorModel

    def __init__(self, model: Model, data: Observed | ObservedViews, **settings: Any) -> None:
        super().__init__(model, data, **settings)
        if isinstance(self.model, FactorModel) and isinstance(data, Observed):
            self.data = self.model._standardised(data)
        elif isinstance(data, ObservedViews):
            links = self.model._links.items()
            views = {name: link.likelihood._standardised(data.views[name]) for name, link in links}
            self.data = ObservedViews(views, data.shape)
        graph = self.graph
        _require_holdable(graph)
        self.distinct = {
            view: DistinctCounts.of(graph.cells(view), graph.sides(view)["dispersion"])
            for view in graph.links
            if "dispersion" in graph.sides(view)
        }

    @property
    def graph(self) -> Graph:
        """The entities and views of the model, on the data in hand."""
        return Graph(self.model, self.data, self.fixed, self.rows)

    @property
    def likelihoods(self) -> dict[str, Likelihood]:
        """The likelihood of each view."""
        graph = self.graph
        return {view: Likelihood(graph, view, self.distinct) for view in graph.links}

    def random_start(self, key: PRNGKeyArray) -> Sites:
        # A new row starts at the prior mean, so that its result does not depend on its place.
        return random_start(self.graph, key, jitter=not self.rows_only)

    def start(self, key: PRNGKeyArray) -> Sites:
        # Principal components would not be on the axes of factors that are held.
        return self.random_start(key) if self.graph.held else principal_start(self.graph, key)

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        return log_likelihood(self.graph, self.likelihoods, sites)


def _require_holdable(graph: Graph) -> None:
    """Raise a `ValueError` if the updates could not hold exactly the sites in `fixed`."""
    for entity in graph.relevances:
        together = [entity, *graph.biases(entity).values(), *graph.effects(entity)]
        held = [name for name in together if name in graph.fixed]
        if held and held != together:
            raise ValueError(
                f"This method updates {' and '.join(map(repr, together))} as one vector, so it "
                f"cannot hold only {' and '.join(map(repr, held))}. Put them all in fixed, or use "
                "a model without those biases."
            )
    if graph.terms and graph.held == ["scores"]:
        raise ValueError("With covariates, this method can hold the scores only with the loadings.")
    by_row = [entity for entity in graph.held if graph.members(entity).partial]
    if by_row := by_row + sorted(graph.positives_by_row & graph.fixed.keys()):
        raise ValueError(
            f"{by_row[0]!r} has a value for each row, so it cannot be held while the rows are "
            "streamed or split over devices. Leave it out of fixed, or fit all the rows at once."
        )
