"""The part of the rows' vectors that follows the covariates.

The data cannot tell an effect along a component's loadings from a trend in that component's
scores, nor an effect that all columns share from a trend in the row biases. The model gives such
trends a wide prior, and counts them among the `effects`.

Inside the kernels the trend stays in the rows' vectors, and the columns' vectors hold only the rest
of the effects. Each column's prior is then independent of its loadings. The trend's slopes are
integrated out, which leaves the rows' prior as it was, but for a metric that ignores the trend.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import TREND_SPREAD


class Trend:
    """The Bayesian regression of values by row on the terms.

    Attributes:
        rows: The rows in hand.
        terms: Their terms, each over its standard deviation, and zero in any padding.
    """

    def __init__(self, rows: Rows, terms: Float[Array, "rows terms"]) -> None:
        self.rows, self.terms = rows, rows.only(terms)

    @property
    def _root(self) -> Float[Array, "1 terms terms"]:
        gram = self.products(self.terms)
        return precision_root(gram[None], jnp.full(len(gram), TREND_SPREAD**-2))

    @property
    def log_volume(self) -> Float[Array, ""]:
        """The log of the factor by which the slopes widen the prior of one entry of the vectors."""
        return jnp.log(TREND_SPREAD * jnp.diagonal(self._root[0])).sum()

    def products(self, values: Float[Array, "rows width"]) -> Float[Array, "width terms"]:
        """Return the sum over all rows of each entry of `values` times each term."""
        return self.rows.total(matmul(self.rows.only(values).T, self.terms))

    def slopes(self, values: Float[Array, "rows width"]) -> Float[Array, "width terms"]:
        """Return the posterior mean of the slopes."""
        return solve(self._root, self.products(values))

    def errors(
        self, key: PRNGKeyArray, precision: Float[Array, " width"]
    ) -> Float[Array, "width terms"]:
        """Return a draw of the slopes' distance from that mean, given the values' precision."""
        noise = jax.random.normal(key, (len(precision), self.terms.shape[1]))
        return solve(self._root, jnp.zeros_like(noise), noise) * lax.rsqrt(precision)[:, None]

    def along(self, slopes: Float[Array, "width terms"]) -> Float[Array, "rows width"]:
        """Return each row's place on the trend with these slopes."""
        return matmul(self.terms, slopes.T)
