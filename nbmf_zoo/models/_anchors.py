"""The components that a user knows beforehand, in full or by a few of their columns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from nbmf_zoo.core.fields import Arrays, nested, optional
from nbmf_zoo.data import DataError, Matrix
from nbmf_zoo.distributions import BelowKnownRows
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model
from nbmf_zoo.models._traits import Traits


@dataclass(frozen=True, eq=False)
class Anchors(Arrays):
    """What `fit` makes of its arguments `known` and `seeds`. The default anchors nothing.

    A model's known components come first, then its seeded ones, and then those that are free.

    Attributes:
        names: The names of the known components, and then those of the seeded ones.
        known: The loadings that are held, components × columns, or `None`.
        seeds: For each seeded component, the pseudo-counts that its Dirichlet prior adds to each
            column, or `None`.
    """

    names: tuple[Hashable, ...] = ()
    known: Any = nested()
    seeds: Any = nested()

    @property
    def held(self) -> int:
        """The number of known components."""
        return 0 if self.known is None else len(self.known)

    def labels(self, rank: int) -> tuple[Hashable, ...]:
        """Return the name of every component. The free ones are `"new 1"`, `"new 2"` and so on."""
        if not (free := rank - len(self.names)):
            return self.names
        names = [str(name) for name in self.names]
        fresh = (name for n in range(1, rank + 1) if (name := f"new {n}") not in names)
        return (*names, *list(fresh)[:free])

    def moving(self, rank: int) -> Bool[Array, " rank"]:
        """Return whether each component's loadings are to be inferred."""
        return jnp.arange(rank) >= self.held

    def hold(self, words: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        """Return transposed loadings with those of the known components put back in place."""
        return words.at[:, : self.held].set(self.known.T) if self.held else words

    def pseudo_counts(self, rank: int) -> Float[Array, "columns rank"] | float:
        """Return what the seeds add to each column's concentration, for every component."""
        if self.seeds is None:
            return 0.0
        return jnp.pad(self.seeds.T, [(0, 0), (self.held, rank - len(self.names))])

    def declare(self, free: dist.Distribution, rank: int, columns: int) -> Array:
        """Declare the site `loadings`, given the prior of the components that are not known."""
        if self.held:
            batch = (rank - self.held, columns)[: 2 - free.event_dim]
            free = BelowKnownRows(jnp.asarray(self.known), free.expand(batch).to_event(len(batch)))
        return latent("loadings", free, {"component": rank, "column": columns})


@dataclass(frozen=True)
class AnchoredModel(Model):
    """A model whose `prior` declares its loadings through `Anchors.declare`.

    Attributes:
        anchors: The known and seeded components, which `fit` sets from `known` and `seeds`.
        takes_seeds: Whether the prior of the loadings can lean toward some columns.
    """

    anchors: Anchors | None = optional(by_column=True)

    takes_seeds: ClassVar[bool] = False

    @property
    def _anchors(self) -> Anchors:
        return self.anchors or Anchors()

    def _as_known(self, catalogue: Matrix) -> np.ndarray:
        """Return a components × columns table as loadings, or raise a `DataError`."""
        return np.asarray(catalogue, float)

    @property
    def traits(self) -> Traits:
        if self.anchors is None:
            return super().traits
        labels = {"component": self.anchors.labels(self.rank)}
        extras = "known components" if self.anchors.held else "seeds"
        return replace(super().traits, labels=labels, extras=extras)

    def check(self, X: Matrix) -> None:
        super().check(X)
        for table in (self._anchors.known, self._anchors.seeds):
            if table is not None and table.shape[1] != X.shape[1]:
                raise DataError(
                    f"The model's known or seeded components have {table.shape[1]} columns, and "
                    f"the data has {X.shape[1]}. Pass known or seeds to fit again."
                )

    def component_classes(self) -> np.ndarray:
        classes, named = super().component_classes(), len(self._anchors.names)
        classes[:named] = self.rank + np.arange(named)
        return classes

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rank < (named := len(self._anchors.names)):
            raise ValueError(
                f"{named} components are known or seeded, but the rank is {self.rank}."
            )
