"""`make waiting`: how long a short fit of a small matrix takes, as a user waits for it.

It prints the table of docs/compiling.md. Each fit is of rank 4, with 100 sweeps or at most 100
iterations, and each figure is from one run, with Numba's loops already on disk:

- First process: the whole of a process that fits 100 × 40 cells, with no program on disk. It
  imports, traces, and runs XLA's compiler.
- New process: the whole of a later process that fits 107 × 43 cells. It imports and traces, and
  finds its programs on disk by their traced text.
- Same process: one more fit, of 93 × 38 cells, which finds its programs in memory.

The shapes differ so that the later fits show what padding shares. The unit is the time of
`python -c "import numpyro"`, measured before and after each row, which allows for a busy machine.
Arguments keep only the rows that contain one of them.
"""

import os
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

from measure import as_installed

CASES = [
    ("BetaDir", "collapsed_gibbs"),
    ("BetaDir", "vb"),
    ("DirichletMultinomial", "collapsed_gibbs"),
    ("GammaPoisson", "collapsed_gibbs"),
    ("GammaPoisson", "vb"),
    ("SemiNMF", "gibbs"),
    ("GaussianFactor", "gibbs"),
    ("GaussianFactor", "vb"),
    ("LogisticFactor", "gibbs"),
    ("TemporalNMF", "gibbs"),
]

# Fits each shape in turn, and prints the seconds of the last fit.
SCRIPT = """
import time, warnings
import numpy as np
import nbmf_zoo as nz

fit, model = nz.fit, nz.models.{model}(4)
warnings.simplefilter("ignore", nz.ConvergenceWarning)
length = dict(max_iter=100) if {method!r} == "vb" else dict(warmup=50, draws=50)
for rows, columns in {shapes}:
    rng = np.random.default_rng(rows)
    means = rng.dirichlet([0.5] * 3, rows) @ rng.beta(0.5, 0.5, (3, columns))
    kinds = dict(binary=rng.random(means.shape) < means, real=rng.normal(3 * means, 0.3))
    X, began = kinds.get(model.support.name, rng.poisson(3 * means)), time.perf_counter()
    fit(model, X, {method!r}, progress=False, **length).scores
print(time.perf_counter() - began)
"""


def process(code: str, cache: str = "") -> tuple[float, str]:
    """Return the seconds that a new process takes to run `code`, and what it prints."""
    began, environment = time.perf_counter(), os.environ | {"NBMF_ZOO_CACHE": cache}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    return time.perf_counter() - began, printed


def waits(model: str, method: str) -> tuple[float, float, float]:
    """Return the three waits of one row of the table, each over the unit measured beside it."""

    def fits(cache: str, *shapes: tuple[int, int]) -> tuple[float, str]:
        return process(SCRIPT.format(model=model, method=method, shapes=shapes), cache)

    with TemporaryDirectory() as cache:
        before = process("import numpyro")[0]
        first, second = fits(cache, (100, 40))[0], fits(cache, (107, 43))[0]
        third = float(fits(cache, (100, 40), (93, 38))[1])
        unit = (before + process("import numpyro")[0]) / 2
    return first / unit, second / unit, third / unit


def main() -> None:
    as_installed()
    print("| Model | Method | First process | New process | Same process |\n" + "| --- " * 5 + "|")
    for model, method in CASES:
        if any(text in f"{model} {method}" for text in sys.argv[1:] or [""]):
            figures = " | ".join(f"{wait:.2g}" for wait in waits(model, method))
            print(f"| `{model}` | `{method}` | {figures} |", flush=True)


if __name__ == "__main__":
    main()
