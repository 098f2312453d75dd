"""The regressions that are timed, and how far a fit of one is from the exact fit."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import pandas as pd

import dsub
from benchmarks import tables
from benchmarks.speed.peers import Task, exact_fit

#: A fit within so many standard errors counts as exact.
EXACT = 0.1


class Shape(NamedTuple):
    title: str
    #: It writes the table, if that is not there.
    task: Callable[[], Task]


def _numeric(table: Callable, family: str, response: str, count: int, *factors: str) -> Callable:
    return lambda: Task(table(), family, response, tuple(f"x{j}" for j in range(count)), factors)


def _zipf(rows: int) -> Shape:
    table = partial(tables.factor_table, rows=rows, zipf=True)
    title = f"{rows // 10**6}M × 4, 550 Zipf levels"
    return Shape(title, _numeric(table, "binomial", "y", 4, "shop", "region"))


def _claims() -> Task:
    numeric = "VehPower", "VehAge", "DrivAge", "BonusMalus"
    factors = "VehBrand", "VehGas", "Region"
    table = tables.claims_table()
    return Task(table, "poisson", "ClaimNb", numeric, factors, ("Density",), "Exposure")


SHAPES = {
    "logistic": Shape("20M × 20, logistic", _numeric(tables.main_table, "binomial", "y", 20)),
    "least-squares": Shape(
        "20M × 20, least squares", _numeric(tables.main_table, "gaussian", "amount", 20)
    ),
    "poisson": Shape("20M × 20, Poisson", _numeric(tables.main_table, "poisson", "count", 20)),
    "claims": Shape("20M claims, 38 terms", _claims),
    "factors": Shape(
        "10M × 10, 550 levels", _numeric(tables.factor_table, "binomial", "y", 10, "shop", "region")
    ),
    "zipf": _zipf(10_000_000),
    "zipf-50M": _zipf(50_000_000),
    "wide": Shape("2M × 200", _numeric(tables.wide_table, "binomial", "y", 200)),
    "csv": Shape("5M × 20, one CSV file", _numeric(tables.csv_table, "binomial", "y", 20)),
    "sorted": Shape("20M × 20, sorted by y", _numeric(tables.sorted_table, "binomial", "y", 20)),
}
for rows, size in ((100_000, "100k"), (1_000_000, "1M")):
    main, factors = (
        partial(table, rows=rows) for table in (tables.main_table, tables.factor_table)
    )
    SHAPES |= {
        f"logistic-{size}": Shape(f"{size} × 20, logistic", _numeric(main, "binomial", "y", 20)),
        f"least-squares-{size}": Shape(
            f"{size} × 20, least squares", _numeric(main, "gaussian", "amount", 20)
        ),
        f"factors-{size}": Shape(
            f"{size} × 10, 550 levels", _numeric(factors, "binomial", "y", 10, "shop", "region")
        ),
    }


def fit(task: Task) -> pd.Series:
    """dsub's estimates, named by its number of passes."""
    job = dsub.fit(task.formula, task.table, family=task.family, exposure=task.exposure)
    result = job.compute()
    assert result.converged
    return result.params.rename(result.passes)


def distance(name: str, estimates: pd.Series, absorbed: bool = False) -> float:
    """That of the furthest estimate, in standard errors. The exact fit is kept with the tables.

    A peer that has `absorbed` the factors is judged by the slopes, which are all that it gives.
    """
    path = tables.FOLDER / f"exact-{name}.csv"
    if not path.exists():
        with ProcessPoolExecutor(1) as pool:  # which gives its memory back
            pool.submit(exact_fit, SHAPES[name].task(), estimates).result().to_csv(path)
    truth = pd.read_csv(path, index_col=0)
    truth = truth.loc[estimates.index] if absorbed else truth
    return ((estimates - truth.estimate) / truth.error).abs().max(skipna=False)
