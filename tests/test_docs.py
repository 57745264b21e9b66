import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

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


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)\)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=name
)
def test_the_examples_run(page):
    names = {"__name__": __name__}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), names)
    plt.close("all")
    assert any(
        type(value).__name__ in ("Fit", "CollectiveFit", "RankChoice") for value in names.values()
    )


def test_the_api_reference_is_current():
    written = runpy.run_path(str(ROOT / "tools" / "api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == written, "Run `make api`."


@pytest.mark.slow
def test_the_recipe_for_a_model_is_true(tmp_path):
    for folder in ("nbmf_zoo", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    recipe = (ROOT / "CONTRIBUTING.md").read_text()
    for path, code in re.findall(r"```py\n# ([^,\n]+).*?\n(.*?)```", recipe, re.S):
        with (tmp_path / path).open("a") as file:
            file.write(code)

    def python(*words):
        settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
        done = subprocess.run([sys.executable, *words], capture_output=True, text=True, **settings)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    tested = python("-m", "pytest", "tests/kernels/test_contract.py", "-k", "ridge-factor-als")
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
    assert "site-packages" not in json.dumps(outputs)
    assert path.stat().st_size < 400_000
