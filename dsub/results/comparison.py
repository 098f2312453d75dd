"""The result of `dsub.compare`: many fits go in, and a table of their errors comes out."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from dsub.arrays import Floats
from dsub.errors import DsubError, listing, plural
from dsub.results.fit import Fit
from dsub.results.report.axes import add_legend, new_axes
from dsub.results.report.summary import Summarised, Summary

_MARKERS = "osD^vP*X<>"


@dataclass(frozen=True)
class Run:
    """What a comparison keeps of one fit."""

    method: str
    n: int
    seed: int
    #: (3, terms) estimates, standard errors and subsampling errors; None if the fit failed.
    values: Floats | None
    rows: int = 0
    passes: int = 0
    #: If the fit failed, the first says why.
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, method: str, n: int, seed: int, result: Fit | DsubError) -> Run:
        if isinstance(result, DsubError):
            return cls(method, n, seed, None, warnings=(" ".join(str(result).split()),))
        record = result._record
        values = np.array([record.estimates, record.standard_errors, record.subsampling_errors])
        kept = values if record.converged else None
        return cls(method, n, seed, kept, record.subsample_size, record.passes, record.warnings)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """How far each method's estimate is from the full-data fit, at each size."""

    #: One row for each method and size. docs/how-to/draw-a-subsample.md explains the columns.
    table: pd.DataFrame
    #: One row for each method, size, seed and term.
    estimates: pd.DataFrame
    #: The full-data fit.
    reference: Fit
    warnings: list[str]
    _pilot: int | None

    @classmethod
    def of(
        cls, reference: Fit, runs: list[Run], labels: list[str], pilot: int | None
    ) -> Comparison:
        runs = sorted(runs, key=lambda run: (labels.index(run.method), run.n, run.seed))
        done = [run for run in runs if run.values is not None]
        if not done:
            raise DsubError(f"every fit failed. In the first, {runs[0].warnings[0]}")
        known = reference.params.notna().to_numpy()
        values = np.array([run.values for run in done])[:, :, known]
        keys = pd.DataFrame(
            [(r.method, r.n, r.seed) for r in done], columns=["method", "n", "seed"]
        )
        estimates = keys.merge(pd.DataFrame({"term": reference.params.index[known]}), how="cross")
        for place, name in enumerate(["estimate", "std_error", "subsampling_error"]):
            estimates[name] = values[:, place].ravel()

        errors, stated = values[:, 0] - reference.params.to_numpy()[known], values[:, 2]
        each = keys.assign(
            mse=(errors**2).sum(axis=1),
            estimated_mse=(stated**2).sum(axis=1),
            distance=((errors / reference.bse.to_numpy()[known]) ** 2).mean(axis=1),
            coverage=(np.abs(errors) <= NormalDist().inv_cdf(0.975) * stated).mean(axis=1),
            rows=[run.rows for run in done],
            passes=[run.passes for run in done],
        )
        groups = each.drop(columns="seed").groupby(["method", "n"])
        cells = Counter((run.method, run.n) for run in runs)
        table = groups.mean().reindex(pd.MultiIndex.from_tuples(cells, names=["method", "n"]))
        table["distance"] **= 0.5
        table.insert(1, "mse_error", groups["mse"].sem())
        table["repeats"] = groups.size().reindex(table.index, fill_value=0)
        table["failures"] = list(cells.values()) - table["repeats"]
        warnings = [*reference.warnings, *_troubles(runs, reference.warnings)]
        table = table.reset_index()
        warnings += _unequal(table)
        return cls(table, estimates, reference, warnings, pilot)

    def summary(self) -> Summary:
        """The comparison as text, which a notebook shows as HTML.

        Examples
        --------
        With the `comparison` of the example under `dsub.compare`:

        >>> comparison.summary().splitlines()[0]
        'Subsampling methods compared: gaussian regression'
        """
        record, table = self.reference._record, self.table
        facts = [
            ("Formula", record.recipe.model.specification.formula),
            ("Rows", f"{self.reference.nobs:,} used"),
            ("Repeats", f"{(table.repeats + table.failures).max():,}"),
            *([("Pilot", plural(self._pilot, "row"))] if self._pilot else []),
        ]
        lines = [["method", "n", "rows", "passes", "MSE", "±", "estimated", "distance", "coverage"]]
        for row in table.itertuples():
            cells = [
                f"{row.rows:,.0f}",
                f"{row.passes:.2g}",
                f"{row.mse:.2e}",
                f"{row.mse_error / row.mse:.0%}" if row.repeats > 1 and row.mse else "",
                f"{row.estimated_mse:.2e}",
                f"{row.distance:#.3g}".rstrip("."),
                f"{row.coverage:.1%}",
            ]
            lines.append(
                [row.method, f"{row.n:,}", *(cells if row.repeats else ["failed"] + [""] * 6)]
            )
        notes = [
            "MSE: the mean of the summed squared differences from the full-data fit, ± its Monte "
            "Carlo error. Estimated: the fits' own figure for it. Distance: the root mean square "
            "difference, in the full-data fit's standard errors. Coverage: how often 1.96 "
            "subsampling errors reach that fit.",
            *(f"Warning: {text}" for text in self.warnings),
        ]
        title = f"Subsampling methods compared: {record.family.name} regression"
        return Summary.of(title, facts, lines, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean squared error against the rows fitted, with 95% bars. Returns the axes.

        Examples
        --------
        >>> comparison.plot().get_xlabel()
        'rows fitted'
        """
        ax = new_axes() if ax is None else ax
        marks = {}
        for number, (label, runs) in enumerate(self.table.groupby("method", sort=False)):
            # The bars are even on the logarithmic axis, where one that reached 0 would have no end.
            ratio = np.exp(1.96 * (runs.mse_error / runs.mse).fillna(0))
            bars = [runs.mse * (1 - 1 / ratio), runs.mse * (ratio - 1)]
            marker = _MARKERS[number % len(_MARKERS)]
            marks[str(label)] = ax.errorbar(runs.rows, runs.mse, bars, marker=marker, capsize=3)
        ax.set(xscale="log", yscale="log", xlabel="rows fitted")
        ax.set_ylabel("mean squared error about the full-data fit")
        sizes = self.table.n.unique()
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
        add_legend(ax, list(marks.values()), list(marks))
        return ax


def _unequal(table: pd.DataFrame) -> list[str]:
    """Of the methods that fit more than n rows, beyond the chance of a Poisson sample."""
    larger = table[table.rows > 1.05 * table.n + 3 * np.sqrt(table.n / table.repeats)]
    if larger.empty or table.method.nunique() == 1:
        return []
    first = larger.iloc[0]
    return [
        f"more than n rows were fitted by {listing(larger.method.unique())}: {first.rows:,.0f} at "
        f"n = {first.n:,}. Compare errors at equal rows, as the plot does. Without pilot=, a "
        "pilot that is fitted counts towards n."
    ]


def _troubles(runs: list[Run], shared: list[str]) -> list[str]:
    """For each method, how many fits failed and how many warned, with the first reason of each."""
    reasons: dict[tuple[str, str], list[str]] = {}
    for run in runs:
        if run.values is None:
            reasons.setdefault((run.method, "failed (left out)"), []).append(run.warnings[0])
        elif unshared := [text for text in run.warnings if text not in shared]:
            reasons.setdefault((run.method, "warned"), []).append(unshared[0])
    return [
        f"{plural(len(texts), 'fit')} by {method} {what}. In the first, {texts[0]}"
        for (method, what), texts in reasons.items()
    ]
