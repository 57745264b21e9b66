"""The base of the zoo's kernels, which can work on some rows: new ones, a device's, or a block."""

from typing import ClassVar

from jaxtyping import Array, Float

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import Kernel, State


class OverRows(Kernel[State]):
    """With the shared sites `fixed`, it updates the rows alone.

    `splits` says that it sums over rows, and draws for them, only through `rows`.

    An attribute that is `True` or `False` must then be a fact of the rows in hand that holds for
    the whole if it holds for every part.
    """

    splits: ClassVar[bool] = False
    part: Rows | None = None

    @property
    def rows(self) -> Rows:
        return self.part or Rows(self.data.shape[0])

    @property
    def known(self) -> Sites:
        """The sites and hyperparameters that do not move."""
        return {**self.model._given(), **self.fixed}

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return cls

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        return self.rows.total(super().log_likelihood(sites))


def can_split(kind: type[Kernel]) -> bool:
    """A user's subclass inherits the flag, but may sum over rows in its own way."""
    return issubclass(kind, OverRows) and kind.splits and kind.__module__.startswith("nbmf_zoo.")
