"""Smooths beside mgcv's `bam`, and a cross-validated lasso beside `cv.glmnet`.

python -m benchmarks.speed.penalties [--rows N] [--rscript PATH]

R gets the table ready in memory, off the clock. dsub's time has the reading in it.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import tempfile
from functools import partial

import numpy as np
import pandas as pd

import dsub
from benchmarks import tables
from benchmarks.measuring import measure
from benchmarks.reporting import markdown

SMOOTHS = "y ~ " + " + ".join(f"s(x{j}, bs='cr')" for j in range(4))
SPLINES = "y ~ " + " + ".join(f"cr(x{j}, df=9, constraints='center')" for j in range(4))
LINEAR = "y ~ " + " + ".join(f"x{j}" for j in range(100))
IN_R = {
    SMOOTHS: f"mgcv::bam({SMOOTHS}, binomial, data, discrete = TRUE, nthreads = 2)",
    LINEAR: "glmnet::cv.glmnet(x[, -1], x[, 1], family = 'binomial', standardize = FALSE)",
}


def fit(formula: str, table, **options) -> int:
    result = dsub.fit(formula, table, family="binomial", **options).compute()
    assert result.converged
    return result.passes


def in_r(rscript: str, formula: str, table) -> float:
    columns = ["y", *(f"x{j}" for j in range(4 if formula == SMOOTHS else 100))]
    numbers = pd.read_parquet(table, columns=columns).to_numpy(float)
    with tempfile.NamedTemporaryFile() as file:
        np.ravel(numbers, "F").tofile(file.name)
        program = (
            f"x <- matrix(readBin('{file.name}', 'double', {numbers.size}), {len(numbers)});"
            f"colnames(x) <- c{tuple(columns)}; data <- as.data.frame(x[, 1:5]);"
            f"cat(system.time({IN_R[formula]})[['elapsed']])"
        )
        del numbers  # R needs the memory
        # `bam` has threads of its own, and its manual advises a BLAS without.
        settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return float(subprocess.check_output([rscript, "-e", program], env=settings))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--models", nargs="+", default=["smooths", "lasso"])
    parser.add_argument("--rscript", help="with mgcv and glmnet; without it, R is not timed")
    given, lines = parser.parse_args(), []
    for name in given.models:
        table = tables.penalty_table(rows=given.rows, columns=4 if name == "smooths" else 100)
        formula, chosen, fixed = {
            "smooths": (SMOOTHS, partial(fit, SMOOTHS, table), partial(fit, SPLINES, table)),
            "lasso": (LINEAR, *(partial(fit, LINEAR, table, lasso=x) for x in ("cv", 500.0))),
        }[name]
        ours, plain = measure({"chosen": chosen, "fixed": fixed}, repeats=3).values()
        peer = in_r(given.rscript, formula, table) if given.rscript else np.nan
        numbers = ours.seconds, ours.gigabytes, ours.seconds / plain.seconds, peer / ours.seconds
        lines.append([name, ours.failure or ours.result, *(f"{x:.2f}" for x in numbers)])
    titles = ["", "passes", "seconds", "peak GB", "× a fixed model", "R ÷ dsub"]
    print(markdown(pd.DataFrame(lines, columns=titles)))
