"""The picture of a cross-validation."""

from __future__ import annotations

from typing import Any

import pandas as pd

from dsub.errors import DsubError
from dsub.results.record import Record
from dsub.results.report.axes import add_legend, new_axes


def plot(record: Record, ax: Any) -> Any:
    if not record.path:
        raise DsubError('the fit has no path. Fit with lasso="cv" or ridge="cv".')
    ax, path = new_axes() if ax is None else ax, pd.DataFrame(record.path)
    for is_rough, own in path.groupby("rough"):
        style = (
            {"color": "0.6", "label": "rough"} if is_rough else {"label": "with its standard error"}
        )
        ax.errorbar(own.penalty, own.deviance, own.std_error, fmt="o", markersize=3, **style)
    (chosen,) = path[path.chosen].itertuples()
    label = f"chosen: {chosen.penalty:.3g}, with {chosen.terms:,} terms"
    ax.axvline(chosen.penalty, color="tab:orange", linewidth=1, label=label)
    ax.set(xscale="log", xlabel="penalty", ylabel="mean held-out deviance")
    add_legend(ax)
    return ax
