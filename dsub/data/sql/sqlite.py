"""An SQLite file, through ADBC.

SQLite gives a type to each value, and not to each column. So a column's kind comes from its
declared type and its first rows, and every later value is brought to that kind or refused.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from functools import partial
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import kind_of
from dsub.data.extras import library
from dsub.data.options import Csv
from dsub.data.sql.database import Database, SqlColumn, quoted, text
from dsub.data.sql.source import file_of
from dsub.data.table import Predicate
from dsub.data.text.cells import missing_marks
from dsub.errors import DsubError

_FIRST_ROWS, _BATCH_ROWS = 1_000, 65_536
_TIMES = pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")


class Sqlite(Database):
    BYTEWISE = "BINARY"

    @contextmanager
    def connect(self) -> Iterator[Any]:
        driver = library("adbc_driver_sqlite.dbapi", "sql", "an SQLite database")
        uri = f"file:{quote(str(file_of(self.sql)))}?mode=ro"
        with driver.connect(uri) as connection, connection.cursor() as cursor:
            cursor.adbc_statement.set_options(**{"adbc.sqlite.query.batch_rows": str(_BATCH_ROWS)})
            yield cursor

    def described(self, cursor: Any) -> list[SqlColumn]:
        # A view tells the declared types of a query's columns too. This one is not in the file.
        cursor.execute(f"CREATE TEMP VIEW dsub_source AS SELECT * FROM {self.source}")
        declared = self.values(
            cursor, "SELECT name, upper(type) FROM pragma_table_info('dsub_source')"
        )
        spelt = ", ".join(f"quote({quoted(name)})" for name, _ in declared)
        first = self.table(cursor, f"SELECT {spelt} FROM dsub_source LIMIT {_FIRST_ROWS}")
        return [
            _column(name, word, values.to_pylist())
            for (name, word), values in zip(declared, first, strict=True)
        ]

    def is_stored(self, cursor: Any) -> bool:
        name = self.source.rpartition('"."')[2].strip('"').replace('""', '"')
        listed = f"SELECT type FROM sqlite_master WHERE name = {text(name)} COLLATE NOCASE"
        return ("table",) in self.values(cursor, listed)

    def rows(self, cursor: Any, columns: Sequence[SqlColumn], where: str) -> Iterator[pa.Table]:
        """The driver takes each column's type from the first batch, so a first row is made up."""
        numbers = [column for column in columns if kind_of(column.type) in ("number", "boolean")]
        widest = [column._replace(fetched=_widest(column)) for column in numbers]
        found = self.values(cursor, self.select(widest, where))[0] if numbers else ()
        types = {column.name: name for column, name in zip(numbers, found, strict=True)}
        pieces = [_pieces(column, types.get(column.name, "other")) for column in columns]
        made_up, fetched = (", ".join(p[k] for each in pieces for p in each) for k in (0, 1))
        statement = f"SELECT {made_up} UNION ALL SELECT {fetched} FROM {self.source} WHERE {where}"
        with self.stream(cursor, statement) as reader:
            for number, batch in enumerate(reader):
                arrays, made = iter(batch[number == 0 :].columns), {}
                for column, each in zip(columns, pieces, strict=True):
                    values = next(arrays)
                    if len(each) == 2:
                        values = _with_spelt_numbers(column.name, values, next(arrays))
                    made[column.name] = column.convert(values) if column.convert else values
                yield pa.table(made)

    def comparison(self, column: SqlColumn, predicate: Predicate) -> str | None:
        sql = super().comparison(column, predicate)
        # Text, which may spell a number, sorts after all numbers.
        is_number = not isinstance(predicate.value, str | date)
        return f"({sql} OR {column.compared} >= '')" if sql and is_number else sql

    def literal(self, value: bool | int | float | str | date) -> str | None:
        if isinstance(value, str | date):
            return super().literal(str(value))
        # As a fraction, since SQLite may not read a decimal as the nearest float.
        above, below = value.as_integer_ratio()
        return str(above) if below == 1 else f"{above} * 1.0 / {below}" if below < 2**63 else None


