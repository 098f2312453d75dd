"""What a fit knows of its absorbed factors: their effects, by level and for new rows."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.data.times import in_usual_zone
from dsub.formula.expressions.evaluate import Scope
from dsub.formula.expressions.expression import Expression
from dsub.formula.parsing.bar import EffectTerm
from dsub.formula.recipe import Recipe

if TYPE_CHECKING:
    from dsub.formula.factors.numbering import Numbering


@dataclass(frozen=True)
class Effects:
    """One factor's intercepts, or its slopes in one variable, by its sorted levels."""

    #: (levels,) for each of the columns whose combinations are the levels.
    labels: Sequence[pa.Array]
    values: Floats
    #: (any, levels) what goes with each of the record's `undetermined` changes.
    undetermined: Floats
    #: Only of random effects: (levels,) their standard deviations, given the responses.
    errors: Floats | None = None

    def series(self, effect: EffectTerm) -> pd.Series:
        labels = [in_usual_zone(x) if pa.types.is_timestamp(x.type) else x for x in self.labels]
        names = [part.text for part in effect.factor]
        index = pd.MultiIndex.from_arrays([x.to_pandas() for x in labels], names=names)
        index = index if len(names) > 1 else index.get_level_values(0)
        return pd.Series(self.values, index, name=effect.name, copy=True)

    @cached_property
    def _numbering(self) -> Numbering:
        from dsub.formula.factors.numbering import Numbering, keys_of

        return Numbering(keys_of(self.labels))

    def codes(self, scope: Scope, factor: Sequence[Expression]) -> Ints:
        """Each row's place among the levels, or -1."""
        from dsub.formula.factors.numbering import keys_of, labels_of

        return self._numbering.find(keys_of(labels_of(scope, factor)))

    def encoded(self) -> str:
        """A Parquet file in Base64: about 10 bytes a level, and no number is parsed as text."""
        import pyarrow.parquet as pq

        columns = {f"label_{k}": labels for k, labels in enumerate(self.labels)}
        columns["effect"] = self.values
        columns |= {f"undetermined_{k}": values for k, values in enumerate(self.undetermined)}
        columns |= {} if self.errors is None else {"std_error": self.errors}
        table, file = pa.table(columns), io.BytesIO()
        whole = [field.name for field in table.schema if pa.types.is_integer(field.type)]
        pq.write_table(
            table,
            file,
            compression="zstd",
            use_dictionary=False,
            column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
            write_page_checksum=True,
        )
        return base64.b64encode(file.getbuffer()).decode()

    @classmethod
    def decoded(cls, text: str, columns: int, changes: int) -> Effects:
        import pyarrow.parquet as pq

        content = pa.BufferReader(base64.b64decode(text, validate=True))
        table = pq.ParquetFile(content, page_checksum_verification=True).read()
        labels = [table[f"label_{k}"].combine_chunks() for k in range(columns)]
        undetermined = [table[f"undetermined_{k}"].to_numpy() for k in range(changes)]
        errors = table["std_error"].to_numpy() if "std_error" in table.column_names else None
        values = table["effect"].to_numpy()
        return cls(labels, values, np.reshape(undetermined, (-1, len(table))), errors)


@dataclass(frozen=True)
class AbsorbedFactors:
    """The part of a record that only a fit with absorbed factors has."""

    #: In the order of `Formula.effects`.
    effects: Sequence[Effects]
    #: The number of sets of levels that no row joins.
    connected_sets: int
    #: Of the statistics' t distribution.
    degrees: float
    #: These are NaN but for least squares.
    rsquared: float
    rsquared_within: float

    def series(self, recipe: Recipe) -> dict[str, pd.Series]:
        """With each intercept at a variable of 0, and not at its centre."""
        sets = recipe.model.formula.effects
        series = {x.name: effects.series(x) for x, effects in zip(sets, self.effects, strict=True)}
        for slope in sets:
            for key, _, _ in slope.variable.transforms() if slope.variable else ():
                intercepts = series[next(x.name for x in sets if x.key == slope.key)]
                intercepts -= recipe.states[key]["centre"] * series[slope.name].to_numpy()
        return series

    def report(self, factors: Sequence[EffectTerm]) -> dict[str, Any]:
        levels = zip(factors, self.effects, strict=True)
        return {
            "levels": {factor.name: len(effects.values) for factor, effects in levels},
            "connected_sets": self.connected_sets,
            "degrees": self.degrees,
            "rsquared": self.rsquared,
            "rsquared_within": self.rsquared_within,
        }

    @classmethod
    def restored(cls, document: dict[str, Any], factors: Sequence[EffectTerm]) -> AbsorbedFactors:
        report, changes = document["absorbed"], len(document["undetermined"])
        effects = [
            Effects.decoded(text, len(factor.factor), changes)
            for text, factor in zip(document["effects"], factors, strict=True)
        ]
        shares = np.array([report["rsquared"], report["rsquared_within"]], float).tolist()
        degrees = np.inf if report["degrees"] is None else report["degrees"]
        return cls(effects, int(report["connected_sets"]), degrees, *shares)
