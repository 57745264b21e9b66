"""Whether effects, prevalence, comparisons and censored fits find what was planted.

It prints the tables of docs/studies.md, all from default fits. Arguments name some of its parts:
`coverage`, `limits`, `real` and `speed`.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment

import nbmf_zoo as nz
from nbmf_zoo import models
from nbmf_zoo.datasets import load, row_info

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from measure import print_tables, timed

ROWS, COLUMNS, RANK, REPEATS = 300, 60, 3, 20
SHIFTS = np.array([0.6, 0.0, -0.6])

# For each kind of term, whether the 90% interval of each estimate holds the truth.
Held = dict[str, np.ndarray]
fit = partial(nz.fit, progress=False)


def design(rng: Generator) -> pd.DataFrame:
    """Return a treatment, a term that only goes along with it, and one that does not."""
    treated = rng.random(ROWS) < 0.5
    along = treated + rng.normal(0, 0.5, ROWS)
    return pd.DataFrame({"Planted": treated, "Confounded": along, "Absent": rng.normal(size=ROWS)})


def matched(found: nz.Fit, loadings: np.ndarray) -> np.ndarray:
    return linear_sum_assignment(loadings @ found.loadings.values.T, maximize=True)[1]


def held(terms: pd.DataFrame, bounds: np.ndarray, planted: np.ndarray) -> Held:
    truth = np.outer([1, 0, 0], planted)
    return dict(zip(terms, (bounds[0] <= truth) & (truth <= bounds[1]), strict=True))


def effects(model: models.Model, dispersion: float, rng: Generator) -> Held:
    terms, planted = design(rng), rng.normal(0.3, 0.5, COLUMNS)
    effort = rng.lognormal(0, 0.5, ROWS)
    means = rng.gamma(1, 100, (ROWS, RANK)) @ rng.dirichlet(np.full(COLUMNS, 0.5), RANK)
    means *= effort[:, None] * np.exp(np.outer(terms["Planted"], planted))
    X = rng.poisson(rng.gamma(dispersion, means / dispersion))
    found = fit(model, nz.as_matrix(X, exposure=effort), covariates=terms)
    return held(terms, found.interval(site="effects").values, planted)


def scores_of_counts(rng: Generator) -> Held:
    terms, loadings = design(rng), rng.dirichlet(np.full(COLUMNS, 0.2), RANK)
    scores = rng.gamma(1, 60 * np.exp(np.outer(terms["Planted"], SHIFTS)))
    found = fit(models.GammaPoisson(RANK), rng.poisson(scores @ loadings), prevalence=terms)
    return held(
        terms, found.interval(site="prevalence").values[..., matched(found, loadings)], SHIFTS
    )


def texts(rng: Generator, treated: pd.Series, tokens: int) -> tuple[np.ndarray, np.ndarray]:
    """Return documents whose topics' shares differ by 0.3, 0 and -0.3, and those topics."""
    shapes = np.where(treated.values[:, None], [0.5, 0.3, 0.2], [0.2, 0.3, 0.5])
    topics = rng.dirichlet(np.full(COLUMNS, 0.2), RANK)
    return rng.multinomial(tokens, np.array(list(map(rng.dirichlet, shapes))) @ topics), topics


def shares_of_topics(tokens: int, rng: Generator) -> Held:
    terms = design(rng)
    X, topics = texts(rng, terms["Planted"], tokens)
    found = fit(models.DirichletMultinomial(RANK), X, prevalence=terms)
    table = found.summary("prevalence")[["change_lower", "change_upper"]]
    return held(terms, table.values.T.reshape(2, 3, RANK)[..., matched(found, topics)], SHIFTS / 2)


def comparison(tokens: int, rng: Generator) -> Held:
    X, topics = texts(rng, treated := design(rng)["Planted"], tokens)
    found = fit(models.DirichletMultinomial(RANK), X)
    table = found.compare(treated).iloc[matched(found, topics)]
    return {"Planted": ((table["lower"] <= SHIFTS / 2) & (table["upper"] >= SHIFTS / 2)).values}


CASES: dict[str, Callable[[Generator], Held]] = {
    "Effects, `GammaPoisson`": partial(effects, models.GammaPoisson(RANK), 1e6),
    "The same, on over-dispersed counts": partial(effects, models.GammaPoisson(RANK), 5),
    "Effects, `NegBinomialNMF`": partial(effects, models.NegBinomialNMF(RANK), 5),
    "Prevalence, `GammaPoisson`": scores_of_counts,
    "Change in a topic's share, 10 words a text": partial(shares_of_topics, 10),
    "The same, 200 words": partial(shares_of_topics, 200),
    "`compare`, 10 words a text": partial(comparison, 10),
}


def coverage() -> Iterator[list[str]]:
    yield ["Estimate", *(terms := ["Planted", "Confounded", "Absent"])]
    for name, case in CASES.items():
        found = [case(np.random.default_rng(seed)) for seed in range(REPEATS)]
        yield [
            name,
            *(f"{np.mean([one[t] for one in found]):.0%}" if t in found[0] else "" for t in terms),
        ]


