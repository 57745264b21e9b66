"""Pickles what users keep, with the installed release. Files that exist are never rewritten.

Each file holds the object and the numbers that it gave. pandas and scikit-learn do not read the
pickles of their later versions, so there is a set for each generation of the dependencies.
"""

import pickle
import warnings
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo import models

COUNTS = np.random.default_rng(0).poisson(np.outer(np.arange(12) % 3 + 1, [1, 3, 2, 0.5, 1]))
VOTES = pd.DataFrame(COUNTS > 2, [f"voter {i}" for i in range(12)], list("abcde"), float)
MONTHS = pd.DataFrame(COUNTS, pd.date_range("2020-01-01", periods=12, freq="MS"))
VIEWS = {"x": COUNTS, "y": VOTES}
AGES = pd.DataFrame({"age": np.arange(12.0), "site": list("ab") * 6})
KNOWN = pd.DataFrame([[1, 3, 2, 0.5, 1]], ["usual"])


def used_fit(model, X, method=None, assessed=False, **extras):
    """A fit that has been looked at, so that the pickle holds what it caches."""
    fit = nz.fit(model, X, method, draws=6, progress=False, **extras)
    # Under an older NumPy, release 0.2.0 fails to summarise a fit without active components.
    shown = {"repr": repr(fit), "summary": fit.summary().to_string() if fit.active_rank else None}
    if assessed:
        shown["assessment"] = nz.assess(fit).to_string()
    single = fit.view("y") if X is VIEWS else fit
    assert fit.idata is not None
    return {"object": fit, "predicted": single.predict().to_numpy(), **shown}


def estimator(model, X, online, method=None):
    """For one that learns online, the file also holds the components after one more batch."""
    made = nz.Factorizer(model, method, draws=6)
    made = made.partial_fit(X) if online else made.fit(X)
    kept = {"object": made, "X": X, "transformed": made.transform(X)}
    if online:
        kept["next"] = pickle.loads(pickle.dumps(made)).partial_fit(X).components_
    return kept


def chosen_rank():
    choice = nz.select_rank(models.GaussianFactor(), COUNTS, ranks=[1, 2], progress=False)
    return {"object": choice, "repr": repr(choice)}


def evidence():
    found = nz.evidence(models.SemiNMF(1), COUNTS[:4, :3], progress=False)
    return {"object": found, "repr": repr(found)}


def declarations():
    every = [kind(2) for kind in models.catalogue().values()]
    chains = [getattr(nz.distributions, n) for n in nz.distributions.__all__ if "Chain" in n]
    every += [models.TemporalNMF(2, kind()) for kind in (*chains, models.BGAR, models.Independent)]
    every += [models.Collective.recommender(2), nz.as_matrix(VOTES)]
    return {"object": every, "repr": repr(every)}


JOBS = {
    "fit-votes.pkl": lambda: used_fit(models.BetaDir(2), VOTES),
    "fit-words.joblib": lambda: used_fit(
        models.DirichletMultinomial(2), sparse.csr_array(COUNTS), "vb"
    ),
    "fit-months.pkl": lambda: used_fit(
        models.TemporalNMF(2, models.BGAR(rho=0.5)), MONTHS, "gibbs"
    ),
    "fit-views.pkl": lambda: used_fit(
        models.Collective.cca({"x": "gaussian", "y": "bernoulli"}, 2), VIEWS
    ),
    "fit-stream.pkl": lambda: used_fit(models.GammaPoisson(2), nz.stream(COUNTS)),
    "fit-sources.pkl": lambda: used_fit(models.SemiNMF(2), COUNTS - 1.5),
    "fit-parts.pkl": lambda: used_fit(models.GaussianNMF(2), COUNTS / 2),
    "fit-logistic.pkl": lambda: used_fit(
        models.LogisticFactor(2), np.kron(np.eye(2), np.ones((8, 4)))
    ),
    "fit-covariates.pkl": lambda: used_fit(models.NegBinomialFactor(2), COUNTS, covariates=AGES),
    "fit-units.joblib": lambda: used_fit(models.GaussianFactor(2), COUNTS * 10.0 ** np.arange(5)),
    "fit-known.pkl": lambda: used_fit(models.GammaPoisson(), COUNTS, known=KNOWN, new=1),
    "fit-assessed.pkl": lambda: used_fit(models.GammaPoisson(2), COUNTS, "vb", assessed=True),
    "factorizer-sources.pkl": lambda: estimator(models.SemiNMF(2), COUNTS - 1.5, False),
    "factorizer-months.pkl": lambda: estimator(models.TemporalNMF(2), MONTHS, False, "gibbs"),
    "factorizer-batch.joblib": lambda: estimator(models.GaussianFactor(2), COUNTS, False),
    "factorizer-binary.pkl": lambda: estimator(models.BetaDir(2), VOTES, True),
    "factorizer-counts.joblib": lambda: estimator(models.GammaPoisson(2), COUNTS, True),
    "factorizer-normal.pkl": lambda: estimator(models.GaussianFactor(2), COUNTS, True),
    "other-rank.pkl": chosen_rank,
    "other-evidence.pkl": evidence,
    "other-declarations.pkl": declarations,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(__file__).with_name(f"pickles-{nz.__version__}-arviz{version('arviz')[0]}")
    folder.mkdir(exist_ok=True)
    for name, job in JOBS.items():
        if (path := folder / name).exists():
            continue
        if path.suffix == ".joblib":
            joblib.dump(job(), path)
        else:
            path.write_bytes(pickle.dumps(job()))
