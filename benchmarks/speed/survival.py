"""Survival models beside the read floor, R's `coxph` and lifelines.

python -m benchmarks.speed.survival [--rows N] [--jobs NAME ...] [--peers NAME ...] [--rscript PATH]

A peer gets the table ready in memory, off the clock. dsub's time has the reading in it.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd

import dsub
from benchmarks import tables
from benchmarks.measuring import measure, read_floor
from benchmarks.reporting import markdown

TERMS = [f"x{j}" for j in range(20)]
#: The time's column, and the options.
JOBS = {
    "cox": ("time", {"family": "cox"}),
    "cox-days": ("days", {"family": "cox"}),
    "cox-clusters": ("time", {"family": "cox", "cluster": "customer"}),
    "cox-fewer-clusters": ("time", {"family": "cox", "cluster": "customer % 100000"}),
    **{x: ("time", {"family": x}) for x in ("weibull", "exponential", "loglogistic", "lognormal")},
}


def formula(column: str) -> str:
    return f"Surv({column}, event) ~ {' + '.join(TERMS)}"


def fit(name: str, table) -> tuple[int, float, np.ndarray, np.ndarray]:
    column, options = JOBS[name]
    result = dsub.fit(formula(column), table, **options).compute()
    assert result.converged
    return result.passes, result.error_bound, result.params.to_numpy(), result.bse.to_numpy()


def coxph(frame: pd.DataFrame, rscript: str) -> tuple[float, list[float], list[float]]:
    with tempfile.NamedTemporaryFile() as file:
        np.ravel(frame.to_numpy(float), "F").tofile(file.name)
        program = (
            f"x <- matrix(readBin('{file.name}', 'double', {frame.size}), {len(frame)});"
            f"colnames(x) <- c{tuple(frame)}; x <- as.data.frame(x); library(survival);"
            f"seconds <- system.time(fit <- coxph({formula(frame.columns[0])}, x))[['elapsed']];"
            "cat(jsonlite::toJSON(list(seconds, coef(fit), sqrt(diag(vcov(fit)))), digits = NA))"
        )
        (seconds,), *rest = json.loads(subprocess.check_output([rscript, "-e", program]))
    return seconds, *rest


def lifelines(frame: pd.DataFrame, _: str) -> tuple[float, list[float], list[float]]:
    from lifelines import CoxPHFitter

    start = time.perf_counter()
    result = CoxPHFitter().fit(frame, frame.columns[0], "event")
    return time.perf_counter() - start, result.params_, result.standard_errors_


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--peers", nargs="+", default=[], choices=["coxph", "lifelines"])
    parser.add_argument("--rscript", default="Rscript", help="with survival and jsonlite")
    parser.add_argument("--repeats", type=int, default=5)
    given, lines = parser.parse_args(), []
    table = tables.survival_table(rows=given.rows)
    for name in given.jobs:
        columns = [JOBS[name][0], "event", *TERMS, *["customer"] * ("cluster" in JOBS[name][1])]
        turns = {"floor": partial(read_floor, table, columns), "dsub": partial(fit, name, table)}
        floor, ours = measure(turns, given.repeats).values()
        assert not ours.failure, ours.failure
        passes, bound, estimates, errors = ours.result
        line = {"job": name, "floor, s": f"{floor.seconds:.3f}", "dsub, s": f"{ours.seconds:.2f}"}
        line |= {"× floor": f"{ours.seconds / floor.seconds:.1f}", "passes": passes}
        line |= {"peak GB": f"{ours.gigabytes:.2f}", "bound": f"{bound:.2g}"}
        for peer in given.peers * (name in ("cox", "cox-days")):
            frame = pd.read_parquet(table, columns=columns)
            seconds, theirs, sizes = globals()[peer](frame, given.rscript)
            line[f"{peer} ÷ dsub"] = f"{seconds / ours.seconds:.0f} ({seconds:.1f} s)"
            line[f"distance from {peer}"] = f"{np.abs((estimates - theirs) / sizes).max():.2g}"
            line[f"errors off {peer}"] = f"{np.abs(errors / sizes - 1).max():.3%}"
        lines.append(line)
    print(markdown(pd.DataFrame(lines).fillna("")))
