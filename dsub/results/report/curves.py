"""The picture of one smooth, on the scale of the linear predictor."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsub.errors import DsubError, listing
from dsub.results import inference, smooths
from dsub.results.record import Record
from dsub.results.report.axes import add_legend, new_axes, shortened


def plot(record: Record, variable: str | None, ax: Any) -> Any:
    """`variable` is a smooth's name or its column. The levels of a `by` factor share the axes."""
    curves = record.recipe.curves
    if not curves:
        raise DsubError('the formula has no smooth. Write one as "y ~ s(x)".')
    chosen = [
        c
        for c in curves
        if variable in (c.name, c.name.partition(":")[0], *c.axes[:1] * (len(c.axes) == 1))
    ]
    chosen = curves if variable is None else chosen
    if len({c.axes for c in chosen}) != 1 or (len(chosen) > 1 and len(chosen[0].axes) > 1):
        names = listing(f'"{curve.name}"' for curve in curves)
        raise DsubError(f'name one smooth, as in fit.plot("smooth", variable=...): {names}.')
    ax, marks = new_axes() if ax is None else ax, []
    for curve in chosen:
        grid, rows = curve.on_grid(12)
        values = rows @ record.coefficients[curve.places]
        if len(grid) > 1:
            shaped = (each.reshape(len(np.unique(grid[0])), -1) for each in (*grid, values))
            bar = ax.figure.colorbar(ax.contourf(*shaped, levels=12), ax=ax)
            bar.set_label(shortened(curve.name), parse_math=False)
            continue
        variances = np.einsum("ij,ij->i", rows @ smooths.covariance(record, curve), rows)
        half = inference.critical_value(record, 0.05) * np.sqrt(np.abs(variances))
        marks += ax.plot(grid[0], values)
        ax.fill_between(
            grid[0], values - half, values + half, color=marks[-1].get_color(), alpha=0.2, lw=0
        )
    ax.set_xlabel(shortened(chosen[0].axes[0]), parse_math=False)
    label = "linear predictor" + ", with its 95% band" * (not record.lasso)
    label = label if marks else shortened(chosen[0].axes[1])
    ax.set_ylabel(label, parse_math=False)
    if marks:
        add_legend(ax, marks, [curve.name for curve in chosen])
    return ax
