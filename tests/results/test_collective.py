import functools
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo
from numpyro.infer.util import log_density
from scipy import sparse, special, stats

import nbmf_zoo as nz
from nbmf_zoo.draws.rotation import align_rotations
from nbmf_zoo.models import Collective, GaussianFactor, View

MODEL = Collective.cca({"genes": "gaussian", "marks": "bernoulli"}, rank=5)
pytestmark = pytest.mark.xdist_group("collective")


@functools.cache
def planted():
    """One shared component and one of each view's own. Each view lacks ten samples."""
    rng = np.random.default_rng(0)
    scores, names = rng.normal(size=(150, 3)), [f"s{i}" for i in range(150)]
    genes = 100 * scores[:, :2] @ rng.normal(size=(2, 30)) + 500
    chances = special.expit(2 * scores[:, ::2] @ rng.normal(size=(2, 40)))
    data = {
        "genes": pd.DataFrame(rng.normal(genes, 30), names)[:140],
        "marks": pd.DataFrame(rng.random(chances.shape) < chances, names)[:9:-1],
    }
    return data, pd.DataFrame(genes, names)


@functools.cache
def fitted(method):
    return zoo.quick_fit(MODEL, planted()[0], method, effort="normal")


@pytest.fixture(params=["vb", zoo.slow("gibbs")])
def fit(request):
    return fitted(request.param)


def test_a_pickle_may_name_the_views_by_the_module_of_the_model():
    written = pickle.dumps(MODEL, protocol=0)
    assert b"models._views" in written
    assert pickle.loads(written.replace(b"models._views", b"models._collective")) == MODEL


def test_shared_and_private_components_are_told_apart(fit):
    table = fit.variance_explained()
    assert fit.active_rank == 3
    assert sorted(map(tuple, (table[:3] > 0.03).to_numpy())) == [
        (False, True),
        (True, False),
        (True, True),
    ]
    signal = planted()[1].var().mean()
    assert table["genes"].sum() == pytest.approx(signal / (signal + 30**2), abs=0.01)
    np.testing.assert_array_equal(fit.summary()["of_marks"], table["marks"][:3])
    widths = [bar.get_width() for bar in nz.plot.variance_explained(fit).axes[1].patches]
    np.testing.assert_allclose(widths, 100 * table["marks"][:3])
    plt.close("all")


def test_the_views_share_the_stabilities_and_are_matched_one_at_a_time(fit):
    assert fit.summary()["stability"].tolist() == [1, 1, 1]
    genes = fit.view("genes")
    assert genes.stability.equals(fit.stability)
    np.testing.assert_allclose(nz.match(genes, genes)["similarity"], 1)
    with pytest.raises(ValueError, match=r"Pass view\(name\)"):
        nz.match(fit, fit)


def test_a_view_is_predicted_for_samples_that_it_lacks(fit):
    data, genes = planted()
    absent, truth = list(genes.index[140:]), genes[140:].to_numpy()
    predicted = fit.predict(absent, view="genes")
    assert np.square(predicted - truth).mean() < 0.85 * np.square(truth - 500).mean()
    as_new = fit.predict(view="genes", given={"marks": data["marks"].loc[absent]})
    assert np.abs(as_new - predicted).mean() < 0.15 * np.abs(predicted - 500).mean()
    lower, upper = fit.interval(view="genes").to_numpy()
    assert (upper - lower)[140:].mean() > 3 * (upper - lower)[:140].mean()


def test_the_score_is_the_mean_over_the_cells_of_all_views(fit):
    test = {name: X[20:25] for name, X in planted()[0].items()}
    chances = fit.predict(test["marks"].index, view="marks").to_numpy()
    of_marks = stats.bernoulli(chances).logpmf(test["marks"]).sum()
    of_genes = fit.log_predictive({"genes": test["genes"]}) * 150
    assert fit.log_predictive(test) == pytest.approx((of_marks + of_genes) / 350, rel=1e-5)


def test_arviz_gets_entities_as_dimensions_and_the_declarations_likelihood(fit):
    idata = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert idata.posterior_predictive["marks_obs"].dims == ("chain", "draw", "sample", "marks")
    last = idata.posterior.isel(chain=0, draw=-1)
    pointwise = sum(idata.log_likelihood[f"{view}_obs"][0, -1].sum() for view in MODEL.views)

    @jax.jit
    def declared(sites):
        trace = log_density(fit.model, (planted()[0],), {}, sites)[1]
        return sum(
            trace[f"{v}_obs"]["fn"].log_prob(trace[f"{v}_obs"]["value"]).sum() for v in MODEL.views
        )

    found = [pointwise, declared({name: last[name].to_numpy() for name in fit.means})]
    np.testing.assert_allclose(found, float(last["total_log_likelihood"]), rtol=1e-4)


