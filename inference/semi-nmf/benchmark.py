"""The semi-NMF sampler beside NUTS. tools/contests.py runs them."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from contests import Contest, Entry, against_nuts, fitting, run

MODEL = "SemiNMF(2, 3, 0.01, 0.2, 1, 0.001)"


def contests() -> Iterator[Contest]:
    rng = np.random.default_rng(0)
    X = rng.normal(rng.exponential(size=(78, 2)) @ rng.normal(size=(2, 195)), 0.5)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    yield from against_nuts(MODEL, X, "78 × 195, simulated", "gibbs")
    ours = Entry(fitting, MODEL, X, chains=1, warmup=50_000, draws=50_000)
    yield Contest("The paper's 100,000 sweeps, half of them kept", ours)


if __name__ == "__main__":
    run("semi-nmf")
