"""Runs the notebooks under this interpreter, and writes their outputs into them."""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def run(path: Path, write: bool) -> str:
    notebook, began = nbformat.read(path, 4), time.perf_counter()
    NotebookClient(notebook, timeout=900, kernel_name="python3", record_timing=False).execute()
    if write:
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, path)
    return f"{path.name}: {time.perf_counter() - began:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--check", action="store_true", help="skip downloads, and write nothing")
    arguments = parser.parse_args()
    paths = [
        path
        for path in arguments.paths
        if not (arguments.check and nbformat.read(path, 4).metadata.get("downloads_data"))
    ]
    # The kernel is started as `python`, and must draw into the notebook.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ.pop("MPLBACKEND", None)
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(partial(run, write=not arguments.check), paths):
            print(line, flush=True)


if __name__ == "__main__":
    main()
