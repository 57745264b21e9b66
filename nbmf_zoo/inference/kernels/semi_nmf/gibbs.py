"""Gibbs sampling for semi-NMF (Algorithm 1), with moves along the ridges of its posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import (
    positive_normal_from_uniform,
    positive_normal_log_density,
    sample_gamma,
)
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.inference.base.contract import Block, Bridge, Sampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.kernels.semi_nmf.ridges import rescale, shear
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import Model, SemiNMF


class SemiNmfState(NamedTuple):
    scores: Float[Array, "rows rank"]
    loadings: Float[Array, "rank columns"]
    noise_var: Float[Array, ""]


class Regression(NamedTuple):
    """The likelihood of each row x of a factor: `exp(slope @ x - x @ gram @ x / 2)`."""

    slope: Float[Array, "size rank"]
    gram: Float[Array, "#size rank rank"]

    def along(self, factor: Float[Array, "size rank"], k: Any) -> tuple[Array, Array]:
        """The slope and the precision for component k, the others staying as they are."""
        others = jnp.where(jnp.arange(factor.shape[1]) == k, 0, factor)
        return self.slope[:, k] - (self.gram[:, k] * others).sum(axis=1), self.gram[:, k, k]


@register(SemiNMF, "gibbs")
class SemiNmfGibbs(RowKernel[SemiNmfState], Sampler[SemiNmfState]):
    """`power` is that of the likelihood: 1, except along the bridge."""

    power: Any = 1.0
    splits = True

    def __init__(self, model: Model, data: Dense, **settings: Any) -> None:
        super().__init__(model, data, **settings)
        self.complete = bool(np.all(data.observed))

    @property
    def hyper(self) -> Sites:
        return self.model.hyperparameters.declare()

    @property
    def _observed(self) -> Array:
        return self.rows.total(self.data.observed.sum().astype(float))

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """All is noise at first, so the sources emerge by degrees, as if annealed."""
        hyper, (rows, columns), total = self.hyper, self.data.shape, self.rows.total
        noise = jax.random.uniform(self.rows.key(key), (1 if self.fixed else rows, self.model.rank))
        square = total((self.data.values**2).sum()) / jnp.maximum(self._observed, 1)
        return {
            "scores": jnp.ones((rows, 1)) * (0.1 + 1.8 * noise) / hyper["mixing_rate"],
            "loadings": jnp.ones(columns) * hyper["source_mean"][:, None],
            "noise_var": square + hyper["noise_scale"],
        }

    def init(self, key: PRNGKeyArray, start: Sites) -> SemiNmfState:
        return SemiNmfState(**{**start, **self.fixed})

    def step(self, key: PRNGKeyArray, state: SemiNmfState) -> SemiNmfState:
        keys = jax.random.split(key, 5)
        if self.fixed:
            return state._replace(scores=self._draw_scores(keys[0], state))
        state = state._replace(loadings=self._draw_loadings(keys[0], state))
        factors = self._draw_scores(keys[1], state), state.loadings
        factors = rescale(keys[2], factors, self.hyper, self.rows)
        scores, loadings = shear(keys[3], factors, self.hyper, self.rows)
        state = SemiNmfState(scores, loadings, state.noise_var)
        return state._replace(**self._draw_noise(keys[4], state))

    def blocks(self) -> tuple[Block, ...]:
        """Those of the paper: each source, each component's scores, and the noise."""

        def source(state: SemiNmfState, k: Array) -> dist.Normal:
            slope, precision = self._of_columns(state).along(state.loadings.T, k)
            mean, variance = self.hyper["source_mean"][k], self.hyper["source_var"][k]
            precision += 1 / variance
            return dist.Normal((slope + mean / variance) / precision, lax.rsqrt(precision))

        def mixing(state: SemiNmfState, k: Array) -> tuple[Array, Array]:
            return self._score_conditional(self._of_rows(state), state.scores, k)

        def draw_mixing(key: PRNGKeyArray, state: SemiNmfState, k: Array) -> Sites:
            uniforms = jax.random.uniform(key, (len(state.scores),))
            return {"scores": positive_normal_from_uniform(uniforms, *mixing(state, k))[:, None]}

        def of_mixing(state: SemiNmfState, sites: Sites, k: Array) -> Array:
            return positive_normal_log_density(sites["scores"][:, k], *mixing(state, k)).sum()

        def of_noise(state: SemiNmfState, sites: Sites, k: Array) -> Array:
            return dist.InverseGamma(*self._noise_conditional(state)).log_prob(sites["noise_var"])

        sources = Block(
            ("loadings",),
            lambda key, state, k: {"loadings": source(state, k).sample(key)},
            lambda state, sites, k: source(state, k).log_prob(sites["loadings"][k]).sum(),
            by_component=True,
        )
        noise = Block(("noise_var",), lambda key, state, k: self._draw_noise(key, state), of_noise)
        return sources, Block(("scores",), draw_mixing, of_mixing, by_component=True), noise

    def bridge(self) -> Bridge:
        def step(key: PRNGKeyArray, sites: Sites, t: Array, _: None) -> Sites:
            return self.replace(power=t).step(key, SemiNmfState(**sites))._asdict()

        return Bridge(lambda sites, t: t * self.log_likelihood(sites), step)

    def _regression(
        self, values: Array, observed: Array, other: Array, noise_var: Array
    ) -> Regression:
        rank, weight = self.model.rank, self.power / noise_var
        if self.complete:
            gram = matmul(other.T, other)[None]
        else:
            pairs = (other[:, :, None] * other[:, None]).reshape(-1, rank**2)
            gram = matmul(observed.astype(other.dtype), pairs).reshape(-1, rank, rank)
        return Regression(weight * matmul(values, other), weight * gram)

    def _of_rows(self, state: SemiNmfState) -> Regression:
        return self._regression(
            self.data.values, self.data.observed, state.loadings.T, state.noise_var
        )

    def _of_columns(self, state: SemiNmfState) -> Regression:
        (values, observed), scores = self.data, self.rows.only(state.scores)
        return self.rows.total(self._regression(values.T, observed.T, scores, state.noise_var))

    def _score_conditional(self, rows: Regression, scores: Array, k: Any) -> tuple[Array, Array]:
        """Eq 3 for component k of every row, as a slope and a precision."""
        slope, precision = rows.along(scores, k)
        return slope - self.hyper["mixing_rate"][k], precision

    def _draw_scores(self, key: PRNGKeyArray, state: SemiNmfState) -> Array:
        # Given the loadings the rows share their random numbers, so that none depends on its place.
        uniforms = jax.random.uniform(
            self.rows.key(key), (self.model.rank, 1 if self.fixed else len(state.scores))
        )
        rows = self._of_rows(state)

        def draw(k: Array, scores: Array) -> Array:
            conditional = self._score_conditional(rows, scores, k)
            return scores.at[:, k].set(positive_normal_from_uniform(uniforms[k], *conditional))

        return lax.fori_loop(0, self.model.rank, draw, state.scores)

    def _draw_loadings(self, key: PRNGKeyArray, state: SemiNmfState) -> Array:
        """Eq 2 for all the components of a column at once, since their scores are correlated."""
        hyper, (slope, gram) = self.hyper, self._of_columns(state)
        root = precision_root(gram, 1 / hyper["source_var"])
        slope += hyper["source_mean"] / hyper["source_var"]
        return solve(root, slope, jax.random.normal(key, slope.shape)).T

    def _noise_conditional(self, state: SemiNmfState) -> tuple[Array, Array]:
        """Eq 4."""
        hyper, (values, observed) = self.hyper, self.data
        squares = (observed * (values - matmul(state.scores, state.loadings)) ** 2).sum()
        return (
            hyper["noise_shape"] + self.power * self._observed / 2,
            hyper["noise_scale"] + self.power * self.rows.total(squares) / 2,
        )

    def _draw_noise(self, key: PRNGKeyArray, state: SemiNmfState) -> Sites:
        shape, scale = self._noise_conditional(state)
        return {"noise_var": scale / sample_gamma(key, shape)}
