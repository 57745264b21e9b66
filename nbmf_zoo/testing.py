"""Checking a sampler against its model's declaration."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray, PyTree
from numpy.typing import ArrayLike
from numpyro import handlers

from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.data import Matrix, as_matrix
from nbmf_zoo.fitting.resolve_model import model_and_data
from nbmf_zoo.functions.build import is_function
from nbmf_zoo.inference import Sampler, lookup
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.models import Model

__all__ = ["GewekeResult", "geweke"]

# A correct sampler stays below this with 50 statistics in all but about one run in a thousand.
_MOST_ERRORS = 4.6
_BATCHES = 50
_PRIOR_DRAWS = 20_000
_ENTRIES = 4


@dataclass(frozen=True, eq=False, repr=False)
class GewekeResult:
    """The outcome of `geweke`. It is true if the sampler `passed`, so it can be asserted.

    Attributes:
        errors: For each statistic, how far its mean along the chain lies from its mean under the
            declaration, in Monte Carlo standard errors.
    """

    errors: pd.Series

    @property
    def passed(self) -> bool:
        """Whether every error is below 4.6."""
        return bool((self.errors < _MOST_ERRORS).all())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        errors = self.errors.fillna(np.inf)
        worst = (
            f"the worst of {len(errors)} statistics, {errors.idxmax()}, is {errors.max():.1f} "
            "standard errors off"
        )
        advice = "" if self else " The kernel is wrong, or mixes too slowly for so few rounds."
        return (
            f"{'Passed' if self else 'Failed'}: {worst}, and the limit is {_MOST_ERRORS}.{advice}"
        )


def geweke(
    model: Model | Callable[..., Any],
    method: str | type[Sampler] | None = None,
    *,
    shape: tuple[int, ...] = (3, 4),
    observed: ArrayLike | Mapping[str, ArrayLike] | None = None,
    rounds: int = 3000,
    sweeps: int = 3,
    seed: int = 0,
    backend: str = "auto",
    limit: float | None = None,
    **declared: object,
) -> GewekeResult:
    """Test a sampler against its model's declaration, by the method of Geweke (2004).

    A chain alternates between the kernel's sweeps and fresh data simulated from the latent sites.
    If the kernel is right, that chain preserves the declared joint distribution, so its statistics
    agree with those of independent draws from the declaration.

    Use moderate hyperparameters, under which the data is weak. Otherwise the chain hardly moves.

    Args:
        model: A model, or a NumPyro function.
        method: A sampler's name, or its class. By default it is the model's default method.
        shape: The shape of the simulated matrix. For a `Collective`, it is each entity's size.
        observed: A mask of the cells that the kernel sees, or a mask for each view. By default the
            kernel sees every cell.
        rounds: How many times the data is drawn, at least 100.
        sweeps: The number of the kernel's sweeps in each round.
        seed: The random seed.
        backend: The kernel's implementation, as for `fit`.
        limit: A detection limit, at or below which the cells are censored.
        **declared: Further keywords of the declaration, such as `totals`, `covariates` or `sd`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2, alpha=1, beta=1, gamma=1)
        >>> nz.testing.geweke(model, "collapsed_gibbs", rounds=500).passed
        True
    """
    if rounds < 2 * _BATCHES:
        raise ValueError(f"rounds must be at least {2 * _BATCHES}, not {rounds}.")
    tested: Any = model
    if is_function(model):
        tested = model_and_data(model, np.ones(shape), method)[0]  # type: ignore[arg-type]
    kind = method if isinstance(method, type) else lookup(tested, method)
    if not issubclass(kind, Sampler):
        raise ValueError(f"Geweke's test is for samplers, and {method!r} is an optimiser.")
    forward = partial(_forward, partial(tested, shape=shape, **declared), limit)
    keys = jax.random.split(jax.random.key(seed))
    prior = jax.jit(lambda keys: jax.lax.map(lambda key: forward(key, {}), keys))(
        jax.random.split(keys[0], _PRIOR_DRAWS)
    )
    expected = jax.device_get(jax.jit(jax.vmap(partial(_statistics, tested)))(*prior))

    # The kernel is tested on padded data wherever `fit` would give it that.
    padding, bound = Padding.of(kind, tested, shape), partial(bind, kind, backend=backend)

    @jax.jit
    def transition(kernel: Sampler, key: PRNGKeyArray, sites: Sites, X: PyTree) -> tuple[Any, ...]:
        key, *keys = jax.random.split(key, 5)
        state = kernel.init(keys[0], padding.filled(sites) if padding else sites)
        sites = kernel.draw(keys[2], kernel.advance(keys[1], state, 0, sweeps))
        sites = padding.cut(sites) if padding else sites
        # As one vector, since fetching each small array takes longer than a sweep.
        found = _statistics(tested, sites, X)
        return key, sites, forward(keys[3], sites)[1], jnp.concatenate([found[n] for n in expected])

    (sites, X), key, series = jax.tree.map(lambda values: np.asarray(values)[0], prior), keys[1], []
    masks = jax.tree.map(lambda _: True, X) if observed is None else observed
    for _ in range(rounds):
        seen = jax.tree.map(lambda mask, values: np.where(mask, values, np.nan), masks, X)
        if not isinstance(seen, Mapping):
            seen = _with_facts(tested, seen, declared, limit)
        kernel = padding.kernel(bound, as_matrix(seen)) if padding else bound(tested, seen)
        key, sites, X, found = transition(kernel, key, sites, jax.tree.map(np.asarray, X))
        series.append(np.asarray(found))
    errors: dict[str, float] = {}
    ends = np.cumsum([truth.shape[1] for truth in expected.values()])
    by_name = np.split(np.array(series), ends[:-1], axis=1)
    for (name, truth), own in zip(expected.items(), by_name, strict=True):
        truth = truth.astype(float)
        distances = _errors_from(truth.mean(axis=0), own, truth.std(axis=0) / _PRIOR_DRAWS**0.5)
        errors |= {f"{name}[{i}]": distance for i, distance in enumerate(distances)}
    return GewekeResult(pd.Series(errors, name="errors"))


def _with_facts(
    model: Model, cells: np.ndarray, declared: Mapping[str, Any], limit: float | None
) -> Matrix:
    """Return simulated cells as the data that the declaration and the `limit` stand for."""
    facts = {name: declared.get(name) for name in ("exposure", "sd")}
    X = as_matrix(cells, censored=None if limit is None else cells <= limit, **facts)
    if "covariates" in declared:
        X = replace(X, covariates=np.asarray(declared["covariates"], float))
    terms = getattr(model, "prevalence", None)
    return X if terms is None else replace(X, prevalence=terms.of_rows)


def _forward(
    declaration: Callable[[], object], limit: float | None, key: PRNGKeyArray, given: Sites
) -> tuple[Sites, PyTree]:
    """Simulate the declaration with some sites `given`, and return `(latent sites, data)`.

    The data is a matrix, or a dictionary with one for each view.
    """
    sites = latent_values(
        handlers.trace(handlers.substitute(handlers.seed(declaration, key), given)).get_trace()
    )
    if "obs" in sites:
        cells = sites.pop("obs")
        return sites, cells if limit is None else jnp.maximum(cells, limit)
    return sites, {
        name.removesuffix("_obs"): sites.pop(name) for name in list(sites) if name.endswith("_obs")
    }


def _statistics(model: Any, sites: Sites, X: PyTree) -> Sites:
    """Return the statistics that the test compares, by name.

    They come from the first few entries of each site, of the product of the factors, and of that
    product times the data. The arctangent bounds them, so that heavy tails cannot spoil the
    standard errors.
    """
    parts, several = dict(sites), isinstance(X, Mapping)
    for view, values in X.items() if several else [("obs", X)]:
        own = model._links[view].local(sites) if several else sites
        parts[f"product for {view}"] = own["scores"] @ own["loadings"]
        parts[f"product times {view}"] = parts[f"product for {view}"] * values
    squashed = {name: jnp.arctan(jnp.ravel(part)[:_ENTRIES]) for name, part in parts.items()}
    return squashed | {f"square of {name}": part**2 for name, part in squashed.items()}


def _errors_from(truth: ArrayLike, series: ArrayLike, truth_error: ArrayLike = 0) -> np.ndarray:
    """Return how many standard errors the means of a chain (draws × statistics) lie from `truth`.

    The chain's error is estimated by batch means, which allows for its autocorrelation.
    `truth_error` is the standard error of `truth`, where that is itself an estimate.
    """
    series = np.asarray(series, float)
    series = series.reshape(len(series), -1)
    batches = series[: len(series) // _BATCHES * _BATCHES].reshape(_BATCHES, -1, series.shape[1])
    means = batches.mean(axis=1)
    error = np.sqrt(means.var(axis=0, ddof=1) / _BATCHES + np.square(truth_error))
    # The constant allows for float32 rounding in a statistic that never varies.
    return np.abs(means.mean(axis=0) - np.ravel(truth)) / (error + 1e-6)
