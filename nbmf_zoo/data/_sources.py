"""Where a `Stream` gets its rows, in forms that survive pickling."""

import mmap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.arrays import checked

# A function that returns the values of the rows from its first argument up to its second.
Reader = Callable[[int, int], Any]


@dataclass
class Sliced:
    """Reads the rows of an array. A pickle holds the array."""

    values: Any

    def __call__(self, top: int, end: int) -> Any:
        return checked(self.values[top:end])


@dataclass
class Mapped:
    """Reads the rows of an array in a file. A pickle holds the file's path.

    The file is mapped anew for each read. Under one lasting map, every page that had been read
    would count towards the process's memory.
    """

    arguments: tuple[Any, ...]

    @classmethod
    def of(cls, values: np.memmap) -> Reader:
        """Return a reader of the file, or of the array if that is a view or has its own changes."""
        if not isinstance(values.base, mmap.mmap) or values.mode == "c" or not values.filename:
            return Sliced(values)
        order = "F" if np.isfortran(values) else "C"
        return cls((values.filename, values.dtype, "r", values.offset, values.shape, order))

    def __call__(self, top: int, end: int) -> np.ndarray:
        return np.array(np.memmap(*self.arguments)[top:end])


@dataclass
class Reopened:
    """Reads from an open file. A pickle holds the means to open it again, when rows are wanted.

    Attributes:
        reader: The reader of the open file, or `None` after unpickling.
        opener: A function that opens the file as a `Stream`.
        shape: The shape that it must still have.
    """

    reader: Reader | None
    opener: Callable[[], Any]
    shape: tuple[int, int]

    def __call__(self, top: int, end: int) -> Any:
        if (reader := self.reader) is None:
            if (again := self.opener()).shape != self.shape:
                raise DataError(f"The stream's file had the shape {self.shape}, and has changed.")
            reader = self.reader = again._read
        return reader(top, end)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"reader": None}
