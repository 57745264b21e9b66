"""The commands and their options."""

import argparse
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from nbmf_zoo import __version__
from nbmf_zoo.core.file_formats import FORMATS

# Released scripts may shorten options to these, which later options also begin with.
_SHORTENED = {
    "--e": "--encoding",
    "--dr": "--draws",
    "--k": "--key",
    "--ro": "--row-labels",
    "--see": "--seed",
}
# Options that act only with another, and options that do not act with another.
_NEEDS = (
    ("terms", "covariates", "--terms are columns of the file that --covariates names."),
    ("covariates", "given", "--covariates are those of new rows, so name their file with --given."),
)
_EXCLUDES = (
    ("given", "interval", "New rows get means alone, so leave --interval out."),
    ("known", "rank", "With --known, give the number of further components as --new."),
    ("new", "rank", "--new takes the place of --rank, so give only one of them."),
    ("split", "device", "--split uses all the devices, so leave --device out."),
)


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the parsed arguments, with a model's own options gathered in the list `set`.

    The words are kept as `typed` for the report, which is sent on, so each path is cut to its name.
    """
    words = typed = list(sys.argv[1:] if argv is None else argv)
    parser, commands = _parser()
    names: dict[str, str] = {}

    def path(text: str) -> Path:
        names[text] = Path(text).name or "."
        return Path(os.path.expanduser(text))

    def without_folders(word: str) -> str:
        option, _, value = word.partition("=")
        is_joined = word.startswith("--") and value in names
        return f"{option}={names[value]}" if is_joined else names.get(word, word)

    for command in commands.values():
        command.register("type", Path, path)
    if words and words[0] in ("fit", "select-rank"):
        words = _as_settings(words, re.findall(r"--[a-z-]+", commands[words[0]].format_usage()))
    arguments = parser.parse_args(words)
    arguments.typed = list(map(without_folders, typed))
    return arguments


def require_effect(arguments: argparse.Namespace) -> None:
    """Raise a `ValueError` for an option that the other options would leave without effect."""

    def has(name: str) -> bool:
        return getattr(arguments, name, None) is not None

    for option, other, message in _NEEDS:
        if has(option) and hasattr(arguments, other) and not has(other):
            raise ValueError(message)
    for option, other, message in _EXCLUDES:
        if has(option) and has(other):
            raise ValueError(message)
    if getattr(arguments, "overwrite", False) and not (has("out") or arguments.command == "report"):
        raise ValueError("--overwrite replaces results, so name their place with --out.")
    if has("fields") and arguments.long is False:
        raise ValueError("--fields are those of a long table, so leave --no-long out.")
    if has("folds") and arguments.criterion != "heldout":
        raise ValueError("--folds are for --criterion heldout.")


def _as_settings(words: list[str], options: list[str]) -> list[str]:
    """Return the words with each option that is not among `options` rewritten for the model.

    For example, `--alpha 1` becomes `--set=alpha=1`. An option without a value is set to `true`.
    """
    found, waiting = [], words[::-1]
    while waiting:
        name, _, value = (word := waiting.pop()).partition("=")
        if name in _SHORTENED:
            name, word = _SHORTENED[name], word.replace(name, _SHORTENED[name], 1)
        own = name == "--help" or any(option.startswith(name) for option in options)
        follows = bool(waiting) and not waiting[-1].startswith("--")
        # With a number after it, this is short for --chains.
        if name == "--chain" and not (value or (follows and waiting[-1]) or "0").isdigit():
            own = False
        if own or not name.startswith("--"):
            found.append(word)
        else:
            value = value or (waiting.pop() if follows else "true")
            found.append(f"--set={name[2:].replace('-', '_')}={value}")
    return found


def _parser() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    """Return the command's parser, and the parser of each subcommand by name."""
    parser = _Parser("nbmf-zoo", description="Bayesian matrix factorization.")
    parser.add_argument("--version", action="version", version=f"nbmf-zoo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="factorize binarised handwritten digits, offline")
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("out/demo"),
        metavar="DIR",
        help="the folder for the picture (%(default)s)",
    )

    fit = commands.add_parser("fit", help="factorize the matrix in a file, and write a report")
    fit.add_argument("--out", type=Path, required=True, metavar="DIR", help="the results' folder")
    fit.add_argument("--overwrite", action="store_true", help="replace results that are there")
    _add_inactive(fit)
    _add_unchecked(fit)
    model = _add_model(fit)
    model.add_argument("--rank", type=int, metavar="K", help="the number of components, at most")
    model.add_argument(
        "--rotate", choices=("varimax", "quartimax"), help="turn Gaussian factors, to name them"
    )
    _add_knowledge(fit)
    keeping = fit.add_argument_group("a long run", "Its progress is kept in the results' folder.")
    keeping.add_argument("--resume", action="store_true", help="go on with a run that was stopped")
    keeping.add_argument("--checkpoint", type=Path, metavar="PATH", help="another place for it")
    keeping.add_argument(
        "--checkpoint-every", type=float, default=10, metavar="SECONDS", help="(10)"
    )
    _add_run(fit).add_argument(
        "--split", choices=("rows", "chains"), help="spread these over all the devices"
    )
    _add_file(fit)

    select = commands.add_parser("select-rank", help="compare numbers of components")
    select.add_argument("--out", type=Path, metavar="DIR", help="a folder for a table and a plot")
    select.add_argument("--overwrite", action="store_true", help="replace results that are there")
    choice = _add_model(select)
    choice.add_argument(
        "--ranks", type=_ranks, default="1-7", help="such as 1-7 (the default) or 2,5,10"
    )
    choice.add_argument("--criterion", choices=("heldout", "evidence"), default="heldout")
    choice.add_argument("--folds", type=int, metavar="N", help="of held-out data (5)")
    _add_run(select)
    _add_file(select)

    _add_file(
        commands.add_parser("inspect", help="say what a file holds, and which models suit it")
    )
    models = commands.add_parser("models", help="list the models, or one model's options")
    models.add_argument("name", nargs="?", metavar="NAME")
    _add_uses(commands)
    return parser, commands.choices


