"""`nbmf-zoo transform`: write the scores of a file's rows under a saved fit."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs, _knowledge
from nbmf_zoo.cli._outputs import table_destination


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        fit, X = _inputs.saved_fit(arguments), _inputs.rows_in_blocks(arguments)
        scores = fit.transform(X, covariates=_knowledge.covariates(arguments, X))
        write(scores[:, fit._written(arguments.inactive)].to_pandas())
