"""Gibbs sampling for semi-NMF (Algorithm 1), with moves along the ridges of its posterior."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Real

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import (
    positive_normal_from_uniform,
    positive_normal_log_density,
    sample_gamma,
)
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import Block, Bridge, Sampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.kernels.semi_nmf.collinear import along_conjugate_directions
from nbmf_zoo.inference.kernels.semi_nmf.ridges import rescale, shear, tilt
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import Model, SemiNMF

# The slope and the precision of the density `exp(slope * x - precision * x**2 / 2)`, for one
# component of each row of a factor. All the rows share one precision if no cell is missing.
Quadratic = tuple[Float[Array, " size"], Float[Array, "#size"]]


class SemiNmfState(NamedTuple):
    """The latent sites. The paper's H and S are the transposes of the scores and the loadings."""

    scores: Float[Array, "rows rank"]
    loadings: Float[Array, "rank columns"]
    noise_var: Float[Array, ""]


class Regression(NamedTuple):
    """The likelihood of each line's vector x, given the other factor and the noise.

    It is proportional to `exp(slope @ x - x @ gram @ x / 2)`. A line is a row with its scores, or a
    column with its loadings. If no cell is missing, all the lines share one `gram`. The
    scores' exponential prior only changes the slope, so their conditional has this form too.
    """

    slope: Float[Array, "size rank"]
    gram: Float[Array, "#size rank rank"]

    def along(self, factor: Float[Array, "size rank"], k: Int[Array, ""]) -> Quadratic:
        """Return the slope and the precision of component k, given the others in `factor`."""
        others = jnp.where(jnp.arange(factor.shape[1]) == k, 0, factor)
        return self.slope[:, k] - (self.gram[:, k] * others).sum(axis=1), self.gram[:, k, k]


