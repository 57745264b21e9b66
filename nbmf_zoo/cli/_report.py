"""`nbmf-zoo report`: write the HTML report of a saved fit."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import results_folder
from nbmf_zoo.reporting.page import report
from nbmf_zoo.results import load


def run(arguments: Namespace) -> None:
    saved = _inputs.fit_path(arguments)
    fit, out = load(saved), arguments.out or saved.with_name("report.html")
    with results_folder(out.parent, [out.name], arguments.overwrite) as folder:
        (folder / out.name).write_text(report(fit, checks=not arguments.unchecked), "utf-8")
    print(f"Wrote {out}")
