"""Runs the protocol of Vilamala et al. on other data, and measures the choice of rank."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpyro.infer import Predictive
from scipy.optimize import linear_sum_assignment

import nbmf_zoo as nz
from nbmf_zoo.models import BetaDir, DirDir, DirichletMultinomial, GammaPoisson, SemiNMF

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from parts import run_parts

PAPER = SemiNMF(mixing_rate=3, source_mean=0.01, source_var=0.2, noise_shape=1, noise_scale=0.001)
# Each simulated source's peaks: place, height and width.
PEAKS = [
    [(0.9, 0.6, 0.08), (1.3, 1.0, 0.08)],
    [(2.0, 1.0, 0.04), (3.0, 0.5, 0.04), (3.9, 0.3, 0.05)],
    [(1.35, -0.6, 0.05), (3.2, 1.0, 0.04), (3.55, 0.4, 0.06)],
]
SHIFTS = np.linspace(0.5, 4.2, 195).round(3)


def spectra(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """78 simulated spectra, the same without noise, and their sources."""
    rng = np.random.default_rng(seed)
    sources = np.array([sum(h / (1 + ((SHIFTS - at) / w) ** 2) for at, h, w in p) for p in PEAKS])
    signal = rng.exponential(size=(78, len(sources))) @ sources
    return rng.normal(signal, 0.1), signal, sources


def unit_rows(X: nz.Matrix) -> pd.DataFrame:
    return X.to_frame() / np.linalg.norm(X, axis=1, keepdims=True)


def protocol(out: Path) -> None:
    """Table 1 and Figure 1."""
    noisy, _, truth = spectra(0)
    sets = {
        "simulated": nz.as_matrix(noisy, columns=SHIFTS),
        "eeg": nz.datasets.load("eeg", channel="PZ"),
        "ionosphere": nz.datasets.load("ionosphere"),
    }
    for name, raw in sets.items():
        X = unit_rows(raw)
        choice = nz.select_rank(PAPER, X, range(1, 6), "evidence", max_steps=4000, progress=False)
        fit = nz.fit(replace(PAPER, rank=choice.simplest), X, warmup=2000, thin=10, progress=False)
        check = nz.select_rank(PAPER, X, range(1, 6), progress=False)
        print(name, choice, check, fit, sep="\n", end="\n\n")
        figure = nz.plot.sources(fit)
        if name == "simulated":
            draw_truth(figure, fit.loadings.to_numpy(), truth)
        figure.savefig(out / f"{name}.png", dpi=80)
        plt.close(figure)


def draw_truth(figure: Any, found: np.ndarray, truth: np.ndarray) -> None:
    """Each true source on the panel of its match, scaled to it."""
    overlap = found @ truth.T / np.square(truth).sum(axis=1)
    for k, j in zip(*linear_sum_assignment(overlap, maximize=True), strict=True):
        figure.axes[k].plot(SHIFTS, overlap[k, j] * truth[j], ":", color="#e6550d", label="truth")
    figure.axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)


def coverage() -> None:
    covered = []
    for seed in range(10):
        noisy, signal, _sources = spectra(seed)
        lower, upper = nz.fit(SemiNMF(3), noisy, seed=seed, progress=False).interval(0.9)
        covered.append(float(((lower <= signal) & (signal <= upper)).mean()))
    print(f"The 90% bands cover {np.mean(covered):.1%} ({min(covered):.1%} to {max(covered):.1%}).")


def planted(rank: int, shape: tuple[int, int], seed: int) -> np.ndarray:
    rng = np.random.default_rng([rank, seed])
    return rng.normal(
        rng.exponential(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])), 0.5
    )


def recovery() -> None:
    """How often, in 10 seeds, the planted rank is the simplest adequate one among 1 to 6."""
    for criterion in ("evidence", "heldout"):
        settings = {"method": "annealing"} if criterion == "evidence" else {}
        for rank in range(1, 6):
            found = [
                nz.select_rank(
                    SemiNMF(),
                    planted(rank, (30, 24), seed),
                    range(1, 7),
                    criterion,
                    seed=seed,
                    progress=False,
                    **settings,
                ).simplest
                for seed in range(10)
            ]
            print(f"{criterion}, planted rank {rank}: {found.count(rank)} of 10, {found}")


def calibration() -> None:
    """The spread of `evidence` over 20 seeds, beside the error that it states."""
    models = [
        SemiNMF(2, 1, 0, 1, 3, 0.5),
        BetaDir(2, 0.5, 0.5, 0.5),
        DirDir(2, 0.5, 0.5),
        GammaPoisson(2, 2, 0.1, 1),
        DirichletMultinomial(2, 0.5, 1),
    ]
    for shape in ((50, 50), (3, 3)):
        for model in models:
            X = simulated(model, shape)
            found = [
                nz.evidence(model, X, seed=seed, tolerance=1, progress=False) for seed in range(20)
            ]
            spread = np.std([one.log_evidence for one in found], ddof=1)
            stated = np.sqrt(np.mean([one.standard_error**2 for one in found]))
            print(
                f"{type(model).__name__} {shape}: spread {spread:.4f}, stated {stated:.4f}, by "
                f"{sorted({one.method for one in found})}, {sum(f.trusted for f in found)} trusted"
            )


def simulated(model: nz.models.Model, shape: tuple[int, int]) -> np.ndarray:
    return np.asarray(Predictive(model, num_samples=1)(jax.random.key(0), shape=shape)["obs"][0])


if __name__ == "__main__":
    run_parts(protocol, coverage, recovery, calibration)
