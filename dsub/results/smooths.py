"""What a fit knows of its smooths, and their table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from dsub.arrays import Floats
from dsub.families.kinds import Dispersed
from dsub.formula.smooths import Curve
from dsub.results.record import CurveFreedom, Record, Smoothness

# A smooth that uses this share of its columns would likely use more.
_FULL = 0.9


def table(record: Record) -> pd.DataFrame:
    curves, rows = record.recipe.curves, []
    for curve, fitted in zip(
        curves, record.smoothness.curves if record.smoothness else (), strict=True
    ):
        df, statistics = _wald(record, curve, fitted.tested)
        statistic, p_value = statistics.mean(), chdtrc(df, statistics).mean()
        if isinstance(record.family, Dispersed) and not record.robust:
            p_value = fdtrc(df, record.df_resid, statistics / df).mean()
        penalty = float(np.exp(np.mean(np.log(fitted.weights))))
        rows.append([fitted.edf, df, statistic, p_value, penalty])
    columns = ["edf", "df", "statistic", "p_value", "penalty"]
    return pd.DataFrame(rows, pd.Index([curve.name for curve in curves], name="smooth"), columns)


def _wald(record: Record, curve: Curve, tested: float) -> tuple[float, Floats]:
    """That the curve is 0, in as many of its most uncertain directions as it has freedom.

    The others are penalised away, and would only dilute the test (Wood, "On p-values for smooth
    components of an extended generalized additive model"). A fraction of a direction is joined
    with the last whole one. That can be done with either sign, so there are two statistics.
    """
    if record.lasso or not np.isfinite(covariance(record, curve)).all():  # a lasso has no errors
        return tested, np.full(2, np.nan)
    root = np.asarray(np.linalg.qr(curve.on_grid(4)[1], mode="r"))
    sizes, directions = np.linalg.eigh(root @ covariance(record, curve) @ root.T)
    is_known = sizes > 1e-12 * sizes[-1]
    if not is_known.any():
        return tested, np.full(2, np.nan)
    whole, part = divmod(df := float(np.clip(tested, 1, is_known.sum())), 1)
    values = (root @ record.coefficients[curve.places] @ directions)[is_known] / sizes[
        is_known
    ] ** 0.5
    *first, next_one = np.r_[values[::-1], 0.0][: int(whole) + 1]
    joined = np.sqrt(2 * part * (1 - part)) * first[-1] * next_one
    return df, np.sum(np.square(first)) + part * next_one**2 + np.array([joined, -joined])


def without_smooths(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """A table by term, without the smooths' coefficients, which mean little by themselves."""
    names = record.names
    return table[~table.term.isin([names[k] for c in record.recipe.curves for k in c.places])]


def covariance(record: Record, curve: Curve) -> Floats:
    block = np.ix_(curve.places, curve.places)
    return np.asarray(record.covariance[block] + record.subsampling_covariance[block])


def too_stiff(record: Record) -> Iterator[str]:
    fitted = record.smoothness.curves if record.smoothness else ()
    for curve, (edf, *_) in zip(record.recipe.curves, fitted, strict=True):
        if edf > _FULL * len(curve.places):
            yield (
                f'"{curve.name}" uses {edf:.1f} of its {len(curve.places)} degrees of freedom, so '
                "k may be too small for its shape. Double k, and see whether the curve changes."
            )


def report(record: Record) -> dict[str, Any]:
    """The fields that smooths add to a fit's JSON."""
    if record.smoothness is None:
        return {}
    rows = zip(
        table(record).reset_index().to_dict("records"), record.smoothness.curves, strict=True
    )
    return {"edf": record.smoothness.edf, "smooths": [row | own._asdict() for row, own in rows]}


def restored(document: dict[str, Any]) -> Smoothness:
    curves = (CurveFreedom(x["edf"], x["tested"], x["weights"]) for x in document["smooths"])
    return Smoothness(float(document["edf"]), tuple(curves))
