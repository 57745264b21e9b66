"""Rewrites the library's messages, which advise keywords, so that they advise options."""

import re

# Patterns for a keyword in a message, and the option that a user of the command gives for it.
_KEYWORDS = {
    r"\bdrop=\[\](?=[ .])": "--drop ''",
    r"\bdrop=\[(.+?)\](?=[ .])": r"--drop \1",
    r"\b(header|row_labels|long)=True": r"--\1",
    r"\b(header|row_labels|long)=False": r"--no-\1",
    r"\b(decimal|absent|format|key|skip|encoding)=(?=['\d])": r"--\1 ",
    r"\b(format|key|columns|encoding)=(?=[ .]|$)": r"--\1",
    r"\bmesh='(rows|chains)'": r"--split \1",
}
# Phrases in the library's messages, and what a user of the command should read in their place.
_PHRASES = {
    "the names of the row, column and value fields": "--fields ROW,COLUMN,VALUE",
    "long=(0, 1, 2)": "--fields 0,1,2",
    "-row_labels": "-row-labels",
    "in missing": "with --missing",
    "summary()": "summary.csv",
    "Raise max_iter": "Raise --max-iter",
    "give max_iter or tol": "give --max-iter or --tol",
    "effort='thorough'": "--effort thorough",
    "raise effort, or warmup and thin": "raise --effort, or --warmup and --thin",
    "transpose it": "add --transpose",
    "with new=1": "with --new 1",
    "GaussianFactor(standardize=True)": "--model gaussian-factor --standardize true",
    "The model's standardize=False": "--standardize false",
    "rows' as covariates": "rows' with --covariates",
    "rows' as prevalence": "rows' with --prevalence",
    "as in as_matrix(X, exposure=...)": "with --exposure",
    "as in as_matrix(X, sd=...)": "with --sd",
    "Use NegBinomialNMF": "Use --model neg-binomial-nmf",
    "Give a higher rank": "Give a higher --rank",
    "Use TemporalNMF": "Fit with --model temporal-nmf",
    "use nbmf_zoo.load": "give it to transform, predict, forecast or report",
    "To read a matrix, use nbmf_zoo.read.": "Give the fit.nc that `fit` wrote.",
}


def in_flags(text: str) -> str:
    """Return a message from the library with its keywords spelled as this command's options."""
    for keyword, flag in _KEYWORDS.items():
        text = re.sub(keyword, flag, text)
    for words, flag in _PHRASES.items():
        text = text.replace(words, flag)
    return re.sub(r"(?<=takes no )[\w ]+, only [\w, ]+", _settings_in_flags, text)


def _settings_in_flags(settings: re.Match[str]) -> str:
    """Return words such as `chains, only max_iter, tol` with each setting spelled as an option."""
    return re.sub(r"\b(?!or\b|only\b)(?=\w)", "--", settings[0]).replace("_", "-")
