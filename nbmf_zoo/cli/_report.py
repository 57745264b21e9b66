"""`nbmf-zoo report`: write the HTML report of a saved fit."""

from argparse import Namespace

from nbmf_zoo.cli._destinations import result_file
from nbmf_zoo.cli._knowledge import fit_file
from nbmf_zoo.reporting.page import report
from nbmf_zoo.results import load


def run(arguments: Namespace) -> None:
    saved = fit_file(arguments.fit)
    fit, out = load(saved), arguments.out or saved.with_name("report.html")
    with result_file(arguments, out) as draft:
        draft(out.name).write_text(report(fit, checks=not arguments.unchecked), "utf-8")
    print(f"Wrote {out}")
