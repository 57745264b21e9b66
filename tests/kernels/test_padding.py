"""Padding changes no result, and lets data of about one size share its programs."""

import warnings
from collections import Counter
from functools import partial

import checks
import jax
import numpy as np
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.encoded.buckets import padded_length, padded_shape
from nbmf_zoo.fitting.plan import among_ranks
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.models import (
    BetaDir,
    DirBeta,
    DirDir,
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    GaussianNMF,
    LogisticFactor,
    NegBinomialFactor,
    SemiNMF,
    TemporalNMF,
)


def data(model, shape, gaps=0.0, depth=3):
    rng = np.random.default_rng(shape)
    means = rng.dirichlet([0.5] * 3, shape[0]) @ rng.beta(0.5, 0.5, (3, shape[1]))
    X = {
        "binary": rng.random(shape) < means,
        "real": rng.normal(3 * means, 0.3),
    }.get(model.support.name, rng.poisson(depth * means))
    return np.where(rng.random(shape) < gaps, np.nan, X)


def fitted(model, X, method, **settings):
    with warnings.catch_warnings(action="ignore", category=nz.ConvergenceWarning):
        return nz.fit(model, X, method, progress=False, **settings)


@pytest.mark.parametrize(
    ("model", "method", "kind"),
    [
        (DirBeta(3), "vb", {"gaps": 0.1}),
        (GammaPoisson(3), "vb", {"gaps": 0.1}),
        (GaussianFactor(3, noise="column", bias="both"), "vb", {}),
        zoo.thorough(BetaDir(3), "ml", {}),
        zoo.thorough(GammaPoisson(3), "vb", {"depth": 100}),
        zoo.thorough(GammaPoisson(3), "ml", {"gaps": 0.1}),
        zoo.thorough(DirichletMultinomial(3), "vb", {}),
        zoo.thorough(GaussianFactor(3, noise="row"), "vb_full", {"gaps": 0.1}),
        zoo.thorough(LogisticFactor(3), "vb_quadrature", {}),
        zoo.thorough(NegBinomialFactor(3, bias="both"), "vb", {}),
    ],
    ids=lambda value: getattr(value, "name", str(value)),
)
def test_an_optimiser_ends_where_it_would_without_padding(model, method, kind, monkeypatch):
    X = data(model, (19, 11), **kind)
    padded = fitted(model, X, method, max_iter=15, tol=0)
    monkeypatch.setattr(Padding, "of", lambda *_, **__: None)
    plain = fitted(model, X, method, max_iter=15, tol=0)
    np.testing.assert_allclose(padded.objective, plain.objective, rtol=1e-4)
    for name in ("scores", "loadings"):
        np.testing.assert_allclose(*(getattr(fit, name) for fit in (padded, plain)), 1e-2, 1e-3)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (BetaDir(3), "collapsed_gibbs"),
        (GaussianFactor(3), "vb"),
        zoo.thorough(DirichletMultinomial(3), "collapsed_gibbs"),
        zoo.thorough(NegBinomialFactor(3), "gibbs"),
        zoo.thorough(SemiNMF(3), "gibbs"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_data_of_about_one_size_needs_no_other_program(model, method, programs):
    length = {"max_iter": 5} if method == "vb" else {"warmup": 5, "draws": 5}
    first = fitted(model, X := data(model, (27, 14)), method, **length)
    first.transform(X[:5])
    before = programs()
    second = fitted(model, data(model, (22, 15)), method, **length)
    assert first.transform(X[:7]).shape == (7, 3)
    assert programs() <= before
    assert (second.scores.shape, second.loadings.shape) == ((22, 3), (3, 15))


@pytest.mark.parametrize(
    ("model", "method", "kind"),
    [
        (GammaPoisson(2), "vb", {"gaps": 0.1}),
        zoo.thorough(DirBeta(2), "vb", {"gaps": 0.1}),
        zoo.thorough(DirichletMultinomial(2), "vb", {}),
        zoo.thorough(LogisticFactor(2), "vb_quadrature", {}),
        zoo.thorough(GaussianFactor(2), "vb_full", {"gaps": 0.1}),
        zoo.thorough(TemporalNMF(2, "hier_rate"), "mm", {"gaps": 0.1}),
    ],
    ids=lambda value: getattr(value, "name", str(value)),
)
def test_components_of_padding_change_no_step_of_an_optimiser(model, method, kind):
    X, rng = data(model, (19, 11), **kind), np.random.default_rng(0)
    start = {"scores": rng.dirichlet([3, 3], 19), "loadings": rng.dirichlet([3, 3], 11).T}
    plain = fitted(model, X, method, max_iter=15, tol=0, start=start)
    with among_ranks():
        padded = fitted(model, X, method, max_iter=15, tol=0, start=start)
    # The objective may differ by a constant, once the first iteration has settled the padding.
    np.testing.assert_allclose(*(np.diff(f.objective[1:]) for f in (padded, plain)), 1e-2, 1e-2)
    for name, mean in plain.means.items():
        np.testing.assert_allclose(padded.means[name], mean, 1e-2, 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (BetaDir(2, alpha=1.5, beta=1.0), "collapsed_gibbs"),
        (DirDir(2, eta=1.0), "collapsed_gibbs"),
        (DirichletMultinomial(2), "collapsed_gibbs"),
        (GammaPoisson(2, beta=0.5, gamma=1.0), "gibbs"),
        (SemiNMF(2, noise_shape=3.0, noise_scale=6.0), "gibbs"),
        (GaussianNMF(2, noise_shape=3.0, noise_scale=6.0), "gibbs"),
        (GaussianFactor(2, precision=2.0, noise_precision=0.5, bias_precision=1.0), "gibbs"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_sampler_passes_gewekes_test_beside_components_of_padding(model, method, monkeypatch):
    monkeypatch.setattr(Padding, "of", partial(Padding.of, rank=4))
    assert Padding.of(nz.inference.lookup(model, method), model, (3, 4)).model.rank == 4
    assert checks.geweke_errors(model, np.ones((3, 4), bool), method).max() < checks.MOST_ERRORS


@pytest.mark.thorough
def test_batches_of_tokens_pass_gewekes_test_beside_components_of_padding(monkeypatch):
    model = DirichletMultinomial(2, alpha=1.0, gamma=1.0)
    kind = nz.inference.lookup(model, "collapsed_gibbs")
    monkeypatch.setattr(kind, "fewest_for_strands", (0, 0, 0))
    monkeypatch.setattr(Padding, "of", partial(Padding.of, rank=4))
    kernel = Padding.of(kind, model, (3, 4)).kernel(partial(bind, kind), nz.as_matrix(np.eye(3, 4)))
    assert (kernel.loop, kernel.model.rank) == ("token_strands", 4)
    errors = checks.geweke_errors(model, np.ones((3, 4), bool), kind, "numba")
    assert errors.max() < checks.MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "shape", "picks"),
    [
        (BetaDir(5, 1, 1, 1), (400, 400), "assignments"),
        (DirDir(5, 1, 1), (400, 400), "row_picks"),
        (DirichletMultinomial(5, 1, 1), (300, 300), "assignments"),
        (DirichletMultinomial(5, 1, 1), (300, 200), "assignments"),
    ],
    ids=["beta-dir", "dir-dir", "batches-of-tokens", "single-tokens"],
)
def test_rounding_puts_nothing_into_a_component_of_padding(model, shape, picks):
    """A float32 search passes its last real weight about once in ten million draws."""
    kind, key = nz.inference.lookup(model, "collapsed_gibbs"), root_key(0)
    padding = Padding.of(kind, model, shape, rank=8)
    kernel = padding.kernel(partial(bind, kind, backend="numba"), nz.as_matrix(data(model, shape)))

    @jax.jit
    def highest(kernel):
        def sweep(state, number):
            state = kernel.advance(key, state, number, number + 1)
            return state, getattr(state, picks).max()

        first = kernel.init(key, kernel.random_start(key))
        return jax.lax.scan(sweep, first, np.arange(2000))[1].max()

    assert highest(kernel) == model.rank - 1


def test_seven_ranks_share_two_sets_of_programs(programs):
    choice = nz.select_rank(BetaDir(), zoo.planted(BetaDir(), (30, 15)), folds=2, progress=False)
    assert set(Counter(facts[0] for facts, *_ in programs()).values()) == {2}
    assert choice.simplest == 3


def test_the_recorded_cells_and_likelihood_are_those_of_the_data():
    model, X = SemiNMF(2), data(SemiNMF(2), (5, 3))
    fit = fitted(model, X, "gibbs", warmup=5, draws=5)
    records = fit.state.posterior.records
    means = records.sites["scores"] @ records.sites["loadings"]
    np.testing.assert_allclose(records.predicted, means.reshape(2, 5, 15), atol=1e-5)
    variance = records.sites["noise_var"][..., None, None]
    logs = -((X - means) ** 2 / variance + np.log(2 * np.pi * variance)).sum(axis=(2, 3)) / 2
    np.testing.assert_allclose(records.log_likelihood, logs, rtol=1e-4)


def test_a_value_for_each_column_keeps_the_columns_as_they_are():
    for model in GammaPoisson(2, gamma=(1, 2, 3)), DirichletMultinomial(2, groups=list("aab")):
        assert Padding.of(nz.inference.lookup(model), model, (5, 3)).padded == (8, 3)


def test_a_subclass_of_a_kernel_gets_its_data_unpadded():
    class Mine(nz.inference.lookup(BetaDir(2))):
        pass

    assert Padding.of(Mine, BetaDir(2), (5, 3)) is None


def test_large_data_grows_by_less_than_a_tenth():
    for rows in (257, 1025, 4097, 100_003):
        for columns in (3, 33, 129, 257, 20_001):
            assert 1 <= np.prod(padded_shape((rows, columns), True)) / (rows * columns) < 1.1
    for size in (8193, 16 * 1025, 16 * 4097, 160 * 257, 16 * 100_003):
        assert 1 <= padded_length(size) / size < 1.1


def test_short_lists_of_about_one_length_share_it():
    assert {padded_length(size) for size in range(1100, 2000)} == {2048}
