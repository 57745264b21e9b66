"""`stochastic_vb` and `partial_fit` against naive loops and the batch methods."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import zoo
from exact_binary import normalised
from scipy import optimize, sparse, stats
from scipy.special import digamma, gammaln
from sklearn.base import clone

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.fitting.plan import checked_rows
from nbmf_zoo.inference.drivers.streaming import Blocks
from nbmf_zoo.inference.parallel.mesh import Layout
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.models import (
    BetaDir,
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    LogisticFactor,
    NegBinomialFactor,
    SemiNMF,
)

TOPICS = DirichletMultinomial(3, 0.5, 0.5)
together = pytest.mark.xdist_group("streamed topics")

rng = np.random.default_rng(0)
WHOLE = rng.poisson(2, (7, 4)).astype(float)
GAPPED = np.where(rng.random(WHOLE.shape) < 0.25, np.nan, WHOLE)
SCORES, LOADINGS = rng.dirichlet(np.ones(3), 7), rng.dirichlet(np.ones(4), 3)
ALPHA, BETA, GAMMA = np.array([0.4, 1.5, 2]), np.array([0.5, 1, 0.2]), np.array([0.3, 0.6, 1.2, 2])
ROW_ITERATIONS, FORGETTING = 4, 0.7
# The Numba loops compute in float32.
RTOL = {"jax": 1e-7, "numba": 1e-4}


def by_class(model):
    """Sorted, as files often are."""
    return zoo.planted(model, (601, 30))[np.argsort(np.arange(601) % 3, kind="stable")]


def streamed(X, model=TOPICS, **settings):
    return zoo.quick_fit(model, X, "stochastic_vb", **{"batch_size": 100, "draws": 20} | settings)


def two_passes(model, X, backend):
    """In float64, over blocks of 3, 2 and 2 rows. For each step: its rows, the number of rows that
    each stands for and the rate, all from the equations; then the kernel's shared state and bound.
    """
    options = {"batch_size": 3, "row_iterations": ROW_ITERATIONS, "forgetting": FORGETTING}
    settings, key, steps = {"seed": 0, "backend": backend, "options": options}, root_key(0), []
    with jax.enable_x64():
        kind = nz.inference.lookup(model, "stochastic_vb")
        blocks = Blocks(kind, model, nz.data.as_matrix(X), settings)
        start = {"scores": SCORES, "loadings": LOADINGS}
        state = jax.jit(kind.init)(blocks.kernel(np.arange(len(X))), key, start)
        for epoch in range(2):
            cut, stepped = blocks.shuffled(epoch), blocks.steps(key, state, epoch, 0, len(X))
            assert sorted(np.concatenate(cut)) == list(range(len(X)))
            for rows, (state, bound) in zip(cut, stepped, strict=True):
                share = len(rows) / len(X)
                rate = share + (1 - share) * (len(steps) + 1) ** -FORGETTING
                steps.append((rows, 1 / share, rate, *jax.device_get((state.shared, bound))))
    return steps


def tokens(X, weights, loadings):
    """Rows × columns × components: each count, shared in proportion to weight × loading."""
    return np.nan_to_num(X)[..., None] * normalised(weights[:, None] * loadings.T)


def expected_log(concentration):
    return digamma(concentration) - digamma(concentration.sum(axis=-1, keepdims=True))


def divergence(q, prior):
    """Between Dirichlets along the last axis, summed."""

    def log_beta(concentration):
        return gammaln(concentration).sum(axis=-1) - gammaln(concentration.sum(axis=-1))

    return (log_beta(prior) - log_beta(q) + ((q - prior) * expected_log(q)).sum(axis=-1)).sum()


def best_loadings(gain, cost):
    """One component's maximum of `gain @ log(x) - cost @ x`, by Lagrange's multiplier."""
    excess = cost - cost.min()
    root = optimize.brentq(lambda t: (gain / (excess + t)).sum() - 1, 1e-9, 2 * gain.sum())
    return gain / (excess + root)


@pytest.mark.parametrize("backend", ["jax", zoo.slow("numba")])
def test_gamma_poisson_follows_a_naive_loop(backend):
    model, loadings, by_word, cost = GammaPoisson(3, ALPHA, BETA, GAMMA), LOADINGS, 0, 0
    for rows, weight, rate, shared, bound in two_passes(model, GAPPED, backend):
        X, seen, weights = GAPPED[rows], ~np.isnan(GAPPED[rows]), np.ones((len(rows), 3))
        exposure = seen @ loadings.T
        for _ in range(1 + ROW_ITERATIONS):
            shape, inverse_scale = ALPHA + tokens(X, weights, loadings).sum(axis=1), BETA + exposure
            logs, means = digamma(shape) - np.log(inverse_scale), shape / inverse_scale
            weights = np.exp(logs)
        of_cells = np.nansum(X * np.log(weights @ loadings) - means @ loadings - gammaln(X + 1))
        prior = ALPHA * np.log(BETA) - gammaln(ALPHA) + (ALPHA - 1) * logs - BETA * means
        of_rows = (prior + stats.gamma(shape, scale=1 / inverse_scale).entropy()).sum()
        expected = weight * (of_cells + of_rows) + (GAMMA * np.log(loadings)).sum()
        assert bound == pytest.approx(expected, rel=RTOL[backend])

        by_word = (1 - rate) * by_word + rate * weight * tokens(X, weights, loadings).sum(axis=0).T
        cost = (1 - rate) * cost + rate * weight * means.T @ seen
        loadings = np.array(list(map(best_loadings, by_word + GAMMA, cost)))
        np.testing.assert_allclose(shared.words.T, loadings, rtol=RTOL[backend])


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "numba"])
def test_the_multinomial_follows_a_naive_loop(backend):
    model, loadings, by_word = DirichletMultinomial(3, ALPHA, GAMMA), LOADINGS, 0
    for rows, weight, rate, shared, bound in two_passes(model, WHOLE, backend):
        X, weights = WHOLE[rows], np.ones((len(rows), 3))
        for _ in range(1 + ROW_ITERATIONS):
            q = ALPHA + tokens(X, weights, loadings).sum(axis=1)
            weights = np.exp(expected_log(q))
        orders = gammaln(X.sum(axis=1) + 1).sum() - gammaln(X + 1).sum()
        of_block = orders + (X * np.log(weights @ loadings)).sum() - divergence(q, ALPHA)
        expected = weight * of_block + (GAMMA * np.log(loadings)).sum()
        assert bound == pytest.approx(expected, rel=RTOL[backend])

        by_word = (1 - rate) * by_word + rate * weight * tokens(X, weights, loadings).sum(axis=0).T
        loadings = normalised(by_word + GAMMA)
        np.testing.assert_allclose(shared.words.T, loadings, rtol=RTOL[backend])


@pytest.mark.slow
def test_beta_dir_follows_a_naive_loop():
    X, gamma, prior = np.sign(GAPPED // 2), GAMMA[:3], np.stack([BETA, ALPHA], axis=-1)

    def shared_out(rows, weights, chances):
        """Each observed cell's responsibilities, summed by row and by column and outcome."""
        by_row, by_column, log_totals = np.zeros((len(rows), 3)), np.zeros((4, 3, 2)), 0
        for i, j in np.argwhere(~np.isnan(X[rows])):
            value = int(X[rows[i], j])
            terms = weights[i] * chances[j, :, value]
            by_row[i] += normalised(terms)
            by_column[j, :, value] += normalised(terms)
            log_totals += np.log(terms.sum())
        return by_row, by_column, log_totals

    chances = np.stack([1 - LOADINGS.T, LOADINGS.T], axis=-1)
    outcomes = shared_out(range(len(X)), SCORES, chances)[1].sum(axis=-1, keepdims=True) * chances
    for rows, weight, rate, shared, bound in two_passes(BetaDir(3, ALPHA, BETA, gamma), X, "jax"):
        chances = np.exp(expected_log(prior + outcomes))
        q = before = gamma + shared_out(rows, np.ones((len(rows), 3)), chances)[0]
        for i in range(ROW_ITERATIONS):
            # Nesterov's momentum on the logarithms, with each row's total kept.
            ahead = normalised(q * (q / before) ** (max(i - 1, 0) / (i + 2)))
            weights = np.exp(expected_log(ahead * q.sum(axis=1, keepdims=True)))
            before, q = q, gamma + shared_out(rows, weights, chances)[0]
        _, by_column, log_totals = shared_out(rows, np.exp(expected_log(q)), chances)
        of_block = log_totals - divergence(q, gamma)
        expected = weight * of_block - divergence(prior + outcomes, prior)
        assert bound == pytest.approx(expected, rel=RTOL["jax"])

        outcomes = (1 - rate) * outcomes + rate * weight * by_column
        np.testing.assert_allclose(shared.outcomes, outcomes, rtol=RTOL["jax"])


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(TOPICS, marks=together),
        zoo.slow(DirichletMultinomial(3)),
        zoo.slow(BetaDir(3)),
        zoo.slow(GammaPoisson(3)),
        zoo.slow(GaussianFactor(3)),
        zoo.slow(GaussianFactor(3, noise="row", bias="both")),
        zoo.slow(LogisticFactor(3)),
        zoo.slow(LogisticFactor(3, explicit_noise=True)),
        zoo.slow(NegBinomialFactor(3)),
        zoo.slow(NegBinomialFactor(3, dispersion="row")),
    ],
    ids=repr,
)
@pytest.mark.thorough
def test_it_reaches_the_batch_fit(model):
    train, test = nz.holdout(by_class(model), 0.2, seed=0, by=model.holdout_unit)
    batch, fit = zoo.quick_fit(model, train, "vb"), streamed(train, model, draws=200)
    assert fit.log_predictive(test) == pytest.approx(batch.log_predictive(test), rel=0.02)
    assert fit.objective[-1] == pytest.approx(batch.objective[-1], rel=0.02)


