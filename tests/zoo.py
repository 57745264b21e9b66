"""Every model and method of the registry as test cases, with data that suits each."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import nbmf_zoo as nz

RANK = 3
MODELS = list(nz.models.catalogue().values())
GENERIC = [method for owner, method in nz.inference.registered() if owner is nz.models.Model]

EMPTY_ROW, MISSING_ROW, THIN_ROW = 3, 5, 7
EMPTY_COLUMN, MISSING_COLUMN, CONSTANT_COLUMN = 1, 4, 8


def cases():
    """(model, method, backend), grouped so that each compiles in one process only.

    The methods that serve every model run on one of them in the quick suite, and on all in the slow.
    """
    for kind in MODELS:
        for method in nz.methods(kind):
            kernel = nz.inference.lookup(kind(RANK), method)
            for backend in kernel.backends:
                name = f"{kind.name}-{method}-{backend}"
                slow = method in GENERIC and kind is not MODELS[GENERIC.index(method)]
                marks = [pytest.mark.xdist_group(name), *[pytest.mark.slow] * slow]
                yield pytest.param((kind(RANK), method, backend), id=name, marks=marks)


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
    """20 × 10 with a tenth missing, degenerate rows and columns, and troublesome labels."""
    values = planted(model)
    values[:, CONSTANT_COLUMN] = 1
    values[EMPTY_ROW], values[:, EMPTY_COLUMN] = 0, 0
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[MISSING_ROW], values[:, MISSING_COLUMN], values[THIN_ROW, 1:] = np.nan, np.nan, np.nan
    rows = ["Zoë", "Zoë", "東京", *(f"r{i}" for i in range(3, 20))]
    return pd.DataFrame(values, rows, [*"abcdefghi", "ß"])


def quick_fit(model, X, method=None, **settings):
    kernel = nz.inference.lookup(model, method)
    short = {"warmup": 150, "draws": 100} if issubclass(kernel, nz.inference.Sampler) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nz.ConvergenceWarning)
        return nz.fit(model, X, method, **{"progress": False, **short, **settings})


@functools.cache
def awkward_fit(case):
    model, method, backend = case
    return quick_fit(model, awkward(model), method, backend=backend)
