"""Metropolis moves on the factors with the cells' components summed out, for the dilution bridge.

Given those components a row's scores hardly move, and given the scores neither do the components.
Here each row, and then each column, draws one of its splits afresh from the prior. A split is a
Beta entry, or how two entries of a Dirichlet vector share their sum. Since the proposal is the
prior, the likelihood ratio alone decides whether it is accepted.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import inside_unit_interval, sample_log_gamma

_ROUNDS = 4


def resplit(
    key: PRNGKeyArray,
    sites: Sites,
    hyper: Sites,
    chances: Callable[[Sites], Float[Array, "rows columns"]],
) -> Sites:
    """Return `sites` with both factors moved by a few rounds of proposals.

    Args:
        key: The source of the proposals and of their acceptance.
        sites: The factors under the model's own names. Other sites pass through unchanged.
        hyper: Every hyperparameter. The scores are Dirichlet if it has `gamma`, and the loadings
            if it has `eta`. A factor that is not Dirichlet is Beta.
        chances: From the factors to the probability of each cell's value, which must be a constant
            for a missing cell.
    """
    (rows, rank), columns = sites["scores"].shape, sites["loadings"].shape[1]
    keys = jax.random.split(key, 4)
    first = jax.random.randint(keys[0], (_ROUNDS,), 0, rank)
    second = (first + jax.random.randint(keys[1], (_ROUNDS,), 1, max(rank, 2))) % rank
    concentrations = hyper.get("gamma"), hyper.get("eta")

    def shapes(
        concentration: Float[Array, " rank"] | None, lines: int
    ) -> Float[Array, "rounds 2 lines"]:
        """Return the two shapes of the Beta prior of each round's split, for every line."""
        if concentration is None:
            pair = hyper["alpha"][first], hyper["beta"][first]
        else:
            pair = concentration[first], concentration[second]
        return jnp.stack(pair, axis=1)[..., None] * jnp.ones(lines)

    logs = sample_log_gamma(
        keys[2], jnp.concatenate(list(map(shapes, concentrations, (rows, columns))), axis=2)
    )
    splits = jnp.split(jax.nn.softmax(logs, axis=1), [rows], axis=2)
    thresholds = jnp.split(
        -jax.random.exponential(keys[3], (_ROUNDS, rows + columns)), [rows], axis=1
    )

    def one_round(i: Int[Array, ""], factors: list[Array]) -> list[Array]:
        """Update the scores and then the loadings, both held with the components first."""
        for side, old in enumerate(factors):
            split = splits[side][i]
            if concentrations[side] is None:
                new = old.at[first[i]].set(split[0])
            elif rank > 1:
                total = old[first[i]] + old[second[i]]
                new = old.at[first[i]].set(total * split[0]).at[second[i]].set(total * split[1])
            else:
                continue
            proposed = list(factors)
            proposed[side] = new = inside_unit_interval(new)
            gain = jnp.log(chances(named(proposed)) / chances(named(factors))).sum(axis=1 - side)
            factors[side] = jnp.where(gain > thresholds[side][i], new, old)
        return factors

    def named(factors: list[Array]) -> Sites:
        return {"scores": factors[0].T, "loadings": factors[1]}

    return sites | named(
        lax.fori_loop(0, _ROUNDS, one_round, [sites["scores"].T, sites["loadings"]])
    )
