"""A map gives numbers for each row, where a pass gives one summary. This is what its tasks do."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.data.columns import concatenated
from dsub.data.frames.in_memory import FramePart, pandas_columns, pandas_schema
from dsub.data.kept import read_with, restored
from dsub.data.table import Batch, Part, Request, Schema
from dsub.engine.threads import single_threaded
from dsub.errors import DsubWarning, escaped

NONE_KEPT = pa.schema([])


class Mapped(NamedTuple):
    #: (names, rows) for all of the batch's rows.
    values: Floats
    #: The rows that are to be in the result; None if the function has no filter.
    passing: Ints | None
    cautions: set[str]


class RowFunction(Protocol):
    @property
    def names(self) -> list[str]:
        """Of the columns of numbers that it makes."""

    @property
    def where(self) -> str | None:
        """Its filter, if it has one."""

    def on(self, schema: Schema) -> tuple[Request, Callable[[Batch], Mapped]]:
        """What to read of a table with this schema, and what to do to each batch."""


def over_part(part: Part, schema: Schema, function: RowFunction, kept: pa.Schema) -> pd.DataFrame:
    """The `kept` columns and the function's. The index has the rows' places in the part."""
    request, evaluate = function.on(schema)
    keep = list(map(request.schema.find, kept.names))
    values, tables, notes = [], [], set[str]()
    places, read = [np.empty(0, int)], 0
    with single_threaded():
        for batch, written in read_with(part, request, keep):
            numbers, passing, cautions = evaluate(batch)
            for caution in cautions - notes:
                warnings.warn(escaped(caution), DsubWarning, stacklevel=2)
            carried = [written.columns[name] for name in keep]
            if passing is not None:
                numbers, carried = numbers[:, passing], [x.take(passing) for x in carried]
                places, read = [*places, read + passing], read + batch.size
            values.append(numbers)
            tables.append(pa.table(list(map(restored, carried, kept)), kept.names))
            notes |= batch.notes | cautions
    frame = as_frame(function, values, concatenated(tables or [kept.empty_table()]))
    if function.where is not None:
        frame.index = pd.Index(np.concatenate(places))
    if notes:
        frame.attrs["notes"] = sorted(notes)
    return frame


def over_frame(frame: pd.DataFrame, function: RowFunction, keep: list[str]) -> pd.DataFrame:
    """Likewise for a pandas frame, whose index and kept columns stay as they are."""
    made = over_part(FramePart(frame), pandas_schema(frame), function, NONE_KEPT)
    kept = pandas_columns(frame, keep)
    kept = kept if function.where is None else kept.iloc[made.index]
    return pd.concat([kept.set_axis(made.index), made], axis=1).set_axis(kept.index)


def as_frame(function: RowFunction, values: list[Floats], kept: pa.Table) -> pd.DataFrame:
    stacked = np.hstack([np.empty((len(function.names), 0)), *values])
    # Arrow's types, since NumPy's would turn whole ids into floats beside one missing value.
    columns = {name: pd.arrays.ArrowExtensionArray(kept[name]) for name in kept.column_names}
    return pd.DataFrame(columns | dict(zip(function.names, stacked, strict=True)), copy=False)
