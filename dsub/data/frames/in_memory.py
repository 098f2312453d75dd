"""Tables that Python already holds: pandas frames, Arrow tables and datasets."""

from __future__ import annotations

import math
import uuid
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import (
    as_requested,
    common_order,
    kind_of,
    normalise,
    pandas_categoricals,
    with_wide_codes,
)
from dsub.data.numbers import is_long
from dsub.data.table import BATCH_ROWS, Batch, Kind, Part, Request, Schema, Table, numbered
from dsub.data.times import zones_of
from dsub.errors import DsubError

_PART_ROWS = 2 * BATCH_ROWS
_MOST_PARTS = 32
_ONE_AT_A_TIME = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}
_OBJECT_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal", "empty"], "number"),
    **dict.fromkeys(["date", "datetime", "datetime64"], "time"),
    "boolean": "boolean",
    **dict.fromkeys(["timedelta", "timedelta64"], "duration"),
    **dict.fromkeys(["mixed", "bytes", "time", "complex"], "other"),
}


def pandas_schema(frame: pd.DataFrame, *, look: bool = True) -> Schema:
    """A column of Python objects is text, unless `look` allows its first values to tell."""
    names = list(map(str, frame.columns))
    kinds: dict[str, Kind] = {}
    orders, listed, spelt = {}, set(), set()
    for place, (name, dtype) in enumerate(zip(names, frame.dtypes, strict=True)):
        if isinstance(dtype, pd.CategoricalDtype):
            kinds[name] = "text"
            if dtype.ordered:
                are_intervals = isinstance(dtype.categories, pd.IntervalIndex)
                orders[name] = tuple(
                    map(str, dtype.categories) if are_intervals else dtype.categories
                )
            else:
                listed.add(name)
        elif dtype == object:  # noqa: E721
            first = pd.api.types.infer_dtype(frame.iloc[:1000, place].dropna())
            kinds[name] = _OBJECT_KINDS.get(first, "text") if look and first != "empty" else "text"
            if look and first in ("decimal", "integer"):
                spelt.add(name)
        elif dtype.kind in "iufb":
            kinds[name] = "boolean" if dtype.kind == "b" else "number"
        else:
            try:
                datatype = pa.array(pd.Series([], dtype=dtype)).type
            except (pa.ArrowException, TypeError):
                datatype = pa.binary()
            kinds[name] = kind_of(datatype)
            if is_long(datatype):
                spelt.add(name)
            if getattr(datatype, "ordered", False):
                orders[name] = _order(pa.table(frame.iloc[:, [place]]).column(0))
    schema = Schema(kinds, orders, spelt=frozenset(spelt), listed=frozenset(listed))
    return _without_twins(schema, names)


