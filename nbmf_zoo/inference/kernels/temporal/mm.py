"""The posterior mode of temporal NMF, by majorisation-minimisation (section 3)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.temporal.choice import ModeKernel, chosen_on_held_out_steps
from nbmf_zoo.inference.kernels.temporal.passes import FLOOR, Surrogate
from nbmf_zoo.models import Model, TemporalNMF


class MapState(NamedTuple):
    """The state of the search for the mode.

    Attributes:
        scores: The paper's H, transposed.
        loadings: The paper's W, transposed.
        auxiliary: The chain's auxiliary variables, if it has any. Row n lies between steps n − 1
            and n.
        hyper: The chain's hyperparameters that were left out. No step changes them.
        surrogate: The minorant of the log likelihood in the scores, at these factors.
    """

    scores: Float[Array, "rows rank"]
    loadings: Float[Array, "rank columns"]
    auxiliary: Float[Array, "rows rank"] | None
    hyper: Sites
    surrogate: Surrogate


@register(TemporalNMF, "mm")
class TemporalMap(ModeKernel[MapState], Optimiser[MapState]):
    """A step raises the scores, then the auxiliary variables, and then the loadings.

    The objective is the log joint density, auxiliary variables included, up to the last step that
    is observed. Hyperparameters that are left out are chosen first, on held-out steps.

    Raises:
        ValueError: If the hyperparameters are such that there is no mode.
    """

    _pads_rank = True
    tol: ClassVar[float] = 1e-6

    @classmethod
    def refuses(cls, model: TemporalNMF) -> str | None:  # type: ignore[override]
        """Refuse only the hierarchical shape chain.

        A mode needs no proper prior, so this kernel alone takes `initial="flat"`.
        """
        if model.traits.approximate_density:
            return "The hierarchical shape chain has gibbs only."
        return None

    def __init__(
        self,
        model: Model,
        data: Sparse | Dense,
        *,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        self.kind.require_admissible(self.given_chain, not np.asarray(self.seen)[-1])
        if np.asarray(self.model.gamma).min() < 1:
            raise ValueError(
                f"mm needs gamma to be at least 1, not {self.model.gamma}. gibbs has no such limit."
            )

    def init(self, key: PRNGKeyArray, start: Sites) -> MapState:
        sites = start | self.fixed
        scores, loadings = (
            jnp.maximum(sites["scores"], self.floor),
            jnp.maximum(sites["loadings"], FLOOR),
        )
        scores, loadings = (
            scores * loadings.sum(axis=1),
            loadings / loadings.sum(axis=1, keepdims=True),
        )
        surrogate = self.of_scores(scores, loadings)[0]
        hyper = {name: sites[name] for name in self.model.hyperpriors()}
        if self.learned:
            hyper |= chosen_on_held_out_steps(self, scores, loadings, surrogate)
        return MapState(
            scores, loadings, self.mode(hyper).first_auxiliary(scores), hyper, surrogate
        )

    def step(self, key: PRNGKeyArray, state: MapState) -> tuple[MapState, Float[Array, ""]]:
        mode = self.mode(state.hyper)
        # Components of padding stay as they are, and so add only a constant to the objective.
        before = state.scores, state.auxiliary
        scores, auxiliary = jax.tree.map(
            self._components.only, mode.update(*before, state.surrogate), before
        )
        loadings = self.better_loadings(scores, state.loadings, self.gamma - 1)
        surrogate, objective = self.of_scores(scores, loadings)
        objective += mode.log_density(scores, auxiliary)
        # The loadings' log prior, less its constant. A flat prior needs no logarithms.
        objective += lax.cond(
            (self.gamma == 1).all(),
            lambda: 0.0,
            lambda: ((self.gamma - 1) * jnp.log(loadings)).sum(),
        )
        return MapState(scores, loadings, auxiliary, state.hyper, surrogate), objective

    def estimate(self, state: MapState) -> Sites:
        mode = self.mode(state.hyper)
        scores, loadings = self._components.only(mode.completed(state.scores)), state.loadings
        if "loadings" not in self.fixed:
            # A column that was never observed has no mode to speak of, and gets the others' mean.
            seen = self.seen_columns
            loadings = jnp.where(
                seen, loadings, (loadings * seen).sum(axis=1, keepdims=True) / seen.sum()
            )
            scores, loadings = (
                scores * loadings.sum(axis=1),
                loadings / loadings.sum(axis=1, keepdims=True),
            )
        sites = {"scores": scores, "loadings": loadings, **state.hyper}
        sites |= mode.other_sites(state.auxiliary)
        return {name: value for name, value in sites.items() if name not in self.fixed}
