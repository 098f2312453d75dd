"""Survival fits beside R's, over many seeds, in one frame and in files that are sorted by time.

python -m benchmarks.accuracy.survival [--seeds N]

The tables, the models and R's figures are those of `tests/survival/`.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import dsub
from benchmarks.reporting import markdown
from tests.survival import tables

FIGURES = json.loads(Path(tables.__file__).with_name("survival.json").read_text())


def errors_of(name: str, data, seed: int) -> dict[str, float]:
    case, figures = tables.CASES[name], FIGURES[name]
    fit = dsub.fit(case["formula"], data, family=case["family"], seed=seed, **case["options"])
    fit = fit.compute()
    assert fit.converged
    distance = np.abs((fit.params - figures["coefficients"]) / figures["errors"]).max()
    rows = tables.table(case["table"]).iloc[figures["rows"]]
    hazards = np.log(fit.predict(rows, times=figures["times"])) / np.log(figures["survival"])
    return {
        "passes": fit.passes,
        "bound": fit.error_bound,
        "distance": distance,
        "distance ÷ bound": distance / (fit.error_bound + 1e-5),
        "errors, %": 100 * np.abs(fit.bse / figures["errors"] - 1).max(),
        "hazards, %": 100 * np.abs(hazards - 1).to_numpy().max(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds, lines = range(parser.parse_args().seeds), []
    with tempfile.TemporaryDirectory() as folder:
        for name, case in tables.CASES.items():
            frame, kind = tables.table(case["table"]), case["family"][:3] == "cox"
            ways = {"large": frame} if len(frame) > 100_000 else {"real": frame}
            if "large" in ways:
                ways["sorted"] = files = Path(folder, case["table"])
                if not files.exists():
                    files.mkdir()
                    for k, rows in enumerate(np.array_split(np.argsort(frame.t.to_numpy()), 24)):
                        frame.iloc[rows].to_parquet(files / f"{k:02}.parquet")
            for way, data in ways.items() if case["table"] != "small" else ():
                labels = {"model": "Cox" if kind else "parametric", "tables": way}
                lines += [labels | errors_of(name, data, seed) for seed in seeds]
    grouped = pd.DataFrame(lines).groupby(["model", "tables"])
    table = grouped.max().map("{:.2g}".format).assign(fits=grouped.size())
    print(markdown(table.reset_index()))
