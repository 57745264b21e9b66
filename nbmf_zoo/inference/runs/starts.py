"""The start of a run: checking a user's starting values, and making a chain's first state."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree
from numpyro import handlers
from numpyro.distributions import constraints

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.identity import is_own
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix, match, respelled
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.inference.base.offers import Searching
from nbmf_zoo.models import Model


class Start(NamedTuple):
    """How a run is to begin.

    Attributes:
        values: Starting values for some of the latent sites, or for none.
        random: Whether the other sites come from `Kernel.random_start`, and not `Kernel.start`.
        trials: How many short runs are pooled, if the kernel is `Searching`.
    """

    values: Sites
    random: bool
    trials: int = 1


class Keys(NamedTuple):
    """A chain's two random keys, kept apart so that recording a draw does not alter the chain.

    Attributes:
        sweeps: The key for the kernel's steps.
        draws: The key for the kernel's `draw`.
    """

    sweeps: PRNGKeyArray
    draws: PRNGKeyArray


def declared_sites(model: Model, shape: tuple[int, ...]) -> dict[str, dict[str, int]]:
    """Return each latent site's dimensions, as sizes by name, for data of this shape.

    They are read from the model's declaration. The result is cached, so do not change it.
    """
    leaves, structure = jax.tree.flatten(model)
    # A user's declaration may read a global that has since been edited, so it is traced each time.
    read = _declared_sites if is_own(structure) else _declared_sites.__wrapped__
    return read(structure, tuple(map(np.shape, leaves)), tuple(shape))


@lru_cache(maxsize=64)
def _declared_sites(
    structure: PyTreeDef, numbers: tuple[tuple[int, ...], ...], shape: tuple[int, ...]
) -> dict[str, dict[str, int]]:
    """Trace the prior of a model that is given as its tree structure and its leaves' shapes.

    The values of a model's numbers cannot change the shapes of its sites, so fits that differ only
    in those values share an entry of the cache.
    """
    found = {}

    def read(key: PRNGKeyArray, model: Model) -> None:
        for name, site in handlers.trace(handlers.seed(model.prior, key)).get_trace(shape).items():
            if site["type"] == "sample" and not site["is_observed"]:
                found[name] = _dimensions(name, site, model.traits.site_dims)

    # Only shapes are wanted, and tracing a real sampler for them is slow.
    with handlers.substitute(substitute_fn=_placeholder):
        leaves = [jax.ShapeDtypeStruct(size, jnp.result_type(float)) for size in numbers]
        jax.eval_shape(read, root_key(0), jax.tree.unflatten(structure, leaves))
    return found


def declared_ranges(model: Model, shape: tuple[int, ...]) -> dict[str, tuple[Any, Any]]:
    """Return the least and the greatest value that an entry of each latent site can take."""
    ranges = {}

    def read() -> None:
        prior = handlers.substitute(model.prior, substitute_fn=_placeholder)
        trace = handlers.trace(prior).get_trace(shape)
        for name in declared_sites(model, shape):
            support = trace[name]["fn"].support
            while hasattr(support, "base_constraint"):
                support = support.base_constraint
            low = getattr(support, "lower_bound", -np.inf if support is constraints.real else 0)
            ranges[name] = low, getattr(support, "upper_bound", np.inf)

    jax.eval_shape(read)
    return ranges


def resolve_start(start: object, model: Model, X: Matrix) -> Start:
    """Check what a user passed to `fit` as `start`, and return it as a `Start`.

    Values that carry labels are put in the order of the data and of the components.

    Raises:
        ValueError: If a site is unknown, or its values have the wrong shape or leave its support.
    """
    if isinstance(start, str) and start in ("auto", "random"):
        return Start({}, start == "random")
    if not isinstance(start, Mapping):
        raise ValueError(f"start must be 'auto', 'random' or values by site, not {start!r}.")
    sites = declared_sites(model, X.shape)
    values = {}
    for name, value in start.items():
        if name not in sites:
            raise ValueError(f"start names {name!r}, but the latent sites are {', '.join(sites)}.")
        wanted = tuple(sites[name].values())
        if set(getattr(value, "dims", [None])) == sites[name].keys():
            value = value.transpose(*sites[name])
        if np.shape(value) != wanted:
            raise ValueError(f"start[{name!r}] has shape {np.shape(value)}, not {wanted}.")
        values[name] = jnp.asarray(_in_order(value, sites[name], model, X), dtype=float)
    _check_support(values, model, X.shape)
    return Start(values, True)


@Compiled
@in_full_precision
def begin(
    kernel: Kernel, key: PRNGKeyArray, chain: int, values: Sites, random: bool
) -> tuple[PyTree, Keys]:
    """Return the first state of the chain with this number, and the keys for the rest of its run.

    `values` and `random` are the fields of a `Start`. Values without `random` are the loadings that
    a search has found.
    """
    start_key, init_key, *keys = jax.random.split(jax.random.fold_in(key, chain), 4)
    if random:
        start = {**kernel.random_start(start_key), **values}
    elif values and isinstance(kernel, Searching):
        start = kernel.start_from(start_key, values["loadings"])
    else:
        start = kernel.start(start_key)
    state = kernel.init(init_key, dict(start))
    return jax.tree.map(strongly_typed, state), Keys(*keys)


def strongly_typed(leaf: ArrayLike) -> Array:
    """Return a state's field without a weak type, for which the next call would compile anew."""
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def _placeholder(site: dict[str, Any]) -> Array | None:
    """Return ones in place of a latent site's draw, and `None` to leave any other site alone."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    return jnp.ones(site["fn"].shape(), int if site["fn"].support.is_discrete else float)


def _dimensions(
    name: str, site: dict[str, Any], stated: Mapping[str, tuple[str, ...]]
) -> dict[str, int]:
    """Return the sizes of a traced site's dimensions, by name.

    The two factors have standard names. Other sites take those that the model has `stated`, or else
    those of their plates and event dimensions. Names that do not match the axes in number are
    replaced by numbered ones.
    """
    shape = jnp.shape(site["value"])
    usual: dict[str, Any] = {"scores": ["row", "component"], "loadings": ["component", "column"]}
    plates = [frame.name for frame in sorted(site["cond_indep_stack"], key=lambda f: f.dim)]
    names = usual.get(name) or stated.get(name) or [*plates, *site["infer"].get("event_dims", ())]
    if len(names) != len(shape):
        names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    return dict(zip(names, shape, strict=True))


def _in_order(value: Any, dims: Mapping[str, int], model: Model, X: Matrix) -> np.ndarray:
    """Return a starting value as an array, with each axis that has labels in the fit's order.

    The rows, columns and entities must have the data's labels. Components and terms are matched by
    label if they have the fit's, and otherwise by position, as when they come from a catalogue.
    """
    if isinstance(value, Matrix):
        axes = [
            None if value.positional[i] else own for i, own in enumerate(value._labels.values())
        ]
    elif hasattr(value, "indexes"):
        axes = [value.indexes.get(dim) for dim in value.dims]
    else:
        axes = getattr(value, "axes", [None] * len(dims))
    values = np.asarray(value)
    for axis, ((dim, size), own) in enumerate(zip(dims.items(), axes, strict=True)):
        if own is None:
            continue
        known = X._labels.get(dim, pd.Index(model.traits.labels.get(dim, range(size))))
        own = respelled(own.to_flat_index(), known)
        if dim in X._labels or known.isin(own).all():
            values = values.take(np.argsort(match(known, own, dim)), axis)
    return values


def _check_support(values: Sites, model: Model, shape: tuple[int, ...]) -> None:
    """Raise a `ValueError` if a starting value lies outside the range of its site's support.

    Only the range of each entry is checked, so a factor need not be normalised. A factor may also
    touch its lower bound, which other sites may not.
    """
    ranges = declared_ranges(model, shape)
    for name, value in values.items():
        (low, high), entries = ranges[name], np.asarray(value)
        above = entries >= low if name in ("scores", "loadings") else entries > low
        if not (np.isfinite(entries) & above & (entries <= high)).all():
            raise ValueError(f"start[{name!r}] has values outside its support.")
