"""Refitting a catalogue of signatures, beside non-negative least squares, on planted exposures.

The argument is COSMIC's table of single-base substitutions. Each of 50 genomes has about 1,000
mutations, from some of ten signatures. The script prints a Markdown table, with a line per seed.
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import nnls

import nbmf_zoo as nz

SIGNATURES = [f"SBS{n}" for n in (1, 2, 3, 4, 5, 8, 13, "17b", 18, "40a")]
LEFT_OUT = "SBS4"
GENOMES, MUTATIONS = 50, 1000


def figures(catalogue: pd.DataFrame, seed: int) -> list[str]:
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(len(catalogue), 0.3), GENOMES)
    truth = shares * rng.lognormal(np.log(MUTATIONS), 0.5, (GENOMES, 1))
    X = pd.DataFrame(rng.poisson(truth @ catalogue.to_numpy()), columns=catalogue.columns)
    model, settings = nz.models.GammaPoisson(), {"seed": seed, "progress": False}
    fit = nz.fit(model, X, known=catalogue, **settings)
    theirs = np.array([nnls(catalogue.T, counts)[0] for counts in X.to_numpy(float)])
    errors = [np.abs(found - truth).sum() / truth.sum() for found in (fit.scores.values, theirs)]
    lower, upper = fit.idata.posterior["scores"].quantile([0.05, 0.95], ("chain", "draw")).values
    covered = np.mean((lower < truth) & (truth < upper))
    wider = nz.fit(model, X, known=catalogue.drop(LEFT_OUT), new=1, **settings)
    new, lacking = wider.loadings.sel(component="new 1").values, catalogue.loc[LEFT_OUT]
    cosine = new @ lacking / np.linalg.norm(new) / np.linalg.norm(lacking)
    return [*(f"{error:.3f}" for error in errors), f"{covered:.0%}", f"{cosine:.3f}"]


if __name__ == "__main__":
    cosmic = pd.read_csv(sys.argv[1], sep="\t", index_col=0).T.loc[SIGNATURES]
    print("| Seed | Error here | Least squares | 90% intervals cover | The one left out |")
    print("| --- " * 5 + "|")
    for seed in range(3):
        print(f"| {seed} | {' | '.join(figures(cosmic, seed))} |", flush=True)
