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
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.counts.allocation import floor_of
from nbmf_zoo.inference.kernels.counts.components import ComponentKernel
from nbmf_zoo.inference.kernels.counts.em_start import EmStarted
from nbmf_zoo.models import Model

# Counts are deep if most of the cells that are not zero hold at least this many tokens.
_DEEP_COUNT = 5
_EM_ITERATIONS = 100
# The search ends when this many deletions in a row have been undone.
_MOST_REFUSALS = 3
# Jeffreys' pseudo-count, which lets a score or a loading grow again once it is needed.
_SMOOTHING = 0.5
# Keeps the overlaps of the loadings invertible when some components are copies of others.
_RIDGE = 1e-4


class DeepKernel(EmStarted[State]):
    """A kernel for Poisson counts that, if they are deep, starts without spare components.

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
        values = np.asarray(self.data.counts.values)
        return {"deep": int(2 * np.count_nonzero(values >= _DEEP_COUNT) - np.count_nonzero(values))}

    def start(self, key: PRNGKeyArray) -> Sites:
        return self.pruned(super().start(key))

    def start_from(self, key: PRNGKeyArray, loadings: Float[Array, "rank columns"]) -> Sites:
        return self.pruned(super().start_from(key, loadings))

    def pruned(self, start: Sites) -> Sites:
        """Return `start` refitted, with the scores of its spare components set next to zero.

        Only a learned alpha lets a component stay empty. So `start` comes back as it is if alpha or
        the loadings are known, and also if the counts are not deep.
        """
        if not self.deep or "alpha" in self.known or "loadings" in self.known:
            return start
        found = _search(self, start["scores"], start["loadings"].T)
        scores = jnp.maximum(found.scores, floor_of(found.scores.dtype))
        return {**start, "scores": scores, "loadings": found.words.T}


class _Candidate(NamedTuple):
    """Factors that use only the `kept` components, and their Poisson deviance."""

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    kept: Bool[Array, " rank"]
    deviance: Float[Array, ""]


# The best candidate so far, and the components whose deletion from it has been undone.
_Progress = tuple[_Candidate, Bool[Array, " rank"]]


def _search(
    kernel: ComponentKernel, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"]
) -> _Candidate:
    """Delete components, the most redundant first, for as long as the data can spare them."""
    rank = kernel.model.rank

    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        best, refused = progress
        left = (best.kept & ~refused).any() & (best.kept.sum() > 1)
        return left & (refused.sum() < _MOST_REFUSALS)

    def attempt(progress: _Progress) -> _Progress:
        best, refused = progress
        k = jnp.argmin(jnp.where(best.kept & ~refused, _distinctness(kernel, best), jnp.inf))
        # The first attempt deletes nothing, and so measures the fit of all the components.
        first = jnp.isposinf(best.deviance)
        deleted = (jnp.arange(rank) == k) & ~first
        trial = _refitted(kernel, best._replace(kept=best.kept & ~deleted))
        spare = first | (trial.deviance - best.deviance < _gain_from_noise(kernel, best)[k])
        best = jax.tree.map(lambda new, old: jnp.where(spare, new, old), trial, best)
        return best, (refused | deleted) & ~spare

    whole = _Candidate(scores, words, kernel._components.real, jnp.full((), jnp.inf, scores.dtype))
    return lax.while_loop(unfinished, attempt, (whole, jnp.zeros(rank, bool)))[0]


def _refitted(kernel: ComponentKernel, candidate: _Candidate) -> _Candidate:
    """Return the candidate after EM on the components that it keeps."""
    kept, counts = candidate.kept, kernel.data.counts

    def iteration(_: Int[Array, ""], old: _Candidate) -> _Candidate:
        tally, _ = kernel.expect(old.scores, old.words, logs=False)
        totals = kernel.rows.sum(old.scores)
        # Missing cells enter by their expected counts.
        unseen = old.words * (totals - kernel.word_exposure(old.scores))
        words = kernel.normalised(tally.words + unseen + _SMOOTHING + kernel.seeded)
        # With this rate, a row that is wholly missing takes the mean of the others.
        rate = _SMOOTHING / (totals / kernel.rows.count + _SMOOTHING)
        scores = (tally.rows + _SMOOTHING) / (kernel.row_exposure(words) + rate)
        return old._replace(scores=kept * scores, words=words)

    first = candidate._replace(scores=kept * candidate.scores)
    last = lax.fori_loop(0, _EM_ITERATIONS, iteration, first)
    # The counts are compared with their rates cell by cell, since the sums would cancel in float32.
    rates = counts.at.product(last.scores, last.words.T)
    misfit = kernel.rows.total((xlogy(counts.values, counts.values / rates) - counts.values).sum())
    expected = kernel.rows.sum(last.scores * kernel.row_exposure(last.words)).sum()
    return last._replace(deviance=2 * (misfit + expected))


def _distinctness(kernel: ComponentKernel, candidate: _Candidate) -> Float[Array, " rank"]:
    """Return the chi-squared size of the part of each component that no mix of the others gives."""
    scores, words, kept, _ = candidate
    totals = kernel.rows.sum(scores)
    margin = (words * totals).sum(axis=1, keepdims=True) / totals.sum()
    weighted = kept * words * lax.rsqrt(margin)
    overlaps = matmul(weighted.T, weighted)
    overlaps += jnp.diag(_RIDGE * jnp.diagonal(overlaps) + ~kept)
    sizes = kernel.rows.sum(scores**2 / scores.sum(axis=1, keepdims=True))
    return sizes / jnp.diagonal(jnp.linalg.inv(overlaps))


def _gain_from_noise(kernel: ComponentKernel, candidate: _Candidate) -> Float[Array, " rank"]:
    """Return the most deviance that each component could remove by fitting only noise.

    This is Akaike's allowance of 2 for each free number, times the dispersion that the candidate
    leaves unexplained. So counts that are noisier than Poisson do not earn more components.
    """
    scores, words, kept, deviance = candidate
    # A score or a loading that stands for less than one token is not free to fit anything.
    numbers = kernel.rows.sum(jnp.minimum(scores, 1))
    numbers += jnp.minimum(words * kernel.rows.sum(scores), 1).sum(axis=0)
    # Mixing the components changes their numbers but not their product.
    free = jnp.maximum(numbers - kept.sum(), numbers / 2)
    cells = kernel.rows.total((kernel.data.counts.values > 0).sum())
    # A nearly saturated fit says little about the noise, and must not overstate it.
    dispersion = deviance / jnp.maximum(cells - free.sum(), cells / 2)
    return 2 * free * jnp.maximum(dispersion, 1)