def _column(name: str, declared: str, first: list[str]) -> SqlColumn:
    """`first` has its first values as SQL spells them: 1, 1.5, 'text', X'00' or NULL."""
    sql, marks = quoted(name), missing_marks(Csv(), "number")
    texts = [value[1:-1] for value in first if value[0] == "'" and value[1:-1] not in marks]
    numbers = [value for value in first if value[0] not in "'XN"]
    if "DATE" in declared or "TIME" in declared:
        for datatype in _TIMES if texts or not numbers else ():
            with suppress(pa.ArrowInvalid):
                pa.array(texts, pa.string()).cast(datatype)
                convert = partial(_as_times, name, datatype)
                return SqlColumn(name, datatype, f"CAST({sql} AS text)", sql, datatype, convert)
    if any(word in declared for word in ("CHAR", "CLOB", "TEXT")):
        return SqlColumn(name, pa.string(), f"CAST({sql} AS text)", sql, pa.string())
    counts = Counter(value[0] for value in first)
    if counts["X"] > len(texts) + len(numbers):
        return SqlColumn(name, pa.binary(), f"CAST({sql} AS blob)")
    if len(texts) > len(numbers):
        return SqlColumn(
            name, pa.string(), f"CAST({sql} AS text)", f"CAST({sql} AS text)", pa.string()
        )
    if "BOOL" in declared and set(numbers) <= {"0", "1"}:
        return SqlColumn(name, pa.bool_(), sql, sql, pa.bool_(), partial(_as_booleans, name))
    datatype = pa.int64() if all(value.lstrip("-").isdigit() for value in numbers) else pa.float64()
    return SqlColumn(name, datatype, sql, sql, datatype)


def _widest(column: SqlColumn) -> str:
    """SQL for the type that holds all its values. Numbers sort first, then text, then bytes."""
    sql = column.fetched
    is_real = "true" if column.type == pa.float64() else f"max(typeof({sql}) = 'real')"
    numbers = f"WHEN {is_real} THEN 'real' ELSE 'integer'"
    return (
        f"CASE WHEN max({sql}) >= X'' THEN 'blob' WHEN max({sql}) >= '' THEN 'text' {numbers} END"
    )


def _pieces(column: SqlColumn, widest: str | None) -> list[tuple[str, str]]:
    """What to fetch, each with a made-up value of its type. Text among numbers comes apart."""
    sql = column.fetched
    if widest == "other":
        return [("X'00'" if column.type == pa.binary() else "''", sql)]
    if widest == "blob":
        raise DsubError(
            f'column "{column.name}" holds bytes among its numbers.\n'
            "Correct them, or give a SELECT that leaves them out."
        )
    if widest == "text":
        is_text = f"typeof({sql}) = 'text'"
        return [("0.5", f"iif({is_text}, NULL, {sql})"), ("''", f"iif({is_text}, {sql}, NULL)")]
    return [("0.5" if widest == "real" else "0", sql)]


def _with_spelt_numbers(name: str, numbers: pa.Array, texts: pa.Array) -> pa.Array:
    with _refusing(name, "numbers"):
        spelt = _known(texts).cast(pa.float64())
    merged = pc.coalesce(numbers, spelt)
    if pc.greater_equal(pc.abs(merged), 2.0**53).true_count:
        raise DsubError(
            f'column "{name}" mixes text with numbers that are too long for a float, which would '
            "join different ids.\nGive a SELECT that casts it to integer, real or text."
        )
    return merged


def _as_times(name: str, datatype: pa.DataType, texts: pa.Array) -> pa.Array:
    with _refusing(name, "dates or times of one form"):
        return _known(texts).cast(datatype)


def _as_booleans(name: str, numbers: pa.Array) -> pa.Array:
    with _refusing(name, "0 and 1"):
        if others := set(numbers.unique().to_pylist()) - {0, 1, None}:
            raise pa.ArrowInvalid(f"it also holds {min(others)}")
    return numbers.cast(pa.bool_())


def _known(texts: pa.Array) -> pa.Array:
    """Without the marks of a missing value, which an import from CSV leaves as text."""
    texts, marks = pc.utf8_trim_whitespace(texts), missing_marks(Csv(), "number")
    return pc.if_else(pc.is_in(texts, pa.array(marks)), None, texts)


@contextmanager
def _refusing(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except pa.ArrowInvalid as error:
        raise DsubError(
            f'column "{name}" begins with {kind}, but does not go on so: '
            f"{str(error).rstrip('.')}.\n"
            "Correct the value, or give a SELECT that leaves it out or casts the column to text."
        ) from None
