"""What the three databases have in common: names, columns, a filter, and a statement's rows."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import date
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa

from dsub.data.columns import in_order
from dsub.data.pushing import translated
from dsub.data.sql.source import Sql, passwords, shown
from dsub.data.table import Condition, Predicate
from dsub.errors import DsubError

_SELECT = re.compile(
    r"(?is)(?:[\s(]|--[^\n]*\n|/\*.*?\*/)*+(select|with|values|table|from)[\s(*\"]"
)
_NAME = r'"(?:[^"]|"")+"|[^".]+'


class DatabaseFault(DsubError):
    """The driver or the server failed, and may not do so again."""


class SqlColumn(NamedTuple):
    name: str
    #: As dsub gets it.
    type: pa.DataType
    #: The SQL that fetches it.
    fetched: str
    #: The SQL that a filter compares, and the type that it has for `pushing`.
    compared: str = ""
    compared_as: pa.DataType = pa.null()
    #: From what the driver gives to what dsub gets, if they differ.
    convert: Callable[[pa.Array], pa.Array] | None = None
    #: An enum's levels.
    order: Sequence[str] = ()

    def empty(self) -> pa.Array:
        if not self.order:
            return pa.nulls(0, self.type)
        return in_order(pa.nulls(0, pa.string()), self.order)


class Database(ABC):
    """One table or query. It holds no connection, so it can be sent to a worker."""

    #: The collation under which two texts are equal only if their bytes are.
    BYTEWISE: ClassVar[str] = '"C"'

    def __init__(self, sql: Sql) -> None:
        self.sql, self.is_named = sql, _SELECT.match(sql.query) is None
        self.title = f'"{sql.query}"' if self.is_named else "the query"
        with self.connected() as cursor:
            if self.is_named:
                names = _spellings(sql.query.strip())
                source = next((name for name in names if self.has(cursor, name)), names[0])
            else:
                # On lines of its own, since it may end in a comment.
                ending = r";[;\s]*(--[^\n']*\s*)*\Z"
                source = f"(\n{re.sub(ending, '', sql.query)}\n) AS query"
            #: What follows FROM.
            self.source = source
            self.columns = self.described(cursor)

    @abstractmethod
    def connect(self) -> AbstractContextManager[Any]:
        """A cursor that cannot write, and all of whose statements see the same rows."""

    @abstractmethod
    def described(self, cursor: Any) -> list[SqlColumn]: ...

    @abstractmethod
    def is_stored(self, cursor: Any) -> bool:
        """Whether the name is that of a table, whose rows are cheap to count, and of no view."""

    @contextmanager
    def connected(self) -> Iterator[Any]:
        with self.reporting(), self.connect() as cursor:
            yield cursor

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """The chain of exceptions is cut, and a password is taken out of the driver's words."""
        try:
            yield
            return
        except (DsubError, MemoryError):
            raise
        except Exception as error:
            reason = str(error).strip() or type(error).__name__
        for password in sorted(passwords(self.sql), key=len, reverse=True):
            reason = reason.replace(password, "...")
        reason = re.sub(r"^([A-Z_]+: )?(\[\w+\] )?", "", reason).splitlines()[0].rstrip(".")
        raise DatabaseFault(
            f"cannot read {self.title} at {shown(self.sql)}: {' '.join(reason.split())}.\n"
            "Check the URL and the query, and that the database is there to be read."
        ) from None

    def has(self, cursor: Any, name: str) -> bool:
        try:
            self.table(cursor, f"SELECT 1 FROM {name} LIMIT 0")
        except Exception:  # each driver has its own class
            return False
        return True

    def stream(self, cursor: Any, statement: str) -> pa.RecordBatchReader:
        cursor.execute(statement)
        return cursor.fetch_record_batch()

    def table(self, cursor: Any, statement: str) -> pa.Table:
        return self.stream(cursor, statement).read_all()

    def values(self, cursor: Any, statement: str) -> list[tuple[Any, ...]]:
        return list(zip(*(c.to_pylist() for c in self.table(cursor, statement)), strict=True))

    def counts(self, cursor: Any, where: str) -> tuple[int, int]:
        """The rows that the filter keeps, and the others."""
        statement = f"SELECT count(*) FILTER (WHERE {where}), count(*) FROM {self.source}"
        ((kept, rows),) = self.values(cursor, statement)
        return kept, rows - kept

    def none_left(self) -> DsubError:
        return DsubError(
            f"no rows are left: none in {self.title} passes the filter.\n"
            "Change the filter, or check that its rows have arrived."
        )

    def rows(self, cursor: Any, columns: Sequence[SqlColumn], where: str) -> Iterator[pa.Table]:
        return self.converted(cursor, columns, self.select(columns, where))

    def select(self, columns: Sequence[SqlColumn], where: str) -> str:
        fetched = ", ".join(column.fetched for column in columns) or "1"
        return f"SELECT {fetched} FROM {self.source} WHERE {where}"

    def converted(self, cursor: Any, columns: Sequence[SqlColumn], statement: str) -> Iterator[Any]:
        with self.stream(cursor, statement) as reader:
            for batch in reader:
                pairs = zip(columns, batch.columns, strict=False)
                arrays = {c.name: c.convert(array) if c.convert else array for c, array in pairs}
                yield pa.table(arrays or batch)

    def where(self, condition: Condition) -> str | None:
        """SQL that keeps every row which meets the condition; None if it would keep all."""
        columns = {column.name: column for column in self.columns}
        return translated(
            condition,
            {name: column.compared_as for name, column in columns.items()},
            lambda predicate: self.comparison(columns[predicate.column], predicate),
            lambda both, first, second: f"({first} {'AND' if both else 'OR'} {second})",
        )

    def comparison(self, column: SqlColumn, predicate: Predicate) -> str | None:
        _, relation, value = predicate
        if (literal := self.literal(value)) is None:
            return None
        collation = f" COLLATE {self.BYTEWISE}" * (isinstance(value, str) and relation == "!=")
        return f"{column.compared}{collation} {relation.replace('==', '=')} {literal}"

    def literal(self, value: bool | int | float | str | date) -> str | None:
        """None for a value that SQL cannot spell."""
        if isinstance(value, str):
            return text(value) if value.isprintable() else None
        if isinstance(value, float):
            return f"CAST('{value!r}' AS double precision)"
        return f"DATE '{value}'" if isinstance(value, date) else str(value)


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def _spellings(name: str) -> list[str]:
    """What a table's name may mean, quoted: its parts between dots, or else all of it."""
    if not re.fullmatch(rf"({_NAME})(\.({_NAME}))?", name):
        return [quoted(name)]
    parts = re.findall(_NAME, name)
    dotted = (
        ".".join(part if part[0] == '"' else quoted(case(part)) for part in parts)
        for case in (str, str.lower)
    )
    return list(dict.fromkeys([*dotted, quoted(name)]))
