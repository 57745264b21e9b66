"""Statistical checks shared by the kernels' tests. Errors are in Monte Carlo standard errors."""

import math
import re
from functools import partial
from unittest import mock

import jax
import jaxtyping
import numpy as np

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.drivers.sampling import Schedule, sample
from nbmf_zoo.inference.parallel.mesh import Layout, layout_of
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.inference.parallel.split_rows import on_each
from nbmf_zoo.inference.runs.starts import Start, begin

MOST_ERRORS, errors_from = nz.testing._MOST_ERRORS, nz.testing._errors_from


def moments(scores, loadings):
    """For each draw: the scores, the loadings and their product, end to end."""
    parts = scores, loadings, scores @ loadings
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def raw_draws(model, X, method, backend="auto", draws=10_000, thin=2, kind=None, **options):
    """One chain's sites as the kernel gives them, not aligned. The data is padded as in `fit`."""
    kind, X = kind or nz.inference.lookup(model, method), model.encoding.prepare(X)
    padding = None if options.keys() & {"fixed", "replicas"} else Padding.of(kind, model, X.shape)

    def bound(model, data):
        return bind(kind, model, data, backend, **options).adapting(500)

    placed, schedule = Layout().place(bound, model, X, X, padding), Schedule(500, thin, draws)
    run = sample(placed, root_key(0), Start({}, True), 1, schedule, lambda _: None)
    return {name: values[0].astype(float) for name, values in run.sites.items()}


def geweke_errors(model, observed, method, backend="auto", rounds=1500, kind=None, **declared):
    settings = {"shape": np.shape(observed), "rounds": rounds, "backend": backend, **declared}
    # Each round makes a kernel, and checking its annotations again would take longer than a sweep.
    with mock.patch.object(jaxtyping.config, "jaxtyping_disable", True):
        found = nz.testing.geweke(model, kind or method, observed=observed, **settings)
    return found.errors.to_numpy()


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


def errors_between(first, second, batches=30):
    """Of the means of two sets of chains (chains × draws × statistics), by batch means."""

    def mean_and_variance(draws):
        parts = np.array_split(np.concatenate(draws).astype(float), batches)
        means = np.array([part.mean(axis=0) for part in parts])
        return means.mean(axis=0), means.var(axis=0, ddof=1) / batches

    (one, a), (other, b) = map(mean_and_variance, (first, second))
    return np.abs(one - other) / np.sqrt(a + b + 1e-12)


def exchanged_bytes(model, X, method, mesh):
    """The size of the collective operations in the compiled program of one split iteration."""
    X = model.encoding.prepare(X)
    model = model.for_data(X)
    kernel_of = partial(bind, nz.inference.lookup(model, method))
    placed = layout_of(mesh).place(kernel_of, model, X, X)
    first = partial(placed.call, begin, root_key(0), 0, {}, random=True)
    arguments = placed._stacked, root_key(0), jax.eval_shape(first)[0]
    step = on_each.jitted(*arguments, function=_step, mesh=mesh)
    text = step.lower(*arguments).compile().as_text()
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    results = " ".join(re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", text))
    return sum(
        int(bits) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in re.findall(r"[fsu](\d+)\[([\d,]*)\]", results)
    )


def _step(kernel, key, state):
    return kernel.step(key, state)
