"""The figures of Lumbreras et al., and the defaults, on real data."""

import numpy as np
import pytest

import nbmf_zoo as nz
from nbmf_zoo.models import BetaDir, DirDir

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.filterwarnings("ignore::nbmf_zoo.ConvergenceWarning"),
]

GIBBS = {"chains": 1, "warmup": 4000, "draws": 1000}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings", "paper", "within"),
    [
        (BetaDir(100, 1, 1, 0.01), {"method": "cvb0", "max_iter": 500, "tol": 0}, 4729, 0.01),
        (BetaDir(100, 1, 1, 0.01), GIBBS, 4863, 0.03),
        (DirDir(100, 0.01, 1), GIBBS, 8930, 0.02),
    ],
)
def test_the_parliament_fits(real_data, model, settings, paper, within):
    X = real_data("parliament")
    fit = nz.fit(model, X, progress=False, **settings)
    assert -fit.log_predictive(X) * X.n_observed == pytest.approx(paper, rel=within)


@pytest.mark.slow
def test_cvb0_is_no_worse_than_in_the_paper_whatever_the_seed(real_data):
    X, model = real_data("parliament"), BetaDir(100, 1, 1, 0.01)
    for seed in range(24):
        fit = nz.fit(model, X, "cvb0", max_iter=500, seed=seed, draws=1, progress=False)
        chances = np.where(np.asarray(X) == 1, fit.predict(), 1 - fit.predict())
        assert -np.log(chances[~np.isnan(np.asarray(X))]).sum() < 1.01 * 4729


# nbmf-mm's loss at its best rank, as models/binary-nmf/reproduce.py measures it.
@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("animals", 0.466),
        ("parliament", 0.299),
        pytest.param("paleo", 0.099, marks=pytest.mark.slow),
        pytest.param("lastfm", 0.148, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("effort", ["quick", pytest.param("normal", marks=pytest.mark.slow)])
def test_the_defaults_beat_nbmf_mm(real_data, name, peer, effort):
    train, test = nz.holdout(real_data(name), 0.25, seed=0)
    assert -nz.fit(BetaDir(), train, effort=effort, progress=False).log_predictive(test) < peer
