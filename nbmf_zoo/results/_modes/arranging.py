"""Giving a fit's components their standard numbers and signs."""

import numpy as np

from nbmf_zoo.models import Model
from nbmf_zoo.results._align import Arrays, in_batches, order_by_size, permute
from nbmf_zoo.results._modes.grouping import Chains
from nbmf_zoo.results._posterior import Posterior
from nbmf_zoo.results._rotation import orient


def arrange(model: Model, posterior: Posterior, means: Arrays, chains: Chains) -> np.ndarray:
    """Number the components of the draws and means in place, the largest in these chains first.

    Gaussian factors also get the sign that makes their largest loading positive. The result is
    the old number of each component.
    """
    draws, dims = posterior.flat, posterior.dims
    if model.symmetry == "rotation":
        orient(draws, means, dims, model.traits.factor_sites)
    sizes = posterior.shares(model)[list(chains)].mean(axis=(0, 1))
    order = order_by_size(sizes, model.component_classes())
    permute(means, dims, order)
    for batch in in_batches(draws):
        permute(batch, dims, order)
    return order