def test_views_are_lined_up_by_label():
    model = Collective.recommender()
    ratings = nz.as_matrix(
        sparse.csr_array([[0, 4.0], [2, 0]]), rows="ab", columns="xy", absent="missing"
    )
    features = {
        "user_features": pd.DataFrame([[1], [2]], list("cb")),
        "item_features": np.ones((2, 3)),
    }
    X = model.encoding.prepare({"ratings": ratings, **features})
    assert list(X.labels["user"]) == list("abc")
    assert X["ratings"].is_sparse
    np.testing.assert_array_equal(X["ratings"], [[np.nan, 4], [2, np.nan], [np.nan, np.nan]])
    np.testing.assert_array_equal(X["user_features"], [[np.nan], [2], [1]])
    assert {model, Collective.recommender()} == {model}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.eye(2), "Pass a dictionary"),
        ({"genes": np.eye(2)}, "no matrix for the view 'marks'"),
        ({"genes": np.eye(2), "marks": np.eye(3)}, "2 in 'genes', 3 in 'marks'"),
        ({"genes": np.eye(2), "marks": 2 * np.eye(2)}, "In the view 'marks': The cell at row 0"),
        ({"genes": pd.DataFrame([[1]], ["a"]), "marks": pd.DataFrame([[1]], ["b"])}, "transposed"),
        (
            {"genes": pd.DataFrame([[1], [1]], ["a", "a"]), "marks": pd.DataFrame([[1]], ["a"])},
            "repeats",
        ),
    ],
)
def test_unusable_views_are_explained(data, message):
    with pytest.raises(nz.DataError, match=message):
        nz.fit(MODEL, data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Collective(3), "views must"),
        (lambda: View("a", "a"), "two names"),
        (lambda: View("a", "b", "poisson"), "likelihood must be one of"),
        (lambda: GaussianFactor(noise="columns"), "noise must be one of"),
        (lambda: nz.models.NegBinomialFactor(dispersion="cell"), "or 'row'"),
    ],
)
def test_a_bad_declaration_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_rotated_copies_align_exactly():
    rng = np.random.default_rng(0)
    scores, loadings = rng.normal(size=(9, 3)), rng.normal(size=(3, 6))
    turns = stats.ortho_group(3, seed=1).rvs(20)
    draws = {"scores": scores @ turns, "loadings": turns.mT @ loadings}
    dims = {"scores": ("row", "component"), "loadings": ("component", "column")}
    align_rotations(draws, dims, ("scores", "loadings"), np.zeros(3))
    assert np.ptp(draws["scores"], axis=0).max() < 1e-9
    np.testing.assert_allclose(draws["scores"][5] @ draws["loadings"][5], scores @ loadings)
    gram = draws["loadings"][0] @ draws["loadings"][0].T
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-9)


@pytest.mark.xdist_group("gaussian-factor-vb-jax")
def test_gaussian_factors_follow_the_units_and_find_nothing_in_noise():
    fit = zoo.awkward_fit((GaussianFactor(3), "vb", "jax"))
    other = zoo.quick_fit(GaussianFactor(3), 1000 * fit.data.to_frame() + 5000)
    np.testing.assert_allclose(
        (other.predict() - 5000)[9:, 9:] / 1000, fit.predict()[9:, 9:], atol=0.05
    )
    noise = fit.data.to_frame() * 0 + np.random.default_rng(0).normal(size=fit.data.shape)
    assert zoo.quick_fit(GaussianFactor(3), noise).active_rank == 0


@pytest.mark.slow
def test_the_rank_and_the_evidence_of_several_matrices():
    assert nz.select_rank(MODEL, planted()[0], [2, 3], folds=3, progress=False).best == 3
    model = Collective.cca(
        dict.fromkeys("xy", GaussianFactor(bias=False, noise_precision=1, scale=10)), 1
    )
    found = nz.evidence(model, {"x": [[1.0]], "y": [[-2.0]]}, tolerance=0.05, progress=False)
    score, *uniforms = stats.qmc.Sobol(3, seed=0).random(2**16).T
    spreads = np.sqrt(1 + special.ndtri(score) ** 2 / -np.log(uniforms))
    truth = np.log(stats.norm.pdf([[1], [-2]], 0, spreads).prod(axis=0).mean())
    assert abs(found.log_evidence - truth) < 4.6 * found.standard_error
