"""Starting values for deep counts, from which the spare components have been deleted.

Deep counts pin the factors, so a sampler or `vb` keeps about as many components as it starts with,
even where the posterior has far fewer. The search here deletes one component at a time, refits the
others by EM, and undoes the deletion if the fit has lost more than that component could have gained
by fitting noise. It only chooses where a run begins, and leaves the model as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.every_cell import Pair
from nbmf_zoo.encoded.sparse import Entries, Sparse
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.counts.allocation import Tally, floored
from nbmf_zoo.inference.kernels.counts.em_start import EmStarted
from nbmf_zoo.models import Model, depth_vote

_EM_ITERATIONS = 100
# The search ends when this many deletions in a row have been undone.
_MOST_REFUSALS = 3
# Jeffreys' pseudo-count, which lets a score or a loading grow again once it is needed.
SMOOTHING = 0.5
# Keeps the overlaps of the loadings invertible when some components are copies of others.
_RIDGE = 1e-4


class Pull(NamedTuple):
    """The gradient in a factor's logarithm is its tally, less the factor times its exposure.

    Attributes:
        tally: The expected tokens.
        of_rows: The exposure of the scores.
        of_words: The exposure of the loadings.
    """

    tally: Tally
    of_rows: Float[Array, "#rows rank"]
    of_words: Float[Array, "#columns rank"]


class DeepKernel(EmStarted[State]):
    """A kernel for counts that, if they are deep, starts without spare components.

    Attributes:
        deep: Whether most of the cells that are not zero hold many tokens. It is compiled in, so
            other data pays nothing for what deep counts need.
    """

    deep: bool = False

    def __init__(
        self, model: Model, data: Sparse, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        # A kernel that another makes inside compiled code cannot look at the counts.
        if not isinstance(data.counts.values, jax.core.Tracer):
            self.deep = self._votes()["deep"] > 0

    def _votes(self) -> dict[str, int]:
        return {"deep": depth_vote(np.asarray(self.data.counts.values))}

    def start(self, key: PRNGKeyArray) -> Sites:
        return self.pruned(super().start(key))

    def start_from(self, key: PRNGKeyArray, loadings: Float[Array, "rank columns"]) -> Sites:
        return self.pruned(super().start_from(key, loadings))

    @property
    def prunes(self) -> bool:
        """Whether a start is pruned. Only a learned alpha lets a component stay empty."""
        return self.deep and "alpha" not in self.known and "loadings" not in self.known

    @property
    def nonzeros(self) -> Float[Array, ""]:
        """The number of cells in the whole data that are not zero."""
        return self.rows.total((self.data.counts.values > 0).sum().astype(float))

    def pruned(self, start: Sites) -> Sites:
        """Return `start` refitted, with the scores of its spare components set next to zero."""
        if not self.prunes:
            return start
        found = _search(self, *self.factors_of(start))
        return self.as_start((floored(found.scores), found.words), found.hyper)

    def refitted(
        self, factors: Pair, hyper: Sites, kept: Bool[Array, " rank"]
    ) -> tuple[Pair, Sites]:
        """Return the factors and the hyperparameters after EM on the `kept` components."""

        def iteration(_: Int[Array, ""], old: tuple[Pair, Sites]) -> tuple[Pair, Sites]:
            (scores, words), hyper = self.refit_step(*old)
            return (kept * scores, words), hyper

        return lax.fori_loop(0, _EM_ITERATIONS, iteration, ((kept * factors[0], factors[1]), hyper))

    def rates(self, factors: Pair, hyper: Sites, cells: Entries | None = None) -> Array:
        """Return the means of some cells, by default those that are not zero."""
        at, multipliers = (cells or self.data.counts).at, self.data.multipliers(hyper)
        rates = at.product(floored(factors[0]), floored(factors[1]).T)
        return rates * multipliers.at(at) if multipliers else rates

    # Another noise than Poisson's replaces the next four methods.

    def freedom(self, tokens: Float[Array, "lines rank"]) -> Float[Array, "lines rank"]:
        """Return how free to fit noise a score or a loading is that stands for so many tokens."""
        return jnp.minimum(tokens, 1)

    def pull(self, factors: Pair, hyper: Sites) -> Pull:
        """Return the parts of the log likelihood's gradient."""
        tally, _ = self.expect(*factors, logs=False)
        exposures = self.row_exposure(factors[1], hyper), self.word_exposure(factors[0], hyper)
        return Pull(tally, *exposures)

    def refit_step(self, factors: Pair, hyper: Sites) -> tuple[Pair, Sites]:
        """Make an iteration of EM under Jeffreys' priors."""
        (tally, _, exposure), totals = self.pull(factors, hyper), self.rows.sum(factors[0])
        tokens = self.evened(tally.words, factors, exposure)
        words = self.normalised(tokens + SMOOTHING + self.seeded)
        # With this rate, a row that is wholly missing takes the mean of the others.
        rate = SMOOTHING / (totals / self.rows.count + SMOOTHING)
        return ((tally.rows + SMOOTHING) / (self.row_exposure(words, hyper) + rate), words), hyper

    def deviance(self, factors: Pair, hyper: Sites) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return the deviance up to a constant, and the misfit by which to judge the noise."""
        (scores, words), counts = factors, self.data.counts
        # The counts meet their rates cell by cell, since the sums would cancel in float32.
        each = xlogy(counts.values, counts.values / self.rates(factors, hyper))
        expected = self.rows.sum(scores * self.row_exposure(words, hyper)).sum()
        deviance = 2 * (self.rows.total((each - counts.values).sum()) + expected)
        return deviance, deviance


class _Candidate(NamedTuple):
    """Factors that use only the `kept` components, with the results of `DeepKernel.deviance`."""

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    hyper: Sites
    kept: Bool[Array, " rank"]
    deviance: Float[Array, ""]
    misfit: Float[Array, ""]


# The best candidate so far, and the components whose deletion from it has been undone.
_Progress = tuple[_Candidate, Bool[Array, " rank"]]


def _search(kernel: DeepKernel, factors: Pair, hyper: Sites) -> _Candidate:
    """Delete components, the most redundant first, for as long as the data can spare them."""
    rank = kernel.model.rank

    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        best, refused = progress
        left = (best.kept & ~refused).any() & (best.kept.sum() > 1)
        return jnp.isposinf(best.deviance) | left & (refused.sum() < _MOST_REFUSALS)

    def attempt(progress: _Progress) -> _Progress:
        best, refused = progress
        k = jnp.argmin(jnp.where(best.kept & ~refused, _distinctness(kernel, best), jnp.inf))
        # The first attempt deletes nothing, and so measures the fit of all the components.
        first = jnp.isposinf(best.deviance)
        deleted = (jnp.arange(rank) == k) & ~first
        factors, hyper = kernel.refitted(best[:2], best.hyper, kept := best.kept & ~deleted)
        deviance, misfit = kernel.deviance(factors, hyper)
        # Only an unmeasured candidate has an infinite deviance, or the search might never end.
        trial = _Candidate(*factors, hyper, kept, jnp.nan_to_num(deviance, nan=jnp.nan), misfit)
        spare = first | (trial.deviance - best.deviance < _gain_from_noise(kernel, best)[k])
        best = jax.tree.map(lambda new, old: jnp.where(spare, new, old), trial, best)
        return best, (refused | deleted) & ~spare

    unmeasured = jnp.full((), jnp.inf, factors[0].dtype)
    whole = _Candidate(*factors, hyper, kernel._components.real, unmeasured, unmeasured)
    return lax.while_loop(unfinished, attempt, (whole, jnp.zeros(rank, bool)))[0]


def _distinctness(kernel: DeepKernel, candidate: _Candidate) -> Float[Array, " rank"]:
    """Return the chi-squared size of the part of each component that no mix of the others gives."""
    scores, words, _, kept, *_ = candidate
    totals = kernel.rows.sum(scores)
    margin = (words * totals).sum(axis=1, keepdims=True) / totals.sum()
    weighted = kept * words * lax.rsqrt(margin)
    overlaps = matmul(weighted.T, weighted)
    overlaps += jnp.diag(_RIDGE * jnp.diagonal(overlaps) + ~kept)
    sizes = kernel.rows.sum(scores**2 / scores.sum(axis=1, keepdims=True))
    return sizes / jnp.diagonal(jnp.linalg.inv(overlaps))


def _gain_from_noise(kernel: DeepKernel, candidate: _Candidate) -> Float[Array, " rank"]:
    """Return the most deviance that each component could remove by fitting only noise.

    This is Akaike's allowance of 2 for each free number, times the dispersion that the candidate
    leaves unexplained. So counts that are noisier than Poisson do not earn more components.
    """
    scores, words, _, kept, _, misfit = candidate
    numbers = kernel.rows.sum(kernel.freedom(scores))
    numbers += kernel.freedom(words * kernel.rows.sum(scores)).sum(axis=0)
    # Mixing the components changes their numbers but not their product.
    free = jnp.maximum(numbers - kept.sum(), numbers / 2)
    # A nearly saturated fit says little about the noise, and must not overstate it.
    dispersion = misfit / jnp.maximum(kernel.nonzeros - free.sum(), kernel.nonzeros / 2)
    return 2 * free * jnp.maximum(dispersion, 1)
