"""Checks every kernel on the accelerator at hand, and times the default fits against the CPU.

Each finished job adds a line to the table. A run stops in time, and the next goes on from there.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse

import nbmf_zoo as nz

sys.path.extend(str(Path(__file__).parents[2] / name) for name in ("tools", "tests/support"))

import zoo
from benchmark import CELLS, FILES, TOPICS, cells
from measure import timed

# The tests run in a process of their own, which needs a share of the device.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
ROOT = Path(__file__).parents[2]
DEVICE, CPU = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
# Given the seconds that are left, a job returns whether it passed, and its figures.
Job = Callable[[float], tuple[bool, str]]


def agreement(case: zoo.Case, _: float) -> tuple[bool, str]:
    """The device's predictions may differ from the CPU's thrice as much as another seed's do."""
    X = zoo.planted(case.model, (60, 24))

    def predicted(device: jax.Device, **settings: Any) -> np.ndarray:
        with jax.default_device(device):
            return zoo.quick_fit(case.model, X, case.method, **settings).predict().to_numpy()

    usual, own = predicted(CPU), predicted(DEVICE, backend="jax")
    gap, by_seed = (np.abs(p - usual).mean() / usual.std() for p in (own, predicted(CPU, seed=1)))
    return (
        gap <= 3 * by_seed + 0.01,
        f"It is {gap:.2%} from the CPU, and another seed {by_seed:.2%}",
    )


def pytest(*words: str, seconds: float | None = None) -> subprocess.CompletedProcess:
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", *words]
    return subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, timeout=seconds, check=False
    )


def exact(test: str, seconds: float) -> tuple[bool, str]:
    done = pytest(test, seconds=seconds)
    print(done.stdout * bool(done.returncode), end="", file=sys.stderr)
    return not done.returncode, done.stdout.splitlines()[-1]


def speed(
    model: nz.models.Model, data: Callable[[], Any], on_cpu: bool, _: float
) -> tuple[bool, str]:
    """Each side's second fit is timed, so that compiling is not."""
    fit, found = partial(nz.fit, model, nz.as_matrix(data()), progress=False), {}
    for device in dict.fromkeys([DEVICE, *[CPU] * on_cpu]):
        with jax.default_device(device):
            found[device] = (first := timed(fit))[1].method, first[0], timed(fit)[0]
    sides = [
        f"{d.platform} by `{m}`: {b:.1f} s, at first {a:.1f} s" for d, (m, a, b) in found.items()
    ]
    ratio = [f"{found[CPU][2] / found[DEVICE][2]:.1f} times the CPU"] if len(found) > 1 else []
    return True, "; ".join(sides + ratio)


def many_cells(parts: int) -> sparse.csr_array:
    return sparse.vstack([cells(CELLS // FILES, seed) for seed in range(parts)], "csr")


def jobs(parts: list[str]) -> Iterator[tuple[str, Job]]:
    if "kernels" in parts:
        for case in (case for case in zoo.CASES if case.backend == "jax"):
            yield f"kernels: {case.model.name} by {case.method}", partial(agreement, case)
    if "speed" in parts:
        for kind in zoo.MODELS:
            data = partial(zoo.planted, kind, (1000, 200))
            yield f"speed: {kind.name}, 1,000 × 200", partial(speed, kind(5), data, True)
        model = nz.models.GammaPoisson(TOPICS)
        yield "speed: ten million non-zeros", partial(speed, model, partial(many_cells, 1), True)
        yield "speed: a million cells", partial(speed, model, partial(many_cells, FILES), False)
    if "exact" in parts:
        listed = pytest("--collect-only", "tests/exact")
        listed.check_returncode()
        tests = (line.partition("[")[0] for line in listed.stdout.splitlines() if "::" in line)
        yield from ((f"exact: {test}", partial(exact, test)) for test in dict.fromkeys(tests))


def main() -> int:
    parser, parts = argparse.ArgumentParser(description=__doc__), ["kernels", "speed", "exact"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--matching", default="", help="only the jobs whose names have this text")
    parser.add_argument("--minutes", type=float, default=9, help="the length of this run (9)")
    parser.add_argument("--out", type=Path, default=ROOT / "out" / "accelerator.md")
    options, began = parser.parse_args(), time.monotonic()
    warnings.simplefilter("ignore")
    title = f"On {DEVICE.device_kind}, with JAX {jax.__version__}."
    title += " There is no accelerator, so JAX's own code runs on the CPU." * (DEVICE == CPU)
    if not options.out.exists():
        options.out.parent.mkdir(parents=True, exist_ok=True)
        options.out.write_text(
            f"{title}\n\n| Job | Outcome | Figures |\n| --- | --- | --- |\n", "utf-8"
        )
    if not (earlier := options.out.read_text("utf-8")).startswith(f"{title}\n"):
        parser.error(
            f"{options.out} is of another device or version. Name another file with --out."
        )
    print(title)
    for name, job in jobs(options.only):
        if options.matching not in name or f"| {name} |" in earlier:
            continue
        try:
            # A fit cannot be cut short, so none is begun in the second half of the time.
            if (left := 60 * options.minutes - (time.monotonic() - began)) < 30 * options.minutes:
                raise subprocess.TimeoutExpired(name, left)
            passed, figures = job(left)
        except subprocess.TimeoutExpired:
            print(f"The time is up before {name}. Run the command again to go on.")
            return 2
        except Exception as error:
            passed, figures = False, " ".join(f"{type(error).__name__}: {error}".split())[:300]
        print(line := f"| {name} | {'passed' if passed else 'FAILED'} | {figures} |", flush=True)
        with options.out.open("a", encoding="utf-8") as table:
            print(line, file=table)
    return int("| FAILED |" in options.out.read_text("utf-8"))


if __name__ == "__main__":
    sys.exit(main())
