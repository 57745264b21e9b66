"""The base of the kernels for sources that are mixed in non-negative amounts, in normal noise."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.dense import Dense, Measured
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.kernels.semi_nmf.regressions import Regressions
from nbmf_zoo.models import Model


class SemiNmfState(NamedTuple):
    """The latent sites. The paper's H and S are the transposes of the scores and the loadings."""

    scores: Float[Array, "rows rank"]
    loadings: Float[Array, "rank columns"]
    noise_var: Float[Array, ""]


class MixtureKernel(RowKernel[State], takes_extras=True, cell_facts=("sd", "censored")):
    """A kernel for `SemiNMF` or `GaussianNMF`. `fixed` may hold any of the latent sites.

    Attributes:
        complete: Whether no cell is missing, so that all lines share one Gram matrix.
    """

    model: Any

    def __init__(
        self,
        model: Model,
        data: Dense | Measured | Sparse,
        *,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        if unknown := sorted(self.fixed.keys() - set(SemiNmfState._fields)):
            raise ValueError(
                f"fixed names {unknown[0]!r}, but the latent sites are "
                f"{', '.join(SemiNmfState._fields)}. Give a hyperparameter to the model instead."
            )
        self.complete = isinstance(data, Sparse) or bool(np.all(data.observed))

    def _padded(self, rows: Rows, columns: Rows, probes: Points) -> Self:
        """Return the padded kernel, whose loadings are zero in any padding."""
        cells = rows.count * columns.count
        complete = self.complete or bool(np.count_nonzero(self.data.observed) == cells)
        return super()._padded(rows, columns, probes).replace(complete=complete)

    @property
    def hyper(self) -> Sites:
        """The hyperparameters, none of which is learned."""
        return self.model.hyperparameters.declare()

    @property
    def regressions(self) -> Regressions:
        """The sums over the cells."""
        sd = self.fact("sd")
        weights = None if sd is None else (self.model._unit / sd) ** 2
        lines = self.rows, self._real_columns
        return Regressions(self.data, self.complete, *lines, self.backend, weights)

    def fact(self, name: str) -> Array | None:
        """Return the cells' `sd` or `censored`, or `None` if the data has none."""
        return self.data.facts.get(name) if isinstance(self.data, Measured) else None

    @property
    def unit(self) -> Float[Array, "#columns 1"]:
        """The unit in which the hyperparameters state each column's loadings."""
        return jnp.reshape(self.model._unit, (-1, 1))

    def standardised(self) -> Self:
        """Return the kernel for the columns in their own units, where they share one noise."""
        if self.model.units is None:
            return self
        model, unit = copy.copy(self.model), self.model._unit
        vars(model)["units"] = None
        if self.held:
            vars(model)["anchors"] = replace(model.anchors, known=model.anchors.known / unit)
        data = self.data._replace(values=self.data.values / unit)
        if (sd := self.fact("sd")) is not None:
            data = data._replace(facts=data.facts | {"sd": sd / unit})
        return self.replace(model=model, data=data)

    def from_standardised(self, sites: Sites) -> Sites:
        """Take values of the `standardised` kernel's sites, and return them in the data's units."""
        return sites | {"loadings": sites["loadings"] * self.model._unit}

    def squared_error(
        self, scores: Float[Array, "rows rank"], loadings: Float[Array, "rank columns"]
    ) -> Float[Array, ""]:
        """Return the sum of the squared errors of all the observed cells, in the columns' units."""
        return self.standardised().regressions.squared_error(scores, loadings.T / self.unit)

    @property
    def held(self) -> int:
        """The number of known sources, which come first."""
        return self.model._anchors.held

    def unpadded(self, words: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        """Return transposed loadings with the known sources in place, and zeros in any padding."""
        return self._components.only(self._real_columns.only(self.model._anchors.hold(words)))

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        if isinstance(self.data, Measured):
            return super().log_likelihood(sites)
        count, variance = self.regressions.count, sites["noise_var"]
        error = self.squared_error(sites["scores"], sites["loadings"])
        total = -(count * jnp.log(2 * jnp.pi * variance) + error / variance) / 2
        if self.model.units is None:
            return total
        return total - (self.rows.sum(self.data.observed) * jnp.log(self.model._unit)).sum()