def limits() -> Iterator[list[str]]:
    """Yield the mean error of all the cells' means, in deviations of the noise."""
    yield ["Model", "`censored`", "The limit as a value", "Half the limit", "Missing"]
    for model in (models.GaussianFactor(), models.GaussianNMF(RANK), models.SemiNMF(RANK)):
        errors = []
        for rng in map(np.random.default_rng, range(3)):
            means = rng.exponential(size=(ROWS, RANK)) @ rng.exponential(size=(RANK, COLUMNS))
            limit = np.quantile(values := rng.normal(means, 1), 1 / 3, axis=0)
            below = values <= limit
            ways = [np.where(below, stand_in, values) for stand_in in (limit, limit / 2, np.nan)]
            ways.insert(0, nz.as_matrix(ways[0], censored=below))
            errors.append([(fit(model, X).predict().values - means).mean() for X in ways])
        yield [f"`{model.traits.title}`", *(f"{error:+.3f}" for error in np.mean(errors, axis=0))]


def with_batch(X: nz.Matrix) -> tuple[np.ndarray, pd.DataFrame]:
    """Return counts of which half are kept, or in half of the rows a share that differs by gene."""
    rng = np.random.default_rng(0)
    second, kept = rng.random(len(X)) < 0.5, rng.beta(4, 4, X.shape[1])
    thinned = rng.binomial(X.values.astype(int), np.where(second[:, None], kept, 0.5))
    return thinned, pd.DataFrame({"batch": second}, X.rows)


def real() -> Iterator[list[str]]:
    yield ["Data", "Model", "Error", "With", "Without"]
    (X, batches), truth = with_batch(load("mixtures")), row_info("mixtures").values
    for model in (models.GammaPoisson(3), models.NegBinomialNMF(3)):
        found = (fit(model, X, covariates=own).proportions.values for own in (batches.values, None))
        errors = (min(abs(p[:, at] - truth).mean() for at in permutations(range(3))) for p in found)
        title = f"`{model.traits.title}(3)`"
        yield [
            "`mixtures`, with a batch",
            title,
            "Mean, of the proportions",
            *map("{:.3f}".format, errors),
        ]
    splits = [nz.holdout(air := load("air"), 0.2, seed=seed) for seed in range(5)]
    for title in ("GaussianNMF()", "GaussianNMF(5)", "GaussianFactor()"):
        model = eval(title, vars(models))
        errors = [
            [
                test.values - fit(model, own).predict().values
                for own in (train, replace(train, sd=None))
            ]
            for train, test in splits
        ] / air.sd
        for name, power in {"Mean absolute": 1, "Root mean square": 2}.items():
            sizes = np.nanmean(abs(errors) ** power, axis=(0, 2, 3)) ** (1 / power)
            yield ["`air`", f"`{title}`", f"{name}, in `sd`", *map("{:.1f}".format, sizes)]


def speed() -> Iterator[list[str]]:
    """Yield the time of a fit with its loadings' intervals over that of the plain one."""
    yield ["Data", "Model", "With", "Time over the plain fit's"]
    rng, (wells, batches) = np.random.default_rng(0), with_batch(load("mixtures"))
    posts, answers, air = load("poliblog5k"), load("gadarian"), load("air")
    blogs, survey = row_info("poliblog5k"), row_info("gadarian")
    depth, dose = wells.sum(axis=1), {"dose": rng.normal(size=len(wells))}
    limit = np.quantile(signals := np.asarray(load("ionosphere")), 1 / 3, axis=0)
    censored = nz.as_matrix(np.maximum(signals, limit), censored=signals <= limit)
    lengths = nz.as_matrix(posts, exposure=posts.values.sum(axis=1))
    plain = {"mixtures": wells, "poliblog5k": posts, "gadarian": answers, "ionosphere": signals}
    plain["air"], usual = replace(air, sd=None), {}
    for data, title, what, changes in [
        ("mixtures", "GammaPoisson(3)", "An exposure", {"X": nz.as_matrix(wells, exposure=depth)}),
        ("mixtures", "GammaPoisson(3)", "A batch", {"covariates": batches.values}),
        ("mixtures", "GammaPoisson(3)", "A continuous covariate", {"covariates": dose}),
        ("mixtures", "NegBinomialNMF(3)", "A batch", {"covariates": batches.values}),
        ("gadarian", "DirichletMultinomial(3)", "Prevalence", {"prevalence": survey.iloc[:, :2]}),
        ("poliblog5k", "DirichletMultinomial(10)", "Prevalence", {"prevalence": blogs.iloc[:, :2]}),
        ("poliblog5k", "GammaPoisson(10)", "An exposure", {"X": lengths}),
        ("poliblog5k", "GammaPoisson(10)", "A batch", {"covariates": blogs[["blog"]]}),
        ("air", "GaussianNMF(4)", "`sd`", {"X": air}),
        ("ionosphere", "GaussianFactor(5)", "A third censored", {"X": censored}),
        ("ionosphere", "SemiNMF(3)", "A third censored", {"X": censored}),
    ]:
        call = {"model": eval(title, vars(models)), "X": plain[data]}
        usual[data, title] = usual.get((data, title)) or seconds(**call)
        ratio = (own := seconds(**call | changes)) / usual[data, title]
        yield [f"`{data}`", f"`{title}`", what, f"{ratio:.1f} ({own:.1f} s)"]


def seconds(**call: object) -> float:
    """Return the time of a fit and its intervals. A short one is made again, once compiled."""
    first = timed(run := lambda: fit(**call).interval(site="loadings"))[0]
    return first if first > 30 else timed(run)[0]


def main() -> None:
    warnings.simplefilter("ignore", nz.ConvergenceWarning)
    print_tables(coverage, limits, real, speed)


if __name__ == "__main__":
    main()
