"""A `dsub.Sql` as a table. Planning asks for its columns, and each computation opens it anew."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa

from dsub.data.frames.in_memory import ArrowTable
from dsub.data.frames.queries import QueryTable
from dsub.data.frames.spool import Query, Spool
from dsub.data.sql.database import Database
from dsub.data.sql.duck import DuckDb
from dsub.data.sql.pages import in_pages
from dsub.data.sql.postgres import Postgres
from dsub.data.sql.source import Sql, file_of
from dsub.data.sql.sqlite import Sqlite
from dsub.data.table import Filter, Part, Schema, Skipped, Table
from dsub.errors import DsubError

_SYSTEMS: dict[str, type[Database]] = {"postgresql": Postgres, "sqlite": Sqlite, "duckdb": DuckDb}


def open_database(sql: Sql) -> SqlTable:
    if (file := file_of(sql)) and not os.path.isfile(file):
        raise DsubError(
            f"there is no database file {file}.\n"
            "After the URL's three slashes comes the path, so an absolute one makes four."
        )
    database = _SYSTEMS[sql.url.partition(":")[0]](sql)
    return SqlTable(database, [column.name for column in database.columns])


@dataclass
class SqlTable(Table):
    database: Database
    #: The columns to fetch, and the SQL that chooses the rows.
    names: Sequence[str]
    where: str = "true"
    #: Once it is opened.
    read: Sequence[Part] = ()
    skipped: int = 0
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    holds_rows = False

    @property
    def is_live(self) -> bool:
        return not self.read

    def peek(self) -> Schema:
        schema = ArrowTable(_Select(self).empty()).peek()
        kinds = {name: kind for name, kind in schema.kinds.items() if name in self.names}
        # Where they were among the others is not known, so they count as the last.
        skipped = Skipped((2**62,), (self.skipped,)) if self.skipped else Skipped()
        return replace(schema, kinds=kinds, skipped=skipped)

    def describer(self) -> Callable[[], Schema]:
        return partial(replace, self.peek())

    def types(self) -> pa.Schema:
        return _Select(self).empty().schema

    def narrowed(self, columns: Sequence[str]) -> Table:
        return replace(self, names=columns) if columns else self

    def restricted(self, where: Filter) -> Table:
        try:
            condition = where.on(self.peek()).condition()
        except DsubError:  # it is reported where it would be without a filter
            return self
        return replace(self, where=self.database.where(condition) or "true")

    def parts(self) -> Sequence[Part]:
        """A lazy frame has no end at which to close a snapshot, so its rows are read in one go."""
        return self.read or self._spooled(Spool(query := _Select(self), query.empty()))

    @contextmanager
    def opened(self) -> Iterator[Table]:
        with ExitStack() as stack:
            database, found = self.database, None
            if isinstance(database, Postgres) and database.is_named:
                found = stack.enter_context(in_pages(database, self.where))
            if found is None:
                query = _Select(self)
                spool = stack.enter_context(closing(Spool(query, query.empty())))
                parts = self._spooled(spool)
                if not spool.written().rows and self.where != "true":
                    raise database.none_left()
                found = list(parts), query.skipped
            yield replace(self, read=found[0], skipped=found[1], token=uuid.uuid4().hex)

    def _spooled(self, spool: Spool) -> Sequence[Part]:
        faults = self.peek().faults
        return QueryTable(spool, [name for name in self.names if name not in faults]).parts()


class _Select(Query):
    name = "the database's query"
    travels = True
    source: SqlTable
    #: The rows that the database's filter took out, if they are cheap to count.
    skipped = 0

    def empty(self) -> pa.Table:
        columns = self.source.database.columns
        return pa.table([column.empty() for column in columns], [c.name for c in columns])

    def rows(self, places: Sequence[int]) -> Iterator[pa.Table]:
        database, where = self.source.database, self.source.where
        with database.connected() as cursor:
            if where != "true" and database.is_named and database.is_stored(cursor):
                self.skipped = database.counts(cursor, where)[1]
            yield from database.rows(cursor, [database.columns[k] for k in places], where)
