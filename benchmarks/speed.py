"""Time, peak memory and distance from the exact fit: the read floor, dsub and its peers.

    python benchmarks/speed.py                 the main table
    python benchmarks/speed.py --shapes all    every shape

Tables are written to benchmarks/tables/ at first use: 3 GB for the main one, 12 GB for all.
"""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
import tables
from measuring import Measured, measure, read_floor
from peers import Task, exact_fit, peers_for

import dsub


def numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


SHAPES = {
    "logistic": lambda: Task(tables.main_table(), "binomial", "y", numbered(20)),
    "least-squares": lambda: Task(tables.main_table(), "gaussian", "amount", numbered(20)),
    "poisson": lambda: Task(tables.main_table(), "poisson", "count", numbered(20)),
    "claims": lambda: Task(
        tables.claims_table(),
        "poisson",
        "ClaimNb",
        ("VehPower", "VehAge", "DrivAge", "BonusMalus"),
        ("VehBrand", "VehGas", "Region"),
        ("Density",),
        "Exposure",
    ),
    "factors": lambda: Task(
        tables.factor_table(), "binomial", "y", numbered(10), ("shop", "region")
    ),
    "wide": lambda: Task(tables.wide_table(), "binomial", "y", numbered(200)),
    "csv": lambda: Task(tables.csv_table(), "binomial", "y", numbered(20)),
    "sorted": lambda: Task(tables.sorted_table(), "binomial", "y", numbered(20)),
}


def fit(task: Task) -> pd.Series:
    result = dsub.fit(
        task.formula, task.table, family=task.family, exposure=task.exposure
    ).compute()
    assert result.converged
    return result.params.rename(result.passes)


def exact(name: str, task: Task, start: pd.Series) -> pd.DataFrame:
    path = tables.FOLDER / f"exact-{name}.csv"
    if not path.exists():
        with ProcessPoolExecutor(1) as pool:  # which gives its memory back
            pool.submit(exact_fit, task, start).result().to_csv(path)
    return pd.read_csv(path, index_col=0)


def run(name: str, chosen: list[str], limit: float) -> dict[str, Measured]:
    task = SHAPES[name]()
    floor = partial(read_floor, task.table, task.columns)
    results = measure({"read floor": floor, "dsub": partial(fit, task)})
    truth = exact(name, task, results["dsub"].result)
    for label, peer in peers_for(task).items():
        if label.startswith(tuple(chosen)):
            results |= measure({label: peer}, repeats=1, warm_up=False, limit=limit)

    print(f"\n{name} (passes: {results['dsub'].result.name})\n")
    print("| | seconds | × floor | × dsub | peak GB | distance, in standard errors |")
    print("| --- " * 6 + "|")
    for label, found in results.items():
        if found.failure:
            print(f"| {label} | did not finish: {found.failure} | | | | |")
            continue
        distance = ""
        if found.result is not None:
            distance = (
                f"{((found.result - truth.estimate) / truth.error).abs().max(skipna=False):.3f}"
            )
        ratios = (found.seconds / results[base].seconds for base in ("read floor", "dsub"))
        cells = [f"{found.seconds:.2f}", *(f"{ratio:.2f}" for ratio in ratios)]
        print("|", " | ".join([label, *cells, f"{found.gigabytes:.2f}", distance]), "|", flush=True)
    return results


def draw(results: dict[str, dict[str, Measured]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.4 + 0.45 * len(results)), layout="constrained")
    axes = figure.subplots()
    labels = dict.fromkeys(label.split(" (")[0] for found in results.values() for label in found)
    for label, marker in zip(labels, "|osD^v", strict=False):
        best = [
            min((m.seconds for k, m in found.items() if k.startswith(label)), default=float("inf"))
            for found in results.values()
        ]
        axes.plot(best, list(results), marker, label=label, markersize=9, markeredgewidth=2)
    axes.set(xscale="log", xlabel="seconds, loading included (a missing mark did not finish)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(axis="y", color="0.9")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=len(labels), frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    usual = ["glum", "scikit-learn", "dask-ml"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--shapes", nargs="+", default=["logistic"], choices=[*SHAPES, "all"])
    parser.add_argument("--peers", nargs="*", default=usual, choices=[*usual, "statsmodels"])
    parser.add_argument("--limit", type=float, default=300, help="seconds that a peer may take")
    parser.add_argument("--chart", type=Path, help="write a chart to this PNG file")
    arguments = parser.parse_args()
    names = list(SHAPES) if "all" in arguments.shapes else arguments.shapes
    measured = {name: run(name, arguments.peers, arguments.limit) for name in names}
    if arguments.chart:
        draw(measured, arguments.chart)
