"""A class attribute that a model's own settings may override."""

from collections.abc import Callable
from typing import Generic, TypeVar

Owner = TypeVar("Owner")


class ByInstance(Generic[Owner]):
    """An attribute that has a usual value on the class, and may have another on an instance.

    A property would not do, since the catalogue reads `support` and `default_method` from the
    class. `own` takes an instance and returns its value, or `False` if it has the `usual` one.
    """

    def __init__(self, usual: object, own: Callable[[Owner], object]) -> None:
        self.usual, self.own = usual, own

    def __get__(self, model: Owner | None, kind: type) -> object:
        return (model is not None and self.own(model)) or self.usual
