"""The parts of a `Fit` that concern its searches: each mode on its own, and the stabilities."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from nbmf_zoo.results._modes.arranging import arrange
from nbmf_zoo.results._modes.grouping import Agreement, Chains, chain_means, pooled
from nbmf_zoo.results._modes.similarity import found_by

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit

Kind = TypeVar("Kind", bound="Fit")


def fit_of_mode(fit: Kind, chains: Chains) -> Kind:
    """Return a fit of the same kind with a copy of only these chains, its largest component first.

    Its stabilities still count all the chains of `fit`.
    """
    part, own = fit._posterior.of_chains(chains), tuple(range(len(chains)))
    part = replace(part, records=jax.tree.map(np.array, part.records))
    searches = chain_means(fit._posterior)
    arrange(fit.model, part, means := pooled(searches, chains), own)
    agreement = Agreement((own,), found_by(fit.model, part.dims, means, searches))
    settings = fit.settings | {"chains": len(chains)}
    return type(fit)(fit.model, fit.method, fit.data, settings, part, means, None, None, agreement)


def findings(fit: "Fit") -> np.ndarray:
    """Return whether each search has each component, for a fit of any release."""
    if fit._agreement is not None:
        return fit._agreement.found
    return found_by(fit.model, fit._posterior.dims, fit._means, chain_means(fit._posterior))
