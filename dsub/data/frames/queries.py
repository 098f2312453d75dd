"""Queries and streams as tables: DuckDB relations, Polars LazyFrames and Arrow streams.

A fit reads its table several times, in parts. A stream can be read only once, and a query need not
give the same rows in the same order twice. So each is run once, for the columns that are needed,
and spooled to a temporary file.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.frames.in_memory import ArrowTable, HeldTable
from dsub.data.frames.polars_frames import to_arrow
from dsub.data.frames.spool import PARTS, Query, Spool, SpoolPart, asking
from dsub.data.table import BATCH_ROWS, Part, Request, Schema, Table
from dsub.errors import DsubError

# A connection has one open result, so a second query on it would end the first.
_ONE_RELATION = threading.Lock()


class QueryTable(HeldTable):
    source: Spool

    def __init__(self, spool: Spool, columns: Sequence[str] | None = None) -> None:
        super().__init__(spool)
        self._columns = spool.types.names if columns is None else columns

    def peek(self) -> Schema:
        schema = ArrowTable(self.source.empty).peek()
        kinds = {name: kind for name, kind in schema.kinds.items() if name in self._columns}
        return replace(schema, kinds=kinds, snapshot=self.source.query.snapshot)

    def describer(self) -> Callable[[], Schema]:
        return partial(_with_orders, self.peek(), self.parts()[0])

    def types(self) -> pa.Schema:
        return self.source.types

    def narrowed(self, columns: Sequence[str]) -> Table:
        return QueryTable(self.source, columns) if columns else self

    def parts(self) -> Sequence[Part]:
        self.source.wanted.update(self._columns)
        return [SpoolPart(self.source, number) for number in range(PARTS)]


def _with_orders(schema: Schema, first: Part) -> Schema:
    """A stream tells the order of a column's levels only with its rows."""
    names = tuple(name for name in schema.kinds if schema.orders.get(name) == ())
    batches = islice(first.read(Request(schema, names)), bool(names))
    orders = {n: tuple(batch.columns[n].dictionary.to_pylist()) for batch in batches for n in names}
    return replace(schema, orders={**schema.orders, **orders})


def open_query(query: Query) -> QueryTable:
    with asking(query):
        return QueryTable(Spool(query, query.empty()))


class Relation(Query):
    name = "the DuckDB relation"

    def empty(self) -> pa.Table:
        return _as_meant(self.source.limit(0).to_arrow_table())

    def rows(self, places: Sequence[int]) -> Iterator[pa.Table]:
        with _ONE_RELATION:
            # By place, so that no name becomes SQL.
            chosen = self.source.project(", ".join(f"#{place + 1}" for place in places))
            for batch in chosen.to_arrow_reader(BATCH_ROWS):
                yield _as_meant(pa.table(batch))


def _as_meant(rows: pa.Table) -> pa.Table:
    return pa.table(list(map(column_as_meant, rows.columns)), rows.column_names)


def column_as_meant(column: Any) -> Any:
    """A database's enum with its order, and its interval with 30 days for a month, as it does."""
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.dictionary(pa.int32(), column.type.value_type, ordered=True))
    if column.type != pa.month_day_nano_interval():
        return column
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    raw = pa.Array.from_buffers(
        pa.int32(), 4 * len(column), [None, column.buffers()[1]], offset=4 * column.offset
    ).to_numpy()
    days = 30 * raw[0::4].astype("int64") + raw[1::4]
    micros = days * 86_400 * 10**6 + raw.view("int64")[1::2] // 1000
    return pc.if_else(column.is_valid(), pa.array(micros), None).cast(pa.duration("us"))


class Lazy(Query):
    name = "the Polars LazyFrame"
    travels = True

    def empty(self) -> pa.Table:
        import polars

        return to_arrow(polars.DataFrame(schema=self.source.collect_schema()))

    def rows(self, places: Sequence[int]) -> Iterator[pa.Table]:
        import polars

        # By place, since `select` would take "*" and "^a$" for patterns.
        chosen = self.source.select(*map(polars.nth, places))
        return map(to_arrow, chosen.collect_batches(chunk_size=BATCH_ROWS))


class Stream(Query):
    name = "the Arrow stream"

    def __init__(self, source: Any) -> None:
        is_reader = isinstance(source, pa.RecordBatchReader)
        with asking(self):
            super().__init__(source if is_reader else pa.RecordBatchReader.from_stream(source))

    def empty(self) -> pa.Table:
        return self.source.schema.empty_table()

    def rows(self, places: Sequence[int]) -> Iterator[pa.Table]:
        count = 0
        for batch in self.source:
            count += batch.num_rows
            yield pa.table(batch.select(places))
        if not count:
            raise DsubError(
                "the Arrow stream has no rows, or has been read before.\n"
                "Make a new stream for each use, or fit all the models at once with dsub.fit_many."
            )
