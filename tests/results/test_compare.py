"""The level of `compare`'s intervals, for groups of few rows."""

import numpy as np
import pytest
import zoo
from scipy import stats

import nbmf_zoo as nz
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson

pytestmark = pytest.mark.xdist_group("compare")

ROWS, TRIES = 90, 300


@pytest.fixture(scope="module")
def fit():
    """Three components whose scores are nearly normal, skewed, and mostly near zero."""
    rng = np.random.default_rng(0)
    shapes = np.array([20, 1, 0.3])
    scores = rng.gamma(shapes, 300 / shapes, (ROWS, 3))
    parts = np.kron(np.eye(3), np.full(4, 0.25))
    return zoo.quick_fit(GammaPoisson(), rng.poisson(scores @ parts), "vb", known=parts, draws=20)


@pytest.mark.parametrize("is_equal", [True, False], ids=["equal", "against the rest"])
@pytest.mark.parametrize("size", [2, 3, 5, 7, 15])
def test_random_groups_differ_no_more_often_than_the_level_allows(fit, size, is_equal):
    rng, other = np.random.default_rng(size), size if is_equal else ROWS - size
    groups = np.array(["a"] * size + ["b"] * other + [None] * (ROWS - size - other))
    tables = [fit.compare(rng.permutation(groups)) for _ in range(TRIES)]
    rates = np.mean([(table["lower"] > 0) | (table["upper"] < 0) for table in tables], axis=0)
    least, most = np.array(stats.binom.interval(0.999, TRIES, 0.1)) / TRIES
    assert rates.max() <= most
    # Skewed scores make the intervals of the smallest groups cautious, but normal ones do not.
    assert rates[0] >= least * (1 if size > 3 else 0.5)


def test_a_difference_is_found_in_few_rows_whatever_their_order(fit):
    order = np.argsort(fit.scores[:, 1].to_numpy())
    groups = np.full(ROWS, None)
    groups[order[:3]], groups[order[-3:]] = "a", "b"
    line = fit.compare(groups).iloc[1]
    assert 0 < line["lower"] < line["difference"] < line["upper"]
    assert line["chance_positive"] > 0.95


def test_one_row_is_no_group(fit):
    with pytest.raises(nz.DataError, match=r"have one row.*: 'odd'\."):
        fit.compare(["odd"] + ["a"] * 44 + ["b"] * 45)


@pytest.mark.parametrize("shift", [0, 0.3])
def test_a_difference_in_short_texts_is_not_shrunk(shift):
    rng, group = np.random.default_rng(0), np.arange(2000) % 2
    parts = 0.8 * np.kron(np.eye(2), np.full(4, 0.25)) + 0.2 / 8
    first = 0.5 + shift * (group - 0.5)
    share = rng.beta(4 * first, 4 - 4 * first)
    X = rng.multinomial(6, np.c_[share, 1 - share] @ parts)
    fit = zoo.quick_fit(DirichletMultinomial(), X, "gibbs", known=parts, warmup=200, draws=200)
    line, means = fit.compare(group, level=0.99).iloc[0], fit.scores.values[:, 0]
    shrunk = means[group == 1].mean() - means[group == 0].mean()
    assert line["lower"] < shift < line["upper"]
    assert (shrunk < line["lower"]) == (shift > 0)
