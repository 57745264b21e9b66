"""Knows the reports that programs write on one sample, whose columns are statistics of it."""

import re

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.delimited import Line

# Patterns for the first line of each program's report, with tabs between its cells.
_FIRST_LINES = {
    "Kraken": r"\d+\.\d\d\t(\d+\t){2,4}(U\t0|[R-]\t1|[RD]\d?\t\d+)\t[A-Za-z].*",
    "Bracken": r"name\ttaxonomy_id\ttaxonomy_lvl\tkraken_assigned_reads\t.*",
    "Centrifuge": r"name\ttaxID\ttaxRank\tgenomeSize\t.*",
    "MetaPhlAn": r"#?clade_name\t\w+\trelative_abundance(\t.*)?",
    "Salmon": r"Name\tLength\tEffectiveLength\tTPM\tNumReads",
    "kallisto": r"target_id\tlength\teff_length\test_counts\ttpm",
    "RSEM": r"\w+_id\t\S+\tlength\teffective_length\texpected_count\t.*",
    "StringTie": r"Gene ID\tGene Name\t.*\tCoverage\tFPKM\tTPM",
    "Cufflinks": r"tracking_id\t.*\tcoverage\tFPKM\tFPKM_conf_lo\t.*",
    "STAR": r"N_unmapped(\t\d+)\1\1",
}


def refuse_one_sample(first: Line) -> None:
    """Raise a `DataError` if a table's first line is that of a report on one sample."""
    for program, pattern in _FIRST_LINES.items():
        if re.fullmatch(pattern, "\t".join(first.cells)):
            raise DataError(
                f"It is {program}'s report on one sample, so its columns are no samples. Merge the "
                "samples' reports into one table, or pass columns= to take one column of this one."
            )
