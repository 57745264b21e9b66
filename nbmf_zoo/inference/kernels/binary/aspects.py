"""The counts, the priors and the base class that the kernels of `BetaDir` and `DirBeta` share.

The kernels are written for `BetaDir`, and a `DirBeta` problem is transposed on the way in and on
the way out. So in their names and shapes, "rows" are the lines that have a Dirichlet vector, and
"columns" those that have a Beta probability for each component. The loadings are carried as
`outcomes`: for each column and component, the weight of a zero and then that of a one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int8, PRNGKeyArray

from nbmf_zoo.core.keys import two_uniforms
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import inside_unit_interval, normalised
from nbmf_zoo.encoded.components import NO_WEIGHT, Components
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.packed import Packed
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import Kernel, State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.models import BetaDir, DirBeta

MISSING = -1

# How far a random starting weight may lie from a half.
_SPREAD = 0.25
_OPPOSITE = {"scores": "loadings", "loadings": "scores", "eta": "gamma", "gamma": "eta"}


def cell_codes(data: Dense | Packed) -> Int8[Array, "rows columns"]:
    """Return each cell as 0, 1 or `MISSING`."""
    return jnp.where(data.observed, data.values, MISSING).astype(jnp.int8)


def log_likelihood(data: Dense | Packed, sites: Sites) -> Float[Array, ""]:
    """Return the log likelihood of the cells in hand, at one logarithm for each."""

    def by_row(block: Dense, scores: Float[Array, "height rank"]) -> Float[Array, " height"]:
        chances = inside_unit_interval(matmul(scores, sites["loadings"]))
        logs = jnp.log(block.values * chances + (1 - block.values) * (1 - chances))
        # On a CPU a product is faster than a sum, into which XLA fuses its terms unvectorised.
        return matmul(block.observed * logs, jnp.ones(logs.shape[1], logs.dtype))

    if isinstance(data, Packed):
        return data.scan(lambda _, *part: (None, by_row(*part)), None, sites["scores"])[1].sum()
    return by_row(data, sites["scores"]).sum()


def refuse_held_factors(kernel: Kernel) -> None:
    """Raise a `ValueError` if a kernel that integrates both factors out is asked to hold one."""
    for name in ("scores", "loadings"):
        if name in kernel.fixed:
            raise ValueError(
                f"This method integrates the {name} out, so it cannot hold them fixed. To score "
                "rows under the loadings of a fit, use Fit.transform; otherwise use 'nuts'."
            )


class Counts(NamedTuple):
    """How many cells, or how many in expectation, each component explains.

    Attributes:
        rows: The count in each row, which is the paper's L.
        outcomes: The counts of zeros and of ones in each column, which are the paper's B and A.
    """

    rows: Float[Array, "rows rank"]
    outcomes: Float[Array, "columns rank 2"]


class Priors(NamedTuple):
    """The hyperparameters, shaped so that each adds to the field of `Counts` with the same name.

    Attributes:
        rows: The Dirichlet concentration gamma.
        outcomes: The pseudo-counts of zeros and of ones, which are beta and alpha in that order.
    """

    rows: Float[Array, " rank"]
    outcomes: Float[Array, "rank 2"]


class AspectKernel(RowKernel[State]):
    """The base of the kernels that serve both `BetaDir` and `DirBeta`.

    It converts between the model's sites and the arrays that the updates use. The name is from the
    Aspect Bernoulli model, which calls a component an aspect.

    Attributes:
        transposed: Whether the model is `DirBeta`, whose columns play the part of rows.
    """

    model: BetaDir | DirBeta

    def __init__(
        self,
        model: BetaDir | DirBeta,
        data: Dense | Packed,
        *,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        self.transposed = model._mixed == "column"
        self.check_fixed()

    def check_fixed(self) -> None:
        """Raise a `ValueError` if `fixed` has a site that the kernel cannot hold."""

    @property
    def cells(self) -> Int8[Array, "rows columns"]:
        """The data as 0, 1 or `MISSING`, transposed for `DirBeta`."""
        return cell_codes(self.data).T if self.transposed else cell_codes(self.data)

    @property
    def sides(self) -> tuple[Rows, Rows]:
        """The `Rows` through which to sum over the rows of `cells`, and that for its columns.

        Only the data's own rows are ever split, and for `DirBeta` those are the second of the two.
        """
        sides = self.rows, self._real_columns
        return sides[::-1] if self.transposed else sides

    def joined(self, counts: Counts) -> Counts:
        """Return the counts of the whole data, given those of the cells in hand."""
        counts = without_spares(counts, self._components)
        return Counts(self.sides[1].total(counts.rows), self.sides[0].total(counts.outcomes))

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        return self.rows.total(log_likelihood(self.data, sites))

    def turned_name(self, name: str) -> str:
        """Translate a site's name from the model's to that in `BetaDir`, or back."""
        return _OPPOSITE.get(name, name) if self.transposed else name

    def turn(self, sites: dict[str, Any]) -> dict[str, Any]:
        """Translate sites or hyperpriors to the names and axes of `BetaDir`, or back."""
        if not self.transposed:
            return sites
        return {
            self.turned_name(name): value.T if name in ("scores", "loadings") else value
            for name, value in sites.items()
        }

    @property
    def known(self) -> Sites:
        """The sites and hyperparameters that do not move, as `BetaDir` names them."""
        return self.turn(super().known)

    @property
    def learned(self) -> set[str]:
        """The hyperparameters that are neither given nor held, as `BetaDir` names them."""
        return {"alpha", "beta", "gamma"} - self.known.keys()

    @property
    def row_hyperprior(self) -> dist.Gamma:
        """The hyperprior of `Priors.rows`."""
        return self.turn(self.model.hyperpriors())["gamma"]

    @property
    def outcome_hyperprior(self) -> tuple[dist.Gamma, Bool[Array, "2"]]:
        """The hyperprior of `Priors.outcomes`, and which of its two entries are learned."""
        beta, alpha = (self.model.hyperpriors()[name] for name in ("beta", "alpha"))
        pair = jax.tree.map(lambda b, a: jnp.stack([b, a]), beta, alpha)
        learned = jnp.array([name in self.learned for name in ("beta", "alpha")])
        return dist.Gamma(pair.concentration, pair.rate), learned

    def random_start(self, key: PRNGKeyArray) -> Sites:
        mixed, other = self.sides
        # New rows start without noise: the loadings already tell the components apart, and noise
        # would make a row's result depend on its place among the others.
        spread = 0.0 if self.rows_only else _SPREAD
        drawn = jittered(key, (mixed.drawn, other.drawn), self.model.rank, spread)
        factors = {
            "scores": mixed.own(drawn["scores"]),
            "loadings": other.own(drawn["loadings"].T).T,
        }
        return {**self.turn(factors), **self.model.hyperparameters.prior_means()}

    def unpack(
        self, start: Sites
    ) -> tuple[Float[Array, "rows rank"], Float[Array, "columns rank 2"], Priors]:
        """Return the scores, the outcomes and the priors in `start`. Known values override it."""
        sites = {**self.turn(start), **self.known}
        only, pairs = self._components.only, jnp.stack([sites["beta"], sites["alpha"]], axis=-1)
        priors = Priors(only(sites["gamma"], NO_WEIGHT), pairs)
        return only(sites["scores"]), outcome_probabilities(sites["loadings"]), priors

    def pack(
        self,
        scores: Float[Array, "rows rank"],
        outcomes: Float[Array, "columns rank 2"],
        priors: Priors | None,
    ) -> Sites:
        """Undo `unpack`: return the sites that are not known, under the model's own names."""
        sites = {"scores": scores, "loadings": outcomes[..., 1].T}
        if priors is not None:
            sites.update(gamma=priors.rows, beta=priors.outcomes[:, 0], alpha=priors.outcomes[:, 1])
        return self.turn({name: value for name, value in sites.items() if name not in self.known})

    def mean_factors(self, counts: Counts, priors: Priors) -> Sites:
        """Return the sites, with both factors at their means given the counts (Eqs 28 and 29)."""
        rows, outcomes = counts.rows + priors.rows, counts.outcomes + priors.outcomes
        return self.pack(shares(rows), shares(outcomes), priors)

    def draw_factors(self, key: PRNGKeyArray, counts: Counts, priors: Priors) -> Sites:
        """Return the sites, with both factors drawn given the counts (Eqs 26 and 27)."""
        mixed = [counts.rows + priors.rows]
        other = list(jnp.unstack(counts.outcomes + priors.outcomes, axis=-1))
        if self.transposed and self.rows.partial:
            # Here the Beta factor is split over devices, and the Dirichlet one is shared.
            zeros, ones, rows = self.rows.log_gammas(key, other, mixed)
        else:
            rows, zeros, ones = self.rows.log_gammas(key, mixed, other)
        outcomes = jnp.moveaxis(normalised(jnp.stack([zeros, ones]), axis=0), 0, -1)
        return self.pack(normalised(rows), outcomes, priors)


def without_spares(counts: Counts, components: Components) -> Counts:
    """Return the counts without the little that the floors give to components of padding."""
    return Counts(components.only(counts.rows), components.only(counts.outcomes.mT).mT)


def jittered(
    key: PRNGKeyArray, shape: tuple[int, ...], rank: int, spread: float = _SPREAD
) -> Sites:
    """Return nearly even scores and loadings near a half, under which cells pick at random."""
    of_rows, of_columns = (0.5 + spread * one for one in two_uniforms(key, shape, rank))
    return {"scores": shares(of_rows), "loadings": of_columns.T}


def outcome_probabilities(loadings: Float[Array, "rank columns"]) -> Float[Array, "columns rank 2"]:
    """Return the probabilities of a zero and of a one, for each column and component."""
    return jnp.stack([1 - loadings.T, loadings.T], axis=-1)


def shares(weights: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
    """Return the weights divided by their sum along the last axis."""
    return weights / weights.sum(axis=-1, keepdims=True)