def _add_knowledge(fit: argparse.ArgumentParser) -> None:
    known = fit.add_argument_group("what is known beforehand")
    known.add_argument(
        "--known", type=Path, metavar="FILE", help="components to hold: a table, or a saved fit"
    )
    known.add_argument("--new", type=int, metavar="N", help="free components beside those (0)")
    known.add_argument(
        "--seeds",
        action="append",
        metavar="NAME=A,B",
        help="a component that leans to these columns; may be repeated",
    )
    _add_covariates(known)
    known.add_argument("--terms", metavar="A,B", help="the only covariates to take from that file")


def _add_covariates(command: argparse._ActionsContainer) -> None:
    command.add_argument(
        "--covariates",
        type=Path,
        metavar="FILE",
        help="a table with each row's label, and its numbers or categories",
    )


def _add_uses(commands: argparse._SubParsersAction) -> None:
    """Add the subcommands that start from a saved fit."""

    def use(
        name: str, purpose: str, out: str = "a CSV file; by default, standard output"
    ) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose)
        command.add_argument("fit", type=Path, metavar="FIT", help="fit.nc, or its folder")
        command.add_argument("--out", type=Path, metavar="FILE", help=out)
        command.add_argument("--overwrite", action="store_true", help="replace that file")
        _add_device(command)
        return command

    transform = use("transform", "give the scores of new rows")
    _add_inactive(transform)
    _add_covariates(transform)
    _add_file(transform)
    predict = use("predict", "give the fitted mean of cells, the missing ones too")
    recommend = use("recommend", "give the best columns that rows do not yet have")
    one: Any = {"action": "append", "default": [], "metavar": "LABEL"}
    for command, axis in ((predict, "row"), (predict, "column"), (recommend, "row")):
        command.add_argument(f"--{axis}", help="only this one; may be repeated", **one)
    predict.add_argument("--c", "--co", dest="column", help=argparse.SUPPRESS, **one)
    for command in (predict, recommend):
        command.add_argument(
            "--given", type=Path, metavar="FILE", help="new rows, with the columns that they have"
        )
        _add_covariates(command)
    recommend.add_argument("-n", type=int, default=10, help="how many for each row (10)")
    recommend.add_argument(
        "--exclude",
        choices=("auto", "observed", "nonzero", "none"),
        default="auto",
        help="the cells to leave out",
    )
    compare = use("compare", "say how the components differ between groups of rows")
    compare.add_argument(
        "groups", type=Path, metavar="FILE", help="a table with each row's label and group"
    )
    compare.add_argument("--by", metavar="COLUMN", help="its column of groups, if it has several")
    compare.add_argument(
        "--reference", metavar="GROUP", help="the group to compare the others with"
    )
    compare.add_argument(
        "--proportions", action="store_true", help="compare shares of each row, not scores"
    )
    forecast = use("forecast", "give the rows that come next, from a temporal fit")
    forecast.add_argument("--steps", type=int, default=1, metavar="N", help="how many (1)")
    for command in (predict, forecast):
        command.add_argument(
            "--interval",
            type=float,
            metavar="LEVEL",
            help="such as 0.9: write a line per cell, with its bounds",
        )
    report = use("report", "write a saved fit's report", "by default, report.html beside the fit")
    _add_unchecked(report)


