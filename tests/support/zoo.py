"""Every model and method of the registry as test cases, with data that suits each."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import nbmf_zoo as nz

RANK = 3
MODELS = list(nz.models.catalogue().values())

EMPTY_ROW, MISSING_ROW, THIN_ROW = 3, 5, 7
EMPTY_COLUMN, MISSING_COLUMN, CONSTANT_COLUMN = 1, 4, 8


GENERIC = ("nuts", "svi", "map")


class Case(NamedTuple):
    """A registered kernel, on one of its backends."""

    model: nz.models.Model
    method: str
    backend: str

    @property
    def name(self):
        return f"{self.model.name}-{self.method}-{self.backend}"

    @property
    def kernel(self):
        return nz.inference.lookup(self.model, self.method)


# The backend that a CPU would take comes first.
CASES = [
    Case(kind(RANK), method, backend)
    for kind in MODELS
    for method in nz.methods(kind)
    for backend in reversed(nz.inference.lookup(kind(RANK), method).facts.backends)
]


def _first_of_each(key):
    """The names of the first cases that have each value of `key`."""
    return set({key(case): case.name for case in reversed(CASES)}.values())


_ALGORITHMS = _first_of_each(lambda case: (case.kernel.init, case.kernel.step))
_DEFAULTS = _first_of_each(lambda case: case.method == case.model.default_method and case.model)
_SHARED = {
    "beta-dir-collapsed_gibbs-numba",
    "gamma-poisson-vb-numba",
    "gaussian-factor-vb-jax",
}


def is_first(case):
    """Whether it is the first case to run its algorithm."""
    return case.name in _ALGORITHMS


def is_default(case):
    """Whether it is what its model gets on a CPU when no method is named."""
    return case.method == case.model.default_method and case.name in _DEFAULTS


def is_distinct(case):
    """Whether it is anything but `nuts`, `svi` or `map` on one more model."""
    return case.method not in GENERIC or is_first(case)


def is_shared(case):
    """Whether it is one of the few whose programs many other tests use too."""
    return case.name in _SHARED


def cases(wanted=None, in_ci=None, quick=is_shared, versions=None):
    """Give a test the argument `case`, for each of the `wanted` cases, by default all.

    The tests of a case form a group, so that one process compiles it. The other arguments are
    functions of a case too. A case is slow unless it is `in_ci`, is otherwise thorough unless it is
    `quick`, and with `versions` runs on both generations of Python.
    """

    def marks(case):
        yield pytest.mark.xdist_group(case.name)
        if in_ci and not in_ci(case):
            yield pytest.mark.slow
        elif not (quick and quick(case)):
            yield pytest.mark.thorough
        if versions and versions(case):
            yield pytest.mark.versions

    params = [pytest.param(c, id=c.name, marks=list(marks(c))) for c in filter(wanted, CASES)]
    return pytest.mark.parametrize("case", params)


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
