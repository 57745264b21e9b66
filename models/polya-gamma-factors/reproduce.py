"""Reproduces section 6 of Klami, and fits three real data sets."""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import nbmf_zoo as nz
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor, NegBinomialFactor

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from parts import run_parts

TRUE_RANK, RANK = 10, 15
ITERATIONS, SWEEPS = (3, 10, 30, 100, 300), (10, 30, 100, 400)


def variants(model: Any) -> dict[str, tuple[Any, str]]:
    return {
        "PG-Direct-F": (model, "vb"),
        "PG-Direct-Naive": (model, "vb_full"),
        "PG-Noise-F": (replace(model, explicit_noise=True), "vb"),
        "Gibbs": (model, "gibbs"),
        "Gaussian": (GaussianFactor(RANK, bias="both"), "vb"),
    }


def race(axes: Any, X: np.ndarray, truth: np.ndarray, entrants: dict, most: float) -> dict:
    """Draw each one's error against the time of a whole call, and return its longest fit."""
    longest = {}
    for label, (model, method) in entrants.items():
        runs = [{"max_iter": n, "tol": 0, "draws": 50} for n in ITERATIONS]
        if method == "gibbs":
            runs = [{"chains": 1, "warmup": n // 2, "draws": n // 2} for n in SWEEPS]
        points = []
        # The first run is made twice, to leave the compilation out.
        for settings in [runs[0], *runs]:
            began = time.perf_counter()
            fit = nz.fit(model, X, method, progress=False, **settings)
            seconds, predicted = time.perf_counter() - began, fit.predict().to_numpy().clip(0, most)
            points.append((seconds, np.abs(predicted - truth).mean()))
        axes.semilogx(*zip(*points[1:], strict=True), marker=".", label=label)
        longest[label] = fit, predicted
    axes.set(xlabel="seconds", ylabel="mean absolute error")
    return longest


def product(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return rng.normal(size=(rows, TRUE_RANK)) @ rng.normal(size=(TRUE_RANK, columns))


def binary(out: Path) -> None:
    """Figure 1."""
    model = LogisticFactor(RANK)
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for axes, (s, b) in zip(panels, [(0.5, 0), (2.5, 0), (2, -4)], strict=True):
        rng = np.random.default_rng(0)
        p = expit(s * product(rng, 1000, 100) + b)
        X, rows = rng.random(p.shape) < p, {}
        entrants = {**variants(model), "Böhning": (model, "vb_bohning")}
        for label, (fit, predicted) in race(axes, X, p, entrants, 1).items():
            errors, chance = np.abs(predicted - p), np.where(X, predicted, 1 - predicted)
            rows[label] = {
                "all": errors.mean(),
                "extreme": errors[(p < 0.05) | (p > 0.95)].mean(),
                "above 0.95": errors[p > 0.95].mean(),
                "log likelihood": np.log(chance.clip(1e-6)).mean(),
                "active": fit.active_rank,
            }
        axes.set_title(f"s = {s}, b = {b}")
        print(axes.get_title(), pd.DataFrame(rows).T.round(3), sep="\n")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(out / "binary.png", dpi=80)


def counts(out: Path) -> None:
    """Figure 2. The paper does not give its s and b."""
    figure, panels = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    setups = [(kind, s) for kind in ("negative binomial", "Poisson") for s in (0.2, 0.5)]
    for axes, (kind, s) in zip(panels.flat, setups, strict=True):
        rng = np.random.default_rng(0)
        odds, r = np.exp(s * product(rng, 500, 50)), rng.gamma(5, size=50)
        mean = odds * (5 if kind == "Poisson" else r)
        X = rng.poisson(mean if kind == "Poisson" else rng.gamma(r, odds))
        found = race(axes, X, mean, variants(NegBinomialFactor(RANK)), np.inf)
        axes.set_title(f"{kind}, s = {s}")
        errors = {
            k: (round(float(np.abs(p - mean).mean()), 3), f.active_rank)
            for k, (f, p) in found.items()
        }
        print(axes.get_title(), errors)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(out / "counts.png", dpi=80)


def cells(out: Path) -> None:
    X, types = nz.datasets.load("pbmc_facs"), nz.datasets.row_info("pbmc_facs")["subpop"]
    mean = X.values.mean(axis=0)
    ratio = ((X.values**2).mean(axis=0) - mean**2) / mean.clip(1e-9)
    genes = X[:, np.argsort(-np.where(mean > 0.05, ratio, 0))[:500]]
    fit, values = nz.fit(NegBinomialFactor(), genes, draws=50, progress=False), np.asarray(genes)
    scaled = fit.scores.to_numpy() * np.linalg.norm(fit.loadings, axis=1)
    logs = np.log1p(values / values.sum(axis=1, keepdims=True) * np.median(values.sum(axis=1)))
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    for name, places in {
        "factors": scaled,
        "PCA": PCA(RANK, random_state=0).fit_transform(logs),
    }.items():
        right = cross_val_score(
            KNeighborsClassifier(15), places, types.astype(str), cv=folds
        ).mean()
        print(f"{name}: the 15 nearest neighbours give the sorted type of {right:.1%} of cells")
    print(fit, fit.summary()["top_columns"].head(4), sep="\n")
    figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name in types.unique():
        axes.scatter(*scaled[(types == name).to_numpy(), :2].T, s=4, label=name)
    axes.set(xlabel="component 0", ylabel="component 1")
    figure.legend(loc="outside right center", markerscale=3)
    figure.savefig(out / "cells.png", dpi=80)


def mice(out: Path) -> None:
    views = {
        name: nz.datasets.load(f"nutrimouse_{name}").to_frame() for name in ("genes", "lipids")
    }
    views = {name: (X - X.mean()) / X.std() for name, X in views.items()}
    fit, facts = (
        nz.fit(Collective.cca(views.keys()), views, progress=False),
        nz.datasets.row_info("nutrimouse"),
    )
    scores, table = fit.factors["sample"].to_pandas(), fit.variance_explained()
    for name, groups in facts.items():
        table[f"between {name}s"] = scores.groupby(groups).transform("mean").var() / scores.var()
    print(fit, table[: fit.active_rank].round(2), sep="\n")
    nz.plot.variance_explained(fit).savefig(out / "mice.png", dpi=80)


def patients(out: Path) -> None:
    views = {name: nz.datasets.load(f"cll_{name}").to_frame() for name in ("drugs", "mutations")}
    model = Collective.cca({"drugs": GaussianFactor(noise="column"), "mutations": "bernoulli"})
    fit = nz.fit(model, views, progress=False)
    print(
        fit,
        fit.summary().round(3).to_string(),
        fit.view("mutations").summary()["top_columns"].to_string(),
        sep="\n",
    )
    nz.plot.variance_explained(fit).savefig(out / "patients.png", dpi=80)
    status = views["mutations"]["IGHV"][views["drugs"].notna().any(axis=1)].dropna()
    right = []
    for fold in range(5):
        hidden = status.index[fold::5]
        fit = nz.fit(model, views | {"mutations": views["mutations"].drop(hidden)}, progress=False)
        chances = fit.predict(hidden, "IGHV", view="mutations")[:, 0].to_numpy()
        right.extend((chances > 0.5) == status[hidden])
    commoner = max(status.mean(), 1 - status.mean())
    print(
        f"IGHV from the drugs alone: {np.mean(right):.0%} of {len(right)}, against {commoner:.0%}"
    )


if __name__ == "__main__":
    run_parts(binary, counts, cells, mice, patients)
