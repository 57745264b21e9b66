"""What the kernels of this family share: the data's sums, the starts, and the likelihood."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import Groups
from nbmf_zoo.encoded.sparse import Entries, Sparse
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.cpu.callback import BACKENDS
from nbmf_zoo.inference.kernels.counts.allocation import Tally, expected_tally, in_blocks

_EM_ITERATIONS = 50


class ComponentKernel(RowKernel[State]):
    """Inside these kernels `words` is the loadings transposed: the paper's Θ, columns × rank.

    `exposure` multiplies every Poisson rate. It is 1 except along a bridge.
    """

    backends: ClassVar[tuple[str, ...]] = BACKENDS
    model: Any
    data: Sparse
    exposure: Any = 1.0

    @property
    def groups(self) -> Groups:
        return self.model.column_groups(self.data.shape[1])

    @property
    def learned(self) -> list[str]:
        return [name for name in self.model.hyperpriors() if name not in self.known]

    @property
    def missing(self) -> Entries | None:
        """The cells whose absence matters. A missing group of a multinomial just has no tokens."""
        return None if self.model.per_token else self.data.missing

    @property
    def log_factorials(self) -> Float[Array, ""]:
        return self.rows.total(self.data.log_factorials.sum())

    def unpack(self, start: Sites) -> tuple[Array, Array, Sites]:
        """The scores, the words and the hyperparameters."""
        sites = {**start, **self.known}
        return sites["scores"], sites["loadings"].T, {n: sites[n] for n in self.model.hyperpriors()}

    def pack(self, scores: Array, words: Array, hyper: Sites) -> Sites:
        sites = {"scores": scores, "loadings": words.T, **hyper}
        return {name: value for name, value in sites.items() if name not in self.known}

    def normalised(self, words: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        """Summing to 1 in each group; evenly where there is nothing to count."""
        return self.groups.shares(words.T + jnp.finfo(words.dtype).tiny).T

    def word_prior(self, hyper: Sites) -> Float[Array, "columns 1"]:
        return hyper["gamma"][..., None] * jnp.ones((self.data.shape[1], 1))

    def expect(self, scores: Array, words: Array, **wanted: Any) -> tuple[Tally, Float[Array, ""]]:
        tally, logs = expected_tally(self.backend, self.data.counts, scores, words, **wanted)
        return self.joined(tally) if wanted.get("by_word", True) else tally, self.rows.total(logs)

    def joined(self, tally: Tally) -> Tally:
        """With the words' tokens of the rows that are elsewhere."""
        return tally._replace(words=self.rows.total(tally.words))

    def row_exposure(self, words: Float[Array, "columns rank"]) -> Float[Array, "#rows rank"]:
        """How much of each component's loadings lies in a row's observed cells."""
        if self.missing is None:
            return jnp.full((1, self.model.rank), self.exposure)
        return self.exposure * without(1.0, self.missing, words, self.data.shape[0])

    def word_exposure(self, scores: Float[Array, "rows rank"]) -> Float[Array, "#columns rank"]:
        """Each component's scores, summed over the rows in which a column is observed."""
        totals = self.rows.only(scores).sum(axis=0, keepdims=True)
        if self.missing is None:
            return self.rows.total(totals)
        turned = Entries(self.missing.columns, self.missing.rows, self.missing.values)
        return self.rows.total(without(totals, turned, scores, self.data.shape[1]))

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Nearly even factors, from which tokens pick components at random."""
        rows, columns = self.rows.drawn, self.data.shape[1]
        # Given the loadings there is no symmetry to break, and without noise no row depends on
        # its place among the others.
        spread = 0 if self.fixed else 0.5
        noise = 1 + spread * jax.random.uniform(key, (rows + columns, self.model.rank), minval=-1)
        scores = self.rows.own(noise[:rows] / noise[:rows].sum(axis=1, keepdims=True))
        if not self.model.per_token:
            scores *= self.data.totals + 1
        words = self.normalised(noise[rows:])
        return {"scores": scores, "loadings": words.T, **self.model.hyperparameters.prior_means()}

    def start(self, key: PRNGKeyArray) -> Sites:
        """EM with the priors added as pseudo-counts, which keeps every component within reach."""
        scores, words, hyper = self.unpack(self.random_start(key))
        # A gamma that is yet to be learned should not blur the components in the meantime.
        smoothing = self.word_prior(hyper) * (0.1 if "gamma" in self.learned else 1)

        def iteration(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            scores, words = factors
            tally, _ = self.expect(scores, words, logs=False)
            if "loadings" not in self.known:
                # Missing cells enter by their expected counts.
                unseen = words * (self.rows.sum(scores) - self.word_exposure(scores))
                words = self.normalised(tally.words + unseen + smoothing)
            scores = tally.rows + hyper["alpha"]
            if self.model.per_token:
                return scores / scores.sum(axis=1, keepdims=True), words
            return scores / (hyper["beta"] + self.row_exposure(words)), words

        scores, words = lax.fori_loop(0, _EM_ITERATIONS, iteration, (scores, words))
        return {"scores": scores, "loadings": words.T, **hyper}

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        scores, words = sites["scores"], sites["loadings"].T
        logs = self.expect(scores, words, by_row=False, by_word=False)[1]
        return logs + self.other_terms(scores, words)

    def other_terms(self, scores: Array, words: Array) -> Float[Array, ""]:
        """The log likelihood, less the sum of count × log(scores @ loadings)."""
        if self.model.per_token:
            return self.rows.sum(self.model.log_orders(self.data)).sum()
        exposure = self.row_exposure(words) * words.sum(axis=0)
        return -self.rows.sum(scores * exposure).sum() - self.log_factorials


def without(totals: Array | float, missing: Entries, factor: Array, size: int) -> Array:
    """`totals`, less each row's sum of `factor` over its missing columns."""

    def add(sums: Array, block: Entries) -> tuple[Array, None]:
        return sums.at[block.rows].add(block.values[:, None] * factor[block.columns]), None

    hidden = lax.scan(add, jnp.zeros((size, factor.shape[1])), in_blocks(missing))[0]
    # Where all is missing, rounding must not leave a negative amount.
    return jnp.maximum(totals - hidden, 0)
