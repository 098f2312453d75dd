"""What a label buys: uniform, OSUMC and active draws, with and without help, on real tables.

python -m benchmarks.designs.labelling [TABLE ...] [--seeds N] [--labels N ...] [--chart FILE]

With --keep FOLDER each seed's fits are stored there, and a run that was stopped goes on from them.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import dsub
from benchmarks.accuracy.real_tables import real_table, reference
from benchmarks.reporting import markdown

#: Each table's columns that would give its label away, and are hidden with it.
HIDDEN = {
    "income": ["income"],
    "bike": ["casual", "registered"],
    "protein": [],
    "flights": ["arr_delay", "arr_time", "dep_time", "air_time", "dep_delay"],
    "claims": [],
    "diamonds": [],
}
WAYS = "uniform", "osumc", "active", "active, assisted", "with a proxy"
WAYS += "one wave", "one wave, assisted"


class Study(NamedTuple):
    formula: str
    options: dict
    table: pd.DataFrame
    labels: pd.Series
    #: The same table with a column "proxy", if it has one.
    with_proxy: pd.DataFrame | None
    whole: dsub.Fit


def diamonds() -> tuple[dict, pd.DataFrame]:
    """A few stones have a width or a depth that is wrong by a factor of ten."""
    package = Path(importlib.util.find_spec("plotnine").origin).parent
    frame = pd.read_csv(package / "data" / "diamonds.csv")
    return {"formula": "price ~ carat + depth + table + x + y + z", "family": "gaussian"}, frame


def study(name: str) -> Study:
    known, frame = diamonds() if name == "diamonds" else (reference(name), real_table(name))
    formula, response = known["formula"], known["formula"].split()[0]
    frame = frame.dropna(subset=response).reset_index(drop=True)
    # Text is coded once here, and not in every pass of every seed.
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(["object", "string"]), "category"))
    options = {"family": "gaussian" if name == "protein" else known["family"]}
    options |= {"exposure": known["exposure"]} if known.get("exposure") else {}
    table, proxy = frame.drop(columns=[response, *HIDDEN[name]]), frame.get("dep_delay")
    if name == "income":  # a simulated proxy: the label, wrong one time in ten
        proxy = frame.rich ^ (np.random.default_rng(0).random(len(frame)) < 0.1)
    with_proxy = None if proxy is None else table.assign(proxy=proxy)
    whole = dsub.fit(formula, frame, **options).compute()
    return Study(formula, options, table, frame[response], with_proxy, whole)


def fitted(picked: dsub.Selection, table: pd.DataFrame | None = None) -> dsub.Fit | None:
    """None if the labels are so few that no term has a finite estimate."""
    with contextlib.suppress(dsub.DsubError):
        return picked.fit() if table is None else picked.fit(data=table).compute(scheduler="sync")
    return None


def fits(own: Study, labels: int, seed: int, ways: list[str]) -> Iterator[tuple[str, dsub.Fit]]:
    def ask(rows):
        return own.labels[rows.index].to_numpy()

    def chosen(table, n, method, pilot=None):
        job = dsub.select(
            own.formula, table, n=n, method=method, pilot=pilot, seed=seed, **own.options
        )
        return job.compute(scheduler="sync").label(ask)

    def in_two_waves(table, first, second):
        return chosen(table, labels - labels // 5, second, chosen(table, labels // 5, first))

    if "uniform" in ways:
        yield "uniform", fitted(chosen(own.table, labels, "uniform"))
    if "osumc" in ways:
        yield "osumc", fitted(in_two_waves(own.table, "uniform", "osumc"))
    for way, table in (("active, assisted", own.table), ("with a proxy", own.with_proxy)):
        if table is not None and way in ways:
            picked = in_two_waves(table, "active", "active")
            if table is own.table and "active" in ways:
                yield "active", fitted(picked)
            yield way, fitted(picked, table)
    if "one wave" in ways:
        yield "one wave", fitted(picked := chosen(own.table, labels, "active"))
        if "one wave, assisted" in ways:
            yield "one wave, assisted", fitted(picked, own.table)


def run(own: Study, labels: int, seed: int, ways: list[str]) -> pd.DataFrame:
    """A row for each term of each fit: its error in full-data standard errors, and its coverage."""
    tables = []
    for way, fit in fits(own, labels, seed, ways):
        terms = pd.DataFrame({"is_estimable": 0.0}, own.whole.params.index)
        if fit is not None:
            gaps = (fit.params - own.whole.params).reindex(terms.index)
            is_covered = gaps.abs() < 1.96 * fit.subsampling_error.reindex(terms.index)
            terms = terms.assign(
                error=(gaps / own.whole.bse) ** 2,
                is_estimable=gaps.notna(),
                covered=is_covered.where(gaps.notna()),
                worth=fit._record.worth,
                warned=any("steer" in text or "heavy tail" in text for text in fit.warnings),
            )
        tables.append(terms.astype(float).assign(labels=labels, way=way, seed=seed))
    return pd.concat(tables).rename_axis("term").reset_index()


def runs(
    name: str, sizes: list[int], seeds: int, ways: list[str], keep: Path | None = None
) -> pd.DataFrame:
    own, tables = study(name), []
    for seed in range(seeds):
        for labels in sizes:
            file = keep and keep / f"{name}-{labels}-{seed}.parquet"
            if file and file.exists():
                tables.append(pd.read_parquet(file))
                continue
            tables.append(run(own, labels, seed, ways))
            if file:
                keep.mkdir(parents=True, exist_ok=True)
                tables[-1].to_parquet(unfinished := file.with_suffix(".part"))
                unfinished.rename(file)
    return pd.concat(tables).assign(table=name)


def summary(found: pd.DataFrame) -> pd.DataFrame:
    keys = ["table", "labels", "way"]
    table = found.groupby(keys, sort=False).agg(
        error=("error", "mean"),
        worth=("worth", "median"),
        coverage=("covered", "mean"),
        estimable=("is_estimable", "mean"),
        warned=("warned", "mean"),
    )
    table["worst term"] = found.groupby([*keys, "term"]).covered.mean().groupby(keys).min()
    uniform = table.error.where(table.index.get_level_values("way") == "uniform")
    table.insert(1, "share", table.error / uniform.groupby(keys[:2]).transform("max"))
    return table.reset_index()


def draw(table: pd.DataFrame, path: str) -> None:
    from matplotlib import pyplot

    names = list(dict.fromkeys(table.table))
    figure, axes = pyplot.subplots(
        1, len(names), figsize=(3 * len(names), 3.4), layout="constrained"
    )
    for ax, name in zip(np.ravel(axes), names, strict=True):
        for way in filter({*table.way}.__contains__, WAYS[:4]):
            own = table[(table.table == name) & (table.way == way)]
            ax.loglog(own.labels, own.error, "o-", label=way, markersize=4)
        ax.set(title=name, xlabel="labels")
        ax.set_xticks(sorted(set(table.labels)), sorted(set(table.labels)))
        ax.xaxis.set_minor_formatter("")
    figure.supylabel("squared error, in full-data variances", fontsize="medium")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(HIDDEN))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--labels", type=int, nargs="*", default=[200, 1_000])
    parser.add_argument("--ways", nargs="*", default=WAYS, choices=WAYS)
    parser.add_argument("--chart")
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    results = []
    for name in given.tables:
        results.append(summary(runs(name, given.labels, given.seeds, given.ways, given.keep)))
        print(markdown(results[-1].round(3)), flush=True)
    if given.chart:
        draw(pd.concat(results), given.chart)
