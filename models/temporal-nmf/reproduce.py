"""Reproduces the figures and tables of Filstroff et al., and goes on to sampling."""

import itertools
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import kl_div

import nbmf_zoo as nz
from nbmf_zoo.models import (
    BGAR,
    HierRateChain,
    HierShapeChain,
    Independent,
    RateChain,
    ShapeChain,
    TemporalNMF,
)

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from parts import run_parts

PAPERS = partial(TemporalNMF, season=None, trend=None)
RANKS = {"nips": 3, "lastfm_monthly": 5, "icews": 5}
# Validation steps and smoothing test steps. The last step is hidden too.
FIXED_SPLITS = {
    "nips": ([6, 15, 22], [10, 19]),
    "lastfm_monthly": ([5, 14, 24, 33, 44], [9, 19, 29, 39]),
}
SHAPES, RATES = (1.5, 10, 100), (0.1, 1, 10)
GRIDS = {
    "independent": [Independent(a, b) for a, b in itertools.product(RATES, RATES)],
    "rate": [RateChain(a, a, "flat") for a in SHAPES],
    "hier_rate": [HierRateChain(z, z, h, h, "flat") for z, h in itertools.product(SHAPES, SHAPES)],
    "shape": [ShapeChain(a, a, "flat") for a in RATES],
    "bgar": [BGAR(a, b, 0.9) for a, b in itertools.product((11, 110, 1100), RATES)],
}


def chains(out: Path) -> None:
    """Figures 1 to 5. The paper's own hyperparameters appear only in its pictures."""
    rows = [
        [RateChain(a, b) for a, b in [(1, 1), (10, 10), (10, 9)]],
        [HierRateChain(z, bz, h, h) for z, bz, h in [(1, 1, 1), (10, 10, 10), (10, 7, 10)]],
        [ShapeChain(a, b) for a, b in [(1, 1), (10, 10), (11, 10)]],
        [HierShapeChain(a, b) for a, b in [(0.01, 1), (1, 1), (1, 10)]],
        [BGAR(2, 1, rho) for rho in (0.5, 0.9, 0.99)],
    ]
    figure, panels = plt.subplots(5, 3, figsize=(11, 10), layout="constrained")
    for axes, chain in zip(panels.flat, itertools.chain(*rows), strict=True):
        if isinstance(chain, BGAR):
            axes.plot(chain.sample(jax.random.key(0), 200, (3,)), linewidth=1)
            axes.axhline(2, color="red", linestyle="--", linewidth=1)
        else:
            axes.plot(np.log10(chain.sample(jax.random.key(0), 50, (10,), first=1.0)), linewidth=1)
        given = ", ".join(f"{name} {value:g}" for name, value in vars(chain).items() if value)
        axes.set_title(f"{chain.name}: {given}", size="small")
        axes.set_ylabel("h" if isinstance(chain, BGAR) else "log₁₀ h")
    figure.savefig(out / "chains.png", dpi=70)


def errors(model: Any, X: np.ndarray, split: tuple, method: str = "mm", **settings: Any) -> tuple:
    """Eq 75 on the validation steps, the smoothing test steps and the last step."""
    train = X.copy()
    train[[*split[0], *split[1], -1]] = np.nan
    fit = nz.fit(model, train, method, progress=False, **settings)
    by_step = kl_div(X, fit.predict().to_numpy()).sum(axis=1)
    return by_step[split[0]].sum(), by_step[split[1]].sum(), by_step[-1]


def random_split(steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A fifth of the steps, the last among them, none first and no two adjacent."""
    rng, count = np.random.default_rng(seed), 2 * round(steps / 10) - 1
    inner = 1 + np.sort(rng.choice(steps - 2 - count, count, replace=False)) + np.arange(count)
    inner = rng.permutation(inner)
    return inner[: (count + 1) // 2], inner[(count + 1) // 2 :]


def protocol(splits: int, starts: int) -> None:
    """Tables 3 to 5."""
    for name, rank in RANKS.items():
        X, rows = np.asarray(nz.datasets.load(name)), []
        for split, seed in itertools.product(range(splits), range(starts)):
            for label, grid in GRIDS.items():
                steps = random_split(len(X), split)
                best = min(errors(PAPERS(rank, c), X, steps, seed=seed, tol=1e-5) for c in grid)
                rows.append((label, *best[1:]))
        table = pd.DataFrame(rows, columns=["chain", "smoothing", "forecast"]).groupby(
            "chain", sort=False
        )
        print(name, table.agg(["mean", "std"]).round(), sep="\n", flush=True)


def by_name() -> None:
    for name, split in FIXED_SPLITS.items():
        X = np.asarray(nz.datasets.load(name))
        for chain in GRIDS:
            print(
                name,
                chain,
                np.round(errors(PAPERS(RANKS[name], chain), X, split)[1:]),
                flush=True,
            )


def sampled(out: Path) -> None:
    X = nz.datasets.load("icews")
    train, test = nz.holdout(X[:120, :200], 0.1, by="steps")
    for chain in ("rate", "hier_rate", "shape", "hier_shape", "bgar"):
        fit = nz.fit(PAPERS(4, chain), train, "gibbs", warmup=300, draws=300, progress=False)
        error = np.nansum(kl_div(np.asarray(test), fit.predict().to_numpy()))
        print(f"{chain}: error {error:,.0f}, score {fit.log_predictive(test):.3f}", fit.converged)
        if chain == "rate":
            nz.plot.activations(fit).savefig(out / "icews.png", dpi=80)
            print(fit.summary()["top_columns"].to_list())


def spectrogram(out: Path) -> None:
    """Three notes that swell and fade, under the noise of a periodogram."""
    rng, times, bins = np.random.default_rng(0), np.arange(300)[:, None], np.arange(128)
    notes = np.array(
        [sum(np.exp(-((bins - n * f) ** 2) / 2) / n for n in range(1, 6)) for f in (11, 16, 23)]
    )
    power = np.exp(2.5 * np.sin(times / [17, 29, 23] + [0, 2, 4])) @ (notes + 1e-3)
    pictures = {"True power": power, "Data": rng.exponential(power)}
    for chain in ("independent", "rate", "bgar"):
        fit = nz.fit(PAPERS(3, chain, "exponential"), pictures["Data"], progress=False)
        pictures[chain], ratio = fit.predict().to_numpy(), power / fit.predict().to_numpy()
        print(f"{chain}: IS divergence from the truth {np.mean(ratio - np.log(ratio) - 1):.4f}")
    figure, panels = plt.subplots(1, 5, figsize=(13, 2.8), sharey=True, layout="constrained")
    for axes, (title, values) in zip(panels, pictures.items(), strict=True):
        axes.imshow(np.log10(values).T, origin="lower", aspect="auto", vmin=-3.5, vmax=1)
        axes.set(title=title, xlabel="frame")
    panels[0].set_ylabel("frequency")
    figure.savefig(out / "spectrogram.png", dpi=70)


if __name__ == "__main__":
    run_parts(
        chains,
        by_name,
        spectrogram,
        sampled,
        protocol,
        splits=(5, "the paper has 5"),
        starts=(1, "for each split; the paper has 5"),
    )
