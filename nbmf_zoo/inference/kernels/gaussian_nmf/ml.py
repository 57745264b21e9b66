"""Least-squares NMF by coordinate descent (Cichocki and Phan 2009), with momentum.

Each factor is regressed on a point further along the other's last step (Ang and Gillis 2019). If
the error then rises, the iteration is dropped and the momentum starts anew.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import momentum
from nbmf_zoo.inference.cpu.callback import BACKENDS
from nbmf_zoo.inference.kernels.gaussian_nmf.start import random_start, singular_start
from nbmf_zoo.inference.kernels.semi_nmf.base import MixtureKernel
from nbmf_zoo.inference.kernels.semi_nmf.regressions import Regression
from nbmf_zoo.models import GaussianNMF

# The passes over a factor's components for each product with the data, which costs far more.
_PASSES = 2

# The scores, and the loadings transposed.
Factors = tuple[Float[Array, "rows rank"], Float[Array, "columns rank"]]


class Descent(NamedTuple):
    """The state of the descent.

    Attributes:
        now: The latest factors.
        before: The points from which the momentum takes its direction.
        error: The squared error of the latest factors.
        streak: The number of iterations kept since one was last dropped.
    """

    now: Factors
    before: Factors
    error: Float[Array, ""]
    streak: Float[Array, ""]


@register(GaussianNMF, "ml")
class LeastSquaresNmf(
    MixtureKernel[Descent],
    Optimiser[Descent],
    backends=BACKENDS,
    # So `fit` does not standardise the columns unasked. `refuses` lets known components through.
    takes_extras=False,
    cell_facts=("sd",),
):
    """A step lowers the squared error over the scores, and then over the loadings.

    The objective is the log likelihood at the best noise variance, in units in which the data's
    mean square is 1. The model's priors play no part.
    """

    splits = _pads = True
    tol: ClassVar[float] = 1e-5

    @classmethod
    def refuses(cls, model: GaussianNMF) -> str | None:  # type: ignore[override]
        if model.standardize or model.units:
            return "'ml' minimises the plain squared error, and so takes no standardised columns."
        return None

    def random_start(self, key: PRNGKeyArray) -> Sites:
        return random_start(self, key)

    def start(self, key: PRNGKeyArray) -> Sites:
        return singular_start(self, key)

    def init(self, key: PRNGKeyArray, start: Sites) -> Descent:
        sites = start | self.fixed
        factors = sites["scores"], self.unpadded(sites["loadings"].T)
        return Descent(factors, factors, jnp.array(jnp.inf), jnp.zeros(()))

    def step(self, key: PRNGKeyArray, state: Descent) -> tuple[Descent, Float[Array, ""]]:
        cells, (scores, words), held = self.regressions, state.now, self.held
        # All rows keep or drop an iteration together, which would tie a new row to the others.
        weight = momentum(state.streak) * (not self.rows_only)

        def ahead(new: Array, old: Array) -> Array:
            return jnp.maximum(new + weight * (new - old), 0)

        plain = scores
        if "scores" not in self.fixed:
            plain = _descended(cells.of_rows(ahead(words, state.before[1])), scores)
            scores = ahead(plain, state.before[0])
        columns = cells.of_columns(scores)
        if "loadings" not in self.fixed and held < self.model.rank:
            free = _descended(columns.given_first(words[:, :held]), words[:, held:])
            words = self.unpadded(words.at[:, held:].set(free))
        error = cells.error_from(columns, words)
        kept = (weight == 0) | (error <= state.error)
        new = Descent((scores, words), (plain, state.now[1]), error, state.streak + 1)
        old = Descent(state.now, state.now, state.error, jnp.zeros(()))
        state = jax.tree.map(lambda a, b: jnp.where(kept, a, b), new, old)
        share = jnp.nan_to_num(state.error / cells.total_square, nan=1)
        return state, -cells.count * (jnp.log(2 * jnp.pi * share) + 1) / 2

    def estimate(self, state: Descent) -> Sites:
        """Return the sites, with each free component's scores at their prior's mean on average.

        A wholly missing row or column gets the mean of the others, unless the rows are new.
        """
        (scores, words), cells, rows = state.now, self.regressions, self.rows
        variance = cells.squared_error(scores, words) / jnp.maximum(cells.count, 1)
        if self.fixed.keys().isdisjoint({"scores", "loadings"}):
            if not (self.complete or isinstance(self.data, Sparse)):
                seen = self.data.observed.any(axis=1)[:, None]
                scores = jnp.where(seen, scores, rows.sum(scores * seen) / rows.sum(seen))
                seen = rows.sum(self.data.observed)[:, None] > 0
                words = self.unpadded(jnp.where(seen, words, (words * seen).sum(0) / seen.sum()))
            mean = rows.sum(scores) / rows.count * self.hyper["mixing_rate"]
            unit = jnp.where(self.model._anchors.moving(self.model.rank) & (mean > 0), mean, 1)
            scores, words = scores / unit, words * unit
        least = jnp.finfo(variance.dtype).eps ** 2 * self.hyper["noise_scale"]
        sites = {"scores": scores, "loadings": words.T, "noise_var": jnp.maximum(variance, least)}
        return {name: value for name, value in sites.items() if name not in self.fixed}


def _descended(lines: Regression, factor: Float[Array, "size free"]) -> Float[Array, "size free"]:
    """Return the factor after each component in turn has been set to its best that is not negative.

    An entry of which the data says nothing stays as it is.
    """
    rank, slope = factor.shape[1], lines.slope.T

    def update(i: Int[Array, ""], turned: Float[Array, "free size"]) -> Float[Array, "free size"]:
        k = i % rank
        gram = lines.gram[:, k]
        taken = matmul(gram[0], turned) if len(gram) == 1 else (gram.T * turned).sum(axis=0)
        step = jnp.where(gram[:, k] > 0, (slope[k] - taken) / gram[:, k], 0)
        return turned.at[k].set(jnp.maximum(turned[k] + step, 0))

    # With the components first, each is one run through memory.
    return lax.fori_loop(0, _PASSES * rank, update, factor.T).T
