"""What users pickled with a release works in every later release."""

import pickle
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pytest

import nbmf_zoo as nz
from nbmf_zoo.store import old_names

SAVED = Path(__file__).with_name("saved")
PICKLES = sorted(SAVED.glob(f"pickles-*-arviz{version('arviz')[0]}/*"))

# A later scikit-learn warns of any earlier version's pickle.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def of_kind(kind):
    paths = [path for path in PICKLES if path.name.startswith(kind)]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


def opened(path):
    return joblib.load(path) if path.suffix == ".joblib" else pickle.loads(path.read_bytes())


def check_summary(summary, text, of_first_release):
    header, _, *lines = text.splitlines()

    def column(name):
        end = f"{header} ".index(f" {name} ") + len(name) + 1
        return [line[:end].split()[-1] for line in lines]

    if "r_hat" in summary:
        # R-hat then lacked its folded half, which can only raise it.
        earlier = list(map(float, column("r_hat")))
        assert (summary["r_hat"].round(6) >= earlier).all()
        summary["r_hat"] = earlier
    if not of_first_release:
        assert summary.to_string() == text
        return
    # The first release had no stability, and its top columns were those with the largest loadings.
    for name in set(header.split()) - {"top_columns"}:
        assert summary[name].to_string(index=False).split()[1:] == column(name)


@of_kind("fit")
def test_a_pickled_fit_gives_the_numbers_that_it_gave(path, tmp_path):
    kept = opened(path)
    fit = kept["object"]
    assert repr(fit).splitlines()[0] == kept["repr"].splitlines()[0]
    assert fit.converged == kept["repr"].splitlines()[1].startswith("Converged")
    if kept["summary"] and fit.active_rank:
        check_summary(fit.summary(), kept["summary"], "0.1.0" in path.parent.name)
    assert len(fit.summary()) == fit.active_rank
    if "assessment" in kept:
        assert nz.assess(fit).to_string() == kept["assessment"]
    for same in (fit, pickle.loads(pickle.dumps(fit))):
        single = same.view("y") if "views" in path.name else same
        np.testing.assert_allclose(single.predict(), kept["predicted"], rtol=1e-5)
    fit.save(tmp_path / "fit.nc")


@pytest.mark.thorough
@pytest.mark.versions
@of_kind("factorizer")
def test_a_pickled_factorizer_transforms_and_goes_on_learning(path):
    kept = opened(path)
    estimator, close = kept["object"], {"rtol": 2e-3, "atol": 1e-4}
    np.testing.assert_allclose(estimator.transform(kept["X"]), kept["transformed"], **close)
    if "next" in kept:
        components = estimator.partial_fit(kept["X"]).components_
        np.testing.assert_allclose(components, kept["next"], **close)


@of_kind("other")
def test_other_pickles_open_as_they_were(path):
    kept = opened(path)
    assert repr(kept["object"]) == kept["repr"]


def test_the_pickles_open_in_a_process_that_has_not_imported_the_package():
    script = "import sys, joblib\nfor path in sys.argv[1:]: print(len(joblib.load(path)))"
    done = subprocess.run([sys.executable, "-c", script, *PICKLES], capture_output=True, text=True)
    assert len(done.stdout.splitlines()) == len(PICKLES), done.stderr


@pytest.mark.parametrize("old", old_names._MOVED)
def test_every_old_name_of_a_module_leads_to_a_present_one(old):
    assert import_module(f"nbmf_zoo.{old}").__name__ == f"nbmf_zoo.{old}"


def test_a_pickle_of_a_later_release_is_refused():
    stored = opened(next(p for p in PICKLES if p.name.startswith("fit")))["object"].__getstate__()
    with pytest.raises(ValueError, match="later release"):
        object.__new__(nz.Fit).__setstate__(stored | {"format": 99})
