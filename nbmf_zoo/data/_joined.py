"""Several files as one `Stream`, with their columns matched by label."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._labels import is_unlabelled, of_other_types, respelled
from nbmf_zoo.data._sources import Reader
from nbmf_zoo.data._stream import Stream


@dataclass
class Joined:
    """Reads rows from several readers as if they were one.

    Attributes:
        readers: The reader of each part.
        places: Where each part has the wanted columns, or `None` if it has just those, in order.
        starts: The number of each part's first row, and then the number of all the rows.
        is_sparse: Whether the rows are returned in CSR form.
    """

    readers: list[Reader]
    places: list[np.ndarray | None]
    starts: np.ndarray
    is_sparse: bool

    def __call__(self, top: int, end: int) -> Any:
        pieces = []
        for part in range(
            self.starts.searchsorted(top, "right") - 1, self.starts.searchsorted(end)
        ):
            first, last = self.starts[part : part + 2].tolist()
            values = self.readers[part](max(top, first) - first, min(end, last) - first)
            values = values if self.places[part] is None else values[:, self.places[part]]
            pieces.append(sparse.csr_array(values) if self.is_sparse else values)
        stacked = sparse.vstack if self.is_sparse else np.concatenate
        return pieces[0] if len(pieces) == 1 else stacked(pieces)


def file_names(paths: list[Path]) -> list[str]:
    """Return the files' names, with as many of their folders as it takes to tell them apart."""
    whole = [path.expanduser().resolve() for path in paths]
    if twice := [path.name for path in whole if whole.count(path) > 1]:
        raise DataError(f"{twice[0]} is given twice. Name each file once.")
    depth = 1
    while len({path.parts[-depth:] for path in whole}) < len(whole):
        depth += 1
    return ["/".join(path.parts[-depth:]) for path in whole]


def one_after_another(parts: dict[str, Stream], columns: Iterable[Hashable] | None) -> Stream:
    """Return the rows of some named streams in turn, at the `columns` or else at the first's."""
    streams, (leader, first) = parts.values(), next(iter(parts.items()))
    wanted = first.columns
    if columns is not None:
        wanted = pd.Index([columns] if isinstance(columns, str) else list(columns))
        if not (len(wanted) and wanted.is_unique):
            raise DataError("columns must name at least one column, and each only once.")
    places = [_places(name, X, wanted, leader * (columns is None)) for name, X in parts.items()]
    is_sparse, lengths = any(X.is_sparse for X in streams), list(map(len, streams))
    rows = first.rows.append([X.rows for X in streams][1:])
    names = pd.Categorical.from_codes(np.repeat(range(len(parts)), lengths), pd.Index(parts))
    if numbered := all(X.positional[0] for X in streams):
        rows = pd.RangeIndex(len(rows))
    elif len(parts) > 1 and not rows.is_unique:
        rows = pd.Index([f"{name}:{label}" for name, label in zip(names, rows, strict=True)])
    readers: Any = [X._read for X in streams]
    return Stream(
        rows,
        wanted,
        first.absent,
        positional=(numbered, first.positional[1] and columns is None),
        _read=Joined(readers, places, np.cumsum([0, *lengths]), is_sparse),
        _entries=sum(X._entries or len(X) * len(wanted) for X in streams) if is_sparse else None,
        files=pd.Series(names, rows, name="file"),
    )


def _places(name: str, X: Stream, wanted: pd.Index, leader: str) -> np.ndarray | None:
    """Return where a file has the wanted columns. If they are a `leader`'s, it may have no more."""
    if (own := respelled(X.columns, wanted)).equals(wanted):
        return None
    if leader and (is_unlabelled(own) or is_unlabelled(wanted)):
        raise DataError(
            f"{name} has {len(own):,} columns and {leader} has {len(wanted):,}, and they cannot be "
            "matched, since not both have labels."
        )
    lacking, further = wanted.difference(own, sort=False), own.difference(wanted, sort=False)
    if len(lacking) or (leader and len(further)):
        fault = f"lacks {listed(lacking)}" if len(lacking) else f"also has {listed(further)}"
        raise DataError(
            f"The columns of {name} are not those {f'of {leader}' if leader else 'asked for'}: it "
            f"{fault}. Give as columns some that all the files have.{of_other_types(own, wanted)}"
        )
    if len(twice := own[own.duplicated() & own.isin(wanted)].append(wanted[wanted.duplicated()])):
        raise DataError(f"{name} cannot be matched, since columns are repeated: {listed(twice)}.")
    return own.get_indexer_for(wanted)
