"""The short runs of EM from which the count kernels start.

A search is made of cooled runs. While they are hot, a token is shared among the components by its
weights raised to a power below 1 (Ueda and Nakano, 1998). The broad components then form first, and
depend far less on the random start. Plain EM crawls there, so the runs also have momentum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.counts.allocation import Tally
from nbmf_zoo.inference.kernels.counts.components import ComponentKernel
from nbmf_zoo.inference.kernels.counts.regressions.effects import Effects
from nbmf_zoo.models import LONG_ROWS

_PLAIN_ITERATIONS = 50
# An iteration visits every component, and so at a high rank is dearer than what follows it.
_HIGH_RANK, _ITERATIONS_AT_HIGH_RANK = 200, 15
# The iterations that measure the data's structure, that cool, that part copies of a component, and
# that follow a consensus.
_LAPS = 15, 150, 40, 100
# Long rows give as repeatable an answer in shorter laps.
_LAPS_OF_LONG_ROWS = 10, 70, 30, 40
# Two components are copies if the cosine of the square roots of their loadings is above this.
_COPIES = 0.99
# The share of the last change in the logarithms that is made again.
_MOMENTUM = 0.9
# Components with the correlation r part at the power 1 / (1 + r). A run's power is that formula at
# these multiples of the data's typical r, first and last.
_HOTTEST, _COOLEST = 1.6, 0.6
# A search's pseudo-counts for scores and loadings, which bound what momentum can do to a logarithm.
_ROW_COUNT, _WORD_COUNT = 0.1, 0.05


class Factors(NamedTuple):
    """The scores, and the loadings transposed."""

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]


# The number of a cooled run's next lap, and the words and the correlation that the last one found.
_Lap = tuple[Int[Array, ""], Float[Array, "columns rank"], Float[Array, ""]]


class EmStarted(ComponentKernel[State]):
    """A count kernel whose starts and searches are short runs of EM."""

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Begin with any covariates' effects taken out, so that no component forms around them."""
        start = super().random_start(key)
        return start | Effects.without_components(self) if "effects" in self.regressions else start

    def start(self, key: PRNGKeyArray) -> Sites:
        """Run EM from a random start. The priors are pseudo-counts, so that no component dies."""
        scores, words, hyper = self.unpack(self.random_start(key))
        # A gamma that is yet to be learned should not blur the components in the meantime.
        smoothing = self.smoothing(hyper) * (0.1 if "gamma" in self.learned else 1)

        def iteration(_: Array, old: Factors) -> Factors:
            return _updated(self, old, self.expect(*old, logs=False)[0], hyper, smoothing)

        count = _PLAIN_ITERATIONS if self.model.rank < _HIGH_RANK else _ITERATIONS_AT_HIGH_RANK
        found = lax.fori_loop(0, count, iteration, Factors(scores, words))
        return self.as_start(found, hyper)

    def short_run(self, key: PRNGKeyArray) -> Float[Array, "rank columns"]:
        """Return the loadings of a cooled run from a random start.

        A run that is too hot turns its components into copies of each other, and how hot that is
        depends on the data. So a few iterations at the power 1 first measure it. Where some
        components differ far less than others, copies remain all the same, and the run goes on at
        the power 1 to part them. Each chain would otherwise part them in a way of its own, after
        the consensus.
        """
        scores, words, hyper = self.unpack(self.random_start(key))
        laps = _laps(self)

        def run(carry: _Lap) -> _Lap:
            lap, last, correlation = carry
            powers = 1 / (1 + (lap == 1) * correlation * jnp.array([_HOTTEST, _COOLEST]))
            first = Factors(scores, jnp.where(lap == 2, self.normalised(last * words), words))
            found, tally = _accelerated(self, first, hyper, powers, laps[lap])
            return lap + 1, found.words, _typical_correlation(self, tally)

        def unfinished(carry: _Lap) -> Bool[Array, ""]:
            lap, last, _ = carry
            roots = jnp.sqrt(last / last.sum(axis=0))
            return lap < 2 + (self.inferred(jnp.triu(matmul(roots.T, roots), 1)).max() > _COPIES)

        # The runs are laps of one loop, so that EM is compiled once.
        return lax.while_loop(unfinished, run, (jnp.zeros((), int), words, jnp.zeros(())))[1].T

    def start_from(self, key: PRNGKeyArray, loadings: Float[Array, "rank columns"]) -> Sites:
        """Return the sites after EM from `loadings`, with a little noise to part any copies."""
        scores, noise, hyper = self.unpack(self.random_start(key))
        first = Factors(scores, self.normalised(loadings.T * noise))
        found, _ = _accelerated(self, first, hyper, jnp.ones(2), _laps(self)[-1])
        return self.as_start(found, hyper)


