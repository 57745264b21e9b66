"""`make wheel`: installs the package in a new environment outside the clone, and uses it."""

import argparse
import csv
import os
import random
import subprocess
import sys
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_OF_THE_CALLER = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "NBMF_ZOO_DATA")
VALUES = {
    "binary": lambda inside: int(random.random() < (0.9 if inside else 0.1)),
    "count": lambda inside: random.randint(3, 9) if inside else random.randint(0, 1),
    "real": lambda inside: random.gauss(3 * inside, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true", help="from the last commit, by its git URL")
    parser.add_argument("--constraints", type=Path, help="a file of versions for pip")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        environment = {n: v for n, v in os.environ.items() if n not in _OF_THE_CALLER}
        environment["NBMF_ZOO_CACHE"] = str(folder / "cache")

        def run(program: str, *words: object) -> str:
            command = [str(word) for word in (folder / "env" / "bin" / program, *words)]
            done = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True
            )
            if done.returncode:
                sys.exit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
            return done.stdout

        def fit(name: str, kind: str) -> str:
            # The demo has already made a fit at the default effort.
            flags = "--model", name, "--rank", 3, "--effort", "quick", "--out", name
            said = run("nbmf-zoo", "fit", f"{kind}.csv", *flags)
            if len((folder / name / "scores.csv").read_text().splitlines()) != 31:
                sys.exit(f"{name} did not write the scores of 30 rows.")
            return said.splitlines()[0]

        venv.create(folder / "env", with_pip=True)
        source: object = f"git+{ROOT.as_uri()}"
        if not arguments.git:
            run("pip", "wheel", "--no-deps", ROOT)
            (source,) = folder.glob("*.whl")
        pinned = ["-c", arguments.constraints.resolve()] if arguments.constraints else []
        run("pip", "install", "--no-compile", source, *pinned)
        print(run("nbmf-zoo", "demo").splitlines()[-1], flush=True)
        write_matrices(folder)
        listed = run("nbmf-zoo", "models").partition("\n\n")[0].splitlines()[1:]
        with ThreadPoolExecutor(2) as pool:
            for said in pool.map(lambda line: fit(*line.split()[:2]), listed):
                print(said, flush=True)
        if not any(folder.glob("cache/programs/*.program")):
            sys.exit("The command kept no compiled code.")


def write_matrices(folder: Path) -> None:
    random.seed(0)
    for kind, value in VALUES.items():
        rows = [[1990 + i, *(value(i % 3 == j % 3) for j in range(9))] for i in range(30)]
        with (folder / f"{kind}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["", *"abcdefghi"], *rows])


if __name__ == "__main__":
    main()
