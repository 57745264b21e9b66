"""Where a run begins, and the keys that it uses."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import constraints

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Matrix, as_matrix, match
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.models import Model


class Start(NamedTuple):
    """Values for some sites, and whether the others start at random or as the kernel likes."""

    values: Sites
    random: bool


class Keys(NamedTuple):
    sweeps: PRNGKeyArray
    draws: PRNGKeyArray


def declared_sites(model: Model, shape: tuple[int, ...]) -> dict[str, dict[str, int]]:
    """The names and sizes of each latent site's dimensions, read from the declaration."""
    leaves, structure = jax.tree.flatten(model)
    return _declared_sites(structure, tuple(map(np.shape, leaves)), tuple(shape))


@lru_cache(maxsize=64)
def _declared_sites(
    structure: Any, numbers: tuple, shape: tuple[int, ...]
) -> dict[str, dict[str, int]]:
    """The model's numbers cannot change the shapes, so fits that differ only in them share this."""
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


def resolve_start(start: Any, model: Model, X: Matrix) -> Start:
    """Check what a user passed as `start`."""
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
        if np.shape(value) != wanted:
            raise ValueError(f"start[{name!r}] has shape {np.shape(value)}, not {wanted}.")
        values[name] = jnp.asarray(_in_order(name, value, X), dtype=float)
    _check_support(values, model, X.shape)
    return Start(values, True)


@partial(jax.jit, static_argnames="random")
@in_full_precision
def begin(
    kernel: Kernel, key: PRNGKeyArray, chain: int, values: Sites, random: bool
) -> tuple[Any, Keys]:
    """The first state of a chain, and the keys of the rest of it."""
    start_key, init_key, *keys = jax.random.split(jax.random.fold_in(key, chain), 4)
    start = kernel.random_start(start_key) if random else kernel.start(start_key)
    state = kernel.init(init_key, {**start, **values})
    # A weakly typed field would make the first and the later calls compile separately.
    return jax.tree.map(_strongly_typed, state), Keys(*keys)


def _strongly_typed(leaf: Any) -> Any:
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if leaf.aval.weak_type else leaf


def _placeholder(site: dict[str, Any]) -> Any:
    if site["type"] != "sample" or site["is_observed"]:
        return None
    return jnp.ones(site["fn"].shape(), int if site["fn"].support.is_discrete else float)


def _dimensions(
    name: str, site: dict[str, Any], stated: Mapping[str, tuple[str, ...]]
) -> dict[str, int]:
    shape = jnp.shape(site["value"])
    usual: dict[str, Any] = {"scores": ["row", "component"], "loadings": ["component", "column"]}
    plates = [frame.name for frame in sorted(site["cond_indep_stack"], key=lambda f: f.dim)]
    names = usual.get(name) or stated.get(name) or [*plates, *site["infer"].get("event_dims", ())]
    if len(names) != len(shape):
        names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    return dict(zip(names, shape, strict=True))


def _in_order(name: str, value: Any, X: Matrix) -> np.ndarray:
    """A labelled factor in the order of the data's rows or columns."""
    if name == "scores":
        return np.asarray(value)[np.argsort(match(X.rows, as_matrix(value), "row"))]
    if name == "loadings":
        return np.asarray(value)[:, np.argsort(match(X.columns, as_matrix(value), "column"))]
    return np.asarray(value)


def _check_support(values: Sites, model: Model, shape: tuple[int, ...]) -> None:
    """Only the range of each entry: a factor need not be normalised, and may touch its bounds."""
    supports = {}

    def read() -> None:
        trace = handlers.trace(handlers.substitute(model.prior, substitute_fn=_placeholder))
        supports.update(
            {
                name: site["fn"].support
                for name, site in trace.get_trace(shape).items()
                if name in values
            }
        )

    jax.eval_shape(read)
    for name, value in values.items():
        support, entries = supports[name], np.asarray(value)
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        low = getattr(support, "lower_bound", -np.inf if support is constraints.real else 0)
        above = entries >= low if name in ("scores", "loadings") else entries > low
        if not (
            np.isfinite(entries) & above & (entries <= getattr(support, "upper_bound", np.inf))
        ).all():
            raise ValueError(f"start[{name!r}] has values outside its support.")
