"""Finds the columns of a table that hold numbers but no measurements, such as coordinates.

A name alone is weak evidence, since a table of word counts may well have `end` or `id`. So a
column must also lie near an edge or have no value twice, and its values or its neighbours must bear
the name out.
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
AXIS = re.compile(
    r"(wave ?(length|number)|(raman|chemical) shift|retention time|m z|(2|two) ?theta)s?( .{1,7})?"
)
# The columns that Qualtrics, SurveyMonkey and LimeSurvey put beside the answers.
_OF_A_SURVEY_TOOL = re.compile(
    r"(start|end|recorded|submit) ?date|date ?stamp|status|ip ?addr(ess)?|progress|finished|seed"
    r"|duration in seconds|(response|respondent|collector) id|recipient .+|last ?page"
    r"|external (data )?reference|location l(at|ong)itude|distribution channel"
    r"|(user|start) ?language|q (re ?captcha|relevant|total|ballot).+"
)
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


def are_whole(values: np.ndarray, beside: np.ndarray | None = None) -> bool:
    """Return whether the values are whole numbers, and not just because their unit is tiny.

    The sign of a tiny unit is that they, and any values `beside` them, are all whole thousands.
    """
    thousands = np.append(values, [] if beside is None else beside) / 1000
    tiny_unit = np.allclose(thousands, thousands.round(), rtol=1e-12, atol=0)
    return bool((values == values.round()).all()) and not tiny_unit


def is_identifier(name: object, values: np.ndarray) -> bool:
    """Return whether a column of this name, whose other cells are NaN, numbers its rows."""
    known = values[~np.isnan(values)]
    if not len(known) or (known != known.round()).any():
        return False
    if _SURE_IDENTIFIER.fullmatch(plain(name)):
        return True
    distinct = len(set(known)) == len(known) > 2 and known.min() > 0 and are_whole(known)
    return distinct and bool(_IDENTIFIER.fullmatch(plain(name)))


def annotating(names: Sequence[object], numbers: Callable[[int], np.ndarray]) -> dict[int, str]:
    """Return the positions of the columns that annotate the rows, each with what it holds.

    `numbers(i)` gives column `i`, with NaN for each cell that is no number.
    """
    if layout := layout_of(names):
        return dict.fromkeys(range(layout[0]), f"{layout[2]}'s annotation")
    plains = dict(enumerate(map(plain, names)))
    near = {i: name for i, name in plains.items() if not _NEAR_START <= i < len(names) - _NEAR_END}

    def named(pattern: re.Pattern[str], among: dict[int, str] = near) -> list[int]:
        return [i for i, name in among.items() if pattern.fullmatch(name)]

    def anywhere(pattern: re.Pattern[str]) -> list[int]:
        """Return the columns so named, near an edge or too varied to be the counts of a word."""
        return [i for i in named(pattern, plains) if i in near or _is_varied(numbers(i))]

    places, starts, ends = named(_OF_A_GENE), named(_START), named(_END)
    ordered = bool(starts and ends) and _is_span(numbers(starts[0]), numbers(ends[0]))
    if ordered or (named(_CHROMOSOME) and (starts or named(_ON_A_GENOME))):
        places += [*named(_CHROMOSOME), *starts, *ends, *named(_ON_A_GENOME)]
    elif _GENES.fullmatch(near[0]) and not np.isfinite(numbers(0)).any():
        places += [i for i, name in near.items() if name == "length"]
    north, east = anywhere(_LATITUDE), anywhere(_LONGITUDE)
    if north and east and not (np.abs(numbers(north[0])) > 90).any():
        places += [*north, *east]
    places += [i for i in named(AXIS, plains) if _is_varied(numbers(i))]
    keys = (*named(_IDENTIFIER), *anywhere(_SURE_IDENTIFIER))
    found = {i: "the identifiers" for i in keys if is_identifier(names[i], numbers(i))}
    tool = named(_OF_A_SURVEY_TOOL, plains)
    if sum(len(plains[i]) > len("recipient") or "date" in plains[i] for i in tool) > 1:
        found |= dict.fromkeys(tool, "the survey tool's own columns")
    return dict(sorted((found | dict.fromkeys(places, "the coordinates")).items()))


def _is_varied(values: np.ndarray) -> bool:
    return bool(values.all()) and len(np.unique(values)) == len(values) > 2


def _is_span(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Return whether each end lies after its start, as those of two words' counts would not."""
    known = ~np.isnan(starts + ends)
    return known.sum() > 1 and bool((starts[known] < ends[known]).all()) and starts[known].max() > 9
