"""Where a fit's time goes, on one thread.

python -m benchmarks.speed.profiling [SHAPE ...]
"""

from __future__ import annotations

import argparse
import cProfile
import pstats

import dask

from benchmarks.speed.shapes import SHAPES, fit
from dsub.data.files.manifest import FilePart
from dsub.engine import dask as rounds
from dsub.linalg import kernel

#: Each counts with all that it calls. None calls another.
COSTS = {
    "reading": [FilePart._read],
    "kernel": [kernel.sweep.py_func],
    "estimates": [rounds._advance],
}


def profile(name: str) -> list[float]:
    """The seconds of a warm fit, then those of each of `COSTS`."""
    task = SHAPES[name].task()
    with dask.config.set(scheduler="sync"):
        fit(task)
        with cProfile.Profile() as profiler:
            fit(task)
    found = pstats.Stats(profiler)

    def seconds(function) -> float:
        code = function.__code__
        return found.stats[code.co_filename, code.co_firstlineno, code.co_name][3]

    return [found.total_tt, *(sum(map(seconds, functions)) for functions in COSTS.values())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", default=["logistic", "factors", "wide"])
    shapes = parser.parse_args().shapes
    print("| shape | seconds |", " | ".join(COSTS), "| the rest |\n" + "| --- " * 6 + "|")
    for name in shapes:
        total, *costs = profile(name)
        shares = " | ".join(f"{cost / total:.0%}" for cost in (*costs, total - sum(costs)))
        print(f"| {SHAPES[name].title} | {total:.1f} | {shares} |", flush=True)
