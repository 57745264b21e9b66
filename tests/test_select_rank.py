import re

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.data._holdout import folds
from nbmf_zoo.fitting.plan import among_ranks
from nbmf_zoo.models import (
    BernoulliPoisson,
    BetaDir,
    DirDir,
    DirichletMultinomial,
    GammaPoisson,
    GaussianNMF,
    LogisticFactor,
    NegBinomialFactor,
    SemiNMF,
)
from nbmf_zoo.selection import Evidence, _rank


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("by", "groups"), [("cells", None), ("counts", None), ("groups", list("abab"))]
)
def test_the_folds_hold_everything_out_exactly_once(layout, by, groups):
    values = np.random.default_rng(0).poisson(3, (30, 4))
    parts = [np.nan_to_num(pair) for pair in folds(nz.as_matrix(layout(values)), 3, 0, by, groups)]
    np.testing.assert_array_equal(sum(test for _, test in parts), values)
    for train, test in parts:
        np.testing.assert_array_equal(train + test, values)
        assert test.sum() > values.sum() / 6


def test_the_folds_do_not_follow_the_noise_of_data_from_the_same_seed():
    X = nz.as_matrix(np.random.default_rng(0).random((40, 40)) < 0.5)
    assert all(0.4 < np.nanmean(test) < 0.6 for _, test in folds(X, 2, 0, "cells"))


def test_the_table_is_the_mean_and_error_of_the_folds_by_hand(capsys):
    X = zoo.planted(GammaPoisson(), (30, 12))
    # With priors: maximum likelihood gives a held-out token in an empty cell no chance at all.
    model = GammaPoisson(3, 0.5, 0.1, 0.5)
    choice = nz.select_rank(model, X, [3, 2], method="vb", folds=3)
    assert f"Rank 2: {choice.table['score'][2]:.5g} ± " in capsys.readouterr().err
    with among_ranks():
        scores = [
            -np.log(zoo.quick_fit(model, train, "vb").perplexity(test))
            for train, test in folds(nz.as_matrix(X), 3, 0, "counts")
        ]
    row = choice.table.loc[3]
    assert (row["score"], row["standard_error"]) == pytest.approx(
        (np.mean(scores), np.std(scores, ddof=1) / 3**0.5)
    )
    assert choice.best == choice.simplest == 3
    assert "Try larger ones" in repr(choice)
    np.testing.assert_array_equal(choice.plot().axes[0].lines[0].get_ydata(), choice.table["score"])
    plt.close("all")


@pytest.mark.parametrize(("active", "advice"), [(4.8, ["5"]), (3.0, ["4"]), (6.0, [])])
def test_a_winner_with_idle_components_points_to_the_rank_that_it_used(monkeypatch, active, advice):
    columns = {"score": [-3, -2, -1], "standard_error": 0.1, "active_rank": active, "converged": 1}
    table = pd.DataFrame(columns, index=[4, 5, 8])
    monkeypatch.setattr(_rank, "_cross_validated", lambda *_: (table, "nats"))
    choice = nz.select_rank(BetaDir(), np.eye(9), table.index, progress=False)
    assert choice.simplest == 8
    assert re.findall(r"consider rank (\d+)", repr(choice)) == advice


def test_near_ties_show_as_ties_and_doubts_are_passed_on(monkeypatch):
    scores = {2: -50, 3: -21.2, 4: -20, 5: -23}

    def known(model, X, **_):
        return Evidence(scores[model.rank], 1.0, "annealing", model.rank != 5, (), model)

    monkeypatch.setattr(_rank, "evidence", known)
    with pytest.warns(nz.ConvergenceWarning, match="cannot be trusted at rank 5"):
        choice = nz.select_rank(DirDir(), np.eye(3), range(1, 6), "evidence", progress=False)
    assert (choice.best, choice.simplest) == (4, 3)
    assert choice.table["tied"].to_dict() == {2: False, 3: True, 4: True, 5: False}
    assert "Rank 1 was left out" in choice.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranks": 5}, "ranks must list"),
        ({"ranks": [0, 1]}, "rank must be a whole number"),
        ({"criterion": "aic"}, "criterion must be"),
        ({"criterion": "evidence", "chains": 2}, "does not take chains"),
        ({"folds": 1}, "folds must be a whole number from 2"),
        ({"folds": 500}, "too little data for 500 folds"),
        ({"X": [[2]]}, "is 2. BetaDir takes only"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        nz.select_rank(**{"model": BetaDir(), "X": np.eye(3), "progress": False, **arguments})


def five_components(model, rng):
    rows, columns = np.arange(75) % 5, np.arange(60) % 5
    inside = rows[:, None] == columns
    if model.support.name == "real":
        scores, loadings = rng.exponential(size=(75, 5)), rng.normal(size=(5, 60))
        loadings = abs(loadings) if isinstance(model, GaussianNMF) else loadings
        return rng.normal(scores @ loadings, 0.5)
    return (
        rng.poisson(0.1 + 3 * inside)
        if model.support.name == "count"
        else rng.random(inside.shape) < 0.03 + 0.9 * inside
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", zoo.MODELS)
def test_five_planted_components_are_the_simplest_adequate(kind):
    # The five blocks sum to a constant, so beside biases they need only four components.
    needed = 4 if kind in (LogisticFactor, NegBinomialFactor) else 5
    X = five_components(kind(), np.random.default_rng(0))
    ranks = range(2, 11) if kind is SemiNMF else (needed - 1, needed, 8)
    choice = nz.select_rank(kind(), X, ranks, folds=3, progress=False)
    if any("Try longer runs" in note for note in choice.notes):
        choice = nz.select_rank(kind(), X, ranks, folds=3, warmup=3000, thin=10, progress=False)
    assert choice.simplest == needed


@pytest.mark.slow
def test_a_grouped_multinomial_holds_out_groups():
    votes = zoo.planted(BetaDir(), (30, 30))
    model = DirichletMultinomial(groups=np.tile(np.arange(30), 2))
    assert nz.select_rank(model, np.c_[votes, 1 - votes], (2, 3), folds=3, progress=False).best == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_compares_fits_of_different_models():
    X = zoo.awkward(BetaDir())
    models = {"blocks": BernoulliPoisson(3), "flat": BetaDir(1)}
    fits = {
        name: zoo.quick_fit(model, X).to_arviz(log_likelihood=True)
        for name, model in models.items()
    }
    assert list(az.compare(fits).index) == ["blocks", "flat"]