@together
def test_its_optimum_is_that_of_the_batch_method():
    X = by_class(TOPICS)
    batch = zoo.quick_fit(TOPICS, X, "vb", tol=0, max_iter=100)
    fit = streamed(X, tol=0, max_iter=30)
    assert fit.objective[-1] == pytest.approx(batch.objective[-1], rel=1e-3)
    np.testing.assert_allclose(*(f.scores @ f.loadings for f in (fit, batch)), atol=3e-3)


@together
def test_a_file_gives_the_fit_that_memory_gives_and_is_never_read_whole(tmp_path):
    np.save(tmp_path / "x.npy", X := by_class(TOPICS))
    on_disk, sizes = nz.stream(tmp_path / "x.npy"), []
    read = on_disk._read
    object.__setattr__(on_disk, "_read", lambda a, b: sizes.append(b - a) or read(a, b))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nbmf_zoo.data._stream._ENTRIES_AT_ONCE", 3000)
        patch.setattr("nbmf_zoo.inference.drivers.streaming._ROWS_TO_START", 100)
        fit = nz.fit(TOPICS, on_disk, batch_size=100, draws=20, progress=False)
        assert fit.idata.posterior.equals(streamed(X).idata.posterior)
        fit.save(tmp_path / "fit.nc")
        in_blocks = fit.transform(on_disk)
    assert fit.method == "stochastic_vb"
    assert max(sizes) <= 100
    np.testing.assert_allclose(in_blocks, fit.transform(X), atol=1e-5)

    object.__setattr__(on_disk, "_read", read)
    unpickled = pickle.loads(pickle.dumps(fit))
    assert unpickled.scores.equals(fit.scores)
    np.testing.assert_array_equal(unpickled.data, X)
    back = nz.load(tmp_path / "fit.nc")
    assert back.predict().identical(fit.predict())
    assert "Components" in nz.report(back)
    with pytest.raises(nz.DataError, match=r"load\(path, data="):
        nz.plot.reconstruction(back)
    assert nz.topics.coherence(nz.load(tmp_path / "fit.nc", data=X)).equals(
        nz.topics.coherence(fit)
    )
    with pytest.raises(nz.DataError, match="rows are not the fit's"):
        nz.load(tmp_path / "fit.nc", data=X[1:])


