"""The loop of Cox's model over a batch's dense columns. As in `kernel`, they come as addresses."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.compiling import Array, inner, outer
from dsub.linalg.cache_hints import AHEAD, prefetch
from dsub.linalg.intrinsics import add_across, pointer, row
from dsub.linalg.kernel_types import LANES
from dsub.linalg.losses import exp

# The rows that are taken at once.
_READ_ROWS = 1024
_ALL_BUT_SIGN = 2**63 - 1


class RiskRows(NamedTuple):
    """(rows,) each."""

    #: The linear predictor less its level, but for the dense columns' part.
    rest: Floats
    weights: Floats
    events: Floats
    #: The cells of the stops, and of the starts or of none.
    stops: Ints
    starts: Ints


@outer
def add_risks(
    columns: Array,
    point: Array,
    rows: Any,
    guided: Array,
    cells: Array,
    first: int,
    totals: Array,
    out: Array,
) -> None:
    """Add each row's risk times each centred column to its cells, from their column `first` on.

    The columns fill whole lanes. `point` is (2, columns): the centre and the coefficients. `guided`
    is (cells, 1 + any): a trend, and cumulative hazards. `totals` is (4, columns): the events'
    weighted sums, the same times the trend, the least values, and the negatives of the greatest.
    `out` is (3 + any, rows): the risks, the weights in those two sums, and the risks times each
    hazard.
    """
    for start in range(0, len(rows.stops), _READ_ROWS):
        size = min(_READ_ROWS, len(rows.stops) - start)
        risks, counted, trends = row(out[0], start), row(out[1], start), row(out[2], start)
        _begin(rows, guided, start, size, risks, counted, trends)
        for j in range(len(columns)):
            x = pointer(columns[j] + 8 * start)
            _read(x, point[0, j], point[1, j], size, risks, counted, trends, totals, j)
        _exponentiate(row(rows.weights, start), size, risks)
        for group in range(0, len(columns), LANES):
            _add(columns, point[0], group, rows.stops, start, size, out[0], cells, first)
            if len(rows.starts):
                _add(columns, point[0], group, rows.starts, start, size, out[0], cells, first)
        _weigh(rows, guided, start, size, out)


@inner
def _begin(
    rows: Any, guided: Array, start: int, size: int, eta: Any, counted: Any, trends: Any
) -> None:
    rest, weights, events = row(rows.rest, start), row(rows.weights, start), row(rows.events, start)
    stops = row(rows.stops, start)
    for i in range(size):
        eta[i], counted[i] = rest[i], weights[i] * events[i]
    for i in range(size):
        trends[i] = counted[i] * row(guided, np.int64(stops[i]))[0]


@inner
def _read(
    x: Any,
    middle: float,
    slope: float,
    size: int,
    eta: Any,
    counted: Any,
    trends: Any,
    totals: Array,
    j: int,
) -> None:
    total = by_trend = 0.0
    least, greatest = _ordered(totals[2, j]), _ordered(-totals[3, j])
    for i in range(size):
        centred = x[i] - middle
        eta[i] += slope * centred
        total += counted[i] * centred
        by_trend += trends[i] * centred
        least, greatest = min(least, _ordered(centred)), max(greatest, _ordered(centred))
    totals[0, j] += total
    totals[1, j] += by_trend
    totals[2, j] = np.int64(_flipped(least)).view(np.float64)
    totals[3, j] = -np.int64(_flipped(greatest)).view(np.float64)


@inner
def _ordered(x: float) -> Any:
    """A whole number in the order of the floats. Vector instructions find the least of those."""
    return _flipped(np.float64(x).view(np.int64))


@inner
def _flipped(bits: int) -> int:
    return bits ^ (bits >> 63 & _ALL_BUT_SIGN)


@inner
def _exponentiate(weights: Any, size: int, risks: Any) -> None:
    for i in range(size):
        risks[i] = weights[i] * exp(risks[i])


@inner
def _add(
    columns: Array,
    centre: Array,
    group: int,
    codes: Array,
    start: int,
    size: int,
    risks: Array,
    cells: Array,
    first: int,
) -> None:
    """For the `LANES` columns from `group` on. Meanwhile their next rows are fetched."""
    at, middle, flat = row(columns, group), row(centre, group), cells[0, first + group :]
    some, width = (at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7]), cells.shape[1]
    for i in range(start, start + size):
        soon = width * np.int64(codes[min(i + 2 * AHEAD, len(codes) - 1)])
        prefetch(flat, soon)
        prefetch(flat, soon + LANES - 1)
        prefetch(risks, (at[i % LANES] - risks.ctypes.data) // 8 + i + _READ_ROWS)
        add_across(row(flat, width * np.int64(codes[i])), some, i, middle, risks[i], 0, LANES)


@inner
def _weigh(rows: Any, guided: Array, start: int, size: int, out: Array) -> None:
    for i in range(start, start + size):
        met = row(guided, np.int64(rows.stops[i]))
        for m in range(1, guided.shape[1]):
            missed = row(guided, np.int64(rows.starts[i]))[m] if len(rows.starts) else 0.0
            row(out, m + 2)[i] = row(out, 0)[i] * (met[m] - missed)
