"""A PostgreSQL table in parts, each a range of its pages, that all see one snapshot.

One connection takes the snapshot, and keeps it alive by staying open. Each read has a connection of
its own, wherever it runs, and adopts that snapshot.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

from dsub.data.files.retrying import WAITS
from dsub.data.frames.in_memory import FramePart
from dsub.data.sql.database import DatabaseFault, SqlColumn, text
from dsub.data.sql.postgres import Postgres
from dsub.data.table import Batch, Part, Request
from dsub.errors import DsubError

Result = TypeVar("Result")

# A page has 8 kB. A connection takes some 30 ms to make, so a part has at least the first number of
# pages. A table has 8 parts, or a multiple of 8 if they would have more than the second.
FEWEST_PAGES, MOST_PAGES, _PARTS = 512, 32_768, 8
# A glimpse takes so many stretches of its part, since a table may be sorted.
_STRETCHES = 16
# With these, rows come in the order of their pages each time, so a read can go on where it broke.
_IN_ORDER = {
    "enable_indexscan": "off",
    "enable_indexonlyscan": "off",
    "max_parallel_workers_per_gather": "0",
    "jit": "off",
}
# A TRUNCATE waits for the snapshot's connection, and a read would wait behind it for ever.
_LOCK_TIMEOUT = "10s"
_RETRIES = 3

# The table, with its partitions or other children. Version 14 first scans a range of pages.
_FAMILY = """
WITH RECURSIVE family (id) AS (
    SELECT {table}::regclass::oid
    UNION SELECT inhrelid FROM pg_inherits, family WHERE inhparent = id
)
SELECT id::int8, relkind::text, pg_relation_size(id) / current_setting('block_size')::int8,
    (relkind = 'p' OR coalesce(amname = 'heap', false)) AND has_table_privilege({table}, 'SELECT')
    AND current_setting('server_version_num')::int >= 140000
FROM family JOIN pg_class ON pg_class.oid = id LEFT JOIN pg_am ON pg_am.oid = relam
"""


@contextmanager
def in_pages(database: Postgres, where: str) -> Iterator[tuple[list[Part], int] | None]:
    """The parts, and the rows that `where` keeps from them. None if the table has no pages."""
    survey = _FAMILY.format(table=text(database.source))
    with database.connected() as cursor:
        family = database.values(cursor, survey)
    if not all(has_pages for *_, has_pages in family):
        yield None
        return
    with closing(
        _holding(database, where, survey, all(kind != "m" for _, kind, *_ in family))
    ) as holding:
        yield next(holding)


def _holding(database: Postgres, where: str, survey: str, can_lock: bool) -> Any:
    """A generator, so that what the caller raises is not taken for a fault of the database."""
    with database.connected() as cursor:
        # A table looks empty to a snapshot from before its TRUNCATE, so the lock comes first.
        database.run(cursor, *[f"LOCK TABLE {database.source} IN ACCESS SHARE MODE"] * can_lock)
        ((snapshot,),) = database.values(cursor, "SELECT pg_export_snapshot()")
        numbers, _, sizes, _ = zip(*database.values(cursor, survey), strict=True)
        kept, skipped = (None, 0) if where == "true" else database.counts(cursor, where)
        if kept == 0:
            raise database.none_left()
        # A partition that is attached meanwhile must not join a later pass.
        where += f" AND tableoid IN ({', '.join(map(str, numbers))})" * (len(numbers) > 1)
        count = min(
            sum(sizes) // FEWEST_PAGES, _PARTS * math.ceil(sum(sizes) / _PARTS / MOST_PAGES)
        )
        count = max(min(count, max(sizes)), 1)
        ranges = enumerate(pairwise(k * max(sizes) // count for k in range(count + 1)))
        yield [Pages(database, snapshot, where, k, *pages) for k, pages in ranges], skipped


@dataclass(frozen=True)
class Pages(Part):
    database: Postgres
    snapshot: str
    where: str
    number: int
    start: int
    stop: int

    def read(self, request: Request) -> Iterator[Batch]:
        done = 0

        def rest(cursor: Any) -> Iterator[Batch]:
            return self._batches(cursor, request, [(self.start, self.stop)], done)

        for batch in self._retried(rest):
            done += batch.size
            yield batch

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        (glimpse,) = self._retried(lambda cursor: [self._glimpse(cursor, request)])
        return glimpse

    def _retried(self, results: Callable[[Any], Iterable[Result]]) -> Iterator[Result]:
        """What a cursor in the snapshot gives. After a fault, a new one is asked for the rest."""
        waits = list(WAITS[:_RETRIES])
        while True:
            try:
                with self.database.connected() as cursor:
                    adoption = f"SET TRANSACTION SNAPSHOT {text(self.snapshot)}"
                    self.database.run(cursor, adoption, **_IN_ORDER, lock_timeout=_LOCK_TIMEOUT)
                    yield from results(cursor)
                return
            except DatabaseFault as fault:
                if self.snapshot in str(fault):
                    raise DsubError(
                        f"the snapshot of {self.database.title} is gone, so the rest of its rows "
                        "cannot be read as they were.\nIts connection was lost, or the URL leads "
                        "to several servers. Run again, on one server."
                    ) from None
                if not waits:
                    raise
            time.sleep(waits.pop(0))

    def _glimpse(self, cursor: Any, request: Request) -> tuple[list[Batch], float]:
        """One page of each stretch tells how many pages of it to take."""
        length = (self.stop - self.start) // _STRETCHES
        firsts = [
            self.start + k * (self.stop - self.start) // _STRETCHES for k in range(_STRETCHES)
        ]
        probe = self._statement([], [(first, first + 1) for first in firsts])
        ((found,),) = self.database.values(cursor, f"SELECT count(*) FROM ({probe}) AS probe")
        pages = math.ceil(request.glimpse_rows(found * length) / max(found, 1))
        if pages >= length:
            batches = list(self._batches(cursor, request, [(self.start, self.stop)]))
            return batches, sum(batch.size for batch in batches)
        batches = list(self._batches(cursor, request, [(first, first + pages) for first in firsts]))
        rows = sum(batch.size for batch in batches)
        return batches, max(rows * (self.stop - self.start) / (pages * _STRETCHES), rows + 1)

    def _batches(
        self, cursor: Any, request: Request, ranges: Sequence[tuple[int, int]], first: int = 0
    ) -> Iterator[Batch]:
        by_name = {column.name: column for column in self.database.columns}
        columns = [by_name[name] for name in request.columns]
        statement = self._statement(columns, ranges) + f" OFFSET {first}" * bool(first)
        place = f"pages {self.start:,} to {self.stop - 1:,} of {self.database.title}, "
        for rows in self.database.converted(cursor, columns, statement):
            yield from FramePart(rows, first, self.number, place).read(request)
            first += len(rows)

    def _statement(self, columns: Sequence[SqlColumn], ranges: Sequence[tuple[int, int]]) -> str:
        filters = (f"ctid >= '({a},0)' AND ctid < '({b},0)' AND {self.where}" for a, b in ranges)
        return " UNION ALL ".join(self.database.select(columns, where) for where in filters)
