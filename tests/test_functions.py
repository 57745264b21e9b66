"""Models written as plain NumPyro functions."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from checks import MOST_ERRORS, errors_from
from numpyro import factor, handlers, plate, sample
from numpyro.infer import MCMC, NUTS, CustomGibbs, Gibbs, HMCGibbs
from numpyro.infer.util import log_density, potential_energy

import nbmf_zoo as nz
from nbmf_zoo import models
from nbmf_zoo.fitting.resolve_model import model_and_data
from nbmf_zoo.inference.base.registry import bind

ROWS, COLUMNS, K = 6, 4, 2
BINARY = np.random.default_rng(0).integers(2, size=(ROWS, COLUMNS)).astype(float)
AGES = np.linspace(-1, 1, ROWS)[:, None]


def by_hand(of_rows, of_columns, cells, turned=False, others=None):
    """The scores under a plate, and the loadings as one event or, transposed, under a plate."""

    def function(X):
        with plate("people", ROWS):
            w = sample("scores", of_rows.to_event())
        if turned:
            with plate("items", COLUMNS):
                h = sample("loadings", of_columns).T
        else:
            h = sample(
                "loadings", of_columns.expand((K, COLUMNS)[: 2 - of_columns.event_dim]).to_event()
            )
        more = [sample(name, prior) for name, prior in (others or {}).items()]
        sample("obs", cells(w @ h, X, *more).to_event(), obs=X)

    return function


def temporal(X):
    h = nz.distributions.BGAR(3, 2, 0.5)("scores", ROWS, (K,))
    sample(
        "obs", dist.Poisson(h @ sample("loadings", dist.Dirichlet(np.ones((K, COLUMNS))))), obs=X
    )


def bernoulli(product, X):
    return dist.Bernoulli(product)


ONES = np.ones(K)
SIMPLEX, WORDS, BETA = (
    dist.Dirichlet(0.5 * ONES),
    dist.Dirichlet(np.arange(1.0, 5)),
    dist.Beta(2, 3),
)
GAMMA, NORMAL = dist.Gamma(np.array([1.0, 2]), 0.25), dist.Normal(0 * ONES)
BIASES = {"a": dist.Normal(0, 2 * np.ones((ROWS, 1))), "b": dist.Normal(np.ones(COLUMNS), 2)}
RECOGNISED = [
    (by_hand(SIMPLEX, BETA, bernoulli), models.BetaDir(K, 2, 3, 0.5)),
    zoo.thorough(
        by_hand(dist.Uniform(0 * ONES), SIMPLEX, bernoulli, True), models.DirBeta(K, 1, 1, 0.5)
    ),
    zoo.slow(by_hand(SIMPLEX, SIMPLEX, bernoulli, True), models.DirDir(K, 0.5, 0.5)),
    zoo.slow(
        by_hand(GAMMA, WORDS, lambda p, X: dist.Poisson(p)),
        models.GammaPoisson(K, (1, 2), 0.25, (1, 2, 3, 4)),
    ),
    zoo.slow(
        by_hand(GAMMA, WORDS, lambda p, X: dist.Bernoulli(1 - jnp.exp(-p))),
        models.BernoulliPoisson(K, (1, 2), 0.25, (1, 2, 3, 4)),
    ),
    zoo.slow(
        by_hand(SIMPLEX, WORDS, lambda p, X: dist.Multinomial(X.sum(1).astype(int), p)),
        models.DirichletMultinomial(K, 0.5, (1, 2, 3, 4)),
    ),
    (
        by_hand(
            dist.Exponential(2 * ONES),
            dist.Normal(1, 3),
            lambda p, X, v: dist.Normal(p, v**0.5),
            others={"v": dist.InverseGamma(2, 1)},
        ),
        models.SemiNMF(K, 2, 1, 9, 2, 1),
    ),
    zoo.slow(
        by_hand(NORMAL, dist.Normal(0, 2), lambda p, X: dist.Normal(p, 0.5)),
        models.GaussianFactor(K, "shared", "none", 0.25, noise_precision=4),
    ),
    zoo.slow(
        by_hand(
            NORMAL,
            dist.Normal(),
            lambda p, X, a, b: dist.Bernoulli(jax.nn.sigmoid(p + a + b)),
            others=BIASES,
        ),
        models.LogisticFactor(K, "both", 1, bias_precision=0.25, offset=1),
    ),
    zoo.slow(
        by_hand(NORMAL, dist.Normal(), lambda p, X: dist.NegativeBinomial2(3 * jnp.exp(p), 3)),
        models.NegBinomialFactor(K, "none", 1, 3),
    ),
    zoo.slow(temporal, models.TemporalNMF(K, models.BGAR(3, 2, 0.5))),
]


@pytest.mark.parametrize(
    ("function", "model"), RECOGNISED, ids=lambda one: getattr(one, "name", "f")
)
def test_a_zoo_model_written_by_hand_is_recognised(function, model):
    assert model_and_data(function, BINARY)[0] == model


def penalised(X):
    by_hand(SIMPLEX, BETA, bernoulli)(X)
    factor("penalty", 1.0)


def tempered(X):
    with handlers.scale(scale=0.999):
        by_hand(SIMPLEX, BETA, bernoulli)(X)


ONE_OFF = np.where(np.arange(COLUMNS) == 3, 2.001, 2)
NEAR_MISSES = [
    (
        by_hand(SIMPLEX, BETA, lambda p, X: dist.Bernoulli(0.999 * p)),
        "BetaDir, but the likelihood of its cells differs",
    ),
    (
        by_hand(SIMPLEX, BETA, lambda p, X, _: dist.Bernoulli(p), others={"spare": BETA}),
        "BetaDir, but it has the further site 'spare'",
    ),
    zoo.slow(
        by_hand(SIMPLEX, dist.Kumaraswamy(2, 3), bernoulli),
        "its loadings are Kumaraswamy, not Beta",
    ),
    zoo.slow(by_hand(SIMPLEX, dist.Beta(ONE_OFF, 3), bernoulli), "differs from column to column"),
    zoo.slow(
        by_hand(SIMPLEX, BETA, lambda p, X: dist.Bernoulli(logits=p)), "likelihood of its cells"
    ),
    zoo.slow(
        by_hand(SIMPLEX, BETA, lambda p, X: dist.Bernoulli(p).mask(AGES < 1)),
        "likelihood of its cells",
    ),
    zoo.slow(by_hand(SIMPLEX, WORDS, bernoulli), "nearest is"),
    zoo.slow(
        by_hand(GAMMA, dist.Gamma(1, 1), lambda p, X: dist.Poisson(p)),
        "GammaPoisson, but its loadings are Gamma, not Dirichlet",
    ),
    zoo.slow(
        by_hand(GAMMA, WORDS, lambda p, X: dist.Poisson(p + 0.001)),
        "GammaPoisson, but the likelihood",
    ),
    zoo.slow(
        by_hand(dist.Normal(0 * ONES, 1.01), dist.Normal(), lambda p, X: dist.Normal(p)),
        "GaussianFactor, but the prior of its scores differs",
    ),
    zoo.slow(penalised, "further site 'penalty'"),
    zoo.slow(tempered, "differs"),
]


@pytest.mark.parametrize(("function", "difference"), NEAR_MISSES, ids=range(len(NEAR_MISSES)))
def test_a_near_miss_is_told_what_differs_and_what_applies(function, difference):
    with pytest.raises(
        ValueError, match=f"no method 'collapsed_gibbs'.*{difference}.*Choose from: .*nuts"
    ):
        nz.fit(function, BINARY, "collapsed_gibbs")


@pytest.mark.xdist_group("beta-dir-collapsed_gibbs-numba")
def test_a_recognised_function_gets_the_zoos_kernel_and_its_missing_cells_masked(capsys):
    def mixture(X, rank=2):
        w = sample("scores", dist.Dirichlet(jnp.ones((len(X), rank))))
        sample(
            "obs",
            dist.Bernoulli(w @ sample("loadings", dist.Uniform(jnp.zeros((rank, X.shape[1]))))),
            obs=X,
        )

    X = zoo.awkward(models.BetaDir())
    fit = nz.fit(mixture, X, "cvb0", rank=3, progress=False)
    assert fit.scores.identical(
        nz.fit(models.BetaDir(3, 1, 1, 1), X, "cvb0", progress=False).scores
    )
    nz.explain(mixture, X, rank=3)
    assert "It is BetaDir(rank=3" in capsys.readouterr().out


def with_ages(X, rank=K):
    """A covariate, a hierarchical prior, and loadings that are declared transposed."""
    spread = sample("spread", dist.LogNormal(np.zeros(rank), 0.3))
    slope = sample("slope", dist.Normal(np.zeros(X.shape[1])))
    scores = sample("scores", dist.Normal(np.zeros((len(X), rank))))
    loadings = sample("loadings", dist.Normal(0, spread).expand((X.shape[1], rank)))
    ages = np.linspace(-1, 1, len(X))[:, None]
    sample("obs", dist.Bernoulli(logits=scores @ loadings.T + ages * slope), obs=X)


def statistics(draws):
    product = draws["scores"] @ np.swapaxes(draws["loadings"], 1, 2)
    parts = product, product**2, draws["slope"], draws["slope"] ** 2, np.log(draws["spread"])
    return np.hstack([np.arctan(part).reshape(len(part), -1) for part in parts])


@pytest.mark.thorough
def test_composed_kernels_match_nuts_alone():
    def run(kernel):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=15_000, progress_bar=False)
        mcmc.run(jax.random.key(0), BINARY)
        return statistics(jax.device_get(mcmc.get_samples()))

    truth, update = run(NUTS(with_ages)), nz.inference.conjugate(with_ages, BINARY)
    error = truth.reshape(50, -1, truth.shape[1]).mean(axis=1).std(axis=0, ddof=1) / 50**0.5
    blocks = [
        (CustomGibbs(update), ["scores"]),
        (CustomGibbs(update), ["loadings"]),
        (NUTS(with_ages), None),
    ]
    for kernel in (HMCGibbs(NUTS(with_ages), update, ["scores", "loadings"]), Gibbs(blocks)):
        assert errors_from(truth.mean(axis=0), run(kernel), error).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cells",
    [
        lambda p, X, s: dist.Normal(p + s, 2),
        lambda p, X, s: dist.NegativeBinomialLogits(0.5, p + s - 1),
        lambda p, X, s: dist.Binomial(3, logits=p + s),
    ],
    ids=["normal", "negative binomial", "binomial"],
)
def test_gibbs_nuts_passes_geweke(cells):
    function = by_hand(
        dist.Normal(0.3, 0.6 * ONES), dist.Normal(0, 0.7), cells, others={"s": dist.Gamma(2, 6)}
    )
    assert nz.testing.geweke(function, "gibbs_nuts", shape=(ROWS, COLUMNS), rounds=2000)


def test_gradient_methods_see_the_density_that_numpyro_does():
    model, X = model_and_data(with_ages, BINARY)
    kernel, rng = bind(nz.inference.lookup(model, "nuts"), model, X), np.random.default_rng(0)
    shapes = {"spread": K, "slope": COLUMNS, "scores": (ROWS, K), "loadings": (COLUMNS, K)}
    position = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    theirs = jax.jit(lambda position: potential_energy(with_ages, (BINARY,), {}, position))(
        position
    )
    assert -jax.jit(kernel.log_density)(position) == pytest.approx(float(theirs), rel=1e-5)


def test_what_is_not_conjugate_is_refused():
    doubled = by_hand(NORMAL, dist.Normal(), lambda p, X: dist.Bernoulli(logits=2 * p))
    with pytest.raises(ValueError, match="enter otherwise than as scores @ loadings"):
        nz.inference.conjugate(doubled, BINARY)


@functools.cache
def own_fit():
    X = zoo.awkward(models.LogisticFactor())
    return nz.fit(with_ages, X, "gibbs_nuts", warmup=200, draws=300, thin=3, progress=False)


@pytest.mark.xdist_group("own-function")
@pytest.mark.thorough
def test_any_other_function_gives_the_same_kind_of_fit(tmp_path):
    fit = own_fit()
    assert (fit.model.symmetry, fit.means["spread"].dims, fit.means["slope"].dims) == (
        "rotation",
        ("component",),
        ("column",),
    )
    assert fit.diagnostics()["r_hat"].iloc[2:].max() < 1.1
    assert fit.log_predictive(fit.data) > -0.4
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(nz.DataError, match=r"load\(path, model=with_ages\)"):
        nz.load(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc", with_ages).predict().identical(fit.predict())


@pytest.mark.slow
@pytest.mark.xdist_group("own-function")
def test_it_transforms_and_is_chosen_among():
    fit = own_fit()
    assert np.corrcoef(fit.transform(fit.data).data.ravel(), fit.scores.data.ravel())[0, 1] > 0.95
    assert (
        nz.select_rank(with_ages, fit.data, [1, 2], folds=2, method="svi", progress=False).best == 2
    )
    scaled = by_hand(GAMMA, WORDS, lambda p, X: dist.Poisson(2 * p))
    ours, theirs = (
        nz.evidence(m, BINARY, "annealing", progress=False)
        for m in (scaled, models.GammaPoisson(K, (1, 2), 0.125, (1, 2, 3, 4)))
    )
    factor = nz.bayes_factor(ours, theirs)
    assert abs(factor.log_bayes_factor) < MOST_ERRORS * factor.standard_error


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda X: sample("obs", dist.Normal(), obs=X), "no sample site 'scores'"),
        (lambda X: by_hand(SIMPLEX, BETA, bernoulli)(1 - X), "must observe X itself"),
        (
            lambda X: [
                sample(n, NORMAL, obs=X if n == "obs" else None)
                for n in ("scores", "loadings", "obs")
            ],
            "rows × rank",
        ),
    ],
)
def test_a_function_of_another_form_is_explained(function, message):
    with pytest.raises(ValueError, match=message):
        nz.fit(function, BINARY)


@pytest.mark.xdist_group("gaussian-factor-vb-jax")
def test_prior_and_posterior_predictive_draws_and_their_plot():
    fit = zoo.awkward_fit((models.GaussianFactor(3), "vb", "jax"))
    idata = fit.to_arviz(prior_predictive=True, posterior_predictive=True)
    assert idata.prior_predictive["obs"].shape == (1, 200, 20, 40)
    assert float(idata.prior["scores"].std()) == pytest.approx(1, abs=0.03)
    panel = nz.plot.predictive_check(fit).axes[1]
    assert panel.lines[0].get_ydata()[50] == pytest.approx(fit.data.to_frame().mean().median())
    plt.close("all")


@pytest.mark.thorough
@pytest.mark.versions
def test_a_site_keeps_its_draws_under_a_name_that_the_fit_uses_too(tmp_path):
    others = {"predicted": dist.Uniform(5, 6)}
    function = by_hand(
        dist.Normal(np.zeros(K)), dist.Normal(), lambda m, X, s: dist.Laplace(m, s), others=others
    )
    with pytest.warns(nz.ConvergenceWarning):
        fit = nz.fit(function, BINARY, "map", max_iter=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    for found in (fit, nz.load(tmp_path / "fit.nc", model=function)):
        assert 5 < found.idata.posterior["predicted"].item() < 6
        assert found.idata.posterior["predicted_"].dims[-1] == "probe"


@pytest.mark.thorough
@pytest.mark.versions
def test_a_function_with_numpy_arrays_runs_in_one_precision_after_the_other():
    groups = np.arange(ROWS) % 2

    def cells(mean, X, effects):
        return dist.Laplace(mean + AGES * effects[0] + effects[groups, None])

    others = {"effects": dist.Normal(np.zeros(2))}
    function = by_hand(dist.Normal(np.zeros(K)), dist.Normal(), cells, others=others)
    model = model_and_data(function, BINARY)[0]
    shapes = {"scores": (ROWS, K), "loadings": (K, COLUMNS), "effects": 2}

    @jax.jit
    def density():
        sites = {name: jnp.ones(shape) for name, shape in shapes.items()}
        return log_density(function, (BINARY,), {}, sites)[0]

    narrow = density()
    with model.in_float64():
        wide = density()
    assert wide.dtype == np.float64
    assert density() == narrow == pytest.approx(float(wide))
    assert model_and_data(function, BINARY)[0].fingerprint == model.fingerprint

    def fail_in_float64():
        with model.in_float64():
            raise KeyError(density())

    with pytest.raises(KeyError):
        fail_in_float64()
    assert density() == narrow
