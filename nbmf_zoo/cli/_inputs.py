"""The matrix, the model and the settings that the arguments describe."""

import dataclasses
from argparse import Namespace
from typing import Any

from nbmf_zoo.data import Matrix, read
from nbmf_zoo.models import Model, catalogue

_RUN = ("method", "chains", "warmup", "draws", "thin", "max_iter", "tol", "seed", "backend")


def matrix(arguments: Namespace) -> Matrix:
    X = read(
        arguments.file,
        delimiter="\t" if arguments.delimiter == r"\t" else arguments.delimiter,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        header=arguments.header,
        row_labels=arguments.row_labels,
        missing=arguments.missing,
    )
    return X.T if arguments.transpose else X


def model(arguments: Namespace, rank: int | None) -> Model:
    kinds = catalogue()
    if arguments.model not in kinds:
        raise ValueError(f"There is no model {arguments.model!r}. Choose from: {', '.join(kinds)}.")
    kind = kinds[arguments.model]
    known = [field.name for field in dataclasses.fields(kind) if field.name != "rank"]
    given: dict[str, Any] = {} if rank is None else {"rank": rank}
    for setting in arguments.set:
        name, _, text = setting.partition("=")
        if name not in known or not text:
            raise ValueError(
                f"Cannot use --set {setting}. Write NAME=VALUE, where {arguments.model} has: "
                f"{', '.join(known)}."
            )
        values = [_number_or_text(part) for part in text.split(",")]
        given[name] = values[0] if len(values) == 1 else values
    return kind(**given)


def settings(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in _RUN} | {"progress": not arguments.quiet}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
