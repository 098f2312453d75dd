"""What the formats share whose files a library hands over as Arrow tables."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from dsub.data.columns import common_order, pandas_categoricals
from dsub.data.files.paths import File
from dsub.data.files.pieces import Format, Piece, conformed, in_batches, position, sampled
from dsub.data.frames.in_memory import ArrowTable
from dsub.data.table import Batch, Request, Schema


class ArrowRun(NamedTuple):
    """Consecutive rows of a file. The fields are those of a `Batch`."""

    rows: pa.Table
    first: int
    #: The share of the piece that has been read with these rows.
    share: float
    locate: Callable[[int], str]
    notes: frozenset[str] = frozenset()


class Typed(Format):
    """The first file names the columns. Their types may differ between files, but not in kind."""

    @abstractmethod
    def head(self, file: File) -> pa.Table:
        """The file's columns, with enough rows to show the order of any levels."""

    @abstractmethod
    def runs(self, piece: Piece, request: Request, threads: bool) -> Generator[ArrowRun]:
        """The piece's rows, with those of the requested columns that the file has."""

    def as_requested(self, column: Any, name: str, request: Request, file: File) -> pa.Array:
        return conformed(column, name, request, file)

    def types(self, file: File) -> pa.Schema:
        return self.head(file).schema

    def describe(self, files: Sequence[File]) -> Schema:
        return self._schema([self.head(file) for file in sampled(files)])

    def _schema(self, heads: Sequence[pa.Table]) -> Schema:
        # A file with no value in a column cannot be trusted on its type, so ask the next.
        columns = [
            next((c for c in _columns_named(name, heads) if c.null_count < len(c)), column)
            for name, column in zip(heads[0].column_names, heads[0].columns, strict=True)
        ]
        fields = zip(heads[0].schema, columns, strict=True)
        types = pa.schema(field.with_type(column.type) for field, column in fields)
        schema = ArrowTable(types.empty_table()).peek()
        declared = [ArrowTable(head).peek().orders for head in heads]
        orders = {n: common_order(other.get(n, ()) for other in declared) for n in schema.orders}
        # pandas stores an unnamed index as a column, which `y ~ .` must not take.
        kinds = {n: kind for n, kind in schema.kinds.items() if not n.startswith("__index_level_")}
        listed = frozenset(pandas_categoricals(heads[0].schema).keys() & kinds.keys())
        return replace(schema, kinds=kinds, orders=orders, listed=listed)

    def read(
        self, piece: Piece, request: Request, batch_rows: int, threads: bool = False
    ) -> Generator[tuple[Batch, float]]:
        file, before = piece.file, 0.0
        with closing(self.runs(piece, request, threads)) as runs:
            for rows, first, share, locate, notes in runs:
                names, size = rows.column_names, len(rows)
                stored = {n: rows.column(position(n, names, file)) for n in request.columns}
                columns = {n: self.as_requested(c, n, request, file) for n, c in stored.items()}
                whole = Batch(columns, size, file.number, first, locate, notes)
                yield from in_batches(whole, batch_rows, before, share)
                before = share


def _columns_named(name: str, tables: Sequence[pa.Table]) -> list[pa.ChunkedArray]:
    return [table[name] for table in tables if table.schema.get_field_index(name) >= 0]


def within(piece: Piece, count: int) -> range:
    """Which of a file's `count` rows or batches are a piece's, if they are spread evenly."""
    file, start, stop = piece
    return range(-(-start * count // file.size), -(-stop * count // file.size))
