"""How often the 90% intervals of each model's default fit hold the true cell means.

Each matrix is 100 × 40 with three planted components, and each model has its default rank. The
script prints a Markdown table. Arguments keep only the lines whose name contains one of them, and
`--method` takes another method than the default.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit

import nbmf_zoo as nz
from nbmf_zoo import models

ROWS, COLUMNS, RANK = 100, 40, 3
LEVEL = 0.9
DISPERSION = 5


class View(NamedTuple):
    """A matrix's true cell means, and a function that draws data around them."""

    mean: np.ndarray
    draw: Callable[[], np.ndarray]


class Case(NamedTuple):
    """A line of the table. `plant` returns one view, or for a `Collective` several by name."""

    model: models.Model
    data: str
    plant: Callable[[Generator], View | dict[str, View]]
    method: str | None = None


def normal(rng: Generator, mean: np.ndarray) -> View:
    return View(mean, lambda: rng.normal(mean))


def bernoulli(rng: Generator, mean: np.ndarray) -> View:
    return View(mean, lambda: rng.binomial(1, mean))


def poisson(rng: Generator, mean: np.ndarray) -> View:
    return View(mean, lambda: rng.poisson(mean))


def negative_binomial(rng: Generator, mean: np.ndarray) -> View:
    return View(mean, lambda: rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean)))


def shares(rng: Generator, count: int, size: int) -> np.ndarray:
    return rng.dirichlet(np.full(size, 0.5), count)


def beta_dir(rng: Generator) -> View:
    return bernoulli(rng, shares(rng, ROWS, RANK) @ rng.beta(0.5, 0.5, (RANK, COLUMNS)))


def dir_beta(rng: Generator) -> View:
    return bernoulli(rng, rng.beta(0.5, 0.5, (ROWS, RANK)) @ shares(rng, COLUMNS, RANK).T)


def dir_dir(rng: Generator) -> View:
    return bernoulli(rng, shares(rng, ROWS, RANK) @ shares(rng, COLUMNS, RANK).T)


def rates(rng: Generator, size: float, absent: float = 0) -> np.ndarray:
    scores = rng.exponential(size, (ROWS, RANK)) * (rng.random((ROWS, RANK)) >= absent)
    return scores @ shares(rng, RANK, COLUMNS)


def topics(rng: Generator, tokens: int = 100) -> View:
    chances = shares(rng, ROWS, RANK) @ shares(rng, RANK, COLUMNS)
    return View(tokens * chances, lambda: rng.multinomial(tokens, chances))


def sources(rng: Generator) -> View:
    return normal(rng, rng.exponential(size=(ROWS, RANK)) @ rng.normal(size=(RANK, COLUMNS)))


def predictor(rng: Generator, size: float, scores: np.ndarray | None = None) -> np.ndarray:
    """Return normal scores times loadings of deviation `size`, plus a bias for each column."""
    scores = rng.normal(size=(ROWS, RANK)) if scores is None else scores
    return scores @ rng.normal(0, size, (RANK, COLUMNS)) + rng.normal(0, 0.5, COLUMNS)


def logistic(rng: Generator, size: float, offset: float = 0) -> View:
    return bernoulli(rng, expit(predictor(rng, size) + offset))


def over_dispersed(rng: Generator, typical: float) -> View:
    return negative_binomial(rng, typical * np.exp(predictor(rng, 0.5)))


def two_views(rng: Generator, binary: bool) -> dict[str, View]:
    scores = rng.normal(size=(ROWS, RANK))
    x, y = predictor(rng, 1, scores), predictor(rng, 1.5, scores)
    return {"x": normal(rng, x), "y": bernoulli(rng, expit(y)) if binary else normal(rng, y)}


def series(rng: Generator) -> View:
    scores = 40 * np.exp(rng.normal(0, 0.2, (ROWS, RANK)).cumsum(axis=0))
    return poisson(rng, scores @ shares(rng, RANK, COLUMNS))


def cases() -> Iterator[Case]:
    yield Case(models.BetaDir(), "binary", beta_dir)
    yield Case(models.DirBeta(), "binary", dir_beta)
    yield Case(models.DirDir(), "binary", dir_dir)
    yield Case(
        models.BernoulliPoisson(), "binary", lambda r: bernoulli(r, -np.expm1(-rates(r, 10)))
    )
    yield Case(models.GammaPoisson(), "counts", lambda r: poisson(r, rates(r, 40)))
    yield Case(models.ConditionalGammaPoisson(), "counts", lambda r: poisson(r, rates(r, 40, 0.3)))
    yield Case(models.DirichletMultinomial(), "100 tokens a row", topics)
    yield Case(models.SemiNMF(), "real", sources)
    yield Case(models.GaussianFactor(), "real", lambda r: normal(r, predictor(r, 1)))
    yield Case(models.LogisticFactor(), "loadings of deviation 1", partial(logistic, size=1))
    yield Case(models.LogisticFactor(), "loadings of deviation 2", partial(logistic, size=2))
    yield Case(models.LogisticFactor(), "few ones", partial(logistic, size=1, offset=-2.5))
    for typical in (0.5, 5, 100):
        plant = partial(over_dispersed, typical=typical)
        yield Case(models.NegBinomialFactor(), f"counts near {typical}", plant)
    yield Case(models.Collective.cca(), "two real views", partial(two_views, binary=False))
    mixed = models.Collective.cca({"x": "gaussian", "y": "bernoulli"})
    yield Case(mixed, "a real and a binary view", partial(two_views, binary=True))
    yield Case(models.TemporalNMF(), "counts", series)
    yield Case(models.TemporalNMF(), "counts, with the sampler named", series, "gibbs")


def measure(case: Case, seed: int) -> tuple[str, float, float]:
    """Return the method, the share of true means held, and the log predictive of fresh data.

    Of several views, the one that is covered least counts. A point estimate's share is NaN.
    """
    planted = case.plant(np.random.default_rng(seed))
    if isinstance(planted, View):
        train, test, means = planted.draw(), planted.draw(), [({}, planted.mean)]
    else:
        train, test = ({name: view.draw() for name, view in planted.items()} for _ in range(2))
        means = [({"view": name}, view.mean) for name, view in planted.items()]
    fit = nz.fit(case.model, train, case.method, seed=seed, progress=False)
    if fit.uncertainty == "none":
        return fit.method, np.nan, fit.log_predictive(test)
    bounds = [(mean, *fit.interval(LEVEL, **which).values) for which, mean in means]
    held = min(((lower <= mean) & (mean <= upper)).mean() for mean, lower, upper in bounds)
    return fit.method, held, fit.log_predictive(test)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--method")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore", nz.ConvergenceWarning)
    print("| Model | Data | Method | Held | Least and most | Log predictive |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in cases():
        title = f"`{type(case.model).__name__}` | {case.data}"
        if any(name in title for name in given.names):
            chosen = case._replace(method=given.method or case.method)
            found = [measure(chosen, seed) for seed in range(given.seeds)]
            methods, held, scores = zip(*found, strict=True)
            cover = f"{np.mean(held):.1%} | {min(held):.1%} to {max(held):.1%}"
            cover = "No intervals |" if np.isnan(held).any() else cover
            print(f"| {title} | `{methods[0]}` | {cover} | {np.mean(scores):.4f} |", flush=True)


if __name__ == "__main__":
    main()
