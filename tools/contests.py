"""`make benchmark`: each family beside its peers, recorded in inference/benchmarks.csv.

A family's script lists contests between two entries. An entry is a function from data to a job: it
imports what it needs, and runs in a process of its own.
"""

import csv
import ctypes
import os
import pickle
import platform
import re
import runpy
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from measure import as_installed, timed

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "inference" / "benchmarks.csv"
FAMILIES = [
    "binary-nmf",
    "discrete-components",
    "semi-nmf",
    "polya-gamma-factors",
    "temporal-nmf",
    "composition",
]
FIELDS = [
    "family",
    "work",
    "against",
    "compiled_ratio",
    "process_ratio",
    "our_call",
    "their_call",
    "our_process",
    "their_process",
    "our_result",
    "their_result",
    "machine",
]
WARMUP, DRAWS = 300, 500

_MOST_ROUNDS, _ENOUGH_SECONDS = 5, 3.0


class Job(NamedTuple):
    """`run` is timed. From its result, `work` gives the units done and `result` a text on quality.

    The first run of a job that `compiles` counts only toward the whole process. One that
    `churns` through large temporary arrays is spared the page faults of each.
    """

    run: Callable[[], Any]
    work: Callable[[Any], float] = lambda _: 1
    result: Callable[[Any], str] = lambda _: ""
    compiles: bool = True
    churns: bool = False


class Entry:
    """`function(*arguments, **keywords)` gives a `Job`. It must be at the top of a script."""

    def __init__(self, function: Callable[..., Job], *arguments: Any, **keywords: Any) -> None:
        self.call = function.__code__.co_filename, function.__name__, arguments, keywords


class Contest(NamedTuple):
    work: str
    ours: Entry
    against: str = ""
    theirs: Entry | None = None
    cores: int = 2


class Outcome(NamedTuple):
    steady: float
    process: float
    work: float
    result: str


def fitting(
    model: str,
    X: Any,
    method: str | None = None,
    work: Any = 1,
    result: Any = None,
    **settings: Any,
) -> Job:
    """The entry for `nz.fit`. The model is given as code, so that its import is timed.

    The peers make one run with no search before it, and so does the quick effort.
    """
    import nbmf_zoo as nz

    settings |= {"effort": "quick", "progress": False}

    def run() -> Any:
        return nz.fit(eval(model, vars(nz.models)), X, method, **settings)

    return Job(run, work if callable(work) else lambda _: work, result or (lambda _: ""))


def sampling(model: str, X: Any, method: str, **more: Any) -> Job:
    """Its work is effective draws: ArviZ's bulk estimate, the median over 64 predicted cells."""

    def effective_draws(fit: Any) -> float:
        return median_ess(fit.idata.posterior["predicted"].to_numpy())

    def said(fit: Any) -> str:
        return f"{effective_draws(fit):.0f} effective"

    length = {"chains": 1, "warmup": WARMUP, "draws": DRAWS}
    return fitting(model, X, method, effective_draws, said, **length, **more)


def median_ess(draws: np.ndarray) -> float:
    import arviz as az
    import xarray as xr

    return float(az.ess(xr.Dataset({"x": (("chain", "draw", "n"), draws)}))["x"].median())


def against_nuts(model: str, X: Any, data: str, *methods: str, **more: Any) -> Iterator[Contest]:
    nuts = Entry(sampling, model, X, "nuts", **more)
    for method in methods:
        work = f"`{model}` by `{method}`, on {data}"
        yield Contest(work, Entry(sampling, model, X, method, **more), "NUTS", nuts)


def wanted(name: str) -> bool:
    """`--only TEXT ...` keeps to the contests whose rows have one of these texts."""
    texts = sys.argv[sys.argv.index("--only") + 1 :] if "--only" in sys.argv else [""]
    return any(text in name for text in texts)


