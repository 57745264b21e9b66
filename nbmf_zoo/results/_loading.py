"""`load`: opening a saved fit."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nbmf_zoo.results._result import Fit
from nbmf_zoo.results._views import as_fit
from nbmf_zoo.store.reading import read_state


def load(
    path: str | os.PathLike[str], model: Callable[..., Any] | None = None, *, data: object = None
) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one.

    Args:
        path: The file.
        model: For a fit of a function that is none of the zoo's models, that function. It is needed
            because a file holds no code.
        data: For a fit of data that was streamed or spread over processes, that data. The file
            holds only its labels, so pass it to compare the fit with its cells, as plots do.

    Raises:
        DataError: If the file is damaged, is of another kind, or comes from a later release.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import tempfile
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     loaded = nz.load(f"{folder}/fit.nc")
        >>> loaded.method, loaded.data.columns.tolist()
        ('vb', ['goal', 'law', 'team', 'vote'])
    """
    return as_fit(read_state(Path(path).expanduser(), model, data))
