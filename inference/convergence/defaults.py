"""How long a default fit takes together with its loadings' intervals, and how good its answer is.

The time is that of a whole process, with the compiled code on disk, but without reading the data.
Its unit is the time of `python -c "import numpyro"`, measured before and after. The held-out loss
is from a second fit, with a fifth of the data hidden. Arguments keep only the lines whose data
contains one of them.
"""

import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo import models
from nbmf_zoo.datasets import load, row_info

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from measure import as_installed, timed

SCRIPT = """
import pickle, sys, warnings
import nbmf_zoo as nz

warnings.simplefilter("ignore", nz.ConvergenceWarning)
fit = nz.fit(*pickle.load(sys.stdin.buffer), progress=False)
fit.interval(site="loadings")
stable = int((fit.stability[fit.state.active] >= 0.8).sum())
print(f"`{fit.method}` | {stable} of {fit.active_rank}")
"""


def tomotopy(X: nz.Matrix, model: models.Model) -> str:
    import tomotopy

    def trained(counts: nz.Matrix) -> tuple[float, np.ndarray, np.ndarray]:
        values, peer = sparse.csr_array(counts.values), tomotopy.LDAModel(k=rank, seed=0)
        rows = np.flatnonzero(np.diff(values.indptr))
        for row in values[rows]:
            peer.add_doc(np.repeat(row.indices, row.data.astype(int)).astype(str).tolist())
        seconds = timed(lambda: peer.train(1000, workers=2))[0]
        words, scores = np.full((X.shape[1], rank), 1e-9), np.full((len(X), rank), 1 / rank)
        topics = list(map(peer.get_topic_word_dist, range(rank)))
        words[list(map(int, peer.used_vocabs))] = np.transpose(topics)
        scores[rows] = [document.get_topic_dist() for document in peer.docs]
        return seconds, scores, words

    rank, (train, test) = model.rank, split(X, model)
    (_, scores, words), held = trained(train), sparse.coo_array(test.values)
    loss = -np.average(np.log((scores[held.row] * words[held.col]).sum(axis=1)), weights=held.data)
    return f"1,000 sweeps of `tomotopy`: {trained(X)[0]:.0f} s, and a loss of {loss:.3f}"


def kl_nmf(X: nz.Matrix, model: models.Model) -> str:
    from sklearn.decomposition import NMF

    peer = NMF(model.rank, init="random", solver="mu", beta_loss=1, random_state=0)
    seconds = timed(lambda: peer.fit(sparse.csr_array(X.values).astype(np.float32)))[0]
    return f"One run of scikit-learn's KL-NMF: {seconds:.0f} s"


def proportions(X: nz.Matrix, model: models.Model) -> str:
    found, truth = nz.fit(model, X, progress=False).proportions.values, row_info("mixtures").values
    error = min(abs(found[:, order] - truth).mean() for order in permutations(range(3)))
    return f"Mean error of the known proportions: {error:.3f}"


def split(X: nz.Matrix, model: models.Model) -> tuple[nz.Matrix, nz.Matrix]:
    return nz.holdout(X, 0.2, by=model.holdout_unit, seed=0)


class Case(NamedTuple):
    """A line of the table. `options` are those of the data set."""

    data: str
    model: models.Model
    remark: Callable[[nz.Matrix, models.Model], str] = lambda *_: ""
    options: tuple[tuple[str, int], ...] = ()


CASES = [
    Case("digits", models.BetaDir(), options=(("classes", 4), ("images", 120))),
    Case("animals", models.BetaDir()),
    Case("parliament", models.BetaDir()),
    Case("gadarian", models.DirichletMultinomial(3)),
    Case("lung38", models.GammaPoisson()),
    Case("mixtures", models.GammaPoisson(3), proportions),
    Case("mixtures", models.NegBinomialNMF(3), proportions),
    Case("newsgroups", models.DirichletMultinomial(20), tomotopy),
    Case("pbmc_facs", models.GammaPoisson(6), kl_nmf),
    # The sets below played no part in choosing the budgets.
    Case("paleo", models.BetaDir()),
    Case("nips", models.GammaPoisson(5)),
    Case("cll_drugs", models.GaussianFactor()),
    Case("ionosphere", models.SemiNMF()),
]


def process(code: str, given: object = None) -> tuple[float, str]:
    """Return the seconds that a new process takes to run `code`, and what it prints."""
    run = partial(subprocess.run, input=pickle.dumps(given), capture_output=True, check=True)
    seconds, done = timed(lambda: run([sys.executable, "-c", code]))
    return seconds, done.stdout.decode().strip()


def line(case: Case) -> list[str]:
    X, model = load(case.data, **dict(case.options)), case.model
    # The first run leaves the compiled code on disk.
    process(SCRIPT, (model, X))
    before = process("import numpyro")[0]
    seconds, printed = process(SCRIPT, (model, X))
    unit = (before + process("import numpyro")[0]) / 2
    by_token, (train, test) = model.holdout_unit == "counts", split(X, model)
    fit = nz.fit(model, train, progress=False)
    loss = np.log(fit.perplexity(test)) if by_token else -fit.log_predictive(test)
    return [
        f"`{case.data}`, {X.shape[0]:,} × {X.shape[1]:,}",
        f"`{type(model).__name__}({model.rank if type(model.rank) is int else ''})`",
        f"{seconds:.0f} s, {seconds / unit:.1f} units",
        printed,
        f"{loss:.3f}",
        case.remark(X, model),
    ]


def main() -> None:
    as_installed()
    warnings.simplefilter("ignore", nz.ConvergenceWarning)
    print("| Data | Model | Time | Method | Stable | Held-out loss | Beside it |")
    print("| --- " * 7 + "|")
    for case in CASES:
        if any(name in case.data for name in sys.argv[1:] or [""]):
            print("|", " | ".join(line(case)), "|", flush=True)


if __name__ == "__main__":
    main()
