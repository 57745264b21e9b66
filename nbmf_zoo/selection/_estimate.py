"""What an estimator of the marginal likelihood returns."""

from typing import NamedTuple


class Estimate(NamedTuple):
    """`doubt` is the reason not to trust it, if there is one."""

    log_evidence: float
    standard_error: float
    doubt: str | None = None
