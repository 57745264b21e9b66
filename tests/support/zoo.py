"""Every model and method of the registry as test cases, with data that suits each."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import nbmf_zoo as nz

RANK = 3
MODELS = list(nz.models.catalogue().values())

EMPTY_ROW, MISSING_ROW, THIN_ROW = 3, 5, 7
EMPTY_COLUMN, MISSING_COLUMN, CONSTANT_COLUMN = 1, 4, 8


GENERIC = ("nuts", "svi", "map")


def cases():
    """Every (model, method, backend), grouped so that each compiles in one process only.

    Compiling is most of the cost. So the quick suite runs each algorithm once, on the backend
    that a CPU would take. The thorough suite adds every hand-written kernel class once on the JAX
    backend, which is the code that a GPU runs. The slow suite has the rest.
    """
    seen = set()
    for kind in MODELS:
        for method in nz.methods(kind):
            kernel = nz.inference.lookup(kind(RANK), method)
            for backend in reversed(kernel.facts.backends):
                name = f"{kind.name}-{method}-{backend}"
                marks = [pytest.mark.xdist_group(name)]
                if kernel.step in seen and kernel.init in seen:
                    is_new = (kernel, backend) not in seen
                    in_ci = is_new and backend == "jax" and method not in GENERIC
                    marks.append(pytest.mark.thorough if in_ci else pytest.mark.slow)
                seen.update([kernel.step, kernel.init, (kernel, backend)])
                yield pytest.param((kind(RANK), method, backend), id=name, marks=marks)


def is_quick(case):
    """Whether one of the `cases` is the first of its algorithm."""
    return len(case.marks) == 1


def thorough(*values, **more):
    return pytest.param(*values, marks=pytest.mark.thorough, **more)


def slow(*values, **more):
    return pytest.param(*values, marks=pytest.mark.slow, **more)


def planted(model, shape=(20, 10), seed=0):
    """Values of the model's kind with three blocks of rows and columns."""
    rng = np.random.default_rng(seed)
    inside = np.arange(shape[0])[:, None] % 3 == np.arange(shape[1]) % 3
    return {
        "binary": lambda: rng.random(shape) < np.where(inside, 0.9, 0.05),
        "count": lambda: rng.poisson(np.where(inside, 6, 0.3)),
        "real": lambda: rng.normal(np.where(inside, 3, -1), 0.5),
    }[model.support.name]().astype(float)


def awkward(model):
    """20 × 40 with a tenth missing, degenerate rows and columns, and troublesome labels.

    A multinomial takes only whole missing rows, so its other gaps are zeros.
    """
    values = planted(model, (20, 40))
    values[:, CONSTANT_COLUMN] = 1
    values[EMPTY_ROW], values[:, EMPTY_COLUMN] = 0, 0
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[MISSING_ROW], values[:, MISSING_COLUMN], values[THIN_ROW, 1:] = np.nan, np.nan, np.nan
    if model.per_token:
        values[np.arange(20) != MISSING_ROW] = np.nan_to_num(np.delete(values, MISSING_ROW, axis=0))
        values[THIN_ROW, 0] = 1
    rows = ["Zoë", "Zoë", "東京", *(f"r{i}" for i in range(3, 20))]
    return pd.DataFrame(values, rows, ["ß", *(f"c{j}" for j in range(1, 40))])


def quick_fit(model, X, method=None, **settings):
    """A short run of a sampler, or unless an `effort` is named, one search of an optimiser."""
    kernel = nz.inference.lookup(model, method)
    sampled = issubclass(kernel, nz.inference.Sampler)
    short = {"warmup": 150, "draws": 100} if sampled else {"max_iter": kernel.max_iter}
    if method == "nuts":
        # Sparse priors drive NUTS to its longest trajectories, which the contract does not need.
        short["max_tree_depth"] = 7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nz.ConvergenceWarning)
        return nz.fit(model, X, method, **{"progress": False, **short, **settings})


@functools.cache
def awkward_fit(case):
    model, method, backend = case
    return quick_fit(model, awkward(model), method, backend=backend)
