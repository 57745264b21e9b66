"""Sampling the whole posterior of temporal NMF with the Poisson likelihood."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions.transforms import biject_to

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import normalised, positive_exp, sample_log_gamma
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.allocation import draw_tally, topped_up
from nbmf_zoo.inference.kernels.temporal.hamiltonian import Hamiltonian
from nbmf_zoo.inference.kernels.temporal.passes import ByStep, TemporalKernel, up_to_last
from nbmf_zoo.inference.kernels.temporal.paths import SAMPLERS, Evidence, Path, PathSampler
from nbmf_zoo.inference.kernels.temporal.seasons import Coefficients, Judge, by_data, stiffness
from nbmf_zoo.inference.kernels.temporal.shears import sheared
from nbmf_zoo.models import Model, TemporalNMF

# How often a sweep makes the moves that need no data, if it learns hyperparameters.
_ROUNDS = 4
# Counts are deep from this many tokens for each entry of the factors.
_DEEP_TOKENS = 10
# The share of the sweeps on deep counts that draw the tokens and make the moves that need them.
_TOKEN_SHARE = 1 / 16
# The warm-up tunes the Hamiltonian step towards this chance of acceptance, within these factors.
_ACCEPTANCE, _BOLDNESS = 0.8, (1e-3, 2.0)

# The learned hyperparameters on the real line, and the log density of each component there.
_Walk = tuple[Float[Array, "learned rank"], Float[Array, " rank"]]


class TemporalState(NamedTuple):
    """The state of the sampler.

    Attributes:
        path: The levels, which are the scores without their season and trend.
        loadings: The loadings.
        hyper: The chain's hyperparameters that were left out.
        coefficients: Those of the season and the trend.
        boldness: A factor on the usual step of the Hamiltonian move.
        moves: The number of those moves so far.
    """

    path: Path
    loadings: Float[Array, "rank columns"]
    hyper: Sites
    coefficients: Coefficients
    boldness: Float[Array, ""]
    moves: Int[Array, ""]


def _sweep_work(cells: float, lines: float, rank: int) -> float:
    """Return a sweep's cost. Each score's Metropolis steps cost far more than a Gamma draw."""
    return 4e5 + cells * (40 + 2 * rank) + 6000 * lines * rank


@register(TemporalNMF, "gibbs")
class TemporalGibbs(TemporalKernel[TemporalState], Sampler[TemporalState], sweep_work=_sweep_work):
    """A step draws the hyperparameters, season and trend, the tokens, the loadings and the paths.

    The tokens are the counts split among the components. They are not kept in the state.
    Rows of padding are hidden steps at the end, which no draw continues into.

    Deep counts pin the factors to their tokens. So there a step makes a Hamiltonian move, which has
    the tokens integrated out, and only some steps draw them.

    Attributes:
        deep: Whether the counts are deep and the loadings free. It is compiled in.
        tuning: The number of sweeps during which the Hamiltonian step is tuned.
    """

    _pads = True

    def __init__(
        self, model: Model, data: Sparse, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        entries = model.rank * (np.count_nonzero(self.seen) + np.count_nonzero(self.seen_columns))
        tokens = np.asarray(data.counts.values).sum(dtype=float)
        self.deep = bool(tokens >= _DEEP_TOKENS * entries and "loadings" not in self.fixed)
        self.tuning = np.zeros((), np.int32)

    def adapting(self, warmup: int) -> Self:
        return self.replace(tuning=np.array(warmup, np.int32))

    @classmethod
    def refuses(cls, model: TemporalNMF) -> str | None:  # type: ignore[override]
        if model.likelihood != "poisson" and not super().refuses(model):
            return "gibbs needs the Poisson likelihood."
        return super().refuses(model)

    def paths(self, hyper: Sites) -> PathSampler:
        """Return the sampler of the scores for the model's chain, at these hyperparameters."""
        kind = next(SAMPLERS[kind] for kind in type(self.model.chain).__mro__ if kind in SAMPLERS)
        return kind(self.model._chain_at(hyper), up_to_last(self.seen))

    def init(self, key: PRNGKeyArray, start: Sites) -> TemporalState:
        sites = start | self.fixed
        hyper = {name: sites[name] for name in self.model.hyperpriors()}
        loadings = self.unpadded(sites["loadings"])
        coefficients = self.model.calendar.coefficients(sites)
        levels = sites["scores"] / jnp.exp(self.offsets(coefficients))
        path = self.paths(hyper).enter(sites | {"scores": levels})
        return TemporalState(path, loadings, hyper, coefficients, jnp.ones(()), jnp.zeros((), int))

    def step(self, key: PRNGKeyArray, state: TemporalState) -> TemporalState:
        free_key, token_key, turn_key, move_key = jax.random.split(key, 4)
        keys = jax.random.split(free_key, _ROUNDS if self.learned else 1)
        state = lax.scan(lambda old, key: (self.given_means(key, old), None), state, keys)[0]
        if self.model.calendar:
            state = self.given_scores(jax.random.fold_in(key, 4), state)
        if not self.deep:
            return self.given_tokens(token_key, state)
        due = jax.random.uniform(turn_key) < _TOKEN_SHARE
        state = lax.cond(due, self.given_tokens, lambda _, state: state, token_key, state)
        return self.without_tokens(move_key, state)

    def given_means(self, key: PRNGKeyArray, state: TemporalState) -> TemporalState:
        """Return the state after moves that change no cell's mean, and so need no data."""
        keys, paths = jax.random.split(key, 3), self.paths(state.hyper)
        state = state._replace(path=paths.loosened(keys[0], state.path))
        if "loadings" not in self.fixed and self.model.rank > 1:
            moving = state.path, state.loadings, state.coefficients
            path, loadings, coefficients = sheared(keys[1], self, paths, *moving)
            state = state._replace(path=path, loadings=loadings, coefficients=coefficients)
        return self._draw_hyper(keys[2], state) if self.learned else state

    def given_scores(self, key: PRNGKeyArray, state: TemporalState) -> TemporalState:
        """Return the state after a move of the season and the trend, which the levels undo."""
        paths, path, now = self.paths(state.hyper), state.path, state.coefficients

        def lowered(change: ByStep) -> Path:
            return path._replace(logs=path.logs - change)

        judge = Judge(
            lambda change: paths.log_terms(lowered(change)).sum(axis=0),
            lambda change: -paths.slopes(lowered(change)),
            *stiffness(paths.chain, jnp.exp(path.logs + self.offsets(now)), paths.live),
        )
        moved = self.seasons.drawn(key, now, judge)
        return state._replace(path=lowered(self.offsets(moved - now)), coefficients=moved)

    def without_tokens(self, key: PRNGKeyArray, state: TemporalState) -> TemporalState:
        """Return the state after a Hamiltonian move, whose step is tuned during the warm-up."""
        offsets = self.offsets(state.coefficients)
        move = Hamiltonian(self, self.paths(state.hyper), state.path, state.loadings, offsets)
        path, loadings, chance = move.move(key, state.boldness)
        rate = (state.moves < self.tuning) * (state.moves + 4.0) ** -0.6
        boldness = jnp.clip(state.boldness * jnp.exp(rate * (chance - _ACCEPTANCE)), *_BOLDNESS)
        return state._replace(
            path=path, loadings=loadings, boldness=boldness, moves=state.moves + 1
        )

    def given_tokens(self, key: PRNGKeyArray, state: TemporalState) -> TemporalState:
        """Return the state after drawing the tokens, and given them the loadings and the paths."""
        keys, path, loadings = jax.random.split(key, 4), state.path, state.loadings
        offsets = self.offsets(state.coefficients)
        factors = positive_exp(path.logs + offsets), loadings.T
        tally = draw_tally(keys[0], self.backend, self.data.counts, *factors)
        if "loadings" not in self.fixed:
            words, only = tally.words, self._real_columns.only
            if not self.is_even:
                words += only(
                    topped_up(keys[1], loadings.T, only(self.column_exposure(factors[0])))
                )
            logs = sample_log_gamma(keys[2], only(words + self.gamma[:, None], 1).T)
            loadings = normalised(only(logs.T, -jnp.inf).T)
        evidence = Evidence(tally.rows, self.exposure(loadings) * jnp.exp(offsets))
        path = self.paths(state.hyper).sweep(keys[3], path, evidence)
        if self.model.calendar:
            cost = jnp.where(evidence.exposure > 0, evidence.exposure * jnp.exp(path.logs), 0)
            judge = by_data(tally.rows, cost, 0 * cost, tally.rows)
            moved = self.seasons.drawn(jax.random.fold_in(key, 4), state.coefficients, judge)
            state = state._replace(coefficients=moved)
        return state._replace(path=path, loadings=loadings)

    def draw(self, key: PRNGKeyArray, state: TemporalState) -> Sites:
        """Return the sites, with the steps after the last observed one drawn from the chain."""
        keys, paths = jax.random.split(key), self.paths(state.hyper)
        end = jnp.asarray(self.rows.count, int)
        path = paths.continued(keys[0], state.path, paths.live.sum(), end)
        scores = positive_exp(path.logs + self.offsets(state.coefficients))
        sites = {"scores": scores, "loadings": state.loadings, **state.hyper}
        sites |= self.model.calendar.sites(state.coefficients)
        return sites | paths.other_sites(keys[1], path)

    def _draw_hyper(self, key: PRNGKeyArray, state: TemporalState) -> TemporalState:
        """Return the state after Metropolis steps on the learned hyperparameters, given the levels.

        They are mapped to the real line, where each step goes in a random direction. Every other
        step mostly moves them together, as a shape and a rate must to keep their mean. Components
        are independent, so each accepts or rejects its own step.
        """
        hyper, path, chain = state.hyper, state.path, self.model._chain_at(state.hyper)
        priors = {name: self.model.hyperpriors()[name] for name in self.learned}
        maps = [biject_to(prior.support) for prior in priors.values()]

        def values(position: Float[Array, "learned rank"]) -> Sites:
            moved = {name: to(x) for name, to, x in zip(priors, maps, position, strict=True)}
            return hyper | moved

        def log_density(position: Float[Array, "learned rank"]) -> Float[Array, " rank"]:
            found = values(position)
            of_priors = sum(
                prior.log_prob(found[name]) + to.log_abs_det_jacobian(x, found[name])
                for (name, prior), to, x in zip(priors.items(), maps, position, strict=True)
            )
            moved, jacobian = (paths := self.paths(found)).taken_over(path, chain)
            return of_priors + paths.log_terms(moved).sum(axis=0) + jacobian

        def one(i: Int[Array, ""], carry: _Walk) -> _Walk:
            keys, (position, density) = jax.random.split(jax.random.fold_in(key, i)), carry
            uniforms = jax.random.uniform(keys[0], (2, self.model.rank))
            size = 4 * 10 ** -uniforms[0] * len(self.seen) ** -0.5
            noise = jax.random.normal(keys[1], (len(priors) + 1, self.model.rank))
            moved = position + size * (noise[1:] + 2 * (i % 2) * noise[0])
            found = log_density(moved)
            taken = found - density > jnp.log1p(-uniforms[1])
            return jnp.where(taken, moved, position), jnp.where(taken, found, density)

        first = jnp.stack([to.inv(hyper[name]) for name, to in zip(priors, maps, strict=True)])
        last = values(lax.fori_loop(0, len(priors), one, (first, log_density(first)))[0])
        return state._replace(hyper=last, path=self.paths(last).taken_over(path, chain)[0])
