"""The command line of a reproduction or benchmark script."""

import argparse
import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any


def run_parts(*parts: Callable[..., Any], **numbers: tuple[int, str]) -> None:
    """Run all the parts, or those after `--only`.

    Each is given the options that it names: `out`, the folder for figures, and any of `numbers`,
    which are a default and its help.
    """
    names, script = [part.__name__ for part in parts], sys.modules["__main__"]
    parser = argparse.ArgumentParser(description=script.__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--out", type=Path, default=Path(sys.argv[0]).parent / "figures")
    for name, (default, meaning) in numbers.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=meaning)
    options = vars(parser.parse_args())
    warnings.filterwarnings("ignore", "Not converged|The chains are stuck|Convergence cannot")
    for name in options["only"]:
        part = parts[names.index(name)]
        wanted = inspect.signature(part).parameters
        if "out" in wanted:
            options["out"].mkdir(parents=True, exist_ok=True)
        part(**{option: options[option] for option in wanted})
