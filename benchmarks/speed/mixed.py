"""Random effects beside lme4 and glmmTMB, and beside the same factors absorbed.

python -m benchmarks.speed.mixed [--rows N] [--models NAME ...] [--rscript PATH]

The levels shrink with the rows, so that each keeps its number of rows. R gets the table ready in
memory, off the clock, and spares the work that its manual says a large fit can do without.
"""

from __future__ import annotations

import argparse
import signal
import subprocess
import tempfile
from functools import partial

import numpy as np
import pandas as pd

import dsub
from benchmarks import tables
from benchmarks.measuring import measure
from benchmarks.reporting import markdown

TERMS = "x0 + x1 + x2 + x3"
#: The seconds that R gets beside its limit, to read the table.
LOADING = 20
#: The response, the family, the random factors, and R's calls.
MODELS = {
    "crossed": (
        "y",
        "gaussian",
        ["shop", "item"],
        ["lme4::lmer(f, data, control = lme4::lmerControl(calc.derivs = FALSE))"],
    ),
    "counts": (
        "count",
        "poisson",
        ["store"],
        [
            "lme4::glmer(f, data, poisson, lme4::glmerControl('nloptwrap', calc.derivs = FALSE))",
            "glmmTMB::glmmTMB(f, data, poisson, control = glmmTMB::glmmTMBControl(parallel = 2))",
        ],
    ),
}


def fit(formula: str, table, family: str) -> int:
    result = dsub.fit(formula, table, family=family).compute()
    assert result.converged
    return result.passes


def in_r(rscript: str, formula: str, call: str, table, limit: float) -> float:
    """Its seconds: infinity if it was stopped at the `limit`, and NaN if memory ran out."""
    frame = pd.read_parquet(table)
    with tempfile.NamedTemporaryFile() as file:
        np.ravel(frame.to_numpy(float), "F").tofile(file.name)
        program = (
            f"x <- matrix(readBin('{file.name}', 'double', {frame.size}), {len(frame)});"
            f"colnames(x) <- c{tuple(frame)}; data <- as.data.frame(x); f <- {formula};"
            "for (k in c('shop', 'item', 'store')) data[[k]] <- factor(as.integer(data[[k]]));"
            f"invisible(loadNamespace('{call.split(':')[0]}'));"
            f"cat(system.time({call})[['elapsed']])"
        )
        try:
            return float(subprocess.check_output([rscript, "-e", program], timeout=limit + LOADING))
        except subprocess.TimeoutExpired:
            return np.inf
        except subprocess.CalledProcessError as error:
            if error.returncode != -signal.SIGKILL:
                raise
            return np.nan


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--models", nargs="+", default=list(MODELS))
    parser.add_argument("--rscript", help="with lme4 and glmmTMB; without it, R is not timed")
    parser.add_argument("--limit", type=float, default=300, help="seconds that R may take")
    given, lines = parser.parse_args(), []
    table = tables.mixed_table(rows=given.rows)
    for name in given.models:
        response, family, factors, calls = MODELS[name]
        formula = f"{response} ~ {TERMS} + " + " + ".join(f"(1 | {x})" for x in factors)
        formulas = {"random": formula, "absorbed": f"{response} ~ {TERMS} | {' + '.join(factors)}"}
        jobs = {key: partial(fit, text, table, family) for key, text in formulas.items()}
        ours, absorbed = measure(jobs, repeats=1).values()
        peers = [
            in_r(given.rscript, formula, x, table, given.limit) for x in calls if given.rscript
        ]
        numbers = ours.seconds, ours.gigabytes, ours.seconds / absorbed.seconds
        ratios = ", ".join(
            "over " * (peer == np.inf) + f"{min(peer, given.limit) / ours.seconds:.0f}"
            for peer in peers
        )
        passes = f"{ours.failure or ours.result} ({absorbed.result})"
        lines.append([name, passes, *(f"{x:.2f}" for x in numbers), ratios])
    titles = ["", "passes (absorbed)", "seconds", "peak GB", "× absorbed", "R ÷ dsub"]
    print(markdown(pd.DataFrame(lines, columns=titles)))
