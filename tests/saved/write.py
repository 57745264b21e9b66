"""Writes the fixtures that are lacking under the installed ArviZ. Never rewrite old ones."""

import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.models import BGAR, BetaDir, Collective, DirichletMultinomial, TemporalNMF

warnings.simplefilter("ignore")
counts = np.arange(20).reshape(5, 4) % 3
votes = pd.DataFrame(counts > 0, ["007", "Zoë", "Zoë", "東京", "NA"], list("abcd"), float)
votes.iloc[1, 2] = np.nan
months = pd.date_range("2020-01-01", periods=5, freq="MS")
jobs = {
    "0": {
        "votes": (BetaDir(2), votes, {}),
        "months": (
            TemporalNMF(2, BGAR(rho=0.5)),
            pd.DataFrame(counts, months),
            {"method": "gibbs"},
        ),
    },
    "1": {
        "stream": (DirichletMultinomial(2), nz.stream(counts), {}),
        "words": (
            DirichletMultinomial(2, groups=list("xxyy")),
            sparse.csr_array(counts),
            {"method": "vb"},
        ),
        "views": (
            Collective.cca({"x": "gaussian", "y": "bernoulli"}, 2),
            {"x": counts, "y": votes},
            {},
        ),
    },
}[generation := version("arviz")[0]]
for name, (model, X, settings) in jobs.items():
    fit = nz.fit(model, X, draws=4, progress=False, **settings)
    format = 2 if isinstance(X, nz.Stream) else 1
    path = Path(__file__).with_name(f"format{format}-arviz{generation}-{name}.nc")
    if path.exists():
        continue
    fit.save(path)
    np.savetxt(
        path.with_suffix(".txt"), (fit.view("y") if name == "views" else fit).predict(), "%.6g"
    )
