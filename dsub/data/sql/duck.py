"""A DuckDB file, through DuckDB's own library."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from dsub.data.columns import kind_of
from dsub.data.extras import library
from dsub.data.frames.queries import column_as_meant
from dsub.data.sql.database import Database, SqlColumn, quoted
from dsub.data.sql.source import file_of
from dsub.data.table import BATCH_ROWS
from dsub.errors import DsubError


class DuckDb(Database):
    @contextmanager
    def connect(self) -> Iterator[Any]:
        duckdb = library("duckdb", "sql", "a DuckDB database")
        with duckdb.connect(file_of(self.sql), read_only=True) as connection:
            # Zoned times would otherwise come on the clock of whichever machine reads them.
            connection.execute("SET SESSION TimeZone = 'UTC'")
            yield connection

    def stream(self, cursor: Any, statement: str) -> pa.RecordBatchReader:
        if len(cursor.extract_statements(statement)) != 1:
            raise DsubError("the query holds several statements. Give one SELECT.")
        return cursor.sql(statement).to_arrow_reader(BATCH_ROWS)

    def described(self, cursor: Any) -> list[SqlColumn]:
        rows = self.table(cursor, f"SELECT * FROM {self.source} LIMIT 0")
        types = cursor.sql(f"SELECT * FROM {self.source}").types
        return list(map(_column, rows.column_names, map(column_as_meant, rows.columns), types))

    def is_stored(self, cursor: Any) -> bool:
        return self.has(cursor, f"(SELECT rowid FROM {self.source})")


def _column(name: str, empty: pa.Array, declared: Any) -> SqlColumn:
    sql, datatype = quoted(name), empty.type
    if declared.id == "enum":
        levels, spelt = dict(declared.children)["values"], f"CAST({sql} AS text)"
        return SqlColumn(name, datatype, sql, spelt, pa.string(), column_as_meant, levels)
    # A UUID comes as text, but is not compared as text.
    is_alike = kind_of(datatype) != "text" or declared.id == "varchar"
    return SqlColumn(name, datatype, sql, sql, datatype if is_alike else pa.null(), column_as_meant)
