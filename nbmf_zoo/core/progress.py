"""Cutting a compiled loop into short calls, between which a bar moves and Ctrl-C is heard."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec

from rich import progress as bars
from rich.console import Console

_SECONDS_PER_CALL = 0.2
_GROWTH = 4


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
def progress_bar(description: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar with the time remaining, and yield a function that advances it by some steps.

    The bar goes to standard error. If `shown` is false there is none, and the function does
    nothing.
    """
    if not shown:
        yield lambda steps: None
        return
    with bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("remaining"),
        bars.TimeRemainingColumn(),
        console=_console(),
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total)
        # A generator that holds the bar is closed when its caller needs no more rounds.
        with suppress(GeneratorExit):
            yield lambda steps: bar.advance(task, steps)
        # A run may converge before its limit.
        bar.update(task, total=bar.tasks[0].completed)


def _console() -> Console:
    console = Console(stderr=True)
    if console.is_jupyter and not find_spec("ipywidgets"):
        # Rich would warn, and show no bar. A notebook can redraw one line of text.
        return Console(
            stderr=True, force_jupyter=False, force_terminal=True, no_color=True, width=90
        )
    return console