def run(*families: str) -> None:
    """Measure these families' contests, and replace their rows of the record."""
    as_installed()
    for family in families:
        outcomes: dict[tuple[Entry, int], Outcome] = {}
        script = runpy.run_path(str(ROOT / "inference" / family / "benchmark.py"))
        names = []
        for contest in script["contests"]():
            names.append(name := (family, contest.work, contest.against))
            if not wanted(" | ".join(name)):
                continue
            entries = [(entry, contest.cores) for entry in (contest.ours, contest.theirs) if entry]
            outcomes |= {entry: _outcome(*entry) for entry in entries if entry not in outcomes}
            row = dict(zip(FIELDS, name, strict=False)) | _figures(*map(outcomes.get, entries))
            print(*row.values(), sep=" | ", flush=True)
            _write(_recorded() | {name: row | {"machine": _machine()}})
        rows = _recorded()
        others = {name: row for name, row in rows.items() if name[0] != family}
        _write(others | {name: rows[name] for name in names if name in rows})


def _outcome(entry: Entry, cores: int) -> Outcome:
    everywhere = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(everywhere)[:cores])
    with TemporaryDirectory() as cache:
        done, began = _process(entry, cache)
        # A side that has kept programs is timed again, as a user's next run would be.
        if not done:
            done, began = _process(entry, cache)
    os.sched_setaffinity(0, everywhere)
    steady, ended, *rest = pickle.loads(done)
    return Outcome(steady, ended - began, *rest)


def _process(entry: Entry, cache: str) -> tuple[bytes, float]:
    """Run an entry in a new process, and return its answer and the time at which it began.

    The answer is empty if the entry has only now put its programs in the cache.
    """
    began = time.time()
    done = subprocess.run(
        [sys.executable, __file__, "--entry"],
        input=pickle.dumps(entry.call),
        stdout=subprocess.PIPE,
        env=os.environ | {"NBMF_ZOO_CACHE": cache},
        check=True,
    )
    return done.stdout, began


def _enter() -> None:
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    warnings.simplefilter("ignore")
    file, name, arguments, keywords = pickle.load(sys.stdin.buffer)
    job = runpy.run_path(file)[name](*arguments, **keywords)
    if job.churns:
        # glibc's M_TRIM_THRESHOLD and M_MMAP_MAX.
        for setting, value in ((-1, 2**30), (-4, 0)):
            ctypes.CDLL(None).mallopt(setting, value)
    was_cached = _has_programs()
    first, result = timed(job.run)
    if _has_programs() and not was_cached:
        return
    ended, times = time.time(), [] if job.compiles else [first]
    while len(times) < _MOST_ROUNDS and sum(times) < _ENOUGH_SECONDS:
        times.append(timed(job.run)[0])
    with answer:
        pickle.dump((median(times), ended, job.work(result), job.result(result)), answer)


def _has_programs() -> bool:
    return any(Path(os.environ["NBMF_ZOO_CACHE"]).rglob("*.program"))


def _figures(ours: Outcome, theirs: Outcome | None = None) -> dict[str, str]:
    """Return the figures of one row. A ratio is our work per second over theirs."""
    figures, results = {}, {}
    if theirs:
        work = ours.work / theirs.work
        figures["compiled_ratio"] = work * theirs.steady / ours.steady
        figures["process_ratio"] = work * theirs.process / ours.process
    for side, outcome in {"our": ours, "their": theirs}.items():
        if outcome:
            figures |= {f"{side}_call": outcome.steady, f"{side}_process": outcome.process}
            results[f"{side}_result"] = outcome.result
    return {name: f"{value:.3g}" for name, value in figures.items()} | results


def _recorded() -> dict[tuple[str, str, str], dict[str, str]]:
    with RECORD.open(encoding="utf-8", newline="") as file:
        return {(row["family"], row["work"], row["against"]): row for row in csv.DictReader(file)}


def _write(rows: dict[tuple[str, str, str], dict[str, str]]) -> None:
    with RECORD.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(sorted(rows.values(), key=lambda row: FAMILIES.index(row["family"])))


def _machine() -> str:
    facts = dict(re.findall(r"(.*\S)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    processor = f"{facts.get('model name', '?')} of family {facts.get('cpu family', '?')}"
    names = "jax numpyro numba scikit-learn tomotopy nbmf-mm polyagamma mofapy2".split()  # noqa: SIM905
    return (
        f"{processor}, under Python {platform.python_version()}, with "
        f"{', '.join(f'{name} {version(name)}' for name in names)}"
    )


if __name__ == "__main__":
    _enter() if "--entry" in sys.argv else run(*FAMILIES)
