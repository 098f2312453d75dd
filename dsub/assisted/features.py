"""Any columns go in, and numbers from 0 to 1 come out, which no outlier or new level can upset.

A number gives ramps between its quantiles, and text the indicators of its common levels. An id or
free text has no common level, and so gives nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Floats
from dsub.data.columns import decoded, kind_of
from dsub.formula.block import Block
from dsub.formula.expressions.evaluate import as_floats
from dsub.formula.factors.levels import count_levels, encoded

_QUANTILES = np.array([0.01, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.99])
# A level needs so many labelled rows, and a column gives at most so many indicators.
_FEWEST_ROWS, _MOST_LEVELS = 3, 32

Columns = Mapping[str, pa.Array]


def table_columns(block: Block) -> Columns:
    """The block's columns, by the table's names for them."""
    columns, sources = block.rows.columns, block.recipe.model.sources
    return {source: columns[name] for name, source in sources.items() if name in columns}


def numbers_in(array: pa.Array) -> Floats:
    """NaN for what is no finite number, such as a stray word in a text file."""
    if kind_of(array.type) == "text":
        values, index = encoded(array)
        spelt = pd.Series(values, dtype=object).replace(
            {"True": 1, "False": 0, "true": 1, "false": 0}
        )
        x = pd.to_numeric(spelt, errors="coerce").to_numpy(float)[index]
    else:
        x = as_floats(array)
    return np.where(np.isfinite(x), x, np.nan)


@dataclass(frozen=True)
class Feature:
    """What one column gives."""

    name: str
    knots: Sequence[float] = ()
    levels: Sequence[Any] = ()
    #: For a column of numbers, what stands in for a missing one; None for text.
    median: float | None = None
    has_gaps: bool = False

    @classmethod
    def of(cls, name: str, array: pa.Array) -> Feature:
        x, feature = numbers_in(array), cls(name)
        is_known, counts = ~np.isnan(x), count_levels(array)
        if is_known.sum() > 0.9 * (len(x) - array.null_count) or kind_of(array.type) != "text":
            if not is_known.any():
                return feature
            values, ties = np.unique(x[is_known], return_counts=True)
            # A heavy tie, as of zeros, would take all the quantiles.
            rest = x[is_known & (x != values[ties.argmax()])] if ties.max() > len(x) / 3 else []
            knots = np.quantile(x[is_known], _QUANTILES, method="nearest")
            if len(rest):
                knots = np.r_[knots, np.quantile(rest, _QUANTILES[1::2], method="nearest")]
            has_gaps = int((~is_known).sum()) >= _FEWEST_ROWS
            feature = cls(
                name, np.unique(knots).tolist(), (), float(np.median(x[is_known])), has_gaps
            )
            # Codes and hours are numbers too.
            is_code = len(feature.knots) < len(values) <= _MOST_LEVELS
            return replace(feature, levels=values[ties >= _FEWEST_ROWS].tolist() * is_code)
        common = counts.most_common(_MOST_LEVELS)
        levels = [str(level) for level, count in common if count >= _FEWEST_ROWS and level == level]
        return replace(feature, levels=levels, has_gaps=array.null_count >= _FEWEST_ROWS)

    @property
    def width(self) -> int:
        return max(len(self.knots) - 1, 0) + len(self.levels) + self.has_gaps

    def values(self, array: pa.Array) -> Floats:
        """(width, rows)."""
        if self.median is None:
            texts = pa.array(list(self.levels), pa.string())
            codes = pc.index_in(decoded(array).cast(pa.string()), texts).fill_null(-1).to_numpy()
            indicators = codes == np.arange(len(self.levels))[:, None]
            ramps, gaps = np.empty((0, len(array))), array.is_null().to_numpy(zero_copy_only=False)
        else:
            gaps, knots = np.isnan(x := numbers_in(array)), np.array(self.knots)[:, None]
            indicators = x == np.array(self.levels, float)[:, None]
            ramps = np.clip(
                (np.where(gaps, self.median, x) - knots[:-1]) / np.diff(knots, axis=0), 0, 1
            )
        return np.vstack([ramps, indicators, *[gaps] * self.has_gaps])


def features_of(columns: Columns) -> list[Feature]:
    features = (Feature.of(name, column) for name, column in columns.items())
    return [feature for feature in features if feature.width]


def times(features: Sequence[Feature], columns: Columns, coefficients: Floats) -> Floats | float:
    """(k, rows) the features times their (features, k) coefficients, a column at a time."""
    total: Floats | float = 0.0
    for feature in features:
        own, coefficients = coefficients[: feature.width].T, coefficients[feature.width :]
        column = columns[feature.name]
        if pa.types.is_dictionary(column.type) and len(levels := column.dictionary) < len(column):
            each = own @ feature.values(pa.concat_arrays([levels, pa.nulls(1, levels.type)]))
            total += each.take(column.indices.fill_null(len(levels)).to_numpy(), axis=1)
        else:
            total += own @ feature.values(column)
    return total
