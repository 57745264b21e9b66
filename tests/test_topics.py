import subprocess
import sys

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo
from numpyro.infer.util import log_density
from scipy import sparse, special, stats

import nbmf_zoo as nz
from nbmf_zoo.models import (
    BernoulliPoisson,
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
)

pytestmark = pytest.mark.xdist_group("topics")

THEMES = [["cat", "dog", "pet"], ["sun", "rain", "snow"], ["bond", "stock", "bank"]]
rng = np.random.default_rng(0)
X = nz.count_words({f"d{i}": " ".join(rng.choice(THEMES[i % 3], 24)) for i in range(18)})
TRAIN, TEST = nz.holdout(X, 0.25, by="counts")


@pytest.fixture(scope="module", params=[DirichletMultinomial, zoo.slow(GammaPoisson)])
def fit(request):
    return zoo.quick_fit(request.param(3), TRAIN)


def factors(fit):
    draws = fit.idata.posterior
    return (np.concatenate(draws[name].to_numpy()).astype(float) for name in ("scores", "loadings"))


def test_text_becomes_labelled_sparse_counts():
    counts = nz.count_words(
        pd.Series(["The cat, the Cat", "a dog"], ["p", "q"]), stop_words="english"
    )
    assert counts.is_sparse
    assert counts.to_frame().to_dict("index") == {
        "p": {"cat": 2, "dog": 0},
        "q": {"cat": 0, "dog": 1},
    }
    assert np.asarray(nz.count_words(["dog fish"], vocabulary=counts.columns)).tolist() == [[0, 1]]
    with pytest.raises(nz.DataError, match="Document 1 is None"):
        nz.count_words(["cat", None])


def test_the_top_words_are_the_themes_and_are_coherent(fit):
    assert {frozenset(row) for row in nz.topics.top_words(fit, 3).to_numpy()} == set(
        map(frozenset, THEMES)
    )
    np.testing.assert_allclose(nz.topics.coherence(fit, 3, reference=X), 1)
    # A fourth word comes from another theme, and never occurs with the first three.
    np.testing.assert_allclose(nz.topics.coherence(fit, 4, reference=X), 0, atol=1e-12)


def test_perplexity_and_log_predictive_are_the_numbers_by_hand(fit):
    scores, loadings = factors(fit)
    rates, test = scores @ loadings, np.asarray(TEST)
    chances = rates.mean(axis=0) / rates.mean(axis=0).sum(axis=1, keepdims=True)
    per_token = (test * np.log(chances)).sum() / test.sum()
    assert fit.perplexity(TEST) == pytest.approx(np.exp(-per_token), rel=1e-5)
    assert fit.perplexity(TEST) < 3.5
    if fit.model.per_token:
        assert fit.log_predictive(TEST) == pytest.approx(per_token, rel=1e-5)
        np.testing.assert_allclose(
            fit.predict(), np.sum(TRAIN, axis=1)[:, None] * chances, rtol=1e-4
        )
    else:
        per_cell = np.log(stats.poisson(rates * 0.25 / 0.75).pmf(test).mean(axis=0)).mean()
        assert fit.log_predictive(TEST) == pytest.approx(per_cell, rel=1e-4)


def test_document_completion_of_new_rows(fit):
    given, rest = (nz.as_matrix(part, rows=range(100, 118)) for part in (TRAIN, TEST))
    assert fit.perplexity(rest, given=given) == pytest.approx(fit.perplexity(TEST), rel=0.02)
    assert fit.perplexity(rest, given=nz.as_matrix(given[::-1], rows=given.rows)) > 10


