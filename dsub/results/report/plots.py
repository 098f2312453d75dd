"""A `Record` and its subsample go in, and a picture on matplotlib axes comes out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsub.errors import DsubError, suggest
from dsub.results import events
from dsub.results.inference import event_study, tidy
from dsub.results.record import Record, held
from dsub.results.report import curves, path
from dsub.results.report.axes import add_legend, name_levels, new_axes, shortened
from dsub.results.report.publishing import response
from dsub.results.smooths import without_smooths
from dsub.sampling.reservoir import Subsample

RECORD_KINDS = "coefficients", "event_study", "weights", "strata", "smooth", "path"
DATA_KINDS = "calibration", "lift", "residuals", "actual", "effect"

_MOST_TERMS = 60
_MOST_POINTS = 5_000


def plot(
    record: Record, subsample: Subsample | None, kind: str, ax: Any = None, term: str | None = None
) -> Any:
    """Draw on the matplotlib axes, or on new ones, and return them."""
    if kind == "coefficients":
        return _coefficients(record, ax)
    if kind == "path":
        return path.plot(record, ax)
    if kind == "smooth":
        return curves.plot(record, term, ax)
    if kind == "event_study":
        return _event_study(record, term, ax)
    return (_weights if kind == "weights" else _strata)(record, held(record, subsample), ax)


def _coefficients(record: Record, ax: Any) -> Any:
    table = without_smooths(record, tidy(record)).dropna(subset="estimate")
    # The intercept is on a scale of its own, and would squeeze the rest.
    if len(table) > 1:
        table = table[table.term != "Intercept"]
    label = "estimate"
    if len(table) > _MOST_TERMS:
        label += f"\n{_MOST_TERMS} of {len(table):,} terms, by the size of their statistic"
        table = table.loc[table.statistic.abs().nlargest(_MOST_TERMS).index.sort_values()]
    ax = new_axes(1.4 + 0.22 * len(table)) if ax is None else ax
    places = np.arange(len(table))
    half = (table.conf_high - table.conf_low) / 2
    subsampling = (half * table.subsampling_error / table.std_error).fillna(0)
    ax.axvline(0, color="0.8", linewidth=1)
    for size, width, colour, about in (
        (half, 1.2, "tab:blue", "the population"),
        (subsampling, 5, "tab:orange", "the full-data fit"),
    ):
        low, high = table.estimate - size, table.estimate + size
        ax.hlines(places, low, high, colour, linewidth=width, label=f"95%, about {about}")
    ax.plot(table.estimate, places, "o", color="black", markersize=3)
    ax.set_yticks(places, list(map(shortened, table.term)), parse_math=False)
    ax.set(xlabel=label, ylim=(len(table) - 0.4, -0.6))
    add_legend(ax)
    return ax


def _event_study(record: Record, term: str | None, ax: Any) -> Any:
    study, table = events.study(record, term), event_study(record, term, 0.05)
    ax, is_numeric = new_axes() if ax is None else ax, table.period.dtype.kind in "if"
    places = table.period.to_numpy() if is_numeric else np.arange(len(table))
    is_reference = ~study.matrix.any(axis=1)
    ax.axhline(0, color="0.8", linewidth=1)
    estimates, half = (
        table.estimate[~is_reference],
        (table.conf_high - table.estimate)[~is_reference],
    )
    marks = [
        ax.errorbar(places[~is_reference], estimates, half, fmt="o", markersize=4, capsize=2),
        *ax.plot(
            places[is_reference], table.estimate[is_reference], "o", color="0.3", fillstyle="none"
        ),
    ]
    if not is_numeric:
        name_levels(ax.xaxis, study.periods)
    elif table.period.dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel(shortened(study.label), parse_math=False)
    ax.set_ylabel(f"effect on {shortened(response(record))}", parse_math=False)
    add_legend(ax, marks, ["estimate, with its 95% interval", "reference"])
    return ax


def compared(
    records: Mapping[str, Record], terms: Sequence[str] | None, count: int, ax: Any
) -> Any:
    """The estimates of some of `count` fits, by their labels."""
    tables = {label: tidy(record).set_index("term") for label, record in records.items()}
    known = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    for term in set(terms or ()) - set(known):
        raise DsubError(f'no fit has the term "{term}".{suggest(str(term), known)}')
    wanted = list(terms or [term for term in known if term != "Intercept"] or known)
    terms = wanted[: max(_MOST_TERMS * 2 // len(tables), 1)]
    ax = new_axes(1.4 + len(terms) * (0.14 + 0.11 * len(tables))) if ax is None else ax
    ax.axvline(0, color="0.8", linewidth=1)
    marks = []
    for k, table in enumerate(tables.values()):
        shown = table.reindex(terms)
        places = np.arange(len(terms)) + 0.7 * ((k + 0.5) / len(tables) - 0.5)
        half, shape = (shown.conf_high - shown.conf_low) / 2, "os"[k // 10 % 2]
        marks.append(ax.errorbar(shown.estimate, places, xerr=half, fmt=shape, markersize=3.5))
    ax.set_yticks(range(len(terms)), list(map(shortened, terms)), parse_math=False)
    label = "estimate, with its 95% interval"
    label += f"\n{len(tables)} of {count:,} fits" * (len(tables) < count)
    label += f"\n{len(terms)} of {len(wanted):,} terms" * (len(terms) < len(wanted))
    ax.set(xlabel=label, ylim=(len(terms) - 0.5, -0.5))
    add_legend(ax, marks, list(tables))
    return ax


def _weights(record: Record, subsample: Subsample, ax: Any) -> Any:
    """A row's inclusion probability is its score, scaled to the subsample's size and capped."""
    ax = new_axes() if ax is None else ax
    order = np.argsort(subsample.probabilities, kind="stable")
    shown = order[np.unique(np.linspace(0, len(order) - 1, _MOST_POINTS).astype(int))]
    scores, weights = subsample.probabilities[shown], subsample.weights[shown]
    ax.scatter(scores, weights, 12, alpha=0.4, linewidths=0, label=f"{len(order):,} rows kept")
    ax.plot(scores, 1 / scores, color="0.3", linewidth=0.8, label="1 / probability")
    even = record.tally.used / len(order)
    ax.axhline(even, color="tab:orange", linestyle="--", linewidth=1, label="a uniform draw")
    ax.set(xscale="log", yscale="log" if weights.min() > 0 else "linear")
    ax.set(xlabel="score, as an inclusion probability", ylabel="weight: rows that it stands for")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
        if axis.get_scale() == "log" and np.ptp(np.log10(axis.get_view_interval())) < 3:
            axis.get_major_locator().set_params(subs=(1, 2, 5))
    # How many rows have each score, along the foot of the axes.
    counts, edges = np.histogram(np.log(subsample.probabilities), 40)
    foot = {"transform": ax.get_xaxis_transform(), "color": "0.85", "zorder": 0, "linewidth": 0}
    heights = 0.25 * np.append(counts, 0) / counts.max()
    ax.fill_between(np.exp(edges), heights, step="post", label="rows with that score", **foot)
    add_legend(ax)
    return ax


def _strata(record: Record, subsample: Subsample, ax: Any) -> Any:
    if "mvrs" not in record.method:
        raise DsubError(
            f'method "{record.method}" has no strata. Fit by "mvrs-o" or "mvrs-elw", '
            'or plot "weights".'
        )
    ax = new_axes() if ax is None else ax
    draws = np.bincount(subsample.strata, subsample.repeats)
    stood_for = np.bincount(subsample.strata, subsample.weights)
    edges = np.arange(len(draws) + 1) - 0.5
    ax.stairs(100 * draws / draws.sum(), edges, fill=True, alpha=0.6, label="of the subsample")
    ax.stairs(
        100 * stood_for / stood_for.sum(),
        edges,
        baseline=None,
        color="tab:orange",
        linewidth=2,
        label="of the table, by the weights",
    )
    ax.set(xlabel="stratum, along the leading direction of influence", ylabel="share, %")
    ax.xaxis.get_major_locator().set_params(integer=True)
    add_legend(ax)
    return ax
