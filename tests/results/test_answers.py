"""Answers that would be silently wrong: ambiguous labels, needless noise and empty claims."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import font_manager

import nbmf_zoo as nz
from nbmf_zoo.cli import main
from nbmf_zoo.core import fonts
from nbmf_zoo.models import BetaDir, Collective, GammaPoisson, GaussianFactor, LogisticFactor

pytestmark = pytest.mark.xdist_group("answers")

COUNTS = np.random.default_rng(0).poisson(2, (6, 4))
SHORT = {"max_iter": 30, "tol": 0, "progress": False}


def fitted(rows=None, columns=None):
    return nz.fit(GammaPoisson(2), nz.as_matrix(COUNTS, rows=rows, columns=columns), "vb", **SHORT)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize(
    ("names", "places"),
    [(["a", "x", "b", "a", "c"], [0, 2, 3, 4]), (["a", "b", "a-1", "c"], [0, 1, 2, 3])],
)
def test_repeated_names_are_placed_by_their_order(names, places):
    fit = fitted(columns=list("abac"))
    adata = anndata.AnnData(np.zeros((6, len(names))), var=pd.DataFrame(index=names))
    fit.to_anndata(adata)
    np.testing.assert_array_equal(adata.varm["nbmf_loadings"][places], fit.loadings.T)
    doubtful = anndata.AnnData(np.zeros((6, 5)), var=pd.DataFrame(index=list("aabac")))
    with pytest.raises(nz.DataError, match="repeated"):
        fit.to_anndata(doubtful)


@pytest.mark.parametrize(
    ("model", "X", "exact"),
    [
        (GammaPoisson(2), COUNTS, True),
        pytest.param(BetaDir(2), COUNTS > 1, True, marks=pytest.mark.thorough),
        pytest.param(GaussianFactor(2), COUNTS, True, marks=pytest.mark.thorough),
        pytest.param(LogisticFactor(2), COUNTS > 1, False, marks=pytest.mark.thorough),
        pytest.param(
            Collective.cca(rank=2), {"x": COUNTS, "y": -COUNTS}, True, marks=pytest.mark.thorough
        ),
    ],
)
def test_a_variational_mean_has_no_noise_where_it_has_a_closed_form(model, X, exact, tmp_path):
    view = {"view": "x"} if isinstance(X, dict) else {}
    few, many = (nz.fit(model, X, "vb", draws=draws, **SHORT) for draws in (3, 4000))
    assert np.allclose(few.predict(**view), many.predict(**view), atol=1e-5) == exact
    few.save(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc").predict(**view).equals(few.predict(**view))
    single = many.view("x") if view else many
    predicted, (lower, upper) = single.predict(), single.interval(0.68)
    single._from_means = False
    # Half the interval is one standard deviation, so this allows five standard errors.
    assert (abs(single.predict() - predicted) < 5 * (upper - lower) / 2 / 4000**0.5).all()


def test_only_a_factor_that_varies_has_a_band():
    fit = nz.fit(GammaPoisson(2), COUNTS, "stochastic_vb", **SHORT)
    for draw, names in (
        (nz.plot.sources, ["estimate"]),
        (nz.plot.activations, ["mean", "90% credible band"]),
    ):
        figure = draw(fit)
        assert figure.axes[0].get_legend_handles_labels()[1] == names
        plt.close(figure)


def test_a_long_curve_keeps_some_of_its_labels():
    values = np.random.default_rng(0).exponential(size=(8, 100))
    X = pd.DataFrame(values).add_prefix("channel_")
    figure = nz.plot.sources(nz.fit(nz.models.GaussianNMF(2), X, "ml", tol=0.1, progress=False))
    ticks = figure.axes[-1].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == [f"channel_{i}" for i in range(0, 100, 9)]
    assert list(figure.axes[-1].get_xticks()) == list(range(0, 100, 9))
    plt.close(figure)


def test_letters_that_the_font_lacks_get_another_font_or_a_warning():
    own = font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap()
    other = font_manager.get_font(font_manager.findfont("STIXGeneral")).get_charmap()
    letter = next(chr(code) for code in other if code not in own and chr(code).isalpha())
    figure = plt.figure()
    text = figure.text(0, 0, letter)
    # Drawing would warn of a missing glyph.
    fonts.lettered(figure).canvas.draw()
    assert len(text.get_fontfamily()) > 1
    text.set_text("\U00017000")
    if fonts._family_with(text.get_text()) is None:
        with pytest.warns(UserWarning, match="No installed font"):
            fonts.lettered(figure)
    plt.close(figure)


def test_kl_nmf_takes_fractions_and_nothing_else_does(tmp_path):
    X = np.outer([0.5, 1.2, 3.1], [0.3, 0.1, 0.6, 0])
    fit = nz.fit(GammaPoisson(1), X, "ml", **SHORT)
    np.testing.assert_allclose(fit.predict(), X, atol=1e-5)
    np.testing.assert_allclose(fit.transform(2 * X), 2 * fit.scores, rtol=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert nz.methods(nz.load(tmp_path / "fit.nc").model) == ["ml", "mm"]
    with pytest.raises(nz.DataError, match="only whole numbers"):
        nz.fit(GammaPoisson(1), X, "vb")


def test_data_that_can_show_nothing_is_not_passed_off(tmp_path, capsys):
    (path := tmp_path / "m.csv").write_text("id,a,b\np,0,0\nq,0,0\n")
    assert main(["fit", str(path), "--out", str(tmp_path / "out")]) == 1
    assert "Every cell is zero" in capsys.readouterr().err
    with pytest.raises(nz.DataError, match=r"is 1e\+18"):
        nz.fit(GammaPoisson(2), [[1e18, 1], [2, 7]])
