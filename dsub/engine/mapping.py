"""A map gives numbers for each row, where a pass gives one summary. This is what its tasks do."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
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
from dsub.errors import DsubWarning, escaped, plural

NONE_KEPT = pa.schema([])


class Mapped(NamedTuple):
    #: (names, rows) for all of the batch's rows.
    values: Floats
    #: The rows that are to be in the result; None if the function has no filter.
    passing: Ints | None
    cautions: set[str]
    #: For all of the batch's rows, the function's `computed` columns.
    computed: Sequence[pa.Array] = ()
    #: How many rows there are of each kind that the user should hear of, such as "with ...".
    counts: Mapping[str, int] = {}


class RowFunction(Protocol):
    @property
    def names(self) -> list[str]:
        """Of the columns of numbers that it makes."""

    @property
    def computed(self) -> pa.Schema:
        """The further columns that it makes, which stand between the kept ones and the numbers."""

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
    places, read, counts = [np.empty(0, int)], 0, Counter[str]()
    kept = pa.schema([*kept, *function.computed])
    with single_threaded():
        for batch, written in read_with(part, request, keep):
            numbers, passing, cautions, computed, counted = evaluate(batch)
            for caution in cautions - notes:
                warnings.warn(escaped(caution), DsubWarning, stacklevel=2)
            carried = [*(written.columns[name] for name in keep), *computed]
            counts.update(counted)
            if passing is not None:
                numbers, carried = numbers[:, passing], [x.take(passing) for x in carried]
                places, read = [*places, read + passing], read + batch.size
            values.append(numbers)
            tables.append(pa.table(list(map(restored, carried, kept)), kept.names))
            notes |= batch.notes | cautions
    frame = as_frame(function, values, concatenated(tables or [kept.empty_table()]))
    if function.where is not None:
        frame.index = pd.Index(np.concatenate(places))
    if counts:
        frame.attrs["counts"] = dict(counts)
        for text in in_words(counts):
            warnings.warn(escaped(text), DsubWarning, stacklevel=2)
    if notes:
        frame.attrs["notes"] = sorted(notes)
    return frame


def in_words(counts: Mapping[str, int]) -> list[str]:
    return [f"{plural(count, 'row')} {kind}." for kind, count in counts.items()]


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
