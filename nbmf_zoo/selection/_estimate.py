"""What an estimator of the marginal likelihood returns."""

from typing import NamedTuple


class Estimate(NamedTuple):
    """A log evidence with its standard error. `doubt` is the reason not to trust it, if any."""

    log_evidence: float
    standard_error: float
    doubt: str | None = None
