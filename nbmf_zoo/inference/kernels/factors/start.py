"""Starting values: principal components of the data, on the scale of the predictor."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.factors.graph import FactorState
from nbmf_zoo.inference.kernels.factors.likelihoods import LikelihoodKernel, Quadratic
from nbmf_zoo.inference.kernels.factors.updates import Conditional
from nbmf_zoo.models import AXES

_POWER_ITERATIONS = 6


class FactorKernel(LikelihoodKernel[State]):
    def conditional(
        self, state: FactorState, quadratics: dict[str, Quadratic], entity: str
    ) -> Conditional:
        prior = self.prior_mean(entity), self.prior_precision(state, entity)
        return Conditional(self, state.beliefs, quadratics, entity, *prior)

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Given the other factors there is no symmetry to break, so free ones start at 0."""
        vectors = {}
        for i, entity in enumerate(self.free):
            members = self.members(entity)
            noise = jax.random.normal(jax.random.fold_in(key, i), (members.drawn, self.model.rank))
            factors = members.own(noise) * self._unit(entity) * (0 if self.fixed else 0.5)
            vectors[entity] = self.prior_mean(entity) + jnp.pad(
                factors, [(0, 0), (0, len(self.biases(entity)))]
            )
        return self.pack(vectors, self._first_positives())

    def start(self, key: PRNGKeyArray) -> Sites:
        sites = self.random_start(key)
        if self.fixed:
            return sites
        beliefs = self.unpack(sites).beliefs
        residuals = {view: self._without_biases(view, sites) for view in self.links}
        rank, placed = self.model.rank, dict[str, Array]()
        # The best connected entity takes the principal components, and the others follow from it.
        waiting = sorted(self.free, key=lambda entity: -len(self.touching(entity)))
        while waiting:
            entity = next((e for e in waiting if self._placed_views(e, placed)), waiting[0])
            waiting.remove(entity)
            noise = beliefs[entity].mean[:, :rank]
            if self._placed_views(entity, placed):
                placed[entity] = self._regressed(entity, residuals, placed) + 1e-3 * noise
            else:
                placed[entity] = self._principal(entity, residuals, noise) * self._unit(entity)
        return sites | {name: f.T if name == "loadings" else f for name, f in placed.items()}

    def _unit(self, entity: str) -> Array | float:
        """The size that the hyperprior expects of a factor that is in use."""
        name = self.model._relevances[entity]
        return 1.0 if name is None else 10 * jnp.sqrt(self.model.hyperpriors()[name].rate)

    def _first_positives(self) -> Sites:
        found: dict[Any, Any] = {}
        for entity, name in self.model._relevances.items():
            found[name] = jnp.ones(self.model.rank) / self._unit(entity) ** 2
        for view, link in self.links.items():
            precision, shape = link.likelihood._scale**-2.0, self.cells(view).shape
            for side in link.likelihood._biased:
                found[f"{link.prefix}{AXES[side]}_bias_precision"] = jnp.zeros(()) + precision
            for name, along in self.sides(view).items():
                value = link.likelihood._first_dispersion if name == "dispersion" else precision  # type: ignore[attr-defined]
                found[link.prefix + name] = jnp.zeros(() if along is None else shape[along]) + value
        return {name: value for name, value in found.items() if name and name not in self.known}

    def _without_biases(self, view: str, sites: Sites) -> Array:
        """The rough predictor less its lines' means, which become the biases in `sites`."""
        link, cells = self.links[view], self.cells(view)
        rest = link.likelihood._rough_predictor(cells.values)
        for side in reversed(link.likelihood._biased):
            centre = link.likelihood._bias_mean(side)
            bias = centre + cells.sum(side, rest - centre) / jnp.maximum(cells.count(side), 1)
            sites[f"{link.prefix}{AXES[side]}_bias"], rest = bias, rest - cells.spread(side, bias)
        return cells.mask * rest

    def _placed_views(self, entity: str, placed: dict[str, Array]) -> list[tuple[str, int]]:
        touching = self.touching(entity)
        return [
            (view, side) for view, side in touching if self.links[view].factors[1 - side] in placed
        ]

    def _principal(self, entity: str, residuals: dict[str, Array], noise: Array) -> Array:
        """By subspace iteration; scaled to a mean square of 1."""
        members, rank = self.members(entity), self.model.rank

        def multiplied(basis: Array) -> Array:
            total = jnp.zeros_like(basis)
            for view, side in self.touching(entity):
                cells, scaled = (
                    self.cells(view),
                    residuals[view] / self.links[view].likelihood._scale,
                )
                total += cells.totals(side, scaled, cells.totals(1 - side, scaled, basis))
            return total

        basis = lax.fori_loop(
            0,
            _POWER_ITERATIONS,
            lambda _, basis: members.qr(multiplied(basis))[0],
            noise[:, : members.drawn],
        )
        axes = jnp.linalg.eigh(members.total(matmul(members.only(basis).T, multiplied(basis))))[1]
        # Rounding must not decide the signs.
        axes *= jnp.where(axes.max(axis=0) < -axes.min(axis=0), -1, 1)
        scaled = matmul(basis, axes[:, ::-1]) * members.count**0.5
        return jnp.pad(scaled, [(0, 0), (0, rank - basis.shape[1])])

    def _regressed(
        self, entity: str, residuals: dict[str, Array], placed: dict[str, Array]
    ) -> Array:
        """Each component on its own, as those already placed are nearly orthogonal."""
        view, side = self._placed_views(entity, placed)[0]
        cells, other = self.cells(view), placed[self.links[view].factors[1 - side]]
        squares = cells.totals(side, cells.mask * jnp.ones_like(cells.values), other**2)
        opposite = cells.lines(1 - side)
        ridge = opposite.sum(other**2).mean() / opposite.count + jnp.finfo(other.dtype).tiny
        return cells.totals(side, residuals[view], other) / (squares + ridge)
