import dataclasses
import inspect
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import nbmf_zoo as nz
from nbmf_zoo import results, selection

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *(
        page
        for top in ("docs", "models", "inference")
        for page in sorted((ROOT / top).rglob("*.md"))
    ),
]

# What a page says of its results, from the names that its examples leave behind.
CLAIMS = {
    "README.md": lambda n: n["fit"].log_predictive(n["test"]) > -0.3,
    "docs/choosing.md": lambda n: (
        n["choice"].simplest == 2 and nz.bayes_factor(n["two"], n["one"]).log_bayes_factor > 10
    ),
    "docs/collective.md": lambda n: n["fit"].predict(view="drugs").shape == (60, 20),
    "docs/extending.md": lambda n: (
        n["check"].passed and np.allclose(n["split"].predict(), n["fit"].predict(), atol=0.05)
    ),
    "docs/functions.md": lambda n: n["fit"].model == nz.models.BetaDir(3, 1, 2, 1),
    "docs/saving.md": lambda n: n["again"].predict().identical(n["fit"].predict()),
    "docs/time.md": lambda n: (
        str(n["future"].indexes["row"][0]).startswith("2026-01") and n["fit"].model.season == (12,)
    ),
    "docs/topics.md": lambda n: (
        sorted(nz.topics.top_words(n["fit"], 2).isin(["rain", "snow"]).sum(axis=1)) == [0, 2]
    ),
}


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)\)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def explained(fit):
    """The share of the data's variance that a fit's predictions remove; for views, the least."""
    if isinstance(fit, nz.results.CollectiveFit):
        return min(explained(fit.view(view)) for view in fit.data)
    values = np.asarray(fit.data, float)
    return 1 - np.nanmean((values - fit.predict().to_numpy()) ** 2) / np.nanvar(values)


@pytest.mark.examples
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=name
)
def test_the_examples_give_fits_that_explain_their_data(page, monkeypatch):
    # A model that a page names must not stay in the catalogue for later tests.
    monkeypatch.setattr("nbmf_zoo.models._model._CATALOGUE", nz.models.catalogue())
    names, fits, warned = {"__name__": __name__}, [], []
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", nz.ConvergenceWarning)
            exec(block, names)
        warned += [str(warning.message) for warning in caught]
        fits += [value for value in names.values() if isinstance(value, nz.Fit)]
        fits += names.get("fits", {}).values()
    plt.close("all")
    # A constant prediction scores 0 at best, and these data sets all have some structure.
    assert min(map(explained, fits)) > 0.05
    assert warned == []
    assert CLAIMS.get(name(page), bool)(names)


def test_every_public_function_and_model_has_an_example():
    modules = [nz, *(m for n in nz.__all__ if inspect.ismodule(m := getattr(nz, n)))]
    public = [getattr(module, n) for module in modules for n in module.__all__]
    wanted = [*filter(inspect.isroutine, public), *nz.models.catalogue().values()]
    wanted += [nz.models.Collective, nz.Fit, nz.Factorizer]
    assert [value.__name__ for value in wanted if ">>> " not in (value.__doc__ or "")] == []


@pytest.mark.parametrize("kind", [*nz.models.catalogue().values(), nz.models.Collective])
def test_a_model_states_its_equations_and_every_field(kind):
    text = inspect.getdoc(kind)
    assert re.search(r"^ {4}\S.* ~ ", text, re.M)
    assert [f.name for f in dataclasses.fields(kind) if f"\n    {f.name}: " not in text] == []


def test_the_api_reference_has_every_public_name():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.rst"))
    listed = {name.split(".")[-1] for name in re.findall(r"\.\. auto\w+:: (\S+)", text)}
    assert {*nz.__all__, *results.__all__, *selection.__all__} - listed == set()


def test_the_benchmarks_page_shows_the_recorded_figures():
    written = runpy.run_path(str(ROOT / "tools" / "benchmark_page.py"))["page"]()
    assert (ROOT / "docs" / "benchmarks.md").read_text("utf-8") == written


@pytest.mark.examples
def test_the_recipe_for_a_model_is_true(tmp_path):
    for folder in ("nbmf_zoo", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    recipe = (ROOT / "docs" / "extending.md").read_text()
    # Each class of the page's script, with its decorator, goes where a file of the recipe names it.
    for code, kind in re.findall(
        r"```python\n(@[^\n]*\nclass (\w+).*?)\n(?:\n\n|```)", recipe, re.S
    ):
        recipe = recipe.replace(f"...  # The class {kind}.", code)
    for path, code in re.findall(r"```py\n# ([^,\n]+).*?\n(.*?)```", recipe, re.S):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        with (tmp_path / path).open("a") as file:
            file.write(code)

    def python(*words):
        settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
        done = subprocess.run([sys.executable, *words], capture_output=True, text=True, **settings)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    chosen = "-m", "thorough and not slow", "-k", "ridge-factor-als"
    tested = python("-m", "pytest", "tests/kernels/test_contract.py", *chosen)
    assert re.search(r"\d\d passed", tested)
    (tmp_path / "x.csv").write_text("a,b,c\n1,2,3\n2,4,6\n3,5,9\n")
    command = "fit x.csv --model ridge-factor --noise 0.5 --out results"
    assert "by als" in python("-c", "from nbmf_zoo.cli import main; main()", *command.split())


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name)
def test_a_notebook_can_be_read_unrun(path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert not re.search("simplefilter|filterwarnings", json.dumps(cells))
    assert "site-packages" not in json.dumps(outputs)
    assert path.stat().st_size < 400_000
