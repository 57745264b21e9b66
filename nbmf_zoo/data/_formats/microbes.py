"""Readers of tables of taxa: BIOM, and mothur's shared files and count tables."""

import json
from typing import Any

import numpy as np
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats._tables.spreadsheets import from_lines, text_of_cells
from nbmf_zoo.data._formats.decoding import text_of
from nbmf_zoo.data._formats.delimited import Line, split_cells
from nbmf_zoo.data._formats.hdf5 import HDF5, compressed, labels_in, opened
from nbmf_zoo.data._formats.request import Request, content
from nbmf_zoo.data._matrix import Matrix


def read_biom(request: Request) -> Matrix:
    """Return taxa × samples from BIOM 1, which is JSON, or from BIOM 2, which is HDF5."""
    if content(request.path, len(HDF5)) != HDF5:
        return _from_json(json.loads(text_of(request)))
    with opened(request.path) as file:
        rows, columns = (
            labels_in(request, file[f"{axis}/ids"]) for axis in ("observation", "sample")
        )
        values = compressed(file["observation/matrix"], (len(rows), len(columns)), by_row=True)
    return as_matrix(values, rows=rows, columns=columns)


def _from_json(table: dict[str, Any]) -> Matrix:
    rows, columns = ([str(one["id"]) for one in table[axis]] for axis in ("rows", "columns"))
    values = np.array(table["data"], float)
    if table["matrix_type"].lower() == "sparse":
        *places, entries = values.reshape(len(values), 3).T
        if not np.array_equal(places, np.round(places)):
            raise DataError("Each entry of a sparse table must be [row, column, value].")
        values = sparse.csr_array((entries, np.array(places, int)), (len(rows), len(columns)))
    return as_matrix(values, rows=rows, columns=columns)


def read_mothur(request: Request) -> Matrix:
    """Return a shared file's groups × OTUs, or a count table's sequences × groups.

    A shared file repeats its groups for each distance in its column `label`, and `key` picks one.
    """
    text = text_of_cells(request)
    if text.startswith("#Compressed Format"):
        return _from_compressed(request, text)
    lines, delimiter = split_cells(text, request.delimiter)
    header, *body = (line for line in lines if any(line.cells))
    if header.cells[0] != "label":
        request.refuse("a count table", "key")
        return from_lines(request, lines, delimiter)
    label = request.pick(dict.fromkeys(line.cells[0] for line in body), "label")
    body = [line for line in body if line.cells[0] == label]
    # The header names the OTUs of the label that has the most, and old files name none.
    width = max(len(line.cells) for line in body)
    names = [*header.cells, *map(str, range(len(header.cells) - 2, width - 2))][:width]
    return from_lines(request, [Line(header.number, names), *body], delimiter)


def _from_compressed(request: Request, text: str) -> Matrix:
    """Return a count table whose lines give a sequence, its total, and pairs of `group,count`."""
    options = "key", "delimiter", "decimal", "header", "row_labels", "long"
    request.refuse("a compressed count table", *options)
    header, *body = (line.split() for line in text.split("\n") if line.strip() and line[0] != "#")
    pairs = [(i, *pair.split(",")) for i, line in enumerate(body) for pair in line[2:]]
    rows, groups, counts = np.array(pairs, np.int64).T
    values = sparse.csr_array((counts, (rows, groups - 1)), (len(body), len(header) - 2))
    for line, total in zip(body, values.sum(axis=1), strict=True):
        if int(line[1]) != total:
            raise DataError(
                f"The counts of {line[0]!r} do not make its total. It may be cut short."
            )
    request.row_kind = "sequences"
    return as_matrix(values, rows=[line[0] for line in body], columns=header[2:])
