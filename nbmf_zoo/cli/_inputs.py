"""The matrix, the model and the settings that the arguments describe."""

import dataclasses
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

from nbmf_zoo.cli import _advice
from nbmf_zoo.data import Matrix, listed, read, stream
from nbmf_zoo.inference.base.stochastic import STREAMING
from nbmf_zoo.models import Model, catalogue

_LENGTHS = ("effort", "chains", "warmup", "draws", "thin", "max_iter", "tol")
_RUN = ("method", *_LENGTHS, "seed", "backend", "folds")
# The options that only some models take. The first that is given decides among them.
_WORDS = {"true": True, "false": False, "none": None}
_WANTED = "prevalence", "covariates", "by_file", "seeds", "known", "sd", "censored", "exposure"


def matrix(arguments: Namespace) -> Matrix:
    """Read the whole of the file that the arguments name."""
    return read(arguments.file, **_reading(arguments))


def rows_in_blocks(arguments: Namespace) -> Any:
    """Return a `Stream` of the file, or a `Matrix` if its kind or the options allow no stream."""
    if (options := _reading(arguments)).keys() <= {"key", "absent"}:
        with suppress(ValueError, IsADirectoryError):
            return stream(arguments.file, **options)
    return matrix(arguments)


def for_fit(arguments: Namespace) -> Any:
    """Return the data of `fit`, as a `Stream` if its files are several or its method streams."""
    if not arguments.more:
        return (rows_in_blocks if arguments.method == STREAMING else matrix)(arguments)
    options = _reading(arguments)
    if others := options.keys() - {"key", "absent", "columns", "row_labels"}:
        raise ValueError(
            f"Several files are streamed, so leave --{min(others).replace('_', '-')} out."
        )
    return stream([arguments.file, *arguments.more], **options)


def _reading(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords of `read` that the arguments give."""
    options = {name: getattr(arguments, name) for name in read.__kwdefaults__ or ()}
    options["long"] = arguments.long if arguments.fields is None else arguments.fields
    return {name: value for name, value in options.items() if value is not None}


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
        facts = (one for one in _WANTED if getattr(arguments, one, None))
        name, reason = _advice.pick(X, True, next(facts, ""), arguments.method)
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
        raise ValueError(f"There is no option {listed(given)}. {name} has: {', '.join(known)}.")
    return found, X, why


def options_of(kind: type[Model]) -> list[dataclasses.Field]:
    """Return the fields of a model that a user can set, without those that only `fit` sets."""
    return [f for f in dataclasses.fields(kind) if not {"optional", "traced"} <= f.metadata.keys()]


def settings(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords for `fit` or `select_rank` of those options of a run that were given."""
    given = {name: value for name in _RUN if (value := getattr(arguments, name, None)) is not None}
    if given.get("backend") == "auto":
        del given["backend"]
    return given | {"progress": not arguments.quiet}


def _value(text: str) -> float | bool | str | None:
    """Return an option's text as a Boolean, `None` or a number if it reads as one."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return float(text)
    except ValueError:
        return text
