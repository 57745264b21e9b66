"""A Hamiltonian move on both factors of a model of counts, with the tokens integrated out.

Given their tokens, deep counts fix each factor to within a small part of its posterior's width, so
Gibbs sweeps crawl. This move travels many such widths in a line, along which tokens may pass from
one component to another until one of them is empty.

It works on *amounts*, which are on the scale of tokens: each score times `beta + 1`, and each
loading times a *mass* of its component. The mass is an auxiliary variable, drawn near the
component's number of tokens. An amount is `softplus(position / 2)²`. Given the tokens, every
position then has a spread of 1 or more, so one step size serves all data and nothing is tuned. The
loadings of a known component stay where they are, and have no mass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.updates.leapfrog import leapfrog

# The share of the sweeps on deep counts that make the move.
_SHARE = 0.25
_LEAPS = 64
# The largest step, times the fourth root of the number of positions.
LARGEST_STEP = 2.5
# The standard deviation of the logarithm of a mass.
MASS_SPREAD = 0.2
# A smaller mass would be held by that spread more tightly than a step can follow.
LEAST_MASS = MASS_SPREAD**-2

Factors = tuple[Float[Array, "rows rank"], Float[Array, "columns rank"]]


def sometimes_moved(keys: PRNGKeyArray, kernel: Any, hyper: Sites, factors: Factors) -> Factors:
    """Return the factors, which for deep counts have in some sweeps made the move.

    It takes two keys. No move is made while the loadings are held: one is accepted for all rows at
    once, and new rows must not depend on one another.
    """
    if not kernel.deep or "loadings" in kernel.known:
        return factors
    return jax.lax.cond(
        jax.random.uniform(keys[0]) < _SHARE,
        lambda: Hamiltonian(kernel, hyper, factors).move(keys[1]),
        lambda: factors,
    )


class _Point(NamedTuple):
    """What follows from the positions.

    Attributes:
        scores: The scores.
        words: The loadings transposed.
        mass: The sum of the amounts of each component's loadings.
        usual_mass: The median of the mass, given the scores.
    """

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    mass: Float[Array, " rank"]
    usual_mass: Float[Array, " rank"]

    @property
    def excess(self) -> Float[Array, " rank"]:
        """The standard normal variable behind each mass."""
        return jnp.log(self.mass / self.usual_mass) / MASS_SPREAD


class Hamiltonian:
    """The move from given factors, under Gamma scores and Dirichlet loadings.

    Attributes:
        kernel: The sampler, a `DeepKernel` that also has a `likelihood_gain`.
        hyper: The hyperparameters of each row, which stay as they are.
        factors: The scores and the words from which the move sets out.
        moving: Which scores move. Those of padding do not, nor do those that are exactly zero.
    """

    def __init__(self, kernel: Any, hyper: Sites, factors: Factors) -> None:
        self.kernel, self.hyper, self.factors = kernel, kernel.by_row(hyper), factors
        scores = kernel._components.only(kernel.rows.only(factors[0]))
        self.moving: Bool[Array, "rows rank"] = scores > 0

    def move(self, key: PRNGKeyArray) -> Factors:
        """Return the factors at the end of a trajectory, or the old ones if that is refused."""
        rows, columns, (scores, words) = self.kernel.rows, self.kernel._real_columns, self.factors
        row_key, word_key, chance_key = jax.random.split(key, 3)
        normals = jax.random.normal(word_key, (len(words) + 1, words.shape[1]))
        momenta = (
            self.moving * jax.random.normal(rows.key(row_key), scores.shape),
            self.kernel.inferred(columns.only(normals[1:])),
        )
        mass = self._usual_mass(scores) * jnp.exp(MASS_SPREAD * normals[0])
        positions = _position(scores * (self.hyper["beta"] + 1)), _position(words * mass)
        length, hurdle = jax.random.uniform(chance_key, (2,))
        size = (rows.count + columns.count) * words.shape[1]
        step = (0.3 + 0.7 * length) * jnp.minimum(LARGEST_STEP * size**-0.25, 1.0)
        ends, last = leapfrog(self.forces, positions, momenta, step, _LEAPS)
        of_rows, of_words = ((a**2 - b**2).sum() / 2 for a, b in zip(momenta, last, strict=True))
        # A trajectory that has diverged gives NaN, and is refused.
        taken = self.gain(positions, ends) + rows.total(of_rows) + of_words > jnp.log(hurdle)
        end = self._at(ends)
        return jnp.where(taken, end.scores, scores), jnp.where(taken, end.words, words)

    def forces(self, positions: Factors) -> Factors:
        """Return the gradient of the positions' log density."""
        kernel, point = self.kernel, self._at(positions)
        scores, words = point.scores, point.words
        pull = kernel.inferred(point.excess) / MASS_SPREAD
        tally, row_exposure, word_exposure = kernel.pull((scores, words), self.hyper)
        rates = self.hyper["beta"] + row_exposure - pull / point.usual_mass
        of_scores = tally.rows + self.hyper["alpha"] - scores * rates
        of_words = tally.words + kernel.word_prior(self.hyper) - words * word_exposure
        of_words -= words * (of_words.sum(axis=0) + pull)
        on_words = kernel.inferred(kernel._real_columns.only(_force(positions[1], of_words)))
        return self.moving * _force(positions[0], of_scores), on_words

    def gain(self, before: Factors, after: Factors) -> Float[Array, ""]:
        """Return the change in the positions' log density.

        Differences are taken term by term, because the sums are too large to subtract in float32.
        """
        kernel, hyper, old, new = self.kernel, self.hyper, self._at(before), self._at(after)
        gamma = kernel.word_prior(hyper)
        of_rows = self.moving * _shape_gain(before[0], after[0], hyper["alpha"])
        of_rows -= (new.scores - old.scores) * hyper["beta"]
        shared = _shape_gain(before[1], after[1], gamma).sum(axis=0)
        shared -= gamma.sum(axis=0) * jnp.log(new.mass / old.mass)
        shared = kernel.inferred(shared - (new.excess**2 - old.excess**2) / 2)
        of_cells = kernel.likelihood_gain(old[:2], new[:2], hyper)
        return of_cells + kernel.rows.total(of_rows.sum()) + shared.sum()

    def _usual_mass(self, scores: Float[Array, "rows rank"]) -> Float[Array, " rank"]:
        """Return each component's expected tokens and pseudo-counts, plus the least mass."""
        kernel = self.kernel
        return kernel.rows.sum(scores) + kernel.word_prior(self.hyper).sum(axis=0) + LEAST_MASS

    def _at(self, positions: Factors) -> _Point:
        of_rows, of_words = (jax.nn.softplus(position / 2) ** 2 for position in positions)
        tiny, mass = jnp.finfo(of_rows.dtype).tiny, of_words.sum(axis=0)
        scores = self.moving * jnp.maximum(of_rows / (self.hyper["beta"] + 1), tiny)
        words = jnp.maximum(self.kernel.anchors.hold(of_words / mass), tiny)
        return _Point(scores, words, mass, self._usual_mass(scores))


def _position(amount: Float[Array, "lines rank"]) -> Float[Array, "lines rank"]:
    root = jnp.sqrt(jnp.maximum(amount, jnp.finfo(amount.dtype).tiny))
    return 2 * (root + jnp.log(-jnp.expm1(-root)))


def _force(
    position: Float[Array, "lines rank"], by_log: Float[Array, "lines rank"]
) -> Float[Array, "lines rank"]:
    """Turn the gradient of the log amounts' log density into that of the positions'."""
    rising = jax.nn.sigmoid(position / 2)
    return (by_log - 0.5) * rising / jax.nn.softplus(position / 2) + (1 - rising) / 2


def _shape_gain(
    before: Float[Array, "lines rank"],
    after: Float[Array, "lines rank"],
    shape: Float[Array, "..."],
) -> Float[Array, "lines rank"]:
    """Return the change in `(shape - 1) * log(amount)`, with that in the log of the Jacobian."""
    roots = jnp.log(jax.nn.softplus(after / 2) / jax.nn.softplus(before / 2))
    return (2 * shape - 1) * roots + jax.nn.log_sigmoid(after / 2) - jax.nn.log_sigmoid(before / 2)
