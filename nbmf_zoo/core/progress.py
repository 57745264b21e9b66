"""Cutting a compiled loop into short calls, between which a bar moves and Ctrl-C is heard."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

_SECONDS_PER_CALL = 0.2
_GROWTH = 4
# An item for each compilation that is under way, in any thread.
_COMPILING: list[None] = []


class Pace:
    """Chooses how many iterations each call of a compiled loop makes, to last about 0.2 seconds.

    It decides only where the loop is cut, and never changes the result.

    Attributes:
        iterations: The number of iterations to ask for in the next call.
    """

    def __init__(self) -> None:
        self.iterations = 1

    @contextmanager
    def timing(self, iterations: int) -> Iterator[None]:
        """Time a block that makes this many iterations, and set the length of the next call."""
        began = time.perf_counter()
        yield
        each = max(time.perf_counter() - began, 1e-9) / iterations
        self.iterations = max(1, min(int(_SECONDS_PER_CALL / each), _GROWTH * self.iterations))


@contextmanager
def compiling() -> Iterator[None]:
    """Make every progress bar say, for the length of this block, that code is being compiled."""
    _COMPILING.append(None)
    try:
        yield
    finally:
        _COMPILING.pop()


class _Activity:
    """The words at the end of a bar, which Rich formats afresh whenever it draws the bar."""

    def __str__(self) -> str:
        return "compiling" if _COMPILING else ""


@contextmanager
def progress_bar(description: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar with the time remaining, and yield a function that advances it by some steps.

    The bar goes to standard error. If `shown` is false there is none, and the function does
    nothing.
    """
    if not shown:
        yield lambda steps: None
        return
    from rich import progress as bars

    with bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("remaining"),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[activity]}"),
        console=_console(),
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total, activity=_Activity())
        # A generator that holds the bar is closed when its caller needs no more rounds.
        with suppress(GeneratorExit):
            yield lambda steps: bar.advance(task, steps)
        # A run may converge before its limit, and other threads may still be compiling.
        bar.update(task, total=bar.tasks[0].completed, activity="")


def _console() -> "Console":
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter and not find_spec("ipywidgets"):
        # Rich would warn, and show no bar. A notebook can redraw one line of text.
        return Console(
            stderr=True, force_jupyter=False, force_terminal=True, no_color=True, width=90
        )
    return console
