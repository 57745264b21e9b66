import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest
import zoo
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import sparse, stats

import nbmf_zoo as nz
from nbmf_zoo.models import BetaDir, DirBeta, DirDir

every_model = pytest.mark.parametrize("kind", zoo.MODELS)


@pytest.mark.slow
@every_model
def test_a_model_is_a_frozen_value_whose_prior_draws_it_accepts(kind):
    model = kind(3)
    assert {model, kind(3)} == {model}
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.rank = 2
    draws = jax.jit(lambda key: Predictive(model, num_samples=2)(key, shape=(5, 4)))(
        jax.random.key(0)
    )
    assert draws["scores"].shape == (2, 5, 3)
    assert draws["loadings"].shape == (2, 3, 4)
    model.check(nz.as_matrix(draws["obs"][0]))


def test_the_binary_densities_are_the_papers():
    rng = np.random.default_rng(0)
    X = np.array([[1, 0, np.nan], [0, 0, 1]])
    rows, columns = rng.dirichlet([1, 1], 2), rng.dirichlet([1, 1], 3).T
    a, b, c = [0.5, 2], [3, 1], [0.4, 0.9]
    of_rows, of_columns = (stats.dirichlet(c).logpdf(part).sum() for part in (rows.T, columns))
    likelihood = np.nansum(stats.bernoulli(rows @ columns).logpmf(X))
    for model, prior in [
        (BetaDir(2, a, b, c), of_rows + stats.beta(a, b).logpdf(columns.T).sum()),
        (DirBeta(2, a, b, c), of_columns + stats.beta(a, b).logpdf(rows).sum()),
        (DirDir(2, c, c), of_rows + of_columns),
    ]:
        found = jax.jit(lambda m, sites: log_density(m, (X,), {}, sites)[0])(
            model, {"scores": rows, "loadings": columns}
        )
        assert found == pytest.approx(prior + likelihood, rel=1e-5)


@pytest.mark.slow
def test_numpyro_takes_a_model_as_it_is_with_missing_cells_traced():
    run = MCMC(
        NUTS(DirDir(2, 1, 1)),
        num_warmup=20,
        num_samples=20,
        jit_model_args=True,
        progress_bar=False,
    )
    run.run(jax.random.key(0), np.array([[1, np.nan, 0], [0, 1, 1]]))
    np.testing.assert_allclose(run.get_samples()["loadings"].sum(axis=1), 1, rtol=1e-5)


@every_model
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("value", [2, -1, 0.5, np.inf])
def test_a_value_outside_the_support_is_named(kind, layout, value):
    X = np.array([[0, 1, 0], [1, 0, value]], float)
    if np.isfinite(value) and not kind.support.excludes(np.array(value)):
        kind(2).check(nz.as_matrix(layout(X)))
        return
    with pytest.raises(nz.DataError, match=f"row 1, column 2 is {value}") as error:
        nz.fit(kind(2), layout(X))
    suited = {2: "GammaPoisson", -1: "GaussianFactor", 0.5: "GaussianFactor"}.get(value)
    assert suited is None or f"a model that suits it: {suited}" in str(error.value)


def test_unusable_data_is_explained():
    with pytest.raises(nz.DataError, match="Every cell is missing"):
        nz.fit(BetaDir(), np.full((2, 2), np.nan))
    with pytest.raises(nz.DataError, match="At rank 1, DirDir makes every cell 1"):
        nz.fit(DirDir(1), np.eye(2))


@pytest.mark.parametrize(
    "arguments",
    [{"rank": 0}, {"rank": 2.5}, {"alpha": 0}, {"beta": np.nan}, {"gamma": [1, 2]}, {"alpha": "1"}],
)
def test_a_bad_hyperparameter_is_named(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        BetaDir(**arguments)


def test_the_odds_are_taken_from_the_data_once():
    model = BetaDir().for_data(nz.as_matrix([[1, 0, 0, np.nan], [0, 0, 0, 0]]))
    assert model.odds == 2 / 7
    assert model.for_data(nz.as_matrix([[1]])) == model
    assert BetaDir(alpha=1, beta=1).for_data(nz.as_matrix([[1]])).odds is None


@pytest.mark.slow
def test_numpyro_works_when_arviz_was_imported_first():
    script = "import arviz, nbmf_zoo.models, numpyro; numpyro.factor('jacobian', 0.0)"
    subprocess.run([sys.executable, "-c", script], check=True)
