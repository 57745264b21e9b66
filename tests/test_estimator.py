import numpy as np
import pytest
import zoo
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import nbmf_zoo as nz
from nbmf_zoo.models import GammaPoisson, GaussianFactor

pytestmark = pytest.mark.filterwarnings("ignore::nbmf_zoo.ConvergenceWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [GaussianFactor(2), GammaPoisson(2)], ids=lambda model: model.name
)
def test_scikit_learns_own_checks(model):
    results = check_estimator(nz.Factorizer(model, "vb", draws=5), on_skip=None)
    # scikit-learn runs its checks of the array API only if SciPy was imported with that turned on.
    skipped = {one["check_name"] for one in results if one["status"] != "passed"}
    assert skipped <= {"check_array_api_input"}


@pytest.mark.xdist_group("gaussian-factor-vb-jax")
def test_in_a_pipeline_with_names():
    X, y = zoo.awkward(GaussianFactor()), np.arange(20) % 3
    steps = make_pipeline(nz.Factorizer(), LogisticRegression()).set_output(transform="pandas")
    steps.set_params(factorizer__model__rank=3).fit(X, y)
    assert (steps.predict(X) == y)[9:].all()
    scores = steps[0].transform(X)
    assert (list(scores.index), list(scores)) == (
        list(X.index),
        [f"factorizer{k}" for k in range(3)],
    )
    assert list(steps[0].fit_.loadings.column) == list(steps[0].feature_names_in_) == list(X)


@pytest.mark.slow
def test_a_grid_search_finds_the_rank_without_a_target():
    X = zoo.planted(GammaPoisson(), (60, 30))
    search = GridSearchCV(nz.Factorizer(GammaPoisson(), "ml"), {"model__rank": [1, 3, 12]}, cv=2)
    assert search.fit(X).best_params_ == {"model__rank": 3}
