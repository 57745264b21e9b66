"""Scores for new rows, with everything that rows share held at its fitted mean."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jaxtyping import PRNGKeyArray

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import Matrix, Stream, as_matrix
from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.posterior import Posterior
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.inference import Kernel, Optimiser, Sampler, lookup
from nbmf_zoo.inference.base.registry import bind, options_of
from nbmf_zoo.inference.drivers.optimising import means_of, optimise
from nbmf_zoo.inference.drivers.sampling import Schedule, sample
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.inference.runs.starts import Start
from nbmf_zoo.models import Model

_SCHEDULE = Schedule(lead=50, stride=4, draws=50)
# An optimiser runs for this many of its windows. The number is fixed, because a stopping rule over
# all the rows would make each row's scores depend on the others.
_WINDOWS = 20
_CELLS_AT_ONCE = 2**22


def in_blocks(model: Model, X: Matrix | Stream) -> Iterator[Matrix]:
    """Yield the rows of `X` in blocks of bounded size, or whole if they are not independent."""
    if not model.traits.independent_rows:
        yield as_matrix(X)
        return
    for block in X._blocks():
        count = min(len(block), math.ceil(model.encoding.footprint(block)[0] / _CELLS_AT_ONCE))
        height = -(-len(block) // max(count, 1))
        for top in range(0, len(block), height):
            yield block[top : top + height] if count > 1 else block


def fold_in(state: FitState, X: Any, dim: str = "row", best: bool = False) -> FitState:
    """Estimate the scores of the new rows `X`, or the factors of an entity's new members.

    For each chain, or each of the `best` mode, the sites that lack the dimension `dim`, such as the
    loadings, are held at that chain's mean while a kernel runs on the sites that have it. An
    optimiser's fit counts as one chain.

    Returns:
        A state of `X` that serves to predict and score its cells. It has one draw for each chain:
        the held values, and the means of the new sites.
    """
    if state.is_view:
        raise ValueError("New rows need the whole model: use the collective fit's transform.")
    model = state.model.for_new_rows(X)
    posterior = state.posterior.of_chains(state.best_chains) if best else state.posterior
    with posterior.precision(state.model.needs_float64(X)):
        found = _folded_in(state.derived(model=model, posterior=posterior), X, dim)
    return state.derived(model=model, data=X, posterior=found, from_means=False)


def _folded_in(state: FitState, X: Any, dim: str) -> Posterior:
    model, method, settings, posterior = state.model, state.method, state.settings, state.posterior
    dims = posterior.dims
    means = {name: mean[None] for name, mean in state.means.items()}
    if state.uncertainty == "sampled":
        # A mean over chains in different modes would blend components that no chain has.
        means = {name: v.mean(axis=1) for name, v in posterior.records.sites.items()}
    own_sites = model.traits.own_sites
    shared = {n: values for n, values in means.items() if dim not in dims[n] and n not in own_sites}
    # The default method may not suit the new rows, as when their counts are far larger.
    fitted = lookup(model, model.method_for(X) if method == model.default_method else method)
    kind = fitted.for_rows() or lookup(model, "nuts" if issubclass(fitted, Sampler) else "map")
    backend = settings["backend"] if settings["backend"] in kind.facts.backends else "auto"
    options = {k: v for k, v in settings["options"].items() if k in options_of(kind)}
    padding, found = Padding.of(kind, model, X.shape, columns=False), []
    if padding:
        model.check(X)
    data = X if padding else model.encode(X)
    for stream in range(len(next(iter(shared.values())))):
        fixed = {name: jnp.asarray(values[stream], dtype=float) for name, values in shared.items()}
        bound: Callable = partial(bind, kind, backend=backend, fixed=fixed, **options)
        kernel: Any = padding.kernel(bound, X) if padding else bound(model, data)
        placement = _placed(kernel.on_new_rows(posterior.flat), padding)
        found.append(_means(placement, root_key(settings["seed"], stream)))
    own = {name: np.array([one[name] for one in found]) for name in found[0]}
    sites: Any = {
        name: v[:, None].astype(canonicalize_dtype(float)) for name, v in (shared | own).items()
    }
    return Posterior(Record(sites, None, None, {}), dims, placement.constants())  # type: ignore[arg-type]


def _placed(kernel: Kernel, padding: Padding | None) -> Placement:
    adapted = kernel.adapting(_SCHEDULE.lead) if isinstance(kernel, Sampler) else kernel
    return Placement(adapted, padding)


def _means(placement: Placement, key: PRNGKeyArray) -> Arrays:
    """Run a kernel briefly from a random start, and return the means of the sites that it moves."""
    start = Start({}, random=True)
    if isinstance(kernel := placement.kernel, Optimiser):
        (optimum,) = optimise(placement, key, start, _WINDOWS * kernel.window, 0, lambda _: None)
        return {name: mean.astype(float) for name, mean in means_of(placement, optimum).items()}
    records = sample(placement, key, start, 1, _SCHEDULE, lambda _: None)
    return {
        name: np.asarray(draws).mean(axis=(0, 1), dtype=float)
        for name, draws in records.sites.items()
    }