def test_expected_words_share_out_each_documents_tokens(fit):
    scores, loadings = factors(fit)
    by_hand = (scores * ((np.asarray(TRAIN) / (scores @ loadings)) @ loadings.mT)).mean(axis=0)
    np.testing.assert_allclose(nz.topics.expected_words(fit), by_hand, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(nz.topics.expected_words(fit, TRAIN), by_hand, atol=0.3)


def test_a_query_is_likeliest_under_the_documents_of_its_theme(fit):
    scores, loadings = factors(fit)
    chances = scores @ loadings / scores.sum(axis=2, keepdims=True)
    rain, sun = (np.log(chances[..., X.columns.get_loc(word)]) for word in ("rain", "sun"))
    found = nz.topics.query_log_likelihood(fit, "Rain, rain and some sun")
    np.testing.assert_allclose(
        found, special.logsumexp(2 * rain + sun, axis=0, b=1 / len(sun)), rtol=1e-4
    )
    assert set(np.argsort(-found.to_numpy())[:6] % 3) == {1}
    with pytest.raises(nz.DataError, match="at least one word of the vocabulary"):
        nz.topics.query_log_likelihood(fit, "zebra")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_groups_on_request(fit):
    idata = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    pointwise = idata.log_likelihood["obs"].to_numpy().reshape(2, 100, -1)
    np.testing.assert_allclose(
        pointwise.sum(axis=-1), idata.posterior["total_log_likelihood"], rtol=1e-4
    )
    assert az.loo(idata).n_data_points == (18 if fit.model.per_token else 18 * 9)
    np.testing.assert_allclose(
        idata.posterior_predictive["obs"].mean(("chain", "draw")), fit.predict(), atol=1.1
    )


def test_the_pictures_show_the_fit(fit):
    panel = nz.plot.top_words(fit, 3).axes[0]
    words = [label.get_text() for label in panel.get_yticklabels()]
    np.testing.assert_allclose(
        [bar.get_width() for bar in panel.patches], fit.loadings[0].sel(column=words)
    )
    bars = nz.plot.memberships(fit, groups=np.arange(18) % 3).axes[0].patches
    np.testing.assert_allclose(bars[-1].get_data().values, 1)
    plt.close("all")


@pytest.mark.thorough
def test_a_missing_group_is_predicted_as_probabilities():
    classes = np.eye(3)[np.arange(18) % 3]
    classes[:3] = np.nan
    model = DirichletMultinomial(3, groups=["word"] * 9 + ["class"] * 3)
    predicted = zoo.quick_fit(model, np.c_[X, classes]).predict(slice(3), slice(9, None)).to_numpy()
    np.testing.assert_allclose(predicted.sum(axis=1), 1, rtol=1e-5)
    assert (np.diag(predicted) > 0.8).all()


@pytest.mark.parametrize(
    ("model", "X", "method", "message"),
    [
        (
            DirichletMultinomial(),
            [[1, np.nan]],
            None,
            "row 0, column 1 is missing.*GammaPoisson takes",
        ),
        (
            DirichletMultinomial(groups=list("aab")),
            [[np.nan, 1, 2]],
            None,
            "the rest of its group 'a'",
        ),
        (
            DirichletMultinomial(groups=[0, 1]),
            [[1, 1, 2]],
            None,
            "groups has 2 entries for 3 columns",
        ),
        (GammaPoisson(gamma=[1, 2]), [[1, 1, 2]], None, "gamma has 2 values for 3 columns"),
        (
            GammaPoisson(),
            [[10**6, 1]],
            "collapsed_gibbs",
            "up to 1,000,000 in one. Use the method 'gibbs'",
        ),
    ],
)
def test_what_a_model_cannot_take_is_explained(model, X, method, message):
    with pytest.raises(nz.DataError, match=message):
        nz.fit(model, X, method)


@pytest.mark.slow
def test_a_count_of_a_million_is_fitted_without_unrolling():
    counts = np.array([[10**6, 10**3], [2 * 10**5, 5 * 10**5]])
    fit = zoo.quick_fit(GammaPoisson(2), counts)
    assert fit.method == "gibbs"
    assert (np.abs(fit.predict() - counts) < np.sqrt(counts)).all()


def test_huge_counts_are_fitted_and_scored_in_float64():
    counts = rng.poisson(1e8 * np.outer([1, 2, 3], [1, 2, 4]))
    fit = zoo.quick_fit(GammaPoisson(1), counts, "ml")
    exact = stats.poisson(fit.predict()).logpmf(counts)
    assert fit.objective[-1] == pytest.approx(exact.sum(), abs=0.01)
    assert fit.log_predictive(counts) == pytest.approx(exact.mean(), abs=0.01)


def test_shares_weigh_each_document_by_its_length():
    counts = np.r_[np.tile([1, 1, 0, 0], (200, 1)), [[0, 0, 800, 800]]]
    np.testing.assert_allclose(
        zoo.quick_fit(DirichletMultinomial(2), counts, "ml").shares, [0.8, 0.2], atol=1e-3
    )


@pytest.mark.thorough
def test_new_rows_too_long_to_unroll_are_transformed_all_the_same(fit):
    scores = fit.transform(np.asarray(X)[:1] * 100_000)[0]
    assert scores.argmax("component") == fit.scores[0].argmax("component")


def test_thinned_counts_are_not_mistaken_for_whole_ones():
    with pytest.raises(nz.DataError, match="by='cells'"):
        nz.fit(BernoulliPoisson(), nz.holdout(np.eye(3), by="counts")[0])
    with pytest.raises(nz.DataError, match="too small to be whole counts"):
        zoo.quick_fit(GammaPoisson(3), TRAIN, "ml").log_predictive(TEST.to_frame())
    with pytest.raises(ValueError, match="in order, not be a dict"):
        DirichletMultinomial(groups={"cat": 0, "dog": 0})


def test_gradient_methods_are_not_offered_for_an_atom_at_zero():
    assert nz.methods(ConditionalGammaPoisson) == ["collapsed_gibbs", "gibbs"]


def test_the_densities_are_the_papers_for_dense_and_sparse_input():
    counts = np.array([[1, 0, 1, 1], [0, np.nan, 1, np.nan]])
    scores, loadings = np.array([[0.3, 0.7], [0.6, 0.4]]), rng.dirichlet(np.ones(4), 2)
    rates, of_words = scores @ loadings, stats.dirichlet([0.5] * 4).logpdf(loadings.T).sum()
    prior = stats.gamma(2, scale=1 / 3).logpdf(scores).sum() + of_words
    poisson = np.nansum(stats.poisson(rates).logpmf(counts))
    first = loadings[:, :2]
    halves = np.c_[first, 1 - first]
    votes = stats.binom([[2, 1], [1, 0]], scores @ first).logpmf([[1, 0], [0, 0]]).sum()
    for model, words, expected in [
        (GammaPoisson(2, 2, 3, 0.5), loadings, prior + poisson),
        (ConditionalGammaPoisson(2, 2, 3, 0.1, 0.5), loadings, prior + poisson + 4 * np.log(0.9)),
        (
            BernoulliPoisson(2, 2, 3, 0.5),
            loadings,
            prior + np.nansum(stats.bernoulli(1 - np.exp(-rates)).logpmf(counts)),
        ),
        (
            DirichletMultinomial(2, 2, 0.5, list("abab")),
            halves,
            stats.beta(2, 2).logpdf(scores[:, 0]).sum()
            + stats.beta(0.5, 0.5).logpdf(first).sum()
            + votes,
        ),
    ]:

        @jax.jit
        def both(model, sites):
            return [
                log_density(model, (X,), {}, sites)[0] for X in (counts, sparse.csr_array(counts))
            ]

        np.testing.assert_allclose(
            both(model, {"scores": scores, "loadings": words}), expected, rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_sparse_input_is_never_made_dense():
    program = """
import re, numpy as np, nbmf_zoo as nz
from scipy import sparse
from nbmf_zoo.models import *
X = sparse.random_array((100_000, 100_000), density=2e-5, rng=0) > 0
train, test = nz.holdout(X, by="counts")
for model, method in [(GammaPoisson(3), m) for m in ("collapsed_gibbs", "vb", "ml", "map")] + [
    (DirichletMultinomial(3), "gibbs"), (BernoulliPoisson(3), "gibbs")
]:
    data = train if model.support is COUNTS else X
    fit = nz.fit(model, data, method, warmup=2, draws=4, max_iter=3, progress=False)
    fit.idata, fit.predict(slice(2))
    if model.support is COUNTS:
        fit.perplexity(test)
print(1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    # Dense, even as bytes, the matrix would take 10 GB.
    assert int(done.stdout or 10**10) < 2e9, done.stderr
