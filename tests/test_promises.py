"""What a release offered, and what users pickled with it, works in every later release."""

import json
import pickle
import runpy
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pytest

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


def breaks(old, new):
    """The ways in which a call that suited the parameters `old` could fail on `new`."""
    if old is None or new is None:
        return [] if old is None else ["it takes no arguments"]
    places = [[p.rstrip("=") for p in each if p.startswith("positional")] for each in (old, new)]
    moved = ["the order changed"] * (places[1][: len(places[0])] != places[0])
    by_name = {p.split()[1].rstrip("="): p for p in new}
    lost = [
        f"{p} is gone"
        for p in old
        if not any(one in new for one in (p, f"{p}="))
        and not (
            p.startswith("keyword_only") and by_name.get(p.split()[1].rstrip("="), "")[-1:] == "="
        )
    ]
    needed = [f"{p} is now needed" for p in new if p not in old and p[-1] != "=" and p[:3] != "var"]
    return moved + lost + needed


@pytest.mark.parametrize("snapshot", sorted(SAVED.glob("interface-*.json")), ids=lambda p: p.stem)
def test_every_released_name_argument_method_and_flag_is_still_there(snapshot):
    old, new = (
        json.loads(snapshot.read_text()),
        runpy.run_path(SAVED / "interface.py")["describe"](),
    )
    assert sorted(old["names"].keys() - new["names"].keys()) == []
    for name in (name for name in old["names"] if name.startswith("options of")):
        # A kernel's `**settings` only hands `fixed` and `backend` on, and `fit` refuses all else.
        old["names"][name] = [p for p in old["names"][name] if p != "var_keyword settings"]
    broken = {name: breaks(given, new["names"][name]) for name, given in old["names"].items()}
    assert {name: reasons for name, reasons in broken.items() if reasons} == {}
    for part in ("commands", "methods"):
        for name, offered in old[part].items():
            assert set(offered) <= set(new[part][name]), name


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        ("positional a,positional b=,keyword_only c=,keyword_only d=", False),
        ("positional a=,positional b=,positional c=", False),
        ("positional b=,positional a,keyword_only c=", True),
        ("positional a,positional b,keyword_only c=", True),
        ("positional a,positional b=", True),
        ("positional a,positional b=,keyword_only c=,keyword_only d", True),
    ],
)
def test_the_comparison_of_signatures_sees_a_break(new, is_broken):
    old = ["positional a", "positional b=", "keyword_only c="]
    assert bool(breaks(old, new.split(","))) == is_broken


@of_kind("fit")
def test_a_pickled_fit_gives_the_numbers_that_it_gave(path, tmp_path):
    kept = opened(path)
    fit = kept["object"]
    assert repr(fit).splitlines()[0] == kept["repr"].splitlines()[0]
    summary = fit.summary()
    if "r_hat" in summary:
        # R-hat then lacked its folded half, which can only raise it.
        header, _, *lines = (line.split() for line in kept["summary"].splitlines())
        earlier = [float(line[1 + header.index("r_hat")]) for line in lines]
        assert (summary["r_hat"].round(6) >= earlier).all()
        summary["r_hat"] = earlier
    assert summary.to_string() == kept["summary"]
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
