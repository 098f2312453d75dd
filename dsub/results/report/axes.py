"""New axes, and labels and legends that stay readable however many and long the names are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from dsub.errors import DsubError, escaped

_OUR_FIGURE = "dsub"
# In points.
_SMALLEST_FONT = 7


def shortened(name: str, most: int = 40) -> str:
    """A name for an axis. Its end stays, since that tells the levels of a factor apart."""
    name = escaped(name)
    return name if len(name) <= most else f"{name[: most // 2 - 2]}…{name[-most // 2 - 1 :]}"


def new_axes(height: float = 4.2) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise DsubError("plots need matplotlib. Install it: pip install matplotlib") from None
    figure, ax = pyplot.subplots(figsize=(7, height), layout="constrained")
    figure.set_gid(_OUR_FIGURE)
    return ax


def name_levels(axis: Any, levels: Sequence[object]) -> None:
    """A tick for each level, from 0 on. Names that would touch are turned, shrunk, and thinned."""
    ax, names = axis.axes, [shortened(str(level), 24) for level in levels]
    is_across = axis is ax.xaxis
    (ax.set_xlim if is_across else ax.set_ylim)(-0.5, max(len(names), 1) - 0.5)
    pixels = (ax.bbox.width if is_across else ax.bbox.height) / max(len(names), 1)
    # A line of text is about 1.25 times as high as its font's size.
    size = pixels * 72 / ax.figure.dpi / 1.25
    step = math.ceil(_SMALLEST_FONT / size)
    axis.set_ticks(range(0, len(names), step), names[::step], parse_math=False)
    labels = axis.get_ticklabels()
    if is_across and any(x.get_window_extent().width > 0.85 * pixels * step for x in labels):
        axis.set_tick_params(labelrotation=90)
    if labels and size * step < labels[0].get_fontsize():
        axis.set_tick_params(labelsize=size * step)


def name_dates(axis: Any) -> None:
    """Ticks that say the year and the month once, and so stay apart."""
    from matplotlib import dates

    axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def add_legend(ax: Any, marks: Sequence[Any] | None = None, labels: Sequence[str] = ()) -> None:
    """Above the axes, where it covers nothing, in as many columns as there is room for."""
    if marks is None:
        marks, labels = ax.get_legend_handles_labels()
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderaxespad": 0.2}
    for columns in range(min(len(marks), 6), 0, -1):
        # The names are set afterwards, since matplotlib would hide one that starts with "_".
        legend = ax.legend(marks, ["-"] * len(marks), ncols=columns, **place)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=shortened(label, 44), parse_math=False)
        # It may reach over the margin on the left.
        if (box := legend.get_window_extent()).width <= 1.12 * ax.bbox.width:
            break
    figure = ax.figure.figure  # of a subfigure too
    if figure.get_gid() == _OUR_FIGURE:
        figure.set_figheight(figure.get_figheight() + max(box.height / figure.dpi - 0.3, 0))
    elif figure.get_layout_engine() is None and box.y1 > figure.bbox.y1:
        left, bottom, width, height = ax.get_position().bounds
        excess = (box.y1 - figure.bbox.y1 + 1) / figure.bbox.height
        ax.set_position([left, bottom, width, max(height - excess, height / 3)])
