"""Gibbs sampling for Bayesian NMF (Schmidt, Winther and Hansen 2009), with moves along ridges."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import positive_normal_from_uniform, positive_normal_log_density
from nbmf_zoo.inference.base.offers import Block
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.gaussian_nmf.ml import LeastSquaresNmf
from nbmf_zoo.inference.kernels.gaussian_nmf.start import random_start
from nbmf_zoo.inference.kernels.semi_nmf.base import SemiNmfState
from nbmf_zoo.inference.kernels.semi_nmf.gibbs import SemiNmfGibbs
from nbmf_zoo.inference.kernels.semi_nmf.regressions import Quadratic, Regression
from nbmf_zoo.inference.kernels.semi_nmf.ridges import Factors, rescale
from nbmf_zoo.inference.kernels.semi_nmf.slices import slice_step
from nbmf_zoo.models import GaussianNMF

_START_ITERATIONS = 100


@register(GaussianNMF, "gibbs")
class NmfGibbs(SemiNmfGibbs):
    """The sampler of `SemiNMF`, in which the loadings too are normal and truncated at zero."""

    splits = _pads = _pads_rank = True

    def random_start(self, key: PRNGKeyArray) -> Sites:
        return self.from_standardised(random_start(self.standardised(), key))

    def start(self, key: PRNGKeyArray) -> Sites:
        """Return a least-squares fit, with a little of a random start to keep it off zero."""
        descent = object.__new__(LeastSquaresNmf).replace(**vars(self.standardised()))
        first = descent.init(key, descent.start(key))
        last = lax.fori_loop(0, _START_ITERATIONS, lambda _, s: descent.step(key, s)[0], first)
        fitted, noise = descent.estimate(last), descent.random_start(key)
        return self.from_standardised({n: fitted.get(n, 0) + 1e-3 * v for n, v in noise.items()})

    @property
    def _source_rate(self) -> Float[Array, "#columns free"]:
        """The rate of the prior of each column's free loadings."""
        return self.hyper["source_rate"][self.held :] / self.unit

    def _source_conditional(self, state: SemiNmfState) -> Regression:
        """Return the conditional of each column's free loadings, a normal truncated at zero."""
        slope, gram = self._of_columns(state)
        return Regression(slope - self._source_rate, gram)

    def _draw_loadings(
        self, key: PRNGKeyArray, state: SemiNmfState
    ) -> Float[Array, "rank columns"]:
        words, free = state.loadings.T, slice(self.held, None)
        columns, rate = self._source_conditional(state), self._source_rate
        drawn = self._draw_positive(key, len(words), columns, words[:, free], rate)
        return self.unpadded(words.at[:, free].set(drawn)).T

    def _along_ridges(self, keys: tuple[PRNGKeyArray, ...], factors: Factors) -> Factors:
        factors = rescale(keys[0], factors, self.hyper, self.rows, self._real_columns, self.held)
        return self._sheared(keys[1], factors) if self.model.rank > 1 else factors

    def _sheared(self, key: PRNGKeyArray, factors: Factors) -> Factors:
        """Return the factors after each free source k has had t times a partner j added to it.

        The scores of j lose t times those of k, which keeps the product, and the Jacobian is 1. The
        log prior is linear in t, which is cut off where a score or a loading reaches zero.
        """
        hyper, rows, columns = self.hyper, self.rows, self._real_columns
        rank = jnp.asarray(self._components.count, int)
        uniforms = jax.random.uniform(key, (self.model.rank, 3))
        tiny = jnp.finfo(uniforms.dtype).tiny

        def move(k: Int[Array, ""], factors: Factors) -> Factors:
            scores, loadings = factors
            j = (k + 1 + (uniforms[k, 2] * (rank - 1)).astype(int)) % rank
            rise = hyper["mixing_rate"][j] * rows.sum(scores[:, k])
            rise -= hyper["source_rate"][k] * loadings[j].sum()
            back = columns.min(jnp.where(loadings[j] > 0, loadings[k] / loadings[j], jnp.inf))
            forth = rows.min(scores[:, j] / scores[:, k])
            t = slice_step(uniforms[k, :2], rise, jnp.zeros(()), back, forth)
            source = columns.only(jnp.maximum(loadings[k] + t * loadings[j], tiny))
            moved = jnp.maximum(scores[:, j] - t * scores[:, k], tiny)
            return scores.at[:, j].set(moved), loadings.at[k].set(source)

        return lax.fori_loop(self.held, rank * (rank > 1), move, factors)

    def _source_block(self) -> Block:
        """Return the block that draws source k given the other sources."""

        def source(state: SemiNmfState, k: Int[Array, ""]) -> Quadratic:
            return self._source_conditional(state).along(state.loadings.T, k)

        def draw(key: PRNGKeyArray, state: SemiNmfState, k: Int[Array, ""]) -> Sites:
            uniforms = jax.random.uniform(key, state.loadings.shape[1:])
            return {"loadings": positive_normal_from_uniform(uniforms, *source(state, k))[None]}

        def log_density(state: SemiNmfState, sites: Sites, k: Int[Array, ""]) -> Float[Array, ""]:
            return positive_normal_log_density(sites["loadings"][k], *source(state, k)).sum()

        return Block(("loadings",), draw, log_density, by_component=True)