@register(SemiNMF, "gibbs")
class SemiNmfGibbs(RowKernel[SemiNmfState], Sampler[SemiNmfState]):
    """The Gibbs sampler of `SemiNMF`.

    A step draws the loadings (Eq 2) and the scores (Eq 3), moves both along the ridges, and draws
    the noise variance (Eq 4). It skips the draw of any site in `fixed`, and the ridge moves if
    either factor is there.

    Attributes:
        power: The power to which the likelihood is raised. It is 1, except along the bridge.
        moves: Whether to make the two moves that collinear sources need: `tilt`, and the steps
            along conjugate directions.
        complete: Whether no cell is missing, so that all lines share one Gram matrix.
    """

    _pads = True
    power: Real[Array, ""] | float = 1.0
    splits = True
    quick_options: ClassVar[Mapping[str, object]] = {"moves": False}

    def __init__(
        self,
        model: Model,
        data: Dense,
        *,
        moves: bool = True,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        if unknown := sorted(self.fixed.keys() - set(SemiNmfState._fields)):
            raise ValueError(
                f"fixed names {unknown[0]!r}, but the latent sites are "
                f"{', '.join(SemiNmfState._fields)}. Give a hyperparameter to the model instead."
            )
        self.complete, self.moves = bool(np.all(data.observed)), bool(moves)

    def _padded(self, rows: Rows, columns: Rows, probes: Points) -> Self:
        """Return the padded kernel, whose loadings are zero in the columns of padding."""
        complete = bool(np.count_nonzero(self.data.observed) == rows.count * columns.count)
        return super()._padded(rows, columns, probes).replace(complete=complete)

    @property
    def hyper(self) -> Sites:
        """The hyperparameters, none of which is learned."""
        return self.model.hyperparameters.declare()

    @property
    def _observed(self) -> Float[Array, ""]:
        """The number of observed cells in the whole data."""
        return self.rows.total(self.data.observed.sum().astype(float))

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
        hyper, (rows, columns), total = self.hyper, self.data.shape, self.rows.total
        noise = jax.random.uniform(self.rows.key(key), (self._random_rows, self.model.rank))
        square = total((self.data.values**2).sum()) / jnp.maximum(self._observed, 1)
        return {
            "scores": jnp.ones((rows, 1)) * (0.1 + 1.8 * noise) / hyper["mixing_rate"],
            "loadings": jnp.ones(columns) * hyper["source_mean"][:, None],
            "noise_var": square + hyper["noise_scale"],
        }

    def init(self, key: PRNGKeyArray, start: Sites) -> SemiNmfState:
        state = SemiNmfState(**{**start, **self.fixed})
        return state._replace(loadings=self._real_columns.only(state.loadings.T).T)

    def step(self, key: PRNGKeyArray, state: SemiNmfState) -> SemiNmfState:
        keys = jax.random.split(key, 6)
        if self.rows_only:
            return state._replace(scores=self._draw_scores(keys[0], state))
        if "loadings" not in self.fixed:
            state = state._replace(loadings=self._draw_loadings(keys[0], state))
        if "scores" not in self.fixed:
            state = state._replace(scores=self._draw_scores(keys[1], state))
        if self.fixed.keys().isdisjoint({"scores", "loadings"}):
            factors = rescale(
                keys[2], (state.scores, state.loadings), self.hyper, self.rows, self._real_columns
            )
            factors = shear(keys[3], factors, self.hyper, self.rows)
            scores, loadings = (
                tilt(keys[5], factors, self.hyper, self.rows) if self.moves else factors
            )
            state = state._replace(scores=scores, loadings=loadings)
        if "noise_var" not in self.fixed:
            state = state._replace(**self._draw_noise(keys[4], state))
        return state

    def blocks(self) -> tuple[Block, ...]:
        """Return the paper's blocks: each source, each component's scores, and the noise."""

        def source(state: SemiNmfState, k: Int[Array, ""]) -> dist.Normal:
            """Return the conditional of source k given the other sources (Eq 2)."""
            slope, precision = self._of_columns(state).along(state.loadings.T, k)
            mean, variance = self.hyper["source_mean"][k], self.hyper["source_var"][k]
            precision += 1 / variance
            return dist.Normal((slope + mean / variance) / precision, lax.rsqrt(precision))

        def mixing(state: SemiNmfState, k: Int[Array, ""]) -> Quadratic:
            return self._score_conditional(state).along(state.scores, k)

        def draw_mixing(key: PRNGKeyArray, state: SemiNmfState, k: Int[Array, ""]) -> Sites:
            uniforms = jax.random.uniform(key, (len(state.scores),))
            return {"scores": positive_normal_from_uniform(uniforms, *mixing(state, k))[:, None]}

        def of_mixing(state: SemiNmfState, sites: Sites, k: Int[Array, ""]) -> Float[Array, ""]:
            return positive_normal_log_density(sites["scores"][:, k], *mixing(state, k)).sum()

        def of_noise(state: SemiNmfState, sites: Sites, k: Int[Array, ""]) -> Float[Array, ""]:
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
        """Return the path of the likelihood's powers, on which each conditional keeps its form."""

        def step(key: PRNGKeyArray, sites: Sites, t: Real[Array, ""], _: None) -> Sites:
            return self.replace(power=t).step(key, SemiNmfState(**sites))._asdict()

        return Bridge(lambda sites, t: t * self.log_likelihood(sites), step)

    def tempering(self) -> Bridge:
        return self.bridge()

    def _regression(
        self,
        values: Float[Array, "size cells"],
        observed: Bool[Array, "size cells"],
        other: Float[Array, "cells rank"],
        noise_var: Float[Array, ""],
    ) -> Regression:
        """Return the regression of each row of `values` on the factor `other`, where observed."""
        rank, weight = self.model.rank, self.power / noise_var
        if self.complete:
            gram = matmul(other.T, other)[None]
        else:
            pairs = (other[:, :, None] * other[:, None]).reshape(-1, rank**2)
            gram = matmul(observed.astype(other.dtype), pairs).reshape(-1, rank, rank)
        return Regression(weight * matmul(values, other), weight * gram)

    def _score_conditional(self, state: SemiNmfState) -> Regression:
        """Return the conditional of each row's scores (Eq 3), a normal truncated at zero."""
        values, observed = self.data
        slope, gram = self._regression(values, observed, state.loadings.T, state.noise_var)
        return Regression(slope - self.hyper["mixing_rate"], gram)

    def _of_columns(self, state: SemiNmfState) -> Regression:
        """Return the likelihood of each column's loadings, from the rows of the whole data."""
        (values, observed), scores = self.data, self.rows.only(state.scores)
        return self.rows.total(self._regression(values.T, observed.T, scores, state.noise_var))

    def _draw_scores(self, key: PRNGKeyArray, state: SemiNmfState) -> Float[Array, "rows rank"]:
        """Draw the scores from Eq 3, one component at a time, and then move them together."""
        rank, rows = self.model.rank, self._score_conditional(state)
        uniforms = jax.random.uniform(self.rows.key(key), (3 * rank * self._random_rows + 1,))
        first, uniforms = (uniforms[0] * rank).astype(int), uniforms[1:].reshape(rank, 3, -1)

        def draw(k: Int[Array, ""], scores: Float[Array, "rows rank"]) -> Float[Array, "rows rank"]:
            conditional = rows.along(scores, k)
            return scores.at[:, k].set(positive_normal_from_uniform(uniforms[k, 0], *conditional))

        scores, rate = lax.fori_loop(0, rank, draw, state.scores), self.hyper["mixing_rate"]
        if not self.moves:
            return scores
        return along_conjugate_directions(uniforms[:, 1:], first, scores, *rows, rate)

    def _draw_loadings(
        self, key: PRNGKeyArray, state: SemiNmfState
    ) -> Float[Array, "rank columns"]:
        """Draw the loadings from Eq 2, taking all the components of a column together.

        The components' scores are correlated, so drawing one source at a time would mix slowly.
        """
        hyper, (slope, gram) = self.hyper, self._of_columns(state)
        root = precision_root(gram, 1 / hyper["source_var"])
        slope += hyper["source_mean"] / hyper["source_var"]
        return self._real_columns.only(solve(root, slope, jax.random.normal(key, slope.shape))).T

    def _noise_conditional(self, state: SemiNmfState) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return the shape and the scale of the noise variance's inverse Gamma (Eq 4)."""
        hyper, (values, observed) = self.hyper, self.data
        squares = (observed * (values - matmul(state.scores, state.loadings)) ** 2).sum()
        return (
            hyper["noise_shape"] + self.power * self._observed / 2,
            hyper["noise_scale"] + self.power * self.rows.total(squares) / 2,
        )

    def _draw_noise(self, key: PRNGKeyArray, state: SemiNmfState) -> Sites:
        shape, scale = self._noise_conditional(state)
        return {"noise_var": scale / sample_gamma(key, shape)}
