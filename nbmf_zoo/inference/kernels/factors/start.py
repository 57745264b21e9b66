"""Starting values: random ones, or principal components of the data on the predictor's scale."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.observed import COLUMNS, ROWS
from nbmf_zoo.inference.kernels.factors.graph import Graph, PerCell, by_member
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import AXES

_POWER_ITERATIONS = 6


def random_start(graph: Graph, key: PRNGKeyArray, jitter: bool = True) -> Sites:
    """Return sites with biases at their prior means, and small normal factors.

    The noise breaks the symmetry between components. Without `jitter` the factors are 0, which
    will do where the factors opposite are held.
    """
    vectors = {}
    for i, entity in enumerate(graph.free):
        members = graph.members(entity)
        noise = jax.random.normal(jax.random.fold_in(key, i), (members.drawn, graph.model.rank))
        factors = members.own(noise) * _unit(graph, entity) * (0.5 if jitter else 0)
        means = graph.prior_mean(entity)
        vectors[entity] = means + jnp.pad(factors, [(0, 0), (0, len(means) - graph.model.rank)])
    return graph.pack(vectors, _first_positives(graph))


def principal_start(graph: Graph, key: PRNGKeyArray) -> Sites:
    """Return sites with the lines' means as biases, and principal components of what remains.

    The entity in the most views takes the principal components. The others follow by regression on
    a neighbour that has its factors already. No entity may be held.
    """
    sites = random_start(graph, key)
    beliefs, residuals = graph.unpack(sites).beliefs, {}
    for view in graph.links:
        biases, residuals[view] = _biases_and_residuals(graph, view)
        sites |= biases
    placed: dict[str, Array] = {}
    waiting = sorted(graph.free, key=lambda entity: -len(graph.touching(entity)))
    while waiting:
        entity = next((e for e in waiting if _views_to_placed(graph, e, placed)), waiting[0])
        waiting.remove(entity)
        noise = beliefs[entity].mean[:, : graph.model.rank]
        if _views_to_placed(graph, entity, placed):
            placed[entity] = _regressed(graph, entity, residuals, placed) + 1e-3 * noise
        else:
            placed[entity] = _principal(graph, entity, residuals, noise) * _unit(graph, entity)
    return sites | {entity: by_member(entity, factors) for entity, factors in placed.items()}


def _unit(graph: Graph, entity: str) -> Float[Array, ""] | float:
    """Return the size that the hyperprior expects of the factors of a component in use."""
    name = graph.relevances[entity]
    return 1.0 if name is None else 10 * jnp.sqrt(graph.model.hyperpriors()[name].rate)


def _first_positives(graph: Graph) -> Sites:
    """Return the learned precisions at the scale of the data, and the learned dispersions."""
    found = {
        name: jnp.ones(graph.model.rank) / _unit(graph, entity) ** 2
        for entity, name in graph.relevances.items()
        if name is not None
    }
    for view, link in graph.links.items():
        precision, shape = link.likelihood._scale**-2.0, graph.cells(view).shape
        for side in link.likelihood._biased:
            found[f"{link.prefix}{AXES[side]}_bias_precision"] = jnp.zeros(()) + precision
        for name, along in graph.sides(view).items():
            of_noise = link.likelihood._noise_scale**-2.0
            value = link.likelihood._first_dispersion if name == "dispersion" else of_noise  # type: ignore[attr-defined]
            found[link.prefix + name] = jnp.zeros(() if along is None else shape[along]) + value
    if graph.terms:
        found["effect_precision"] = 0.01 * graph.model.hyperpriors()["effect_precision"].mean
    known = graph.known
    return {name: value for name, value in found.items() if name not in known}


def _biases_and_residuals(graph: Graph, view: str) -> tuple[Sites, PerCell]:
    """Return the lines' means of a rough predictor as biases, any effects, and what is left."""
    link, cells, biases = graph.links[view], graph.cells(view), {}
    rest = link.likelihood._rough_predictor(cells.values) - graph.offset(view)
    if graph.terms:
        # The effects come first, or the row biases would take what all the columns share.
        means = cells.sum(COLUMNS, rest) / jnp.maximum(cells.count(COLUMNS), 1)
        effects = _least_squares(graph, cells.mask * (rest - cells.spread(COLUMNS, means)))
        biases["effects"] = effects.T
        rest -= cells.product(ROWS, jnp.asarray(cells.covariates), effects)
    for side in reversed(link.likelihood._biased):
        centre = link.likelihood._bias_mean(side)
        bias = centre + cells.sum(side, rest - centre) / jnp.maximum(cells.count(side), 1)
        biases[f"{link.prefix}{AXES[side]}_bias"], rest = bias, rest - cells.spread(side, bias)
    return biases, cells.mask * rest


