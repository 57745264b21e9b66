"""The matrix, the model and the settings that the arguments describe."""

import csv
import dataclasses
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.cli import _advice, _knowledge
from nbmf_zoo.data import DataError, Matrix, read, stream
from nbmf_zoo.models import Model, catalogue
from nbmf_zoo.results import CollectiveFit, load

_READING = (
    "encoding",
    "decimal",
    "header",
    "row_labels",
    "missing",
    "format",
    "key",
    "absent",
    "vocabulary",
    "skip",
)
_LENGTHS = ("effort", "chains", "warmup", "draws", "thin", "max_iter", "tol")
_RUN = ("method", *_LENGTHS, "seed", "backend", "folds")


def matrix(arguments: Namespace) -> Matrix:
    """Read the whole of the file that the arguments name, with their options for reading."""
    options = {name: getattr(arguments, name) for name in _READING}
    options["delimiter"] = "\t" if arguments.delimiter == r"\t" else arguments.delimiter
    long = arguments.long if arguments.fields is None else arguments.fields.split(",")
    for name in ("columns", "drop"):
        if (given := getattr(arguments, name)) is not None:
            # A name with a comma in it is quoted, as in a CSV file.
            options[name] = [one for cells in csv.reader(given) for one in cells]
    return read(arguments.file, long=long, transpose=arguments.transpose or None, **options)


def rows_in_blocks(arguments: Namespace) -> Any:
    """Return a `Stream` of the file, or a `Matrix` if its kind or the options allow no stream."""
    others = {*_READING, "delimiter", "fields", "long", "transpose", "columns", "drop"} - {
        "key",
        "absent",
    }
    given = vars(arguments) | {"transpose": arguments.transpose or None}
    if all(given[name] in (None, []) for name in others):
        with suppress(ValueError, IsADirectoryError):
            return stream(arguments.file, key=arguments.key, absent=arguments.absent)
    return matrix(arguments)


def model_class(name: str) -> type[Model]:
    """Return the model class of this name, or raise a `ValueError` that lists the names."""
    kinds = catalogue()
    if name not in kinds:
        raise ValueError(f"There is no model {name!r}. Choose from: {', '.join(kinds)}.")
    return kinds[name]


def model(arguments: Namespace, rank: int | None, X: Any) -> tuple[Model, Any, str]:
    """Return the model that `--model` and its options describe, its data, and why it was chosen.

    Without `--model`, one that suits `X` is picked, and a note on standard error says why. If that
    is a model of time, the rows are put in the order of their dates.
    """
    name, why = arguments.model, "It was named with --model."
    if name is None:
        name, reason = _advice.pick(X, True, _wanted(arguments), arguments.method)
        if name == _advice.TEMPORAL:
            X = _advice.in_time_order(X)
        print(f"note: Using {name}, since {reason}. --model chooses another.", file=sys.stderr)
        why = f"The command chose {name}, since {reason}."
    kind, given = model_class(name), dict[str, Any]()
    for setting in arguments.set:
        field, _, text = setting.partition("=")
        if not text:
            raise ValueError(f"Cannot use --set {setting}. Write NAME=VALUE.")
        values = [_value(part) for part in text.split(",")]
        given[field] = values[0] if len(values) == 1 else values
    known = [field.name for field in options_of(kind) if field.name != "rank"]
    own = {field: given.pop(field) for field in known if field in given}
    found = kind(**own, **({} if rank is None else {"rank": rank}))
    # A part of the model, such as its chain, has hyperparameters too.
    for field, part in list(vars(found).items()):
        if dataclasses.is_dataclass(part) and not isinstance(part, type):
            known += (names := [inner.name for inner in dataclasses.fields(part)])
            inner = {inner: given.pop(inner) for inner in names if inner in given}
            changed: Any = {field: dataclasses.replace(part, **inner)}
            found = dataclasses.replace(found, **changed)
    if given:
        raise ValueError(
            f"There is no option {next(iter(given))!r}. {name} has: {', '.join(known)}."
        )
    return found, X, why


def options_of(kind: type[Model]) -> list[dataclasses.Field]:
    """Return the fields of a model that a user can set, without those that only `fit` sets."""
    return [f for f in dataclasses.fields(kind) if not {"optional", "traced"} <= f.metadata.keys()]


def _wanted(arguments: Namespace) -> str:
    """Return which of `"known"`, `"seeds"` and `"covariates"` the model must take, if any."""
    return next((n for n in ("covariates", "seeds", "known") if getattr(arguments, n, None)), "")


def fit_path(arguments: Namespace) -> Path:
    return arguments.fit / "fit.nc" if arguments.fit.is_dir() else arguments.fit


def saved_fit(arguments: Namespace) -> Any:
    """Load the fit that the arguments name. Raises `ValueError` for a fit of several matrices."""
    fit = load(fit_path(arguments))
    if isinstance(fit, CollectiveFit):
        raise ValueError(
            "This is a fit of several matrices. Use it from Python, with nbmf_zoo.load."
        )
    return fit


def new_rows(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords `given` and `covariates` for `--given`, or none without it."""
    if arguments.given is None:
        return {}
    X = read(arguments.given)
    return {"given": X, "covariates": _knowledge.covariates(arguments, X)}


def named(labels: pd.Index, wanted: list[str], axis: str) -> np.ndarray | None:
    """Return a mask of the `wanted` labels, or `None`, which stands for all, if none is named.

    The labels are compared as text, since that is what arguments are. Raises `DataError` for one
    that the fit does not have.
    """
    texts = labels.astype(str)
    for text in wanted:
        if text not in texts:
            raise DataError(f"The fit has no {axis} {text!r}.")
    return np.asarray(texts.isin(wanted)) if wanted else None


def settings(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords for `fit` or `select_rank` of those options of a run that were given."""
    given = {name: value for name in _RUN if (value := getattr(arguments, name, None)) is not None}
    if given.get("backend") == "auto":
        del given["backend"]
    return given | {"progress": not arguments.quiet}


def _value(text: str) -> float | bool | str:
    """Return an option's text as a Boolean or a number if it reads as one, and else unchanged."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return float(text)
    except ValueError:
        return text
