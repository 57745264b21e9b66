"""The test of halves: whether the 90% intervals of two disjoint samples agree on the loadings.

The script prints a Markdown table. Arguments keep only the lines whose data contains one of them.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtri

import nbmf_zoo as nz
from nbmf_zoo import models
from nbmf_zoo.datasets import load, row_info
from nbmf_zoo.draws.similarity import cosines

LEVEL = 0.9
REACH = ndtri((1 + LEVEL) / 2)
# The loadings that people read are this share of each component's, the largest.
LARGE = 0.2


class Case(NamedTuple):
    """A line of the table. `matrix` returns its data."""

    data: str
    matrix: Callable[[], nz.Matrix]
    model: models.Model
    method: str


def commonest(X: nz.Matrix, count: int) -> nz.Matrix:
    totals = np.ravel(X.values.sum(axis=0))
    return X[:, np.sort(np.argsort(-totals)[:count])]


def four_newsgroups() -> nz.Matrix:
    groups = ["sci.space", "rec.autos", "comp.graphics", "talk.politics.guns"]
    rows = np.flatnonzero(row_info("newsgroups")["newsgroup"].isin(groups))
    return commonest(load("newsgroups")[rows], 600)


def blood_cells() -> nz.Matrix:
    return commonest(load("pbmc_facs")[::4], 200)


def planted() -> nz.Matrix:
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.7, 300, (340, 3)) @ rng.dirichlet(np.full(200, 0.5), 3)
    return nz.as_matrix(rng.poisson(rates))


def cases() -> Iterator[Case]:
    yield Case("Planted Poisson counts", planted, models.GammaPoisson(3), "vb")
    yield Case("Four newsgroups, 600 words", four_newsgroups, models.DirichletMultinomial(4), "vb")
    yield Case("`ionosphere`", partial(load, "ionosphere"), models.GaussianFactor(3), "vb")
    # The sets below played no part in choosing the method.
    yield Case("A quarter of `pbmc_facs`, 200 genes", blood_cells, models.GammaPoisson(4), "vb")
    yield Case("`senate`", partial(load, "senate"), models.BetaDir(3), "vb")
    yield Case("`cll_drugs`", partial(load, "cll_drugs"), models.GaussianFactor(3), "vb")


def gaps(one: nz.Fit, other: nz.Fit, calibrated: bool) -> np.ndarray:
    """Return how far apart two fits put each large loading, in the errors that they state."""
    a, b = one.loadings.values, other.loadings.values
    alike = cosines(a, b)
    mine, order = linear_sum_assignment(np.abs(alike), maximize=True)
    b = b[order] * np.sign(alike[mine, order])[:, None]
    bounds = (fit.interval(LEVEL, site="loadings", calibrated=calibrated) for fit in (one, other))
    first, second = (np.ptp(own.values, axis=0) / (2 * REACH) for own in bounds)
    sizes = np.abs(a) + np.abs(b)
    large = sizes >= np.quantile(sizes, 1 - LARGE, axis=1, keepdims=True)
    return (np.abs(a - b) / np.hypot(first, second[order]))[large]


def figures(pairs: list[list[nz.Fit]], calibrated: bool) -> str:
    """Return the share of loadings that agree, and the intervals' width over the right one."""
    if not calibrated and not pairs[0][0].idata.posterior["loadings"].std("draw").max() > 1e-6:
        return "No intervals"
    found = np.concatenate([gaps(*pair, calibrated) for pair in pairs])
    return f"{(found < REACH).mean():.0%}, {ndtri(0.75) / np.median(found):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--method")
    parser.add_argument("--splits", type=int, default=4)
    given = parser.parse_args()
    warnings.simplefilter("ignore", nz.ConvergenceWarning)
    print("| Data | Model | Method | The posterior | Calibrated |\n| --- | --- | --- | --- | --- |")
    for case in (case for case in cases() if any(name in case.data for name in given.names)):
        X, method, pairs = case.matrix(), given.method or case.method, []
        for seed in range(given.splits):
            rows = np.array_split(np.random.default_rng(seed).permutation(len(X)), 2)
            fit = partial(nz.fit, case.model, method=method, seed=seed, progress=False)
            pairs.append([fit(X[np.sort(half)]) for half in rows])
        model = f"`{type(case.model).__name__}({case.model.rank})`"
        line = case.data, model, f"`{method}`", figures(pairs, False), figures(pairs, True)
        print("|", " | ".join(line), "|", flush=True)


if __name__ == "__main__":
    main()
