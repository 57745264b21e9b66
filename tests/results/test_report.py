"""The report of the command: what it says of its making, and how a browser shows it."""

import contextlib
import html
import re
import shlex
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import nbmf_zoo as nz
from nbmf_zoo.cli import main

pytestmark = pytest.mark.xdist_group("assess")

COMMAND = ["fit", "lab results.csv", "--rank", "5", "--seed", "3", "--out", "results"]


def run(*words):
    # The command prints the reader's warning as a note, unless warnings are errors.
    with warnings.catch_warnings():
        warnings.filterwarnings("default", "lab results.csv: Set aside")
        assert main(list(words)) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with a table of two components, and the command's results for it."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("report")
    values = rng.normal(rng.normal(size=(60, 2)) @ rng.normal(size=(2, 12)), 0.3)
    names = [f"a_very_long_name_that_has_no_place_to_break_it_anywhere_{j}" for j in range(12)]
    table = pd.DataFrame(values, [f"s{i}" for i in range(60)], names)
    table.assign(remark="fasting").to_csv(folder / "lab results.csv")
    with contextlib.chdir(folder):
        run(*COMMAND)
    return folder


@pytest.fixture
def page(folder):
    return (folder / "results" / "report.html").read_text("utf-8")


def block(page, name):
    return html.unescape(re.search(f'<pre id="{name}">(.*?)</pre>', page, re.S)[1])


def test_it_names_the_input_what_was_set_aside_and_the_reason_for_the_model(page):
    assert "<h1>Components of lab results.csv</h1>" in page
    assert re.search(r"Set aside or assumed</dt>\s*<dd>.*remark", page)
    assert "The command chose gaussian-factor, since" in page


def test_every_file_has_the_same_count_of_components(folder, page, monkeypatch):
    monkeypatch.chdir(folder)
    scores, loadings, summary = (
        pd.read_csv(f"results/{name}.csv", index_col=0)
        for name in ("scores", "loadings", "summary")
    )
    assert (scores.shape[1], len(loadings), len(summary)) == (2, 2, 2)
    assert page.count('data-title="Component"') == 2
    assert "It found\n2 components." in page
    run(*COMMAND[:-1], "all", "--inactive", "--unchecked")
    assert len(pd.read_csv("all/loadings.csv")) == 5


def test_its_code_repeats_the_fit(folder, page, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    with pytest.warns(UserWarning, match="remark"):
        exec(block(page, "code"), names)
    np.testing.assert_array_equal(names["fit"].scores, nz.load("results/fit.nc").scores)
    assert shlex.split(block(page, "command")) == ["nbmf-zoo", *COMMAND]


def test_the_code_follows_a_split_and_a_rotation_but_claims_no_file_for_a_slice():
    X = nz.datasets.load("digits", binary=False, images=60)
    train, _ = nz.holdout(X, 0.1, seed=2)
    model = nz.models.GaussianFactor(2, standardize=False)
    fit = nz.fit(model, train, seed=4, progress=False).rotated()
    names = {}
    exec(block(nz.report(fit, checks=False), "code"), names)
    np.testing.assert_array_equal(names["fit"].loadings, fit.loadings)
    sliced = nz.fit(model, train[:58], progress=False)._repr_html_()
    assert "datasets.load" not in sliced


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the PATH")
@pytest.mark.parametrize("width", [360, 1280])
def test_a_browser_shows_it_within_the_window(folder, width):
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab, faults, asked = browser.new_page(viewport={"width": width, "height": 740}), [], []
        tab.on("console", lambda message: faults.append(message.text))
        tab.on("request", lambda request: asked.append(request.url))
        tab.goto((folder / "results" / "report.html").as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert (
            tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
        )
        verdict = tab.locator(".verdict").bounding_box()
        assert verdict["y"] + verdict["height"] < 740
        assert tab.locator("thead").is_visible() == (width > 640)
        assert (faults, [url[:5] for url in asked]) == ([], ["file:"])
        browser.close()