@together
def test_the_recorded_quantities_are_those_of_all_the_rows():
    fit = streamed(by_class(TOPICS), draws=2)
    draws = fit.to_arviz(log_likelihood=True)
    totals = draws.log_likelihood["obs"].sum("cell")
    np.testing.assert_allclose(draws.posterior["total_log_likelihood"], totals, rtol=1e-5)
    probed = draws.posterior["predicted"]
    # `predict` is exact here, while the mean of two draws lies midway between their quantiles.
    cells = fit.interval().mean("bound").to_numpy()[probed.probe_row, probed.probe_column]
    np.testing.assert_allclose(probed.mean(("chain", "draw")), cells, rtol=1e-4)


@together
def test_it_resumes_in_the_middle_of_a_pass(tmp_path, monkeypatch):
    X, reached = by_class(TOPICS), Checkpoint.reached

    def interrupt(self, chain, done, arrays):
        reached(self, chain, done, arrays)
        if done == 10:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "reached", interrupt)
        with pytest.raises(KeyboardInterrupt):
            streamed(X, checkpoint=tmp_path / "run")
    resumed, unbroken = streamed(X, checkpoint=tmp_path / "run"), streamed(X)
    np.testing.assert_array_equal(resumed.objective, unbroken.objective)
    assert resumed.idata.posterior.equals(unbroken.idata.posterior)


