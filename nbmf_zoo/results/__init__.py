"""The result of a fit: aligned components, predictions, diagnostics and ArviZ export."""

from nbmf_zoo.results._align import align_permutations as align_permutations
from nbmf_zoo.results._assemble import assemble as assemble
from nbmf_zoo.results._collective import CollectiveFit
from nbmf_zoo.results._convergence import ConvergenceWarning
from nbmf_zoo.results._export import labelled as labelled, named as named
from nbmf_zoo.results._json import encode as encode
from nbmf_zoo.results._loading import load
from nbmf_zoo.results._modes.matching import active_loadings as active_loadings, match
from nbmf_zoo.results._prior import prior_of as prior_of
from nbmf_zoo.results._result import Fit
from nbmf_zoo.results._scoring import (
    per_cell as per_cell,
    per_token as per_token,
    require_counts as require_counts,
)
from nbmf_zoo.results._summary import has_stability as has_stability
from nbmf_zoo.results._trust.findings import (
    DOUBT as DOUBT,
    PASSED as PASSED,
    STABLE as STABLE,
    UNCHECKED as UNCHECKED,
    Finding as Finding,
    overall as overall,
    own_findings as own_findings,
)
from nbmf_zoo.results._trust.simulating import (
    LEVELS as LEVELS,
    checked_rows as checked_rows,
    missed as missed,
    simulated_bands as simulated_bands,
)
from nbmf_zoo.results._uses.new_rows import (
    is_among as is_among,
    with_own_covariates as with_own_covariates,
)
from nbmf_zoo.results._uses.telling import described as described

__all__ = ["CollectiveFit", "ConvergenceWarning", "Fit", "load", "match"]
