"""Instruments, slopes and an event study, beside fixest and pyfixest. Times include the reading.

python -m benchmarks.speed.panels --rscript PATH

R needs fixest and arrow: micromamba create -p r -c conda-forge r-fixest r-arrow
"""

from __future__ import annotations

import argparse
import io
import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import tables
from benchmarks.measuring import THREADS, Measured, measure
from benchmarks.reporting import markdown

MODELS = {
    "plain": "y ~ x0 + x1 + x2 + d + x3 + x4 | worker + firm",
    "instruments": "y ~ x0 + x1 + x2 | worker + firm | d ~ x3 + x4",
    "slopes": "y ~ x0 + x1 + x2 | worker[year] + firm",
    "events": "y ~ i(year, treated, ref=2010) | worker + firm + year",
}
FIXEST = """
suppressMessages({{library(fixest); library(arrow)}}); setFixest_nthreads({threads})
start <- Sys.time()
formula <- as.formula("{formula}")
columns <- c({columns})
read <- function(file) read_parquet(file, tidyselect::all_of(columns), as_data_frame = FALSE)
parts <- lapply(list.files("{table}", full.names = TRUE), read)
data <- as.data.frame(do.call(concat_tables, parts))
fit <- feols(formula, data, vcov = {vcov}, lean = TRUE, notes = FALSE)
seconds <- as.numeric(Sys.time() - start, units = "secs")
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
write.csv(data.frame(estimate = coef(fit), error = se(fit), seconds, peak))
"""


def columns_of(formula: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"\b[a-z]\w*\b(?![(=])", formula)))


def with_dsub(table: Path, formula: str, cluster: str | None) -> tuple[pd.Series, pd.Series]:
    import dsub

    fit = dsub.fit(formula, table, cluster=cluster).compute()
    assert fit.converged, fit.warnings
    return fit.params, fit.bse


def with_pyfixest(table: Path, formula: str, cluster: str | None) -> tuple[pd.Series, pd.Series]:
    import pyfixest

    frame = pd.read_parquet(table, columns=columns_of(formula))
    options = {"copy_data": False, "store_data": False, "demeaner": pyfixest.LsmrDemeaner()}
    errors = {"CRV1": cluster} if cluster else "iid"
    fit = pyfixest.feols(formula, frame, errors, lean=formula.count("~") == 1, **options)
    return fit.coef(), fit.se()


def with_fixest(table: Path, formula: str, options: argparse.Namespace) -> Measured:
    """R times itself, so that its start is off the clock."""
    script = FIXEST.format(
        threads=THREADS,
        formula=formula,
        columns=", ".join(map(repr, columns_of(formula))),
        table=table,
        vcov=f"~{options.cluster}" if options.cluster else '"iid"',
    )
    try:
        given = {"capture_output": True, "text": True, "timeout": options.limit, "input": script}
        run = subprocess.run([options.rscript, "-"], check=True, **given)
    except subprocess.TimeoutExpired:
        return Measured(failure=f"over {options.limit:g} s")
    except (OSError, subprocess.CalledProcessError) as error:
        return Measured(failure=str(getattr(error, "stderr", error))[-80:])
    fit = pd.read_csv(io.StringIO(run.stdout), index_col=0).rename(lambda x: x.removeprefix("fit_"))
    return Measured(fit.seconds.iloc[0], fit.peak.iloc[0] * 1024 / 1e9, (fit.estimate, fit.error))


@dataclass
class Job:
    tool: Callable
    table: Path
    formula: str
    cluster: str | None

    def prepare(self) -> None:
        """A fit of a few rows pays for the imports, off the clock."""
        self.tool(tables.panel_table(rows=5_000, dated=True), self.formula, self.cluster)

    def __call__(self) -> tuple[pd.Series, pd.Series]:
        return self.tool(self.table, self.formula, self.cluster)


def in_python(tool: Callable, table: Path, formula: str, options: argparse.Namespace) -> Measured:
    """One fit in a process of its own, as fixest has."""
    job = Job(tool, table, formula, options.cluster)
    return measure({"": job}, 1, warm_up=False, limit=options.limit)[""]


TOOLS = {
    "dsub": partial(in_python, with_dsub),
    "fixest": with_fixest,
    "pyfixest": partial(in_python, with_pyfixest),
}


def compared(table: Path, model: str, options: argparse.Namespace) -> list[dict]:
    """A line for each tool. They run one after another, so that only one holds memory."""
    lines, first = [], None
    for name in options.tools:
        if (name, model) == ("pyfixest", "slopes"):  # it takes the formula, but fits no slopes
            continue
        runs = (TOOLS[name](table, MODELS[model], options) for _ in range(options.repeats))
        run = min(runs, key=lambda each: each.seconds)
        line = {"model": model, "tool": name, "seconds": run.failure or f"{run.seconds:.1f}"}
        if not run.failure:
            (estimates, errors), first = run.result, first or run.result
            line["GB"] = f"{run.gigabytes:.2f}"
            line["estimates off by"] = f"{((estimates - first[0]) / errors).abs().max():.0e}"
            line["errors off by"] = f"{(errors / first[1] - 1).abs().max():.0e}"
        lines.append(line)
    return lines


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--cluster", help="a column, such as worker")
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--limit", type=float, default=600, help="seconds for one run")
    options = parser.parse_args()
    table = tables.panel_table(rows=options.rows, dated=True)
    lines = [line for model in options.models for line in compared(table, model, options)]
    print(markdown(pd.DataFrame(lines).fillna("")))