def test_one_read_checks_a_stream_and_counts_its_cells():
    X, sizes = nz.stream(GAPPED), []
    read = X._read
    object.__setattr__(X, "_read", lambda a, b: sizes.append(b - a) or read(a, b))
    checked_rows(GammaPoisson(3), X, Layout())
    assert X.n_observed == np.isfinite(GAPPED).sum()
    assert sum(sizes) == len(X)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_that_read_also_gives_the_constants_of_gaussian_factors(form, monkeypatch):
    monkeypatch.setattr("nbmf_zoo.data._stream._ENTRIES_AT_ONCE", 15)
    values = GAPPED + 1e6 * (np.arange(GAPPED.shape[1]) == 0)
    X, sizes = nz.stream(form(values)), []
    read = X._read
    object.__setattr__(X, "_read", lambda a, b: sizes.append(b - a) or read(a, b))
    checked_rows(model := nz.models.GaussianFactor(2, standardize=False), X, Layout())
    model = model.for_data(X)
    assert model.needs_float64(X)
    assert len(sizes) > 1
    assert sum(sizes) == len(X)
    assert model.offset == pytest.approx(np.nanmean(values))
    assert model.scale**2 == pytest.approx(np.nanmean((values - np.nanmean(values, axis=0)) ** 2))


def test_a_bad_cell_is_named_by_its_place_in_the_whole(monkeypatch):
    monkeypatch.setattr("nbmf_zoo.data._stream._ENTRIES_AT_ONCE", 3000)
    X = by_class(TOPICS)
    X[555, 7] = -1
    with pytest.raises(nz.DataError, match="row 555, column 7 is -1"):
        streamed(nz.stream(X))
    with pytest.raises(ValueError, match="batch_size must be a whole number from 1"):
        streamed(abs(X), batch_size=0)


@together
@pytest.mark.thorough
def test_partial_fit_learns_what_fit_does_and_keeps_the_order_of_components():
    X = pd.DataFrame(zoo.planted(TOPICS, (600, 30)), columns=[f"w{j}" for j in range(30)])
    online, orders = nz.Factorizer(TOPICS), set()
    for top in [*range(0, 600, 100)] * 2:
        online = pickle.loads(pickle.dumps(online.partial_fit(X[top : top + 100], total_rows=600)))
        orders.add(tuple(online.components_[:, :3].argmax(axis=1)))
    assert len(orders) == 1
    assert list(online.fit_.loadings.column) == list(X.columns)
    batch = zoo.quick_fit(TOPICS, X, "vb").loadings.to_numpy()
    ours, theirs = (c[np.argsort(c[:, :3].argmax(axis=1))] for c in (online.components_, batch))
    np.testing.assert_allclose(ours, theirs, atol=5e-3)

    before = online.components_
    with pytest.raises(nz.DataError, match="whole numbers"):
        online.partial_fit(X[:100] + 0.5)
    assert online.components_ is before
    assert not hasattr(clone(online), "fit_")
    assert not hasattr(nz.Factorizer(SemiNMF()), "partial_fit")
    assert not hasattr(nz.Factorizer(TOPICS, "gibbs"), "partial_fit")


@pytest.mark.slow
def test_partial_fit_follows_larger_counts():
    online, X = nz.Factorizer(TOPICS), zoo.planted(TOPICS, (100, 30))
    online.partial_fit(X)
    assert online.partial_fit(X * 10**6).fit_.idata.posterior["scores"].dtype == np.float64


@pytest.mark.slow
@pytest.mark.parametrize("model", [TOPICS, BetaDir(3), LogisticFactor(3)], ids=repr)
def test_partial_fit_goes_on_from_a_fit(model):
    X = zoo.planted(model, (600, 30))
    estimator = nz.Factorizer(model).fit(X[:500])
    before = estimator.components_
    after = estimator.partial_fit(X[500:]).components_
    assert np.abs(after - before).mean() < 0.15 * np.abs(before).mean()