def _least_squares(graph: Graph, residuals: PerCell) -> Float[Array, "columns terms"]:
    """Return each column's regression on the covariates, with a ridge worth one row."""
    cells, count = graph.cells("obs"), graph.terms
    terms, mask = jnp.asarray(cells.covariates), cells.mask * jnp.ones_like(cells.values)
    pairs = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    gram = cells.totals(COLUMNS, mask, pairs).reshape(-1, count, count)
    ridge = graph.links["obs"].likelihood.terms.deviations ** 2  # type: ignore[union-attr]
    return solve(precision_root(gram, ridge), cells.totals(COLUMNS, residuals, terms))


def _views_to_placed(graph: Graph, entity: str, placed: dict[str, Array]) -> list[tuple[str, int]]:
    """Return the entity's views, with its side, whose other entity has its factors already."""
    return [pair for pair in graph.touching(entity) if graph.opposite(*pair) in placed]


def _principal(
    graph: Graph, entity: str, residuals: dict[str, Array], noise: Float[Array, "members rank"]
) -> Float[Array, "members rank"]:
    """Return the leading principal components of the entity's views, each of mean square 1.

    They are found by subspace iteration from `noise`. Any beyond the number of members are 0.
    """
    members, rank = graph.members(entity), graph.model.rank

    def times_gram(basis: Float[Array, "members found"]) -> Float[Array, "members found"]:
        total = jnp.zeros_like(basis)
        for view, side in graph.touching(entity):
            cells, scaled = graph.cells(view), residuals[view] / graph.links[view].likelihood._scale
            total += cells.totals(side, scaled, cells.totals(1 - side, scaled, basis))
        return total

    basis = lax.fori_loop(
        0,
        _POWER_ITERATIONS,
        lambda _, basis: members.qr(times_gram(basis))[0],
        noise[:, : members.drawn],
    )
    axes = jnp.linalg.eigh(members.total(matmul(members.only(basis).T, times_gram(basis))))[1]
    # Each axis gets a positive largest entry, so that rounding does not decide the signs.
    axes *= jnp.where(axes.max(axis=0) < -axes.min(axis=0), -1, 1)
    scaled = matmul(basis, axes[:, ::-1]) * members.count**0.5
    return jnp.pad(scaled, [(0, 0), (0, rank - basis.shape[1])])


def _regressed(
    graph: Graph, entity: str, residuals: dict[str, Array], placed: dict[str, Array]
) -> Float[Array, "members rank"]:
    """Return the ridge regression of one view's residuals on the factors placed opposite.

    Each component is regressed on its own, since those factors are nearly orthogonal.
    """
    view, side = _views_to_placed(graph, entity, placed)[0]
    cells, other = graph.cells(view), placed[graph.opposite(view, side)]
    squares = cells.totals(side, cells.mask * jnp.ones_like(cells.values), other**2)
    opposite = cells.lines(1 - side)
    ridge = opposite.sum(other**2).mean() / opposite.count + jnp.finfo(other.dtype).tiny
    return cells.totals(side, residuals[view], other) / (squares + ridge)
