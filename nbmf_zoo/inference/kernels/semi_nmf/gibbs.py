"""Gibbs sampling for semi-NMF (Algorithm 1), with moves along the ridges of its posterior."""

from typing import Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Real

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import (
    positive_normal_from_uniform,
    positive_normal_log_density,
    sample_gamma,
    uncensored,
)
from nbmf_zoo.encoded.dense import Dense, Measured
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.base.offers import Block, Bridge
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.semi_nmf.base import MixtureKernel, SemiNmfState
from nbmf_zoo.inference.kernels.semi_nmf.collinear import along_conjugate_directions
from nbmf_zoo.inference.kernels.semi_nmf.regressions import Quadratic, Regression
from nbmf_zoo.inference.kernels.semi_nmf.ridges import Factors, rescale, shear, tilt
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import Model, SemiNMF


@register(SemiNMF, "gibbs")
class SemiNmfGibbs(
    MixtureKernel[SemiNmfState], Sampler[SemiNmfState], quick_options={"moves": False}
):
    """The Gibbs sampler of `SemiNMF`.

    A step draws the loadings (Eq 2) and the scores (Eq 3), moves both along the ridges, and draws
    the noise variance (Eq 4). It skips the draw of any site in `fixed`, and the ridge moves if
    either factor is there.

    Attributes:
        power: The power to which the likelihood is raised. It is 1, except along the bridge.
        moves: Whether to make the two moves that collinear sources need: `tilt`, and the steps
            along conjugate directions.
    """

    _pads = _pads_rank = True
    power: Real[Array, ""] | float = 1.0
    splits = True

    def __init__(
        self,
        model: Model,
        data: Dense | Measured | Sparse,
        *,
        moves: bool = True,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        self.moves = bool(moves) and not self._components.padded

    @property
    def _random_rows(self) -> int:
        """How many rows get random numbers of their own.

        New rows all share one set, so that a row's result does not depend on its place.
        """
        return 1 if self.rows_only else self.data.shape[0]

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Return a start at which the noise explains all the data.

        The sources then emerge by degrees as the noise variance falls, as if they were annealed.
        """
        hyper, rows, cells = self.hyper, self.data.shape[0], self.standardised().regressions
        noise = jax.random.uniform(self.rows.key(key), (self._random_rows, self.model.rank))
        square = cells.total_square / jnp.maximum(cells.count, 1)
        sites = {
            "scores": jnp.ones((rows, 1)) * (0.1 + 1.8 * noise) / hyper["mixing_rate"],
            "loadings": jnp.ones(self.data.shape[1]) * hyper["source_mean"][:, None],
            "noise_var": square + hyper["noise_scale"],
        }
        return self.from_standardised(sites)

    def init(self, key: PRNGKeyArray, start: Sites) -> SemiNmfState:
        state = SemiNmfState(**{**start, **self.fixed})
        return state._replace(loadings=self.unpadded(state.loadings.T).T)

    def step(self, key: PRNGKeyArray, state: SemiNmfState) -> SemiNmfState:
        if self.fact("censored") is not None:
            own, key = jax.random.split(key)
            return self._with_true_values(own, state).step(key, state)
        keys = jax.random.split(key, 6)
        if self.rows_only:
            return state._replace(scores=self._draw_scores(keys[0], state))
        if "loadings" not in self.fixed and self.held < self.model.rank:
            state = state._replace(loadings=self._draw_loadings(keys[0], state))
        if "scores" not in self.fixed:
            state = state._replace(scores=self._draw_scores(keys[1], state))
        if self.fixed.keys().isdisjoint({"scores", "loadings"}) and self.held < self.model.rank:
            ridge_keys, standard = (keys[2], keys[3], keys[5]), state.loadings / self.unit.T
            scores, standard = self._along_ridges(ridge_keys, (state.scores, standard))
            state = state._replace(scores=scores, loadings=self.unpadded(standard.T * self.unit).T)
        if "noise_var" not in self.fixed:
            state = state._replace(**self._draw_noise(keys[4], state))
        return state

    def _with_true_values(self, key: PRNGKeyArray, state: SemiNmfState) -> Self:
        """Return the kernel on data whose censored cells are drawn from below their limits."""
        (limits, observed, facts), sites = self.data, state._asdict()
        cells = self.model.observation(facts | sites, Grid())
        uniforms = jax.random.uniform(self.rows.key(key), (self._random_rows, limits.shape[1]))
        censored = facts["censored"] & observed
        values = uncensored(uniforms, limits, censored, cells.mean, 1 / cells.variance)
        others = {name: fact for name, fact in facts.items() if name != "censored"}
        return self.replace(data=Measured(values, observed, others))

    def _along_ridges(self, keys: tuple[PRNGKeyArray, ...], factors: Factors) -> Factors:
        """Return the factors after the moves that keep their product, and any known sources."""
        hyper, rows, held = self.hyper, self.rows, self.held
        factors = rescale(keys[0], factors, hyper, rows, self._real_columns, held)
        factors = shear(keys[1], factors, hyper, rows, self._components, held)
        return tilt(keys[2], factors, hyper, rows) if self.moves and not held else factors

    def blocks(self) -> tuple[Block, ...]:
        """Return the paper's blocks: each source, each component's scores, and the noise."""
        if self.held:
            return ()

        def mixing(state: SemiNmfState, k: Int[Array, ""]) -> Quadratic:
            return self._score_conditional(state).along(state.scores, k)

        def draw_mixing(key: PRNGKeyArray, state: SemiNmfState, k: Int[Array, ""]) -> Sites:
            uniforms = jax.random.uniform(key, (len(state.scores),))
            return {"scores": positive_normal_from_uniform(uniforms, *mixing(state, k))[:, None]}

        def of_mixing(state: SemiNmfState, sites: Sites, k: Int[Array, ""]) -> Float[Array, ""]:
            return positive_normal_log_density(sites["scores"][:, k], *mixing(state, k)).sum()

        def of_noise(state: SemiNmfState, sites: Sites, k: Int[Array, ""]) -> Float[Array, ""]:
            return dist.InverseGamma(*self._noise_conditional(state)).log_prob(sites["noise_var"])

        scores = Block(("scores",), draw_mixing, of_mixing, by_component=True)
        noise = Block(("noise_var",), lambda key, state, k: self._draw_noise(key, state), of_noise)
        return self._source_block(), scores, noise

    @property
    def _source_prior(self) -> tuple[Float[Array, "#columns rank"], Float[Array, "#columns rank"]]:
        """The prior mean and variance of the loadings, transposed."""
        return self.hyper["source_mean"] * self.unit, self.hyper["source_var"] * self.unit**2

    def _source_block(self) -> Block:
        """Return the block that draws source k given the other sources (Eq 2)."""

        def source(state: SemiNmfState, k: Int[Array, ""]) -> dist.Normal:
            slope, precision = self._of_columns(state).along(state.loadings.T, k)
            mean, variance = (values[:, k] for values in self._source_prior)
            precision += 1 / variance
            return dist.Normal((slope + mean / variance) / precision, lax.rsqrt(precision))

        return Block(
            ("loadings",),
            lambda key, state, k: {"loadings": source(state, k).sample(key)},
            lambda state, sites, k: source(state, k).log_prob(sites["loadings"][k]).sum(),
            by_component=True,
        )

    def bridge(self) -> Bridge:
        """Return the path of the likelihood's powers, on which each conditional keeps its form."""

        def step(key: PRNGKeyArray, sites: Sites, t: Real[Array, ""], _: None) -> Sites:
            return self.replace(power=t).step(key, SemiNmfState(**sites))._asdict()

        return Bridge(lambda sites, t: t * self.log_likelihood(sites), step)

    def tempering(self) -> Bridge:
        return self.bridge()

    def _score_conditional(self, state: SemiNmfState) -> Regression:
        """Return the conditional of each row's scores (Eq 3), a normal truncated at zero."""
        rows = self.standardised().regressions.of_rows(state.loadings.T / self.unit)
        slope, gram = rows.times(self.power / state.noise_var)
        return Regression(slope - self.hyper["mixing_rate"], gram)

    def _of_columns(self, state: SemiNmfState) -> Regression:
        """Return the likelihood of the loadings of each column, for the sources that are free."""
        columns = self.regressions.of_columns(self._components.only(state.scores))
        weight = self.power / state.noise_var / self.model._unit**2
        return columns.times(weight).given_first(state.loadings[: self.held].T)

    def _draw_scores(self, key: PRNGKeyArray, state: SemiNmfState) -> Float[Array, "rows rank"]:
        """Draw the scores from Eq 3."""
        rows, rate = self._score_conditional(state), self.hyper["mixing_rate"]
        return self._draw_positive(self.rows.key(key), self._random_rows, rows, state.scores, rate)

    def _draw_positive(
        self,
        key: PRNGKeyArray,
        random_lines: int,
        conditional: Regression,
        factor: Float[Array, "lines free"],
        rate: Float[Array, "*#lines free"],
    ) -> Float[Array, "lines free"]:
        """Draw a factor whose prior is exponential, a component at a time and then all together.

        Either each line has random numbers of its own, or with `random_lines` of 1 all share them.
        """
        rank = factor.shape[1]
        uniforms = jax.random.uniform(key, (3 * rank * random_lines + 1,))
        first, uniforms = (uniforms[0] * rank).astype(int), uniforms[1:].reshape(rank, 3, -1)

        def draw(k: Int[Array, ""], factor: Float[Array, "lines free"]) -> Array:
            drawn = positive_normal_from_uniform(uniforms[k, 0], *conditional.along(factor, k))
            return factor.at[:, k].set(drawn)

        factor = lax.fori_loop(0, rank, draw, factor)
        if not self.moves:
            return factor
        return along_conjugate_directions(uniforms[:, 1:], first, factor, *conditional, rate)

    def _draw_loadings(
        self, key: PRNGKeyArray, state: SemiNmfState
    ) -> Float[Array, "rank columns"]:
        """Draw the loadings from Eq 2, taking all the components of a column together.

        The components' scores are correlated, so drawing one source at a time would mix slowly.
        """
        mean, variance = (values[:, self.held :] for values in self._source_prior)
        slope, gram = self._of_columns(state)
        noise = jax.random.normal(key, slope.shape)
        drawn = solve(precision_root(gram, 1 / variance[:, None]), slope + mean / variance, noise)
        return self.unpadded(state.loadings.T.at[:, self.held :].set(drawn)).T

    def _noise_conditional(self, state: SemiNmfState) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return the shape and the scale of the noise variance's inverse Gamma (Eq 4)."""
        hyper, cells = self.hyper, self.regressions
        squares = self.squared_error(state.scores, state.loadings)
        return (
            hyper["noise_shape"] + self.power * cells.count / 2,
            hyper["noise_scale"] + self.power * squares / 2,
        )

    def _draw_noise(self, key: PRNGKeyArray, state: SemiNmfState) -> Sites:
        shape, scale = self._noise_conditional(state)
        return {"noise_var": scale / sample_gamma(key, shape)}
