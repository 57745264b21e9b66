"""Parses the command line by the table in `commands.toml`, and refuses options that cannot act."""

import argparse
import csv
import os
import re
import sys
import tomllib
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from nbmf_zoo import __version__
from nbmf_zoo.core.file_formats import FORMATS

# Options that act only with another, and options that do not act with another.
_NEEDS = (
    (
        "terms",
        "covariates",
        "--terms are columns of the file that --covariates names. See also --prevalence-terms.",
    ),
    ("prevalence_terms", "prevalence", "--prevalence-terms are columns of the file --prevalence."),
    ("covariates", "given", "--covariates are those of new rows, so name their file with --given."),
    *(
        (name, "given", f"--{name} is that of new rows, so name their file with --given.")
        for name in ("prevalence", "exposure", "sd", "censored")
    ),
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
    names: dict[str, str] = {}

    def path(text: str) -> Path:
        names[text] = Path(text).name or "."
        return Path(os.path.expanduser(text))

    def without_folders(word: str) -> str:
        option, _, value = word.partition("=")
        is_joined = word.startswith("--") and value in names
        return f"{option}={names[value]}" if is_joined else names.get(word, word)

    parser, commands = _parser(path)
    if words and words[0] in ("fit", "select-rank"):
        words = _as_settings(words, re.findall(r"--[a-z-]+", commands[words[0]].format_usage()))
    arguments = parser.parse_args(words)
    arguments.typed = list(map(without_folders, typed))
    return arguments


def require_effect(arguments: argparse.Namespace) -> None:
    """Raise a `ValueError` for an option that the other options would leave without effect."""
    given = {name for name, value in vars(arguments).items() if value is not None}
    for option, other, message in _NEEDS:
        if option in given and other in arguments and other not in given:
            raise ValueError(message)
    for option, other, message in _EXCLUDES:
        if {option, other} <= given:
            raise ValueError(message)
    if vars(arguments).get("overwrite") and not (arguments.out or arguments.command == "report"):
        raise ValueError("--overwrite replaces results, so name their place with --out.")
    if vars(arguments).get("by_file") and not arguments.more:
        raise ValueError("--by-file takes each file as a batch, so name several.")
    if "fields" in given and arguments.long is False:
        raise ValueError("--fields are those of a long table, so leave --no-long out.")
    if "folds" in given and arguments.criterion != "heldout":
        raise ValueError("--folds are for --criterion heldout.")


def _as_settings(words: list[str], options: list[str]) -> list[str]:
    """Return the words with each option that is not among `options` rewritten for the model.

    For example, `--alpha 1` becomes `--set=alpha=1`. An option without a value is set to `true`.
    """
    found, waiting = [], words[::-1]
    while waiting:
        name, _, value = (word := waiting.pop()).partition("=")
        if name.startswith("--") and name not in ("--", "--help", *options):
            follows = waiting and not waiting[-1].startswith("--")
            value = value or (waiting.pop() if follows else "true")
            word = f"--set={name[2:].replace('-', '_')}={value}"
        found.append(word)
    return found


def _parser(
    path: Callable[[str], Path] = Path,
) -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    """Return the command's parser, and that of each subcommand by name.

    `path` converts the arguments that name a file or a folder. No option may be abbreviated, since
    a model's own option, such as `--chain`, may be the beginning of one of the command's.
    """
    text = Path(__file__).with_name("commands.toml").read_text("utf-8")
    table = tomllib.loads(text.replace("{formats}", ", ".join(FORMATS)))
    types = {**_TYPES, "path": path}
    parser = _Parser("nbmf-zoo", description="Bayesian matrix factorization.")
    parser.add_argument("--version", action="version", version=f"nbmf-zoo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, entry in table["commands"].items():
        command = commands.add_parser(name, help=entry["help"], allow_abbrev=False)
        command.set_defaults(module=entry["module"])
        command.register("action", "either", argparse.BooleanOptionalAction)

    @cache
    def section(name: str, title: str | None) -> Any:
        command = commands.choices[name]
        return command.add_argument_group(title, table["sections"].get(title)) if title else command

    for block in table["arguments"]:
        names, title = block.pop("for"), block.pop("section", None)
        for flag, keywords in block.items():
            if "type" in keywords:
                keywords["type"] = types[keywords["type"]]
            for name in names:
                section(name, title).add_argument(flag, **keywords)
    return parser, commands.choices


def _ranks(text: str) -> list[int]:
    """Return the ranks that a text such as `1-3,5` lists."""
    if not re.fullmatch(r"\d+(-\d+)?(,\d+(-\d+)?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1-7 or 2,5,10")
    spans = [list(map(int, part.split("-"))) for part in text.split(",")]
    if any(span[0] > span[-1] for span in spans):
        raise argparse.ArgumentTypeError(f"{text!r} has a range that runs backward")
    return [rank for span in spans for rank in range(span[0], span[-1] + 1)]


_TYPES: dict[str, Callable[[str], object]] = {
    "int": int,
    "float": float,
    "ranks": _ranks,
    # A name with a comma in it is quoted, as in a CSV file.
    "list": lambda text: next(csv.reader([text])),
    "delimiter": lambda text: text.replace(r"\t", "\t"),
}
