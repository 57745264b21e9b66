"""A model's posterior over the real line, where gradient methods work."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.infer import init_to_uniform, util

from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.data import CELL_FACTS
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.models import Frames

_START_RADIUS = 1.0
_FARTHEST_START = 15.0


class Unconstrained(
    RowKernel[State], needs_gradients=True, takes_extras=True, cell_facts=CELL_FACTS
):
    """The base of kernels that move every free latent site along the gradient.

    They work on a *position*: the sites that are not in `fixed`, each mapped from its support onto
    the real line by NumPyro's usual transform, and then measured in the model's `site_frames`.
    """

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Return sites whose position is near the origin.

        A draw from a sparse prior would lie too far out in the tails.
        """
        near_origin = partial(init_to_uniform, radius=_START_RADIUS)
        prior = handlers.substitute(handlers.seed(self._prior, key), substitute_fn=near_origin)
        sites = latent_values(handlers.trace(prior).get_trace())
        if not self.model.site_frames():
            return sites
        return self.constrain(util.unconstrain_fn(self._prior, (), {}, sites))

    def unconstrain(self, sites: Sites) -> Sites:
        """Return the position of these sites, leaving out those in `fixed`."""
        free = {name: value for name, value in sites.items() if name not in self.fixed}
        position = util.unconstrain_fn(self._prior, (), {}, free)
        for name, (origin, step) in self._frames(position).items():
            position[name] = (position[name] - origin) / step
        # A start on the boundary of its support maps to infinity.
        return jax.tree.map(
            lambda x: jnp.nan_to_num(x, posinf=_FARTHEST_START, neginf=-_FARTHEST_START), position
        )

    def constrain(self, position: Sites) -> Sites:
        """Return the values that the free sites have at a position."""
        return util.constrain_fn(self._prior, (), {}, self._on_the_line(position))

    def log_density(
        self, position: Sites, power: Float[Array, ""] | float = 1.0
    ) -> Float[Array, ""]:
        """Return the log joint density of a position, with the likelihood raised to `power`.

        It includes the Jacobian of the map onto the sites' supports.
        """
        log_prior = -util.potential_energy(self._prior, (), {}, self._on_the_line(position))
        for name, (_, step) in self._frames(position).items():
            log_prior += jnp.broadcast_to(jnp.log(step), position[name].shape).sum()
        sites = {**self.fixed, **self.constrain(position)}
        # For new rows, the priors of the shared sites depend on nothing that moves.
        if self.fixed and not self.rows_only:
            log_prior += self._held_density(sites)
        return log_prior + power * self.log_likelihood(sites)

    def _frames(self, position: Sites) -> Frames:
        return {name: frame for name, frame in self.model.site_frames().items() if name in position}

    def _on_the_line(self, position: Sites) -> Sites:
        """Return the values from which NumPyro's transforms give the sites at this position."""
        frames = self._frames(position).items()
        return position | {name: origin + step * position[name] for name, (origin, step) in frames}

    def _held_density(self, sites: Sites) -> Float[Array, ""]:
        """Return the log prior of the sites in `fixed`, which informs their free hyperparameters.

        A site held on the boundary of its support may have an infinite one, which is left out.
        """
        trace = util.log_density(self.model.prior, (self.data.shape,), {}, sites)[1]
        held = [name for name in self.fixed if name in trace]
        terms = jnp.array([trace[name]["fn"].log_prob(sites[name]).sum() for name in held])
        return jnp.where(jnp.isfinite(terms), terms, 0).sum()

    @property
    def _prior(self) -> Callable[[], Sites]:
        """The model's prior given the sites in `fixed`, which it hides from NumPyro's handlers."""
        prior = handlers.condition(partial(self.model.prior, self.data.shape), self.fixed)
        return handlers.block(prior, hide=list(self.fixed))
