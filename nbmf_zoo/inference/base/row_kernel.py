"""The base of kernels that can work on some of the rows: new ones, a device's share, or a block."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.components import Components
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import Kernel, State


class RowKernel(Kernel[State]):
    """A kernel that scores new rows itself, and may be split over devices by rows.

    Put it first among the bases, as in `class Mine(RowKernel, Optimiser)`. The kernel must leave
    the sites in `fixed` as they are, which is how `Fit.transform` holds the loadings.

    To run under `mesh="rows"`, set `splits = True`, and take every sum over rows and every random
    key for rows through `self.rows`. When rows are split, every device must run the same program,
    so each Boolean attribute is replaced by its `and` over all devices. Define such attributes as
    "true of every row", for example "no cell is missing".

    Attributes:
        splits: Whether the class reaches other rows only through `rows`. A subclass does not
            inherit `True`, since it may sum over rows in its own way, and must state it again.
        part: The rows in hand, where they are not all of them. The drivers set it.
        rows_only: Whether the job is to score new rows. Every shared site is then in `fixed`, and a
            row's result should depend neither on the other rows nor on its place among them.
            `on_new_rows` sets it after `__init__` has run.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2, alpha=1.0)
        >>> kernel = nz.inference.lookup(model, "vb")(model, model.encode([[0, 1, 1], [1, 0, 0]]))
        >>> isinstance(kernel, nz.inference.RowKernel), kernel.splits
        (True, True)
        >>> kernel.rows.count, list(kernel.known)
        (2, ['alpha'])
    """

    splits: ClassVar[bool] = False
    part: Rows | None = None
    rows_only: bool = False
    # Whether this class, and not a subclass, leaves padded rows and columns out of all its sums.
    _pads: ClassVar[bool] = False
    # Whether it likewise leaves out components of padding, with which nearby ranks share programs.
    _pads_rank: ClassVar[bool] = False
    # On padded data, the columns that are real, and the cells whose means are recorded.
    _padded_columns: Rows | None = None
    _probes: Points | None = None

    @property
    def rows(self) -> Rows:
        """The rows in hand, through which to sum over the rows of the whole data."""
        return self.part or Rows(self.data.shape[0])

    @property
    def _real_columns(self) -> Rows:
        """The columns, through which to sum over those that are not padding."""
        return self._padded_columns or Rows(self.data.shape[1])

    @property
    def _components(self) -> Components:
        """The components, through which to leave out those that are padding."""
        return self.model._components

    def _padded(self, rows: Rows, columns: Rows, probes: Points) -> Self:
        """Return a copy that knows which rows and columns are padding, and which cells to probe."""
        return self.replace(_probes=probes, part=rows, _padded_columns=columns)

    def _votes(self) -> dict[str, int]:
        """Return a margin for each Boolean attribute that a majority of the data decides.

        Where rows are split, such an attribute is true if the devices' margins sum to more than 0.
        """
        return {}

    @property
    def known(self) -> Sites:
        """The values that do not move: the given hyperparameters, and the sites in `fixed`."""
        return {**self.model.hyperparameters.given(), **self.fixed}

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        """Return this class, since it scores new rows itself when the shared sites are `fixed`."""
        return cls

    def on_new_rows(self, draws: Mapping[str, np.ndarray]) -> Self:
        """Return a copy with `rows_only` set, as `Fit.transform` runs it.

        `draws` holds the fit's draws of each site, for a kernel that wants more of the shared sites
        than the means that are in `fixed`.
        """
        return self.replace(rows_only=True)

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        """Return the log likelihood of the whole data, summed over the devices that share it."""
        return self.rows.total(super().log_likelihood(sites))

    def __init_subclass__(cls, **facts: Any) -> None:
        super().__init_subclass__(**facts)
        cls.splits = vars(cls).get("splits", False)


def can_split(kind: type[Kernel]) -> bool:
    """Return whether a kernel class gives the same result when its rows are split over devices."""
    return issubclass(kind, RowKernel) and kind.splits
