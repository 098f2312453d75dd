"""A PostgreSQL server, through ADBC: connections, and its types as Parquet would give them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import in_order
from dsub.data.extras import library
from dsub.data.frames.queries import column_as_meant
from dsub.data.numbers import from_digits
from dsub.data.sql.database import Database, SqlColumn, quoted, text
from dsub.data.times import INFINITE_DAYS, INFINITE_TICKS
from dsub.errors import DsubError

# They last for one transaction, so a pool of connections hands none of them on.
_SETTINGS = {
    "client_encoding": "UTF8",
    "standard_conforming_strings": "on",
    "synchronize_seqscans": "off",
    "idle_in_transaction_session_timeout": "0",
}
_PLAIN = {"int2", "int4", "int8", "float4", "float8", "bool", "text", "varchar", "time"}
_TIMES = {"date", "timestamp", "timestamptz"}
# Arrays, composites, geometry and ranges, by `pg_type.typcategory`; and three types by name.
_NO_LABELS = {"A", "C", "G", "R", "bytea", "json", "jsonb"}
# The driver cannot convert infinite times. On their way here they are the first two days that
# PostgreSQL has, which are so many days before 1970.
_FIRST_DAY, _DAYS_BEFORE_1970 = "DATE '4714-11-24 BC'", 2_440_588


class Postgres(Database):
    @contextmanager
    def connect(self) -> Iterator[Any]:
        driver = library("adbc_driver_postgresql.dbapi", "sql", "a PostgreSQL database")
        with driver.connect(self.sql.url, autocommit=True) as server, server.cursor() as cursor:
            self.run(cursor, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", **_SETTINGS)
            yield cursor

    def run(self, cursor: Any, *statements: str, **settings: str) -> None:
        for each in (*statements, *(f"SET LOCAL {k} = '{v}'" for k, v in settings.items())):
            cursor.execute(each)

    def has(self, cursor: Any, name: str) -> bool:
        """A statement that fails would end the transaction."""
        return bool(self.values(cursor, f"SELECT to_regclass({text(name)}) IS NOT NULL")[0][0])

    def is_stored(self, cursor: Any) -> bool:
        kind = (
            f"SELECT relkind IN ('r', 'm') FROM pg_class WHERE oid = {text(self.source)}::regclass"
        )
        return bool(self.values(cursor, kind)[0][0])

    def described(self, cursor: Any) -> list[SqlColumn]:
        fields = self.table(cursor, f"SELECT * FROM {self.source} LIMIT 0").schema
        names = [f"c{k}" for k in range(len(fields))]
        # One row of nulls has the columns' types. COALESCE takes a domain to its base type.
        types = ", ".join(f"pg_typeof(COALESCE({name}, NULL))::oid" for name in names)
        found = self.values(
            cursor,
            f"""SELECT typname::text, typcategory::text, ARRAY(
                    SELECT enumlabel::text FROM pg_enum WHERE enumtypid = id ORDER BY enumsortorder)
                FROM (SELECT * FROM {self.source} LIMIT 0) AS source ({", ".join(names)})
                RIGHT JOIN (SELECT) AS one ON true,
                unnest(ARRAY[{types}]) WITH ORDINALITY AS types (id, place)
                JOIN pg_type ON pg_type.oid = id ORDER BY place""",
        )
        return [_column(field, *facts) for field, facts in zip(fields, found, strict=True)]


def _column(field: pa.Field, typename: str, category: str, levels: list[str]) -> SqlColumn:
    name, sql = field.name, quoted(field.name)
    spelt = f"CAST({sql} AS text)"
    if levels:
        convert, datatype = (
            partial(in_order, order=levels),
            pa.dictionary(pa.int32(), pa.string(), True),
        )
        return SqlColumn(name, datatype, spelt, spelt, pa.string(), convert, levels)
    if typename in _PLAIN:
        return SqlColumn(name, field.type, sql, sql, field.type)
    if typename in _TIMES:
        day = f"{_FIRST_DAY} + CAST({sql} > 'epoch' AS int)"
        day = f"timezone('UTC', CAST({day} AS timestamp))" if typename == "timestamptz" else day
        fetched = f"CASE WHEN NOT isfinite({sql}) THEN {day} ELSE {sql} END"
        return SqlColumn(name, field.type, fetched, sql, field.type, _with_infinities)
    if typename == "interval":
        return SqlColumn(name, pa.duration("us"), sql, convert=column_as_meant)
    if typename in ("numeric", "money"):
        return _numeric(name, int((field.metadata or {}).get(b"POSTGRESQL:typmod", -1)))
    if {typename, category} & _NO_LABELS:
        return SqlColumn(
            name, pa.binary(), spelt, convert=partial(pc.cast, target_type=pa.binary())
        )
    return SqlColumn(name, pa.string(), spelt, spelt, pa.string())


def _numeric(name: str, modifier: int) -> SqlColumn:
    """The driver gives its digits. A filter compares the nearest float, there as here."""
    sql = f"CAST({quoted(name)} AS numeric)"
    precision, scale = divmod(modifier - 4, 2**16)
    datatype, convert = pa.float64(), partial(_as_numbers, name)
    if 0 <= scale <= precision <= 76:
        datatype = (pa.decimal128 if precision <= 38 else pa.decimal256)(precision, scale)
        convert = partial(_as_decimals, datatype)
    compared = f"CAST({sql} AS double precision)"
    return SqlColumn(name, datatype, f"NULLIF({sql}, 'NaN')", compared, pa.float64(), convert)


def _as_decimals(datatype: pa.DataType, digits: pa.Array) -> pa.Array:
    return digits.storage.cast(datatype)


def _as_numbers(name: str, digits: pa.Array) -> pa.Array:
    numbers = from_digits(digits.storage)
    is_long = pa.types.is_floating(numbers.type) and (pc.max(pc.abs(numbers)).as_py() or 0) >= 2**53
    if is_long and pc.match_substring_regex(digits.storage, r"^-?\d{17,}$").true_count:
        raise DsubError(
            f'column "{name}" holds whole numbers that are too long for a float, which would join '
            "different ids.\nGive a SELECT that casts it to text, or to double precision."
        )
    return numbers


def _with_infinities(times: pa.Array) -> pa.Array:
    is_date = times.type == pa.date32()
    counts = times.view(pa.int32() if is_date else pa.int64())
    day, end = (1, INFINITE_DAYS) if is_date else (86_400 * 10**6, INFINITE_TICKS)
    for days, value in (-_DAYS_BEFORE_1970, -end), (1 - _DAYS_BEFORE_1970, end):
        counts = pc.if_else(pc.equal(counts, days * day), pa.scalar(value, counts.type), counts)
    return counts.view(times.type)
