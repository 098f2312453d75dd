"""Time, peak memory and distance from the exact fit: the read floor, dsub and its peers.

    python -m benchmarks.speed                            everything, in about an hour
    python -m benchmarks.speed --shapes logistic --ways   the main table alone

Tables are written to benchmarks/tables/ at first use: 3 GB for the main one, 13 GB for all.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

from benchmarks import tables
from benchmarks.measuring import Measured, measure, polars_read, read_floor
from benchmarks.speed.chart import draw
from benchmarks.speed.peers import peers_for
from benchmarks.speed.shapes import EXACT, SHAPES, distance, fit
from benchmarks.speed.ways import WAYS

PEERS = ["glum", "pyfixest", "polars-ds", "scikit-learn", "dask-ml", "statsmodels"]
READERS = {
    "pyarrow, unbuffered": partial(read_floor, pre_buffer=False, buffer_size=2**16),
    "pyarrow, memory-mapped": partial(read_floor, pre_buffer=False, memory_map=True),
    "Polars": polars_read,
}


def run(name: str, chosen: list[str], limit: float) -> dict[str, Measured]:
    """Print the shape's table, and return the floor and the jobs that reached the exact fit."""
    task = SHAPES[name].task()
    floor = partial(read_floor, task.table, task.columns)
    results = measure({"read floor": floor, "dsub": partial(fit, task)}, repeats=7)
    if results["dsub"].failure:
        raise SystemExit(f"dsub failed on {name}: {results['dsub'].failure}")
    print(f"\n{name}: {SHAPES[name].title} (passes: {results['dsub'].result.name})\n")
    print("| | seconds | × floor | × dsub | peak GB | distance, in standard errors |")
    print("| --- " * 6 + "|")

    def show(label: str, found: Measured, off: str) -> None:
        ratios = (found.seconds / results[base].seconds for base in ("read floor", "dsub"))
        cells = [f"{number:.2f}" for number in (found.seconds, *ratios, found.gigabytes)]
        cells = [f"did not finish: {found.failure}", *[""] * 4] if found.failure else [*cells, off]
        print("|", " | ".join([label, *cells]), "|", flush=True)

    show("read floor", results["read floor"], "")
    reads = measure({k: partial(read, task.table, task.columns) for k, read in READERS.items()}, 3)
    fastest = min(reads, key=lambda reader: reads[reader].seconds)
    show(f"fastest other reader ({fastest})", reads[fastest], "")
    show("dsub", results["dsub"], f"{(off := distance(name, results['dsub'].result)):.3f}")
    assert off <= EXACT
    for label, attempts in peers_for(task).items():
        if not label.startswith(tuple(chosen)):
            continue
        for peer in attempts:  # its best setting is the loosest tolerance that is exact
            # On a small table one run is too short to time, and may be spent on compiling.
            is_small = results["read floor"].seconds < 0.5
            found = measure({label: peer}, 5 if is_small else 1, warm_up=is_small, limit=limit)[
                label
            ]
            if found.failure or (off := distance(name, found.result, peer.absorbs)) <= EXACT:
                break
        tolerance = peer.options.get("tolerance")
        show(label + (f", {tolerance:.0e}" if tolerance else ""), found, f"{off:.3f}")
        if not found.failure and off <= EXACT:
            results[label] = found
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--shapes", nargs="*", default=list(SHAPES), choices=SHAPES)
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--ways", nargs="*", default=list(WAYS), choices=WAYS)
    parser.add_argument("--limit", type=float, default=120, help="seconds that a peer may take")
    parser.add_argument("--chart", type=Path, default=tables.FOLDER / "speed.png")
    arguments = parser.parse_args()
    measured = {
        SHAPES[name].title: run(name, arguments.peers, arguments.limit) for name in arguments.shapes
    }
    if measured:
        draw(measured, arguments.chart)
    for way in arguments.ways:
        print(f"\n{way}: {WAYS[way]()}", flush=True)