def pandas_columns(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    return frame[_labels(frame, columns)]


def _labels(frame: pd.DataFrame, columns: Sequence[str]) -> list[Any]:
    """The frame's own labels for these names; they need not be text."""
    labels = {str(label): label for label in frame.columns}
    return [labels[name] for name in columns]


def _without_twins(schema: Schema, names: Sequence[str]) -> Schema:
    """Two columns of one name do harm only if the name is used."""
    faults = {
        name: f'the table has two columns named "{name}". Rename or drop one.'
        for name, count in Counter(names).items()
        if count > 1
    }
    return replace(schema, kinds={**schema.kinds, **dict.fromkeys(faults, "other")}, faults=faults)


def arrow_schema(schema: pa.Schema) -> Schema:
    kinds = {field.name: kind_of(field.type) for field in schema}
    spelt = frozenset(field.name for field in schema if is_long(field.type))
    coded = frozenset(field.name for field in schema if pa.types.is_dictionary(field.type))
    listed = coded.intersection(pandas_categoricals(schema))
    return _without_twins(
        Schema(kinds, spelt=spelt, listed=listed, zones=zones_of(schema)), schema.names
    )


def _ordered(schema: pa.Schema) -> list[str]:
    once = (field for field in schema if schema.get_field_index(field.name) >= 0)
    return [field.name for field in once if getattr(field.type, "ordered", False)]


def _order(column: pa.ChunkedArray) -> tuple[Any, ...]:
    return common_order(normalise(chunk).dictionary.to_pylist() for chunk in column.chunks)


def _with_orders(schema: Schema, rows: pa.Table) -> Schema:
    return replace(schema, orders={name: _order(rows[name]) for name in _ordered(rows.schema)})


def _from_pandas(series: pd.Series) -> pa.Array:
    try:
        if series.dtype == "float64":  # without a search for NaN, and so without a copy
            return pa.array(series.to_numpy())
        if isinstance(getattr(series.dtype, "categories", None), pd.IntervalIndex):
            series = series.cat.rename_categories(str)
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        if series.dtype == object and pd.api.types.infer_dtype(series) == "integer":
            return _integers(series)
        return pa.array(series)
    except (pa.ArrowException, TypeError, OverflowError) as error:
        raise DsubError(
            f'cannot read column "{series.name}", whose values are not all of one type: {error}.\n'
            "Convert it with pandas.to_numeric, or with .astype(str)."
        ) from None


def _integers(series: pd.Series) -> pa.Array:
    try:
        return pa.array(series)
    except OverflowError:
        return pa.array(series.map(lambda value: Decimal(int(value)), na_action="ignore"))


def _carried(series: pd.Series, kind: Kind) -> pa.Array:
    """A column that no model reads, as text if it has no one type."""
    with suppress(DsubError):
        array = _from_pandas(series)
        if series.dtype != object or kind_of(array.type) == kind:
            return array
    return pa.array(
        series.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True
    )


def _as_declared(series: pd.Series, request: Request) -> pa.Array:
    """Python objects have no type but that of the values at hand, which may not be the column's."""
    name = str(series.name)
    declared = request.schema.kinds[name]
    if name in request.carried and declared in ("text", "other"):
        return _carried(series, declared)
    array = _from_pandas(series)
    if series.dtype != object:
        return array
    if pc.all(pc.is_null(array, nan_is_null=True)).as_py():
        return pa.nulls(len(array), pa.string() if declared == "text" else pa.null())
    actual = kind_of(array.type)
    if declared == "text" and actual == "number" and name not in request.labels:
        raise DsubError(
            f'column "{name}" holds numbers, but its type is object, which stands for text.\n'
            f"Convert it with .astype(float), or write C({name}) to make it a factor."
        )
    return array


@dataclass(frozen=True, eq=False)
class FramePart(Part):
    """Consecutive rows of a pandas frame or an Arrow table."""

    frame: Any
    first: int = 0
    file: int = 0
    #: What stands before the row's number in a message.
    place: str = ""

    def read(self, request: Request) -> Iterator[Batch]:
        for start in range(0, len(self.frame), request.most_rows):
            yield self._rows(request, slice(start, start + request.most_rows, 1))

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        # Spread out, since a frame may be sorted and any row is as cheap as the next.
        size, step = len(self.frame), self.glimpse_step(request)
        return [self._rows(request, slice(0, size, step))] if size else [], size

    def length(self, request: Request) -> int:
        return len(self.frame)

    def glimpse_step(self, request: Request) -> int:
        return math.ceil(len(self.frame) / request.glimpse_rows(len(self.frame)))

    def _rows(self, request: Request, rows: slice) -> Batch:
        if isinstance(self.frame, pd.DataFrame):
            labels = _labels(self.frame, request.columns)
            series = (_as_declared(self.frame[label].iloc[rows], request) for label in labels)
            pairs = zip(request.columns, series, strict=True)
            columns = {name: as_requested(array, name, request) for name, array in pairs}
        else:
            columns = {name: _sliced(self.frame, name, rows, request) for name in request.columns}
        size, first = len(range(len(self.frame))[rows]), self.first + rows.start
        return Batch(columns, size, self.file, first, numbered(self.place, first, rows.step))


def _sliced(table: pa.Table, name: str, rows: slice, request: Request) -> pa.Array:
    consecutive = as_requested(table[name][rows.start : rows.stop], name, request)
    return consecutive if rows.step == 1 else consecutive[:: rows.step]


@dataclass(frozen=True, eq=False)
class DatasetPart(Part):
    """A fragment of an Arrow dataset, or all of one."""

    source: Any
    #: For its `to_batches`.
    options: Mapping[str, Any]
    file: int = 0
    place: str = ""

    def read(self, request: Request) -> Iterator[Batch]:
        first, options = 0, {**_ONE_AT_A_TIME, **self.options, "columns": list(request.columns)}
        for rows in self.source.to_batches(batch_size=BATCH_ROWS, **options):
            if rows.num_rows:
                columns = {n: as_requested(rows[n], n, request) for n in request.columns}
                yield Batch(columns, rows.num_rows, self.file, first, numbered(self.place, first))
            first += rows.num_rows

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        batches: list[Batch] = []
        for batch in self.read(request):
            batches.append(batch)
            if batch.first + batch.size >= request.glimpse_rows():
                return batches, self.source.count_rows()
        return batches, sum(batch.size for batch in batches)


class HeldTable(Table):
    """Its schema is known at once. Hashing its rows would read them, so its token is new."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.token = uuid.uuid4().hex

    @abstractmethod
    def peek(self) -> Schema: ...

    def describer(self) -> Callable[[], Schema]:
        return partial(_same, self.peek())


def _same(schema: Schema) -> Schema:
    return schema


def _ranges(size: int) -> list[tuple[int, int]]:
    length = _PART_ROWS * max(1, math.ceil(size / _PART_ROWS / _MOST_PARTS))
    return [(start, start + length) for start in range(0, max(size, 1), length)]


class PandasTable(HeldTable):
    def peek(self) -> Schema:
        return pandas_schema(self.source)

    def narrowed(self, columns: Sequence[str]) -> Table:
        return PandasTable(pandas_columns(self.source, columns))

    def parts(self) -> Sequence[Part]:
        return [FramePart(self.source.iloc[a:b], a) for a, b in _ranges(len(self.source))]


class ArrowTable(HeldTable):
    def types(self) -> pa.Schema:
        return self.source.schema

    def peek(self) -> Schema:
        return _with_orders(arrow_schema(self.source.schema), self.source)

    def narrowed(self, columns: Sequence[str]) -> Table:
        return ArrowTable(self.source.select(list(columns))) if columns else self

    def parts(self) -> Sequence[Part]:
        return [FramePart(self.source[a:b], a) for a, b in _ranges(len(self.source))]


class DatasetTable(HeldTable):
    def types(self) -> pa.Schema:
        return self.source.schema

    def peek(self) -> Schema:
        schema = arrow_schema(self.source.schema)
        # Arrow restores only categoricals of text from a file.
        noted = pandas_categoricals(self.source.schema).keys() & schema.kinds.keys()
        plain = {name: schema.kinds[name] for name in noted if schema.kinds[name] == "number"}
        kinds: dict[str, Kind] = {**schema.kinds, **dict.fromkeys(plain, "text")}
        return replace(schema, kinds=kinds, spelt=schema.spelt - plain.keys(), categoricals=plain)

    def describer(self) -> Callable[[], Schema]:
        return self._describe if _ordered(self.source.schema) else super().describer()

    def _describe(self) -> Schema:
        return _with_orders(self.peek(), self.source.head(1, columns=_ordered(self.source.schema)))

    def parts(self) -> Sequence[Part]:
        try:
            fragments = list(self.source.get_fragments())
        except ValueError:  # a filtered dataset keeps its fragments to itself
            fragments = []
        if not fragments:
            return [DatasetPart(self.source, {})]
        types = (f.with_type(with_wide_codes(f.type) or f.type) for f in self.source.schema)
        options = {"schema": pa.schema(types)}
        paths = [getattr(fragment, "path", f"fragment {k}") for k, fragment in enumerate(fragments)]
        return [
            DatasetPart(fragment, options, number, f"{paths[number].rsplit('/', 1)[-1]}, ")
            for number, fragment in enumerate(fragments)
        ]
