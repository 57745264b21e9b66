"""Finds the columns of a table that hold numbers but no measurements, such as coordinates.

A name alone is weak evidence, since a table of word counts may well have `end` or `id`. So a
column must also lie near an edge, and its values or its neighbours must bear the name out.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

# The first names of some programs' tables, which of them label the rows, and the program.
_LAYOUTS = (
    (("geneid", "chr", "start", "end", "strand", "length"), (0,), "featureCounts"),
    (("fid", "iid", "pat", "mat", "sex", "phenotype"), (1, 0), "PLINK"),
    (("chr", "snp", "c m", "pos", "counted", "alt"), (1,), "PLINK"),
    (("label", "group", r"num\w+"), (1,), "mothur"),
)
_NEAR_START, _NEAR_END = 15, 6
_SURE_IDENTIFIER = re.compile(
    r".+ ids?|entrez.*|(gene|tax|pm|uu)id|unnamed 0.*|timestamp|row ?names?"
)
_IDENTIFIER = re.compile(
    r"id|index|row|sample|gene|probe( ?set)?|barcode|accession|subject|patient|participant"
    r"|respondent|site|station|plot|(.+ )?code|.+ (no|nr|number)"
)
_CHROMOSOME = re.compile(r"chr|chrom|chromosome( name)?|seqnames?|contig|scaffold")
_START, _END = (
    re.compile(rf"(chrom|gene|tx|transcript)? ?({word})( position| bp)?")
    for word in ("start", "end|stop")
)
_ON_A_GENOME = re.compile(r"pos|position|bp|cm|strand|length|width|gc( content)?")
_OF_A_GENE = re.compile(r"(gene|transcript|exon|eff|effective) ?(length|len)")
_GENES = re.compile(r"(gene|transcript|target|ensembl|feature).*")
_LATITUDE, _LONGITUDE = (
    re.compile(f"(decimal )?({words})") for words in ("lat|latitude", "lon|long|lng|longitude")
)


def plain(name: object) -> str:
    """Return a name as words in lower case: `geneID`, `Gene.Id` and `gene_id` are `gene id`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+|%", parted.casefold()))


def layout_of(names: Sequence[object]) -> tuple[int, tuple[int, ...], str] | None:
    """Return a known program's count of leading columns, its labels among them, and its name."""
    for start, labels, program in _LAYOUTS:
        pairs = zip(start, names, strict=False)
        if len(names) > len(start) and all(
            re.fullmatch(want.replace(" ", ""), plain(name).replace(" ", ""))
            for want, name in pairs
        ):
            return len(start), labels, program
    return None


def is_identifier(name: object, values: np.ndarray) -> bool:
    """Return whether a column of this name, whose other cells are NaN, numbers its rows."""
    known = values[~np.isnan(values)]
    if not len(known) or (known != known.round()).any():
        return False
    if _SURE_IDENTIFIER.fullmatch(plain(name)):
        return True
    distinct = len(set(known)) == len(known) > 2 and known.min() > 0
    return distinct and bool(_IDENTIFIER.fullmatch(plain(name)))


def annotating(names: Sequence[object], numbers: Callable[[int], np.ndarray]) -> dict[int, str]:
    """Return the positions of the columns that annotate the rows, each with what it holds.

    `numbers(i)` gives column `i`, with NaN for each cell that is no number.
    """
    if layout := layout_of(names):
        return dict.fromkeys(range(layout[0]), f"{layout[2]}'s annotation")
    everything = range(len(names))
    near = {i: plain(names[i]) for i in (*everything[:_NEAR_START], *everything[-_NEAR_END:])}

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [i for i, name in near.items() if pattern.fullmatch(name)]

    places, starts, ends = named(_OF_A_GENE), named(_START), named(_END)
    ordered = bool(starts and ends) and _is_span(numbers(starts[0]), numbers(ends[0]))
    if ordered or (named(_CHROMOSOME) and (starts or named(_ON_A_GENOME))):
        places += [*named(_CHROMOSOME), *starts, *ends, *named(_ON_A_GENOME)]
    elif _GENES.fullmatch(near[0]) and not np.isfinite(numbers(0)).any():
        places += [i for i, name in near.items() if name == "length"]
    north, east = named(_LATITUDE), named(_LONGITUDE)
    if north and east and not (np.abs(numbers(north[0])) > 90).any():
        places += [*north, *east]
    found = {i: "the identifiers" for i in near if is_identifier(names[i], numbers(i))}
    return dict(sorted((found | dict.fromkeys(places, "the coordinates")).items()))


def _is_span(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Return whether each end lies after its start, as those of two words' counts would not."""
    known = ~np.isnan(starts + ends)
    return known.sum() > 1 and bool((starts[known] < ends[known]).all()) and starts[known].max() > 9
