"""A rank that is left out follows the data: none for noise, and enough for what was planted."""

import numpy as np
import pytest
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.draws.similarity import cosines
from nbmf_zoo.fitting.rank import with_rank
from nbmf_zoo.fitting.spectrum import count_above_noise
from nbmf_zoo.models import BetaDir, DirDir, GammaPoisson, GaussianFactor, NegBinomialNMF, SemiNMF


def counts(rng, rank, size=500):
    loadings = rng.dirichlet(np.full(100, 0.5), rank)
    means = rng.exponential(size, (120, rank)) @ loadings
    return rng.negative_binomial(5, 5 / (5 + means)), loadings


def chosen(model, X, start="auto"):
    model, note = with_rank(model, nz.as_matrix(X), start)
    assert type(model.rank) is int
    return model.rank, note


NOISE = {
    "wide": (GaussianFactor(), lambda rng: rng.normal(size=(40, 2000))),
    "heavy-tails": (
        GaussianFactor(),
        lambda rng: rng.standard_t(2, (60, 300)) * rng.gamma(1, 1, 300),
    ),
    "deep": (GammaPoisson(), lambda rng: counts(rng, 1)[0]),
    "sparse": (GammaPoisson(), lambda rng: sparse.csr_array(counts(rng, 1, 10)[0])),
    "gaps": (GammaPoisson(), lambda rng: nz.holdout(counts(rng, 1)[0])[0]),
    "binary": (BetaDir(), lambda rng: rng.random((100, 60)) < rng.beta(1, 3, 60)),
    "exact": (SemiNMF(), lambda rng: np.outer(rng.random(50), rng.normal(size=30))),
}


@pytest.mark.parametrize("name", NOISE)
def test_noise_gets_a_rank_of_one(name):
    model, draw = NOISE[name]
    found = [chosen(model, draw(np.random.default_rng(seed))) for seed in range(10)]
    assert [rank for rank, _ in found] == [1] * 10
    assert "no pattern beyond the data's means" in found[0][1]


def test_centring_a_few_long_rows_makes_no_pattern():
    # Each mean takes a sixteenth of the noise, which is many times the margin of so wide a matrix.
    noise = np.random.default_rng(0).normal(size=(5, 16, 8000))
    assert [count_above_noise(one, 10, centred=True) for one in noise] == [0] * 5


@pytest.mark.parametrize("rank", [2, 5, 9])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_planted_patterns_are_counted_in_any_unit_and_with_gaps(rank, unit):
    rng = np.random.default_rng(0)
    X = rng.normal(
        rng.normal(size=(150, rank)) @ rng.normal(size=(rank, 80)) + 7, rng.gamma(4, 0.3, 80)
    )
    X[rng.random(X.shape) < 0.1] = np.nan
    assert count_above_noise(X * unit, 20, centred=True) == rank


def test_a_bound_that_is_used_up_is_reported():
    rank, note = chosen(SemiNMF(), counts(np.random.default_rng(0), 6)[0])
    assert rank == 3
    assert "Give a higher rank" in note
    assert chosen(SemiNMF(), counts(np.random.default_rng(0), 3)[0])[0] == 3
    small = zoo.quick_fit(SemiNMF(), zoo.awkward(SemiNMF()))
    assert "3 of the default's 3 components are active. Give a higher rank" in repr(small)
    assert "rank" not in repr(zoo.awkward_fit((SemiNMF(3), "gibbs", "jax"))).replace(
        "lower rank", ""
    )


def test_a_rank_is_kept_if_it_is_given_or_follows_from_the_call():
    X = counts(np.random.default_rng(0), 1)[0]
    assert chosen(GammaPoisson(30), X) == (30, "")
    assert chosen(GammaPoisson(alpha=np.linspace(1, 2, 30)), X) == (30, "")
    assert chosen(GammaPoisson(), X, {"loadings": np.ones((7, 100))}) == (7, "")
    assert chosen(GammaPoisson(), X[:5])[0] == 30
    assert chosen(DirDir(), NOISE["binary"][1](np.random.default_rng(0)))[0] == 2


def test_the_fit_says_how_its_rank_was_chosen_and_its_code_leaves_the_rank_out(tmp_path):
    fit = zoo.quick_fit(GaussianFactor(), zoo.planted(GaussianFactor(), (60, 30)))
    fit.save(tmp_path / "fit.nc")
    assert (fit.model.rank, fit.active_rank) == (3, 2)
    assert "set to 3 since 2 patterns stand above the noise" in repr(nz.load(tmp_path / "fit.nc"))
    assert "nz.models.GaussianFactor(), X" in fit.state.history["code"]


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [1, 4])
def test_over_dispersed_counts_give_back_what_was_planted(rank):
    X, loadings = counts(np.random.default_rng(0), rank)
    for model in (NegBinomialNMF(), NegBinomialNMF(10)):
        fit = nz.fit(model, X, progress=False)
        assert fit.active_rank == rank
        assert cosines(loadings, fit.loadings.values[:rank]).max(axis=1).min() > 0.97
