"""Finding out whether a function's factors have normal conditionals, as `gibbs_nuts` needs.

They have if, given every other site, the function is a Gaussian factor model: normal factors, and
cells that are normal or that a Pólya-Gamma variable makes normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.distributions import NoisyLogit
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.functions.model import Program, sum_observed
from nbmf_zoo.functions.traces import (
    FACTORS,
    Trace,
    agree,
    family,
    kept,
    log_term,
    parameter,
    somewhere,
    traced,
)


class NormalFactors(NamedTuple):
    """A function's density as it depends on the factors, with every other site held fixed.

    A cell's predictor ψ, its mean or its logit, is `offset + scores @ loadings`.

    Attributes:
        priors: The prior means and precisions of each factor's entries, by the factor's name.
        offset: What the other sites add to each cell's predictor.
        mask: The cells that are observed, and that the function does not mask.
        precision: The cells' precision if they are normal, and otherwise `None`.
        trials: The b of the likelihood `exp(x ψ) / (1 + exp(ψ))^b`, or `None` for normal cells.
    """

    priors: dict[str, tuple[Array, Array]]
    offset: Array
    mask: Array
    precision: Array | None
    trials: Any

    @classmethod
    def of(cls, trace: Trace, data: Dense) -> "NormalFactors":
        """Read the form from one run, assuming that it holds. `obstacle` tests whether it does."""
        cells, precision, trials = family(trace["obs"]["fn"]), None, None
        if type(cells) is dist.Normal:
            predictor, precision = cells.loc, cells.scale**-2.0
        elif type(cells) is dist.NegativeBinomialLogits:
            predictor, trials = cells.logits, data.values + cells.total_count
        else:
            predictor, trials = cells.logits, getattr(cells, "total_count", 1.0)
        priors = {
            n: (parameter(trace[n], "loc"), parameter(trace[n], "scale") ** -2.0) for n in FACTORS
        }
        offset = predictor - matmul(*(trace[name]["value"] for name in FACTORS))
        return cls(priors, offset, data.observed & kept(trace["obs"]), precision, trials)

    def log_density(self, factors: Sites, values: Array) -> Array:
        """Return the log density of `factors` and the cells' `values`, up to a constant."""
        predictor = self.offset + matmul(*(factors[name] for name in FACTORS))
        if self.precision is None:
            cells = NoisyLogit(predictor, predictor, values, self.trials).log_likelihood(predictor)
        else:
            cells = -self.precision * (values - predictor) ** 2 / 2
        squares = [
            (weight * (factors[n] - mean) ** 2).sum() for n, (mean, weight) in self.priors.items()
        ]
        return jnp.where(self.mask, cells, 0).sum() - sum(squares) / 2


def obstacle(program: Program, trace: Trace) -> str | None:
    """Return in words why the function is not of the form `NormalFactors`, or `None` if it is.

    Beyond the families of the distributions, the test is numerical. At three random points the
    factors alone are moved, and the joint density must change as that form predicts. Call this in
    float64.
    """
    for name in FACTORS:
        if type(family(trace[name]["fn"])) is not dist.Normal:
            return f"the {name} are not Normal"
    kinds = dist.Normal, dist.BernoulliLogits, dist.BinomialLogits, dist.NegativeBinomialLogits
    if type(family(trace["obs"]["fn"])) not in kinds:
        return (
            "the cells are not Normal, or Bernoulli, Binomial or NegativeBinomialLogits with logits"
        )
    data = Dense.of(program.X)

    def joint(trace: Trace) -> Array:
        return sum_observed(trace, data) + sum(
            log_term(s) for s in trace.values() if not s["is_observed"]
        )

    @Compiled
    def changes(key: PRNGKeyArray) -> tuple[Array, Array]:
        here, other = (somewhere(program, one) for one in jax.random.split(key))
        moved, form = {name: other[name]["value"] for name in FACTORS}, NormalFactors.of(here, data)
        assumed = form.log_density(moved, data.values) - form.log_density(
            latent_values(here), data.values
        )
        return assumed, joint(traced(program, latent_values(here) | moved)) - joint(here)

    if all(agree(*changes(jax.random.key(seed))) for seed in range(3)):
        return None
    return (
        "the factors enter otherwise than as scores @ loadings, added to the cells' mean or logits"
    )
