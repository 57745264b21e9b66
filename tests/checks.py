"""Statistical checks shared by the kernels' tests. Errors are in Monte Carlo standard errors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import nbmf_zoo as nz
from nbmf_zoo.inference._contract import latent_values
from nbmf_zoo.inference._registry import bind
from nbmf_zoo.inference._sample import Schedule, sample
from nbmf_zoo.inference._starts import Start, root_key

# A correct sampler passes this with 50 statistics in all but about one run in a thousand.
MOST_ERRORS = 4.6
BATCHES = 50


def errors_from(truth, series, truth_error=0):
    """How far the means of a chain (draws × statistics) lie from the truth, by batch means."""
    series = np.asarray(series, float).reshape(len(series), -1)
    batches = series[: len(series) // BATCHES * BATCHES].reshape(BATCHES, -1, series.shape[1])
    means = batches.mean(axis=1)
    error = np.sqrt(means.var(axis=0, ddof=1) / BATCHES + np.square(truth_error))
    # The constant allows for float32 rounding in a statistic that never varies.
    return np.abs(means.mean(axis=0) - np.ravel(truth)) / (error + 1e-6)


def moments(scores, loadings):
    """For each draw: the scores, the loadings and their product, end to end."""
    parts = scores, loadings, scores @ loadings
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def raw_draws(model, X, method, backend="auto", draws=10_000, thin=2, kind=None, **options):
    """One chain's sites as the kernel gives them, not aligned."""
    kernel = bind(kind or nz.inference.lookup(model, method), model, X, backend, **options)
    schedule = Schedule(500, thin, draws)
    run = sample(kernel.adapting(500), root_key(0), Start({}, True), 1, schedule, lambda _: None)
    return {name: values[0].astype(float) for name, values in run.sites.items()}


def geweke_errors(model, observed, method, backend="auto", rounds=1500, kind=None, **declared):
    """Geweke's (2004) test: alternating sweeps and fresh data must preserve the declared joint.

    `observed` is the mask of the cells that the kernel sees, or one for each view.
    """
    kind = kind or nz.inference.lookup(model, method)
    declaration = functools.partial(model, **{"shape": np.shape(observed), **declared})
    several = isinstance(observed, dict)

    def forward(key, sites):
        trace = handlers.trace(handlers.substitute(handlers.seed(declaration, key), sites))
        sites = latent_values(trace.get_trace())
        return sites, {v: sites.pop(f"{v}_obs") for v in observed} if several else sites.pop("obs")

    def statistics(sites, X):
        """Bounded functions, so that heavy tails cannot spoil the standard errors."""
        parts = [sites[name] for name in sorted(sites)]
        views = (
            [(model._links[v].local(sites), X[v]) for v in sorted(X)] if several else [(sites, X)]
        )
        for own, values in views:
            cells = own["scores"] @ own["loadings"]
            parts += [cells, cells * values]
        squashed = [jnp.arctan(jnp.ravel(part)[:4]) for part in parts]
        return jnp.concatenate([*squashed, *(part**2 for part in squashed)])

    @jax.jit
    def independent(key):
        return jax.lax.map(lambda k: forward(k, {}), jax.random.split(key, 20_000))

    prior_sites, prior_data = independent(jax.random.key(1))
    expected = np.asarray(jax.jit(jax.vmap(statistics))(prior_sites, prior_data), float)

    @jax.jit
    def transition(kernel, key, sites, X):
        key, *keys = jax.random.split(key, 5)
        state = kernel.advance(keys[1], kernel.init(keys[0], sites), 0, 3)
        sites = kernel.draw(keys[2], state)
        return key, sites, forward(keys[3], sites)[1], statistics(sites, X)

    key, series = jax.random.key(2), []
    sites, X = jax.tree.map(lambda values: np.asarray(values)[0], (prior_sites, prior_data))
    for _ in range(rounds):
        seen = jax.tree.map(lambda mask, values: np.where(mask, values, np.nan), observed, X)
        kernel = bind(kind, model, seen, backend)
        key, sites, X, found = transition(kernel, key, sites, jax.tree.map(np.asarray, X))
        series.append(np.asarray(found))
    spread = expected.std(axis=0) / np.sqrt(len(expected))
    return errors_from(expected.mean(axis=0), series, spread)


def iterates(model, X, method, start, count, **options):
    """An optimiser's first state, and its estimate and objective after some steps in float64."""
    with jax.enable_x64():
        kernel = bind(nz.inference.lookup(model, method), model, X, **options)

        @jax.jit
        def run(kernel, start):
            key = root_key(0)
            first = kernel.init(key, {**kernel.random_start(key), **start})
            last, objective = jax.lax.scan(lambda s, _: kernel.step(key, s), first, length=count)
            return first, kernel.estimate(last), objective

        return jax.tree.map(np.asarray, run(kernel, start))


def never_falls(objective):
    return np.diff(objective).min() >= -1e-9 * np.abs(objective).max()
