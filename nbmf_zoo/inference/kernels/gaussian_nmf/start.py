"""Starting values for `GaussianNMF`, from the non-negative parts of the singular vectors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.keys import two_uniforms
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.kernels.semi_nmf.base import MixtureKernel

_POWER_ITERATIONS = 4
# The share of a random start that is added, so that no entry is zero and the searches differ.
_NOISE = 0.1


def random_start(kernel: MixtureKernel, key: PRNGKeyArray) -> Sites:
    """Return factors around their prior means, and a noise that explains all the data."""
    rows, hyper, cells = kernel.rows, kernel.hyper, kernel.regressions
    drawn = two_uniforms(key, (rows.drawn, kernel.data.shape[1]), kernel.model.rank)
    # New rows get no noise, so that no row's result depends on its place among the others.
    of_rows, of_columns = (1 + (0 if kernel.rows_only else 0.9) * one for one in drawn)
    return {
        "scores": rows.own(of_rows) / hyper["mixing_rate"],
        "loadings": kernel.unpadded(of_columns / hyper["source_rate"]).T,
        "noise_var": cells.total_square / jnp.maximum(cells.count, 1) + hyper["noise_scale"],
    }


def singular_start(kernel: MixtureKernel, key: PRNGKeyArray) -> Sites:
    """Return the start of Boutsidis and Gallopoulos (2008), with a little noise.

    Each pair of singular vectors gives one component: its positive parts or its negative parts,
    whichever are larger. With held sites, or too few lines for the rank, the start is random.
    """
    start, rows = random_start(kernel, key), kernel.rows
    cells = replace(kernel.regressions, weights=None)
    if kernel.held or kernel.fixed or kernel.model.rank > min(rows.drawn, kernel.data.shape[1]):
        return start

    def iteration(_: Array, words: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        return jnp.linalg.qr(cells.times_scores(rows.qr(cells.times_words(words))[0]))[0]

    words = jax.random.normal(jax.random.fold_in(key, 1), start["loadings"].T.shape)
    words = lax.fori_loop(0, _POWER_ITERATIONS, iteration, words)
    scores = cells.times_words(words)
    turn = jnp.linalg.eigh(rows.total(matmul(scores.T, scores)))[1][:, ::-1]
    scores, words = matmul(scores, turn), matmul(words, turn)

    def size(sign: int) -> Float[Array, " rank"]:
        parts = jnp.maximum(sign * scores, 0) ** 2, jnp.maximum(sign * words, 0) ** 2
        return rows.sum(parts[0]) * parts[1].sum(axis=0)

    signs = jnp.where(size(1) >= size(-1), 1, -1)
    scores, words = jnp.maximum(signs * scores, 0), jnp.maximum(signs * words, 0)
    # The scores get their prior's mean, and the loadings take up the difference.
    mean = rows.sum(scores) / rows.count * kernel.hyper["mixing_rate"]
    unit = jnp.where(mean > 0, mean, 1)
    return start | {
        "scores": scores / unit + _NOISE * start["scores"],
        "loadings": (words * unit).T + _NOISE * start["loadings"],
    }
