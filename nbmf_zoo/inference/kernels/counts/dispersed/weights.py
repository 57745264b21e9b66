"""The negative binomial likelihood as a weighted Poisson one, and the starts that this gives.

Its gradient is that of Poisson cells whose counts and rates are both multiplied by the *weight*
`r / (r + μ)`. So no cell is worth more than about r tokens.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Cells
from nbmf_zoo.distributions import digamma_difference, log_gamma_ratio
from nbmf_zoo.encoded.every_cell import OfBlock, Pair, multiplied, over_cells
from nbmf_zoo.encoded.sparse import Entries, Sparse
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.counts.allocation import floored
from nbmf_zoo.inference.kernels.counts.pruning import SMOOTHING, DeepKernel, Pull
from nbmf_zoo.models import Model

# Above this the counts are Poisson for any purpose, and float32 cannot tell dispersions apart.
_LARGEST_DISPERSION = 1e6
_LONGEST_STEP = 0.5
# The smoothing and the bound at zero hold back a number that stands for few tokens. At this many
# it is taken to fit half as much noise as a free one.
_HALF_FREE = 3


class Weighted(DeepKernel[State]):
    """A kernel for negative binomial counts.

    Attributes:
        distinct: The distinct counts, with how often each occurs in the place of its column.
    """

    def __init__(self, model: Model, data: Sparse, **settings: Any) -> None:
        super().__init__(model, data, **settings)
        values = np.asarray(data.counts.values)
        counts, times = np.unique(values[values > 0], return_counts=True)
        self.distinct = tuple(
            Entries.of(Cells(0 * times, 0 * times, own), 0).values for own in (counts, times)
        )

    def over_counts(self, terms: Float[Array, " distinct"]) -> Float[Array, ""]:
        """Return the sum over the whole data of a term for each of the `distinct` counts."""
        return self.rows.total((self.distinct[1] * terms).sum())

    def over_cells(
        self, of_block: OfBlock, hyper: Sites, *pairs: Pair
    ) -> tuple[Array, Array, Array]:
        """Return `over_cells` under any multipliers, with its sums taken over all devices."""
        own = [(self.rows.only(scores), words) for scores, words in pairs]
        of_block = multiplied(of_block, self.data.multipliers(hyper))
        by_row, by_column, total = over_cells(self.data, of_block, *own)
        return by_row, self.rows.total(by_column), self.rows.total(total)

    def pull(self, factors: Pair, hyper: Sites) -> Pull:
        r = hyper["dispersion"]
        exposures = self.over_cells(lambda _, __, mean: (r / (r + mean), 0.0), hyper, factors)[:2]
        return Pull(self.tally_of(r / (r + self.rates(factors, hyper)), factors), *exposures)

    def rest(self, factors: Pair, hyper: Sites) -> Float[Array, ""]:
        """Return the log likelihood, less the sum of count × log(scores @ loadings)."""
        r = hyper["dispersion"]
        zeros = self.over_cells(lambda _, __, mean: (0.0, jnp.log1p(mean / r)), hyper, factors)[2]
        counts = self.data.counts.values * jnp.log(r + self.rates(factors, hyper))
        orders = self.over_counts(log_gamma_ratio(r, self.distinct[0])) + self.count_terms(hyper)
        return orders - self.rows.total(counts.sum()) - r * zeros

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        factors = sites["scores"] * self.data.effort, sites["loadings"].T
        logs = self.expect(*factors, by_row=False, by_word=False)[1]
        return logs + self.rest(factors, sites | self.known)

    def with_dispersion(self, factors: Pair, hyper: Sites) -> Sites:
        """Return the hyperparameters after a step of Fisher scoring on a learned log dispersion.

        The curvature is about twice the information, which keeps the step short of the optimum.
        """
        if "dispersion" in self.known:
            return hyper
        r, prior = hyper["dispersion"], self.model.hyperpriors()["dispersion"]

        def of_block(_: Array, __: Array, mean: Array) -> tuple[Array, Array]:
            return mean / (r + mean) / (r + mean + 1), mean / (r + mean) - jnp.log1p(mean / r)

        _, curvature, slope = self.over_cells(of_block, hyper, factors)
        slope += self.over_counts(digamma_difference(r, self.distinct[0]))
        slope -= self.rows.total((self.data.counts.values / (r + self.rates(factors, hyper))).sum())
        slope = r * slope + prior.rate / r - prior.concentration
        step = slope / ((curvature * factors[1]).sum() + prior.rate / r + prior.concentration)
        r *= jnp.exp(jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        return hyper | {"dispersion": jnp.minimum(r, _LARGEST_DISPERSION)}

    @property
    def prunes(self) -> bool:
        """Whether a start is pruned. With the noise learned, that is sound at any depth."""
        return "alpha" not in self.known and "loadings" not in self.known

    def pruned(self, start: Sites) -> Sites:
        """Refit a start that was made under Poisson noise, whether or not it can be pruned."""
        if "loadings" in self.known or self.prunes:
            return super().pruned(start)
        (scores, words), hyper = self.refitted(*self.factors_of(start), self._components.real)
        return self.as_start((floored(scores), words), hyper)

    def freedom(self, tokens: Float[Array, "lines rank"]) -> Float[Array, "lines rank"]:
        return tokens / (tokens + _HALF_FREE)

    def refit_step(self, factors: Pair, hyper: Sites) -> tuple[Pair, Sites]:
        pull, usual = self.pull(factors, hyper), self.rows.sum(factors[0]) / self.rows.count
        gain = pull.tally.words + SMOOTHING + self.seeded
        words = self.normalised(gain / (pull.of_words + SMOOTHING * self._real_columns.count))
        scores = (pull.tally.rows + SMOOTHING) / (pull.of_rows + SMOOTHING / (usual + SMOOTHING))
        return (scores, words), self.with_dispersion(factors, hyper)

    def deviance(self, factors: Pair, hyper: Sites) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return minus twice the log likelihood. The dispersion leaves about 1 for each cell."""
        return -2 * self.log_likelihood(self.as_start(factors, hyper)), self.nonzeros
