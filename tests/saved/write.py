"""Writes the fixtures that are lacking under the installed ArviZ. Never rewrite old ones.

A job is run once, in the format of its day. So a new format needs jobs with new names.
"""

import json
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.models import (
    BGAR,
    BetaDir,
    Collective,
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    GaussianNMF,
    LogisticFactor,
    NegBinomialNMF,
    TemporalNMF,
)
from nbmf_zoo.store.migrate import FORMAT

warnings.simplefilter("ignore")
counts = np.arange(20).reshape(5, 4) % 3
votes = pd.DataFrame(counts > 0, ["007", "Zoë", "Zoë", "東京", "NA"], list("abcd"), float)
votes.iloc[1, 2] = np.nan
months = pd.date_range("2020-01-01", periods=5, freq="MS")
catalogue = pd.DataFrame([[0.1, 0.2, 0.3, 0.4]], ["rising"])
traits = pd.DataFrame({"age": [30, 41, 52, 63, 35], "party": list("ababb")})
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
        "modes": (BetaDir(2), votes, {"chains": 4}),
        "searches": (DirichletMultinomial(2), counts, {"method": "ml"}),
        "streamed": (DirichletMultinomial(2), nz.stream(counts), {}),
        "known": (
            DirichletMultinomial(),
            counts,
            {"method": "vb", "known": catalogue, "seeds": {"seeded": [0]}, "new": 1},
        ),
        "covariates": (LogisticFactor(2), votes, {"method": "vb", "covariates": traits}),
        "units": (GaussianFactor(2), counts * [1, 2, 3, 500], {}),
        "history": (BetaDir(2), nz.holdout(nz.datasets.load("digits", images=5), 0.25)[0], {}),
        "amounts": (GammaPoisson(2), counts / 70, {"method": "ml"}),
        "noises": (GaussianNMF(2), (counts + 1) * [1, 2, 3, 500], {}),
        "halves": (NegBinomialNMF(2), 5 * np.tile(counts, (4, 1)) + np.eye(20, 4), {}),
        "design": (
            GammaPoisson(2),
            nz.as_matrix(counts, exposure=counts + 0.5),
            {"method": "vb", "covariates": traits[["age"]], "prevalence": traits[["party"]]},
        ),
        "seasons": (
            TemporalNMF(2, season=2.5, trend=0.8),
            np.tile(counts, (2, 1)),
            {"method": "gibbs"},
        ),
        "limits": (
            GaussianFactor(2),
            nz.as_matrix(counts, sd=counts + 0.5, censored=counts < 1),
            {},
        ),
        "standardised-views": (
            Collective.cca(rank=2),
            {"x": counts, "y": counts * [1, 2, 3, 500]},
            {},
        ),
    },
}[generation := version("arviz")[0]]
for name, (model, X, settings) in jobs.items():
    path = Path(__file__).with_name(f"format{FORMAT}-arviz{generation}-{name}.nc")
    if any(path.parent.glob(f"format*-arviz{generation}-{name}.nc")):
        continue
    draws = {} if settings.get("method") == "ml" else {"draws": 4}
    fit = nz.fit(model, X, progress=False, **draws, **settings)
    sites = ["loadings", "scores"] * (name == "halves")
    bounds = {site: fit.interval(site=site).to_numpy().tolist() for site in sites}
    if bounds:
        path.with_suffix(".intervals").write_text(json.dumps(bounds) + "\n")
    fit.save(path)
    fit = fit.view("y") if name.endswith("views") else fit
    np.savetxt(path.with_suffix(".txt"), fit.predict(), "%.6g")
    modes = [
        {member: getattr(mode, member).to_numpy().tolist() for member in ("loadings", "stability")}
        for mode in fit.modes
    ]
    path.with_suffix(".json").write_text(json.dumps(modes) + "\n")
