"""`nbmf-zoo inspect`: print what a file holds, and which models suit it."""

from argparse import Namespace

import numpy as np

from nbmf_zoo.cli import _advice, _inputs
from nbmf_zoo.data import is_unlabelled, listed


def run(arguments: Namespace) -> None:
    X = _inputs.matrix(arguments)
    cells, stored = X.shape[0] * X.shape[1], X._stored_values
    facts = {"Shape": f"{X.shape[0]:,} rows × {X.shape[1]:,} columns" + ", sparse" * X.is_sparse}
    for title, labels in (("Rows", X.rows), ("Columns", X.columns)):
        repeated = f" ({labels.duplicated().sum():,} repeated)" * labels.has_duplicates
        shown = listed(labels.astype(str), 4) + repeated
        facts[title] = "no labels" if is_unlabelled(labels) else shown
    facts["Missing"] = f"{1 - X.n_observed / cells:.1%} ({cells - X.n_observed:,} cells)"
    if X.n_observed:
        known = stored[~np.isnan(stored)]
        zeros = X.n_observed - np.count_nonzero(known)
        ends = np.append(known, [0] * bool(zeros))
        kind = f"{_advice.support(X).name}, from {ends.min():g} to {ends.max():g}"
        facts["Values"] = f"{kind}; {zeros / X.n_observed:.1%} zeros"
        facts["Models"] = ", ".join(_advice.suited(X))
        facts["Start with"] = "{}, since {}".format(*_advice.pick(X))
    print("\n".join(f"{title + ':':12}{fact}" for title, fact in facts.items()))
