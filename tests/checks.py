"""Statistical checks shared by the kernels' tests. Errors are in Monte Carlo standard errors."""

import jax
import numpy as np

import nbmf_zoo as nz
from nbmf_zoo.inference._registry import bind
from nbmf_zoo.inference._sample import Schedule, sample
from nbmf_zoo.inference._starts import Start, root_key

MOST_ERRORS, errors_from = nz.testing._MOST_ERRORS, nz.testing._errors_from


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
    settings = {"shape": np.shape(observed), "rounds": rounds, "backend": backend, **declared}
    return nz.testing.geweke(model, kind or method, observed=observed, **settings).errors.to_numpy()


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
