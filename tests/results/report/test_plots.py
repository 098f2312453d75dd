"""Every name on a plot can be read, and no legend covers the data."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot

import dsub

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RANDOM.normal(size=900), "k": np.arange(900) % 30})
TABLE["region"] = "a region with a long name, number " + TABLE.k.astype(str)
TABLE["day"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(TABLE.k, "D")
TABLE["y"] = TABLE.x + RANDOM.normal(size=900)


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def fit(formula):
    return dsub.fit(formula, TABLE).compute()


def picked(formula):
    return dsub.select(formula, TABLE, n=60, method="uniform").compute()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: fit("y ~ region").plot(),
        lambda: fit("y ~ x").plot("actual", TABLE, "region"),
        lambda: fit("y ~ x").plot("lift", TABLE, ax=pyplot.subplots(figsize=(4, 3))[1]),
        lambda: dsub.fit_many("y ~ x", TABLE[TABLE.k < 8], by="region").compute().plot(),
        lambda: dsub.compare("y ~ x", TABLE, methods="uniform", n=99, repeats=2).compute().plot(),
        lambda: picked("~ x + region").plot("region", "x"),
    ],
)
def test_the_legend_is_whole_and_above_the_data_and_names_stay_apart(draw):
    axes = draw()
    axes.figure.draw_without_rendering()
    legend, page = axes.get_legend().get_window_extent(), axes.figure.bbox
    assert 0 <= legend.x0 < legend.x1 <= page.x1
    assert axes.bbox.y1 <= legend.y0 < legend.y1 <= page.y1
    assert min(axes.bbox.width / page.width, axes.bbox.height / page.height) > 0.3
    names = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert not any(first.overlaps(second) for first, second in pairwise(names))


@pytest.mark.parametrize("kind", ["actual", "effect"])
def test_dates_are_drawn_as_dates(kind):
    axes = fit("y ~ day").plot(kind, TABLE, "day")
    assert isinstance(axes.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    assert axes.lines[-1].get_xdata()[0] == np.datetime64("2026-03-01")