def _add_inactive(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--inactive", action="store_true", help="also write the components with under 1%% of signal"
    )


def _add_unchecked(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--unchecked", action="store_true", help="skip the report's second fit and its simulations"
    )


def _ranks(text: str) -> list[int]:
    if not re.fullmatch(r"\d+(-\d+)?(,\d+(-\d+)?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1-7 or 2,5,10")
    spans = [list(map(int, part.split("-"))) for part in text.split(",")]
    if any(span[0] > span[-1] for span in spans):
        raise argparse.ArgumentTypeError(f"{text!r} has a range that runs backward")
    return [rank for span in spans for rank in range(span[0], span[-1] + 1)]


def _add_model(command: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    model = command.add_argument_group(
        "model", "Its own options, such as --alpha 1 or --chain bgar, are listed by `models NAME`."
    )
    model.add_argument(
        "--model", metavar="NAME", help="such as beta-dir; by default one that suits"
    )
    model.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="the same as --NAME VALUE; hyperparameters that are left out are learned",
    )
    return model


def _add_run(command: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    run = command.add_argument_group("inference")
    run.add_argument("--method", help="by default, the first that `models` lists")
    run.add_argument(
        "--effort",
        choices=("quick", "normal", "thorough"),
        help="how many searches to run, and how long to wait for them to agree",
    )
    run.add_argument("--chains", type=int, metavar="N", help="a sampler's chains")
    run.add_argument("--warmup", type=int, metavar="N", help="sweeps discarded per chain")
    run.add_argument("--draws", type=int, metavar="N", help="draws kept per chain")
    run.add_argument("--thin", type=int, metavar="N", help="sweeps per kept draw")
    run.add_argument("--max-iter", type=int, metavar="N", help="an optimiser's limit")
    run.add_argument("--tol", type=float, help="an optimiser's relative tolerance")
    run.add_argument("--seed", type=int, default=0, metavar="N", help="the random seed (0)")
    run.add_argument("--backend", choices=("auto", "jax", "numba"))
    run.add_argument("--quiet", action="store_true", help="show no progress bar")
    _add_device(run)
    return run


def _add_device(command: argparse._ActionsContainer) -> None:
    command.add_argument(
        "--device", help="such as cpu, gpu, gpu:1 or tpu; by default an accelerator if there is one"
    )


def _add_file(command: argparse.ArgumentParser) -> None:
    either = argparse.BooleanOptionalAction
    command.add_argument("file", type=Path, metavar="FILE", help="a matrix with samples in rows")
    file = command.add_argument_group("reading the file", "These are detected unless given.")
    file.add_argument("--transpose", action="store_true", help="the samples are the columns")
    file.add_argument("--format", metavar="KIND", help=", ".join(FORMATS))
    file.add_argument(
        "--columns",
        metavar="A,B",
        action="append",
        help="the only columns of data, by name or from 0",
    )
    file.add_argument(
        "--drop", metavar="A,B", action="append", help="columns or rows to leave out; '' keeps all"
    )
    file.add_argument("--skip", type=int, metavar="N", help="the lines above the table")
    file.add_argument("--key", metavar="NAME", help="the sheet, variable or layer")
    file.add_argument("--long", action=either, help="each line gives a row, a column and a value")
    file.add_argument("--fields", metavar="ROW,COLUMN,VALUE", help="the same, by name or from 0")
    file.add_argument(
        "--absent", choices=("zero", "missing"), help="what a cell that is not listed is"
    )
    file.add_argument(
        "--vocabulary", type=Path, metavar="FILE", help="a word per line, for documents"
    )
    file.add_argument("--delimiter", metavar="TEXT", help=r"between cells; \t for a tab")
    file.add_argument("--encoding", help="such as cp1251")
    file.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    file.add_argument("--header", action=either, help="the first row holds column labels")
    file.add_argument("--row-labels", action=either, help="the first column holds row labels")
    file.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="one more marker of a missing cell",
    )