def _laps(kernel: ComponentKernel) -> Int[Array, "4"]:
    """Return the numbers of iterations that suit the length of the data's rows."""
    tokens = kernel.rows.sum(kernel.data.totals).sum() / kernel.rows.count
    is_long = tokens >= LONG_ROWS * kernel._components.count
    return jnp.where(is_long, jnp.array(_LAPS_OF_LONG_ROWS), jnp.array(_LAPS))


def _updated(
    kernel: ComponentKernel,
    old: Factors,
    tally: Tally,
    hyper: Sites,
    smoothing: Float[Array, "columns 1"] | float,
) -> Factors:
    """Return the factors that EM makes of a tally, with alpha and `smoothing` as pseudo-counts."""
    words = old.words
    if "loadings" not in kernel.known:
        tokens = kernel.evened(tally.words, old, kernel.word_exposure(old.scores, hyper))
        words = kernel.normalised(tokens + smoothing + kernel.seeded)
    scores = tally.rows + hyper["alpha"]
    if kernel.model.per_token:
        return Factors(scores / scores.sum(axis=1, keepdims=True), words)
    return Factors(
        scores / (kernel.by_row(hyper)["beta"] + kernel.row_exposure(words, hyper)), words
    )


def _accelerated(
    kernel: ComponentKernel,
    first: Factors,
    hyper: Sites,
    powers: Float[Array, "2"],
    count: Int[Array, ""],
) -> tuple[Factors, Tally]:
    """Make `count` iterations at powers that run evenly between the two, with momentum.

    Returns the factors, and the tally from which they were made.
    """
    hyper = hyper | {"alpha": jnp.asarray(_ROW_COUNT)}

    def iteration(
        i: Array, carry: tuple[Factors, Factors, Tally]
    ) -> tuple[Factors, Factors, Tally]:
        now, before, _ = carry
        power, logs = powers[0] + (powers[1] - powers[0]) * i / count, jax.tree.map(jnp.log, now)
        ahead = jax.tree.map(lambda a, b: jnp.exp(power * (a + _MOMENTUM * (a - b))), logs, before)
        tally, _ = kernel.expect(*ahead, logs=False)
        return _updated(kernel, now, tally, hyper, _WORD_COUNT), logs, tally

    blank = Tally(*map(jnp.zeros_like, first))
    last, _, tally = lax.fori_loop(
        0, count, iteration, (first, jax.tree.map(jnp.log, first), blank)
    )
    return last, tally


def _typical_correlation(kernel: ComponentKernel, tally: Tally) -> Float[Array, ""]:
    """Return the root mean square of the canonical correlations between a token's row and column.

    They are those of the fitted model, whose squares sum to a trace of two rank × rank matrices.
    The first is always 1, and is left out.
    """

    def overlaps(counts: Float[Array, "lines rank"]) -> Float[Array, "rank rank"]:
        return matmul(counts.T, counts / jnp.maximum(counts.sum(axis=1, keepdims=True), 1))

    sizes = jnp.maximum(tally.words.sum(axis=0), 1)
    by_row = kernel.rows.total(overlaps(kernel.rows.only(tally.rows)))
    trace = (by_row / sizes * (overlaps(tally.words) / sizes).T).sum()
    return jnp.sqrt(jnp.maximum(trace - 1, 0) / max(len(sizes) - 1, 1))
