"""Tells from a matrix's labels that its samples are the columns."""

import re

import pandas as pd

from nbmf_zoo.data._matrix import Matrix

_FEATURES = {
    "mutation channels": r"([A-Z]:)?[ACGT]+\[[ACGT]>[ACGT]\][ACGT]+|[ACGT]>[ACGT]( [ACGT]{3})?"
    r"|[ACGT]{2}>[ACGT]{2}|\d:(Del|Ins):[CTRM]:\d",
    "genes": r"ENS[A-Z]*[GT]\d{6,}.*|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}.*|[NX][MR]_\d+.*",
    "probes": r"\S+_at|ILMN_\d+|cg\d{8}",
    "variants": r"rs\d+",
    "taxa": r"(?i:z?otu|asv)[ _-]?\d+|[kd]__\w+.*",
}
_SAMPLES = (
    r"GSM\d+.*|[SED]RR\d{5,}.*|TCGA[-.]\w\w[-.].*|.+\.(bam|sam|CEL)|(.+_)?[ACGT]{14,16}([-._]\d+)?"
)
_SAMPLED, _SHARE = 200, 0.8
TURN_IT = "The rows are {}, so the samples are the columns. Before a fit, transpose it."


def kind_of_rows(X: Matrix) -> str | None:
    """Return what the rows are if the labels show them to be features, and otherwise `None`."""
    found = (kind for kind, pattern in _FEATURES.items() if _mostly(X.rows, pattern))
    return next(found, "features" if _mostly(X.columns, _SAMPLES) else None)


def _mostly(labels: pd.Index, pattern: str) -> bool:
    sample = labels[:: len(labels) // _SAMPLED + 1]
    return sum(bool(re.fullmatch(pattern, str(one))) for one in sample) >= _SHARE * len(sample)
