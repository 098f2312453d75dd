"""A `SelectionRecord` goes in, and its rows are drawn over a sample of the table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dsub.errors import DsubError, listing, suggest
from dsub.results.report.axes import add_legend, name_dates, name_levels, new_axes, shortened
from dsub.selection.record import SelectionRecord


def plot(record: SelectionRecord, x: str | None, y: str | None, ax: Any) -> Any:
    backdrop = record.backdrop.to_pandas(date_as_object=False)
    known = sorted(backdrop, key=lambda name: backdrop[name].dtype.kind not in "iuf")
    for name in (x, y):
        if name is not None and name not in known:
            raise DsubError(
                f'"{name}" is no column of the model.{suggest(name, known)}\n'
                f"Its columns are {listing(known, 20)}."
            )
    spare = iter([name for name in known if name not in (x, y)])
    names = x or next(spare, None), y or next(spare, None)
    ax = new_axes(5) if ax is None else ax
    chosen = record.table.select(known).to_pandas(date_as_object=False)
    both = pd.concat([backdrop, chosen], ignore_index=True)
    random, places = np.random.default_rng(0), []
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
        axis.set_label_text(shortened(name or ""), parse_math=False)
        if name is not None and both[name].dtype.kind in "iufM":
            if both[name].dtype.kind == "M":
                name_dates(axis)
                both[name] = both[name].dt.tz_localize(None)
            places.append(both[name].to_numpy())
            continue
        codes, levels = pd.factorize(both[name], sort=True) if name else (np.zeros(len(both)), [])
        places.append(codes + random.uniform(-0.25, 0.25, len(both)))
        name_levels(axis, list(levels))

    first, new = len(backdrop), len(backdrop) + record.pilot_size
    layers = [
        (slice(first), f"{first:,} of {record.tally.used:,} rows", "0.75", 8),
        (slice(first, new), f"pilot: {record.pilot_size:,}", "tab:orange", 12),
        (slice(new, None), f"{record.method}: {len(both) - new:,}", "tab:blue", 16),
    ]
    for span, label, colour, size in layers:
        if len(places[0][span]):
            ax.scatter(places[0][span], places[1][span], size, colour, linewidths=0, label=label)
    add_legend(ax)
    return ax
