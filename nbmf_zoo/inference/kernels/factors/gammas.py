"""The Gamma conditionals of the precisions alpha and τ, and of the dispersions r.

Given plain values they are the sampler's conditionals (sections 2.1 and 4.3). Given distributions,
the same formulas with expectations are the mean-field updates (section 2.2).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import positive_exp
from nbmf_zoo.inference.kernels.factors.graph import FactorState, Graph, Moments, PerLine
from nbmf_zoo.inference.kernels.factors.likelihoods import Likelihood, log_one_plus_exp


class Gamma(NamedTuple):
    """The parameters of independent Gamma distributions, one for each entry of a site."""

    shape: PerLine
    rate: PerLine


# From a view's likelihood, a key and the state, to each dispersion's number of tables.
CountTables = Callable[[Likelihood, PRNGKeyArray, FactorState], Array]


def gamma_conditionals(
    graph: Graph,
    likelihoods: dict[str, Likelihood],
    key: PRNGKeyArray,
    state: FactorState,
    predictors: dict[str, Moments],
    count_tables: CountTables,
    softplus: Callable[[Moments], Array] = log_one_plus_exp,
) -> dict[str, Gamma]:
    """Return the conditional of each learned site. Given the rest, these sites are independent.

    Each adds to its hyperprior's shape and rate:

    - a prior precision: half the number of members, and half their sum of squares;
    - a noise precision: half the number of observed cells, and half their squared errors;
    - a dispersion: the tables that its counts occupy in a Chinese restaurant process, and the sum
      of `log(1 + exp(ψ))` over its cells, which `softplus` gives.

    The dispersions' conditional has ω integrated out, so ω must be updated after them.
    """
    added: dict[str, tuple[Array | float, Array]] = {}
    for entity in graph.relevances:
        if graph.learns_precision(state, entity):
            squares = graph.squares(state, entity)
            for name, slot in graph.precision_slots(entity):
                if name in state.positives:
                    added[name] = graph.size(entity) / 2, squares[slot] / 2
    for i, (view, predictor) in enumerate(predictors.items()):
        likelihood = likelihoods[view]
        cells, sides = likelihood.cells, likelihood.sides
        if (name := likelihood.site("noise_precision")) in state.positives:
            side, squares = sides["noise_precision"], likelihood.squared_noise(state, predictor)
            added[name] = cells.count(side) / 2, cells.sum(side, squares) / 2
        if (name := likelihood.site("dispersion")) in state.positives:
            exposure = softplus(likelihood.logit(state, predictor))
            tables = count_tables(likelihood, cells.rows.key(jax.random.fold_in(key, i)), state)
            added[name] = tables, cells.sum(sides["dispersion"], exposure)
    priors = graph.model.hyperpriors()
    return {
        name: Gamma(
            *jnp.broadcast_arrays(priors[name].concentration + shape, priors[name].rate + rate)
        )
        for name, (shape, rate) in added.items()
    }


def draw_gammas(graph: Graph, key: PRNGKeyArray, gammas: dict[str, Gamma]) -> Sites:
    """Return a draw of each site. Those that all rows share come out the same on every device."""
    own = [name for name in gammas if name in graph.positives_by_row]
    shared = [name for name in gammas if name not in own]
    logs = graph.rows.log_gammas(
        key, [gammas[name].shape for name in own], [gammas[name].shape for name in shared]
    )
    return {
        name: positive_exp(log - jnp.log(gammas[name].rate))
        for name, log in zip(own + shared, logs, strict=True)
    }
