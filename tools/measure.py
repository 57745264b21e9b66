"""Timing, memory and fresh processes, for the benchmarks."""

import compileall
import multiprocessing
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def as_installed() -> None:
    """Compile the package's bytecode, as pip does, so that no timed process has to."""
    compileall.compile_dir(Path(__file__).parents[1] / "nbmf_zoo", quiet=1)


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result


def print_tables(*parts: Callable[[], Iterator[list[str]]]) -> None:
    """Print as Markdown the rows of each part that the command line names, or else of all."""
    for part in parts:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            for number, cells in enumerate(part()):
                print("|", " | ".join(cells), "|", flush=True)
                print("| --- " * len(cells) + "|\n" if number == 0 else "", end="")
            print()


def peak_bytes() -> int:
    """The most resident memory so far. Unlike `getrusage`, it owes nothing to a parent process."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def apart(job: Callable, *arguments: Any, cores: int | None = None) -> Any:
    """Run a job in a fresh process, which sees only this many cores."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin, (cores,)) as pool:
        return pool.submit(job, *arguments).result()


def _begin(cores: int | None) -> None:
    warnings.simplefilter("ignore")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
