"""What the kernels of `BetaDir` and `DirBeta` share.

They are written for `BetaDir`. A `DirBeta` problem is transposed on the way in and on the way out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import normalised
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel

MISSING = -1

_OPPOSITE = {"scores": "loadings", "loadings": "scores", "eta": "gamma", "gamma": "eta"}


def cell_codes(data: Dense) -> Int8[Array, "rows columns"]:
    """0, 1 or `MISSING`."""
    return jnp.where(data.observed, data.values, MISSING).astype(jnp.int8)


class Counts(NamedTuple):
    """How many cells, or how many in expectation, each component explains.

    Attributes:
        rows: The paper's L.
        outcomes: Its B (zeros) and A (ones), along the last axis.
    """

    rows: Float[Array, "rows rank"]
    outcomes: Float[Array, "columns rank 2"]


class Priors(NamedTuple):
    """The hyperparameters, shaped to add to `Counts`: gamma, and beta beside alpha."""

    rows: Float[Array, " rank"]
    outcomes: Float[Array, "rank 2"]


class AspectKernel(RowKernel[State]):
    def __init__(self, model: Any, data: Dense, **settings: Any) -> None:
        super().__init__(model, data, **settings)
        self.transposed = model._mixed == "column"

    @property
    def cells(self) -> Int8[Array, "rows columns"]:
        return cell_codes(self.data).T if self.transposed else cell_codes(self.data)

    @property
    def sides(self) -> tuple[Rows, Rows]:
        """The lines in hand that have Dirichlet vectors, and those that have Beta ones."""
        sides = self.rows, Rows(self.data.shape[1])
        return sides[::-1] if self.transposed else sides

    def joined(self, counts: Counts) -> Counts:
        """With the cells of the lines that are elsewhere."""
        return Counts(self.sides[1].total(counts.rows), self.sides[0].total(counts.outcomes))

    def turn(self, sites: dict[str, Any]) -> dict[str, Any]:
        """From the model's names and axes to those of `BetaDir`, or back."""
        if not self.transposed:
            return sites
        return {
            _OPPOSITE.get(name, name): value.T if name in ("scores", "loadings") else value
            for name, value in sites.items()
        }

    @property
    def known(self) -> Sites:
        """The sites and hyperparameters that do not move, as `BetaDir` names them."""
        return self.turn(super().known)

    @property
    def learned(self) -> set[str]:
        return {"alpha", "beta", "gamma"} - self.known.keys()

    @property
    def row_hyperprior(self) -> dist.Gamma:
        return self.turn(self.model.hyperpriors())["gamma"]

    @property
    def outcome_hyperprior(self) -> tuple[dist.Gamma, Array]:
        """The hyperprior of `Priors.outcomes`, and which of its two entries are learned."""
        beta, alpha = (self.model.hyperpriors()[name] for name in ("beta", "alpha"))
        pair = jax.tree.map(lambda b, a: jnp.stack([b, a]), beta, alpha)
        learned = jnp.array([name in self.learned for name in ("beta", "alpha")])
        return dist.Gamma(pair.concentration, pair.rate), learned

    def random_start(self, key: PRNGKeyArray) -> Sites:
        # Given the other factor there is no symmetry to break, and without noise no row depends
        # on its place among the others.
        mixed, other = self.sides
        drawn = jittered(key, (mixed.drawn, other.drawn), self.model.rank, 0.25 * (not self.fixed))
        factors = {
            "scores": mixed.own(drawn["scores"]),
            "loadings": other.own(drawn["loadings"].T).T,
        }
        return {**self.turn(factors), **self.model.hyperparameters.prior_means()}

    def unpack(self, start: Sites) -> tuple[Array, Float[Array, "columns rank 2"], Priors]:
        """The scores, each component's probabilities of a zero and a one, and the priors."""
        sites = {**self.turn(start), **self.known}
        priors = Priors(sites["gamma"], jnp.stack([sites["beta"], sites["alpha"]], axis=-1))
        return sites["scores"], outcome_probabilities(sites["loadings"]), priors

    def pack(self, scores: Array, outcomes: Array, priors: Priors | None) -> Sites:
        """The latent sites under the model's own names."""
        sites = {"scores": scores, "loadings": outcomes[..., 1].T}
        if priors is not None:
            sites.update(gamma=priors.rows, beta=priors.outcomes[:, 0], alpha=priors.outcomes[:, 1])
        return self.turn({name: value for name, value in sites.items() if name not in self.known})

    def mean_factors(self, counts: Counts, priors: Priors) -> Sites:
        """Eqs 28 and 29."""
        rows, outcomes = counts.rows + priors.rows, counts.outcomes + priors.outcomes
        return self.pack(shares(rows), shares(outcomes), priors)

    def draw_factors(self, key: PRNGKeyArray, counts: Counts, priors: Priors) -> Sites:
        """Eqs 26 and 27."""
        mixed = [counts.rows + priors.rows]
        other = list(jnp.unstack(counts.outcomes + priors.outcomes, axis=-1))
        if self.transposed and self.part:
            zeros, ones, rows = self.rows.log_gammas(key, other, mixed)
        else:
            rows, zeros, ones = self.rows.log_gammas(key, mixed, other)
        outcomes = jnp.moveaxis(normalised(jnp.stack([zeros, ones]), axis=0), 0, -1)
        return self.pack(normalised(rows), outcomes, priors)


def jittered(key: PRNGKeyArray, shape: tuple[int, ...], rank: int, spread: float = 0.25) -> Sites:
    """Nearly even scores and middling loadings, from which cells pick components at random."""
    # One draw, cut in two, compiles faster than two.
    noise = 0.5 + spread * jax.random.uniform(key, (sum(shape), rank), minval=-1)
    return {"scores": shares(noise[: shape[0]]), "loadings": noise[shape[0] :].T}


def outcome_probabilities(loadings: Float[Array, "rank columns"]) -> Float[Array, "columns rank 2"]:
    return jnp.stack([1 - loadings.T, loadings.T], axis=-1)


def shares(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)
