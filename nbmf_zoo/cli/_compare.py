"""`nbmf-zoo compare`: write how a saved fit's components differ between groups of rows."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs, _knowledge
from nbmf_zoo.cli._outputs import table_destination
from nbmf_zoo.data import DataError, listed


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        fit = _inputs.saved_fit(arguments)
        table = _knowledge.by_row(arguments.groups, fit.data)
        if arguments.by is None and table.shape[1] != 1:
            raise DataError(f"Name the column of groups with --by. There are: {listed(table)}.")
        by = table.columns[0] if arguments.by is None else arguments.by
        groups = table[_knowledge.fields(table, [by])[0]]
        texts = {str(group): group for group in groups.unique()}
        reference = texts.get(arguments.reference, arguments.reference)
        write(fit.compare(groups, reference=reference, proportions=arguments.proportions))
