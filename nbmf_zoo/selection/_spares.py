"""Scoring the fits of nearby ranks with one compiled program."""

from dataclasses import replace

import numpy as np

from nbmf_zoo.draws.state import FitState
from nbmf_zoo.encoded.buckets import padded_rank
from nbmf_zoo.inference import lookup
from nbmf_zoo.inference.parallel.padding import with_padded_rank


def with_spare_components(fit: FitState) -> FitState:
    """Return a copy that serves only to score held-out data, with components of zeros added.

    The fit itself comes back if its method would not have shared its own programs either.
    """
    rank = padded_rank(fit.model.rank, fit.model.encoding.footprint(fit.data)[0])
    model = with_padded_rank(lookup(fit.model, fit.method), fit.model, rank)
    posterior, spare = fit.posterior, model.rank - fit.model.rank
    if model is fit.model:
        return fit

    def padded(name: str, values: np.ndarray, *leading: str) -> np.ndarray:
        dims = *leading, *posterior.dims[name]
        return np.pad(values, [(0, spare * (dim == "component")) for dim in dims] or 0)

    means = {name: padded(name, mean) for name, mean in fit.means.items()}
    sites = {n: padded(n, draws, "chain", "draw") for n, draws in posterior.records.sites.items()}
    wide = replace(posterior, records=posterior.records._replace(sites=sites))
    return fit.derived(model=model, posterior=wide, means=means)
