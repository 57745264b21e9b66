"""The base of the count kernels: sums over the data, starting values and the log likelihood."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.keys import two_uniforms
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import Groups
from nbmf_zoo.encoded.components import NO_WEIGHT
from nbmf_zoo.encoded.every_cell import Pair
from nbmf_zoo.encoded.sparse import Entries, Sparse
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.cpu.callback import BACKENDS
from nbmf_zoo.inference.kernels.counts.allocation import (
    EntryBlocks,
    Tally,
    expected_tally,
    floor_of,
    floored,
    in_blocks,
)
from nbmf_zoo.models import Anchors, Model


class ComponentKernel(RowKernel[State], backends=BACKENDS, takes_extras=True):
    """A kernel for counts whose rates or probabilities are `scores @ loadings`.

    Inside these kernels `words` is the loadings transposed: the paper's Θ, columns × rank. `fixed`
    may hold the loadings and any of the hyperparameters.

    Attributes:
        exposure: A factor on every Poisson rate. It is 1 except along the bridge in `dilution`.

    Raises:
        ValueError: If `fixed` holds the scores.
    """

    model: Any
    data: Sparse
    exposure: Float[Array, ""] | float = 1.0

    def __init__(
        self, model: Model, data: Sparse, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        if "scores" in self.fixed:
            raise ValueError(
                "This method cannot hold 'scores' fixed, only the loadings and the hyperparameters."
            )
        if self.model.anchors and "loadings" in self.fixed and "gamma" in self.learned:
            raise ValueError("With known or seeded components, fixed loadings need a fixed gamma.")

    @property
    def anchors(self) -> Anchors:
        """The components that are known or seeded."""
        return self.model._anchors

    @property
    def seeded(self) -> Float[Array, "columns rank"] | float:
        """What the seeds add to the concentration of each column in each component."""
        return self.anchors.pseudo_counts(self.model.rank)

    def inferred(self, values: Float[Array, "*lines rank"]) -> Float[Array, "*lines rank"]:
        """Return terms by component, with those of known components and of padding set to zero."""
        values = self._components.only(values)
        return values * self.anchors.moving(self.model.rank) if self.anchors.held else values

    @property
    def groups(self) -> Groups:
        """The groups of columns, within each of which a component's loadings sum to 1."""
        return self.model.column_groups(self.data.shape[1])

    @property
    def learned(self) -> list[str]:
        """The names of the hyperparameters that are neither given nor held."""
        return [name for name in self.model.hyperpriors() if name not in self.known]

    @property
    def missing(self) -> Entries | None:
        """The missing cells that the updates must allow for, or `None`.

        A multinomial model has none, since a missing group is just a group without tokens.
        """
        return None if self.model.per_token else self.data.missing

    @property
    def log_factorials(self) -> Float[Array, ""]:
        """The sum of `log(count!)` over the whole data."""
        return self.rows.total(self.data.log_factorials.sum())

    def unpack(
        self, start: Sites
    ) -> tuple[Float[Array, "rows rank"], Float[Array, "columns rank"], Sites]:
        """Return the scores, words and hyperparameters in `start`, or their values if known."""
        sites = {**start, **self.known}
        hyper = {name: sites[name] for name in self.model.hyperpriors()}
        scores = self._components.only(sites["scores"])
        return scores, self.unpadded(sites["loadings"].T), self.without_spares(hyper)

    def without_spares(self, hyper: Sites) -> Sites:
        """Return the hyperparameters, with an alpha that gives no token to any padding."""
        return hyper | {"alpha": self._components.only(hyper["alpha"], NO_WEIGHT)}

    def pack(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"], hyper: Sites
    ) -> Sites:
        """Return these values as the model's sites, leaving out those that are given or held."""
        sites = {"scores": scores * self.model._token, "loadings": words.T, **hyper}
        return {name: value for name, value in sites.items() if name not in self.known}

    def normalised(self, words: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        """Return the words scaled to sum to 1 in each group. A group of zeros becomes uniform."""
        weights = self._real_columns.only(words + jnp.finfo(words.dtype).tiny)
        return self.unpadded(self.groups.shares(weights.T).T)

    def unpadded(self, words: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        """Return the words with the known ones in place, and those of padding next to zero."""
        floor = floor_of(words.dtype)
        if self.anchors.held:
            words = jnp.maximum(self.anchors.hold(words), floor)
        return self._real_columns.only(words, floor)

    @property
    def group_sizes(self) -> Float[Array, " groups"]:
        """The number of columns in each group, which is the length of each Dirichlet vector."""
        return self.groups.sum(self._real_columns.only(jnp.ones(self.data.shape[1])))

    def word_prior(self, hyper: Sites) -> Float[Array, "columns #rank"]:
        """Return the Dirichlet concentration of each column in each component."""
        return self.smoothing(hyper) + self.seeded

    def smoothing(self, hyper: Sites) -> Float[Array, "columns 1"]:
        """Return the Dirichlet concentration gamma of each column, or 0 for one of padding."""
        return self._real_columns.only(
            hyper["gamma"][..., None] * jnp.ones((self.data.shape[1], 1))
        )

    def expect(
        self,
        scores: Float[Array, "rows rank"],
        words: Float[Array, "columns rank"],
        *,
        by_row: bool = True,
        by_word: bool = True,
        logs: bool = True,
        gains: Float[Array, "#rows rank"] | None = None,
    ) -> tuple[Tally, Float[Array, ""]]:
        """Return `expected_tally` of the data, with its sums over rows taken over all devices."""
        tally, total = expected_tally(
            self.backend,
            self.data.counts,
            scores,
            words,
            by_row=by_row,
            by_word=by_word,
            logs=logs,
            gains=gains,
        )
        tally = Tally._make(map(self._components.only, tally))
        return self.joined(tally) if by_word else tally, self.rows.total(total)

    def informative(self, factors: Pair, shares: Float[Array, " entries"] | float = 1.0) -> Tally:
        """Return the Fisher information about the logarithm of each score and each loading.

        It is a tally of these `shares` of the counts, in which each chance is squared.
        """
        scores, words = (floored(f / floored(f.max(axis=1, keepdims=True))) for f in factors)
        counts, squares = self.data.counts, (floored(scores**2), floored(words**2))
        purity = (
            counts.at.product(squares[0], squares[1].T) / counts.at.product(scores, words.T) ** 2
        )
        return self.tally_of(shares * jnp.minimum(purity, 1), squares)

    def tally_of(self, shares: Float[Array, " entries"], factors: Pair) -> Tally:
        """Return the expected tally of a share of each count."""
        counts = self.data.counts._replace(values=shares * self.data.counts.values)
        return self.replace(data=replace(self.data, counts=counts)).expect(*factors, logs=False)[0]

    def joined(self, tally: Tally) -> Tally:
        """Return the tally with its counts by word extended from the rows in hand to all rows."""
        return tally._replace(words=self.rows.total(tally.words))

    def row_exposure(self, words: Float[Array, "columns rank"]) -> Float[Array, "#rows rank"]:
        """Return how much of each component's loadings lies in each row's observed cells.

        If no cell is missing, the result has a single row.
        """
        if self.missing is None:
            return jnp.full((1, self.model.rank), self.exposure)
        return self.exposure * without(1.0, self.missing, words, self.data.shape[0])

    def word_exposure(self, scores: Float[Array, "rows rank"]) -> Float[Array, "#columns rank"]:
        """Return each component's scores, summed over the rows in which a column is observed.

        If no cell is missing, the result has a single row.
        """
        totals = self.rows.only(scores).sum(axis=0, keepdims=True)
        if self.missing is None:
            return self.rows.total(totals)
        turned = Entries(self.missing.columns, self.missing.rows, self.missing.values)
        return self.rows.total(without(totals, turned, scores, self.data.shape[1]))

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Return nearly uniform factors, under which tokens pick their components at random."""
        rows, columns = self.rows.drawn, self.data.shape[1]
        # New rows get no noise: the held loadings leave no symmetry to break, and no row's result
        # should depend on its place among the others.
        spread = 0 if self.rows_only else 0.5
        drawn = two_uniforms(key, (rows, columns), self.model.rank)
        of_rows, of_columns = (1 + spread * one for one in drawn)
        of_rows = self._components.only(of_rows)
        scores = self.rows.own(of_rows / of_rows.sum(axis=1, keepdims=True))
        if not self.model.per_token:
            scores *= self.data.totals + 1
        # A seeded component starts with half of its weight on its seeds.
        of_columns += (
            columns * self.seeded / jnp.maximum(jnp.atleast_2d(self.seeded).sum(axis=0), 1)
        )
        words = self.normalised(of_columns)
        return {"scores": scores, "loadings": words.T, **self.model.hyperparameters.prior_means()}

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        scores, words = sites["scores"] / self.model._token, sites["loadings"].T
        logs = self.expect(scores, words, by_row=False, by_word=False)[1]
        return logs + self.other_terms(scores, words)

    def other_terms(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"]
    ) -> Float[Array, ""]:
        """Return the log likelihood, less the sum of count × log(scores @ loadings)."""
        if self.model.per_token:
            return self.rows.sum(self.model.log_orders(self.data)).sum()
        exposure = self.row_exposure(words) * words.sum(axis=0)
        return -self.rows.sum(scores * exposure).sum() - self.log_factorials


def without(
    totals: Float[Array, "..."] | float,
    missing: Entries,
    factor: Float[Array, "columns rank"],
    size: int,
) -> Float[Array, "rows rank"]:
    """Return `totals`, less each row's sum of `factor` over the columns that the row is missing.

    `size` is the number of rows. For sums by column, swap the rows and columns of `missing`.
    """
    # Where all is missing, rounding must not leave a negative amount.
    return jnp.maximum(totals - summed_by_row(missing, factor, size), 0)


def summed_by_row(
    entries: Entries, factor: Float[Array, "columns rank"], size: int
) -> Float[Array, "rows rank"]:
    """Return the product with `factor` of the sparse matrix of `size` rows that has `entries`."""

    def add(
        sums: Float[Array, "rows rank"], block: EntryBlocks
    ) -> tuple[Float[Array, "rows rank"], None]:
        return sums.at[block.rows].add(block.values[:, None] * factor[block.columns]), None

    return lax.scan(add, jnp.zeros((size, factor.shape[1])), in_blocks(entries))[0]
