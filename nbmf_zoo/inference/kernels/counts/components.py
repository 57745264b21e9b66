"""The base of the count kernels: sums over the data, starting values and the log likelihood."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.keys import two_uniforms
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import Groups
from nbmf_zoo.encoded.components import NO_WEIGHT
from nbmf_zoo.encoded.design import Multipliers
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


class ComponentKernel(
    RowKernel[State], backends=BACKENDS, takes_extras=True, cell_facts=("exposure",)
):
    """A kernel for counts whose rates or probabilities are `scores @ loadings`.

    Inside these kernels `words` is the loadings transposed: the paper's Θ, columns × rank. `fixed`
    may hold the loadings and any of the hyperparameters.

    The kernels' scores count tokens, so they are the site `scores` times each row's effort. The
    effort and any prevalence then act only on the scores' prior, as its `tilt`. The sites of the
    regressions travel with the hyperparameters, in the dictionary `hyper`.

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
    def regressions(self) -> list[str]:
        """The sites of the prevalence and the covariates that are not held."""
        return [name for name in self.model._regressions if name not in self.known]

    @property
    def prevalence_terms(self) -> Float[Array, "rows terms"]:
        """The terms on which the prior of each row in hand depends."""
        return self.rows.own(self.model.prevalence.up_to(self.rows.drawn))

    @property
    def is_uneven(self) -> bool:
        """Whether the cells of a row differ in their multipliers."""
        return self.data.design is not None and self.data.design.pattern is not None

    def tilt(self, hyper: Sites) -> Float[Array, "rows #rank"] | float:
        """Return the factor on the prior mean of each row's scores."""
        if self.model.prevalence is None:
            return self.data.effort
        return self.data.effort * jnp.exp(matmul(self.prevalence_terms, hyper["prevalence"]))

    def by_row(self, hyper: Sites) -> Sites:
        """Return the hyperparameters of each row's own prior."""
        return self.model._tilted(hyper, tilt) if jnp.ndim(tilt := self.tilt(hyper)) else hyper

    @property
    def missing(self) -> Entries | None:
        """The missing cells that the updates must allow for, or `None`.

        A multinomial model has none, since a missing group is just a group without tokens.
        """
        return None if self.model.per_token else self.data.missing

    def count_terms(self, hyper: Sites) -> Float[Array, ""]:
        """Return the sum over the whole data of `count × log(multiplier) − log(count!)`."""
        multipliers = self.data.multipliers(hyper)
        of_multipliers = multipliers.log_term if multipliers else 0
        return self.rows.total(of_multipliers - self.data.log_factorials.sum())

    def factors_of(self, start: Sites) -> tuple[Pair, Sites]:
        """Return the two factors of a start, and its other sites."""
        hyper = {
            name: start[name] for name in (*self.model.hyperpriors(), *self.model._regressions)
        }
        return (start["scores"] * self.data.effort, start["loadings"].T), hyper

    def as_start(self, factors: Pair, hyper: Sites) -> Sites:
        """Undo `factors_of`."""
        return {**hyper, "scores": factors[0] / self.data.effort, "loadings": factors[1].T}

    def unpack(
        self, start: Sites
    ) -> tuple[Float[Array, "rows rank"], Float[Array, "columns rank"], Sites]:
        """Return the scores, words and hyperparameters in `start`, or their values if known."""
        (scores, words), hyper = self.factors_of({**start, **self.known})
        return self._components.only(scores), self.unpadded(words), self.without_spares(hyper)

    def without_spares(self, hyper: Sites) -> Sites:
        """Return the hyperparameters, with an alpha that gives no token to any padding."""
        return hyper | {"alpha": self._components.only(hyper["alpha"], NO_WEIGHT)}

    def pack(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"], hyper: Sites
    ) -> Sites:
        """Return these values as the model's sites, leaving out those that are given or held."""
        sites = self.as_start((scores * self.model._token, words), hyper)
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

    def row_exposure(
        self, words: Float[Array, "columns rank"], hyper: Sites
    ) -> Float[Array, "#rows rank"]:
        """Return each component's loadings times their multipliers, over a row's observed cells.

        If no cell is missing and none has a multiplier, the result has a single row.
        """
        multipliers = self.data.multipliers(hyper)
        whole = multipliers.of_rows(words) if multipliers else jnp.ones((1, self.model.rank))
        if self.missing is not None:
            gaps: Any = self.data.missing_times(multipliers)
            whole = without(whole, gaps, words, self.data.shape[0])
        return self.exposure * whole

    def word_exposure(
        self, scores: Float[Array, "rows rank"], hyper: Sites
    ) -> Float[Array, "#columns rank"]:
        """Return the like of `row_exposure` for each column, from the scores."""
        data = replace(self.data, missing=self.missing)
        return self.rows.total(of_columns(data, data.multipliers(hyper), self.rows.only(scores)))

    def evened(
        self, tokens: Float[Array, "columns rank"], factors: Pair, exposure: Array
    ) -> Float[Array, "columns rank"]:
        """Return the tokens that each column would have if its `exposure` were the usual one.

        Missing cells enter by their expected counts, as they do in EM.
        """
        usual = self.rows.sum(factors[0])
        if not self.is_uneven:
            return tokens + factors[1] * (usual - exposure)
        filled = tokens + factors[1] * jnp.maximum(usual - exposure, 0)
        return filled * jnp.where(exposure > usual, usual / exposure, 1)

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
        hyper = self.model.hyperparameters.prior_means()
        if self.model.prevalence is not None:
            hyper["prevalence"] = jnp.zeros((len(self.model.prevalence.names), self.model.rank))
        return self.as_start((scores, self.normalised(of_columns)), hyper)

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        scores, words = sites["scores"] * self.data.effort / self.model._token, sites["loadings"].T
        logs = self.expect(scores, words, by_row=False, by_word=False)[1]
        return logs + self.other_terms(scores, words, sites)

    def other_terms(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"], hyper: Sites
    ) -> Float[Array, ""]:
        """Return the log likelihood, less the sum of count × log(scores @ loadings)."""
        if self.model.per_token:
            return self.rows.sum(self.model.log_orders(self.data)).sum()
        exposure = self.row_exposure(words, hyper) * words.sum(axis=0)
        return self.count_terms(hyper) - self.rows.sum(scores * exposure).sum()


def refusing_regressions(model: Any) -> str | None:
    """Return why a kernel without those updates cannot fit a model with terms, or `None`."""
    taken = "covariates" if model._terms else "prevalence"
    return f"This method takes no {taken}." if model._regressions else None


def of_columns(
    data: Sparse, multipliers: Multipliers | None, scores: Float[Array, "rows rank"]
) -> Float[Array, "#columns rank"]:
    """Return the scores times their multipliers, summed over each column's observed cells."""
    whole = multipliers.of_columns(scores) if multipliers else scores.sum(axis=0, keepdims=True)
    if (gaps := data.missing_times(multipliers)) is None:
        return whole
    return without(whole, Entries(gaps.columns, gaps.rows, gaps.values), scores, data.shape[1])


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

    return lax.scan(add, jnp.zeros((size, factor.shape[1])), in_blocks(entries, factor.shape[1]))[0]
