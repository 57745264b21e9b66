"""Direct Gibbs sampling for Beta-Dir. Unlike the collapsed sampler, it can hold known loadings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Kernel, Sampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.binary.aspects import Counts, outcome_probabilities
from nbmf_zoo.inference.kernels.binary.beta_dir_gibbs import drawn_priors
from nbmf_zoo.inference.kernels.binary.em_start import EmStarted
from nbmf_zoo.inference.kernels.binary.responsibilities import count, draw_assignments
from nbmf_zoo.inference.kernels.binary.rows import RowGibbs
from nbmf_zoo.models import BetaDir

# In the EM start, a known component counts as this many cells in each column, which hold it still.
_OVERWHELMING = 1e9


class DirectState(NamedTuple):
    """The latent sites, and the counts of the cells' components, which were drawn given them."""

    sites: Sites
    counts: Counts


@register(BetaDir, "gibbs")
class DirectGibbs(EmStarted[DirectState], Sampler[DirectState], takes_extras=True):
    """A step draws the hyperparameters and both factors given the counts, and then the counts.

    The hyperparameters are drawn with the factors integrated out, so they come first.
    """

    model: BetaDir
    _pads = True

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return RowGibbs

    def check_fixed(self) -> None:
        if self.fixed.keys() & {"scores", "loadings"}:
            raise ValueError(
                "This method holds no whole factor fixed. To hold components, pass them as known; "
                "to score rows under the loadings of a fit, use Fit.transform."
            )

    def joined(self, counts: Counts) -> Counts:
        """Return the counts for the EM start, in which the known components cannot move."""
        if not (anchors := self.model._anchors).held:
            return counts
        known = _OVERWHELMING * outcome_probabilities(jnp.asarray(anchors.known))
        return counts._replace(outcomes=counts.outcomes.at[:, : anchors.held].set(known))

    def init(self, key: PRNGKeyArray, start: Sites) -> DirectState:
        sites = {name: value for name, value in start.items() if name not in self.known}
        sites["loadings"] = self.model._anchors.hold(sites["loadings"].T).T
        assignments = draw_assignments(key, self.cells, *self.unpack(sites)[:2])
        return DirectState(sites, count(self.cells, assignments, self.model.rank))

    def step(self, key: PRNGKeyArray, state: DirectState) -> DirectState:
        keys, counts = jax.random.split(key, 3), self._of_free_loadings(state.counts)
        priors = drawn_priors(self, keys[0], counts, self.unpack(state.sites)[2])
        return self.init(keys[1], self.draw_factors(keys[2], counts, priors))

    def draw(self, key: PRNGKeyArray, state: DirectState) -> Sites:
        return self.fixed | state.sites

    def _of_free_loadings(self, counts: Counts) -> Counts:
        """Return the counts without the outcomes of known components, which no prior explains."""
        moving = self.model._anchors.moving(self.model.rank)
        return counts._replace(outcomes=counts.outcomes * moving[:, None])
