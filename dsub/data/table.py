"""What every source of rows offers: a schema, and parts that one task each can read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Ints
from dsub.errors import DsubError, listing, suggest

Kind = Literal["number", "boolean", "text", "time", "duration", "other"]

# Large enough to hide Python's cost for each batch, during which other threads may wait.
BATCH_ROWS = 131_072
GLIMPSE_ROWS = 65_536
_BATCH_CELLS = 8_000_000
# Arrow decodes a column into a buffer whose length is a power of two. Batches of about such a
# length are copied once more, and take a third longer to read. These lengths are not.
_BATCH_LENGTHS = 100_000, 250_000, 500_000


@dataclass(frozen=True)
class Skipped:
    """Runs of rows that a filter ruled out unread, as far as they can be counted."""

    #: For each run, how many rows that are read come before it, and its length.
    after: tuple[int, ...] = ()
    rows: tuple[int, ...] = ()

    def places(self, read: Ints) -> Ints:
        """From places among the rows read to places in the whole table."""
        shifts = np.cumsum([0, *self.rows])
        return np.asarray(read + shifts[np.searchsorted(self.after, read, side="right")])


class Snapshot(NamedTuple):
    """Which state of a lake table is read."""

    #: "Delta" or "Iceberg".
    format: str
    #: The table's own id, which stays the same wherever it is moved.
    table: str
    #: As text, since an Iceberg snapshot's number is too long for JSON.
    version: str
    #: The filter or limit of an Iceberg scan.
    scan: str = ""

    def __str__(self) -> str:
        word = "version" if self.format == "Delta" else "snapshot"
        return f"{self.format} {word} {self.version}" + f", {self.scan}" * bool(self.scan)


@dataclass(frozen=True)
class Schema:
    """The columns of a table, and what its parts must know to read them alike."""

    kinds: Mapping[str, Kind]
    #: The levels of each column whose type declares their order; empty if they are not known.
    orders: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    #: Whether the table is text, in which "7" may be a number and names may differ in case.
    textual: bool = False
    #: Whatever else the table's own parts need, such as each file's dialect.
    details: Any = None
    #: Columns of numbers that come as text where they are labels, since floats would join some.
    spelt: frozenset[str] = frozenset()
    #: Columns of numbers whose text is not the usual spelling, as with a folder's "04".
    padded: frozenset[str] = frozenset()
    #: Categoricals whose categories stand in an order that their author may have meant.
    listed: frozenset[str] = frozenset()
    #: Categoricals that are stored as plain values, and the kind of those values.
    categoricals: Mapping[str, Kind] = field(default_factory=dict)
    #: Why some columns of the kind "other" cannot be read.
    faults: Mapping[str, str] = field(default_factory=dict)
    #: For the times of a set of files, the zone to which all files are brought; None for no zone.
    zones: Mapping[str, str | None] = field(default_factory=dict)
    #: The schemas of a workbook's sheets, if a model must choose among them by its columns.
    sheets: tuple[Schema, ...] = ()
    #: Why there are no columns until it has.
    undecided: str = ""
    skipped: Skipped = Skipped()
    snapshot: Snapshot | None = None
    #: Columns that every pass reads as labels, or exactly, so that one reading serves all models.
    always_labels: frozenset[str] = frozenset()
    always_exact: frozenset[str] = frozenset()
    #: Whether a glimpse's parts are dealt from a sample of the table, and so are not its own.
    is_dealt: bool = False

    def is_spelt(self, name: str) -> bool:
        """Whether the column holds numbers that come as text where they are labels."""
        return self.kinds[name] == "number" and (self.textual or name in self.spelt)

    def as_written(self, names: Iterable[str]) -> Schema:
        """The schema in which these columns, as labels, keep their padding."""
        padded = self.padded.intersection(names)
        return replace(self, spelt=self.spelt | padded) if padded else self

    def find(self, name: str) -> str:
        """The table's own spelling of the column that the user calls `name`."""
        if self.sheets:
            raise DsubError(self.undecided)
        if name in self.faults:
            raise DsubError(self.faults[name])
        if name in self.kinds:
            return name
        alike = [known for known in self.kinds if known.casefold() == name.casefold()]
        if self.textual and len(alike) == 1:
            return alike[0]
        raise DsubError(
            f'the table has no column "{name}".{suggest(name, self.kinds)}\n'
            f"Its columns are {listing(self.kinds, 20)}."
        )


@dataclass(frozen=True)
class Request:
    """The columns that a pass reads, spelt as in the schema."""

    schema: Schema
    columns: tuple[str, ...]
    #: Columns used only as labels. A text file hands these over as text, so "007" stays "007".
    labels: frozenset[str] = frozenset()
    #: The share of a long part that a glimpse takes, if that is more than its usual rows.
    glimpse_share: float = 0.0
    #: The longest batch that the pass can take.
    most_rows: int = BATCH_ROWS
    #: Columns whose last digit counts, since they are compared or make levels. A float32 comes as
    #: it prints, and a whole decimal as an integer. From a text file, times come with their
    #: offsets, and labels with a decimal point for a decimal comma.
    exact: frozenset[str] = frozenset()
    #: Columns that are only carried along. Python objects of mixed types come as text.
    carried: frozenset[str] = frozenset()
    #: Whether the reading is likely to stop after `most_rows`, which are then one batch.
    is_glimpse: bool = False
    #: The numbers of the only files that are wanted, if not all are. Others may still come.
    files: frozenset[int] | None = None
    #: Of a `joinable` table, one part may read up to so many, and the others then read nothing.
    parts_together: int = 1

    @property
    def batch_rows(self) -> int:
        """Fewer rows a batch for a wide table, so that a batch's memory is bounded."""
        if self.is_glimpse:
            return self.most_rows
        rows = min(self.most_rows, self._bounded_rows)
        return rows if rows < BATCH_ROWS else max(n for n in _BATCH_LENGTHS if n <= rows)

    def glimpse_rows(self, part_rows: float = 0) -> int:
        wanted = max(GLIMPSE_ROWS, int(self.glimpse_share * part_rows))
        return min(wanted, self._bounded_rows)

    @property
    def _bounded_rows(self) -> int:
        return max(_BATCH_CELLS // max(len(self.columns), 1), 4_096)


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of one file or frame.

    Row i has the identity (`file`, `first` + i), from which its random numbers come. It is
    unique, and does not depend on the columns read, the machine or the folder's location.
    """

    #: Each array has been through `dsub.data.columns.normalise`.
    columns: Mapping[str, pa.Array]
    size: int
    file: int
    first: int
    #: Where row i is, in words for an error message: "part-7.parquet, row 18,204".
    locate: Callable[[int], str]
    #: What the reader decided that the user should hear of. Equal notes are shown once.
    notes: frozenset[str] = frozenset()

    def pieces(self, size: int) -> Iterator[Batch]:
        """The same rows, in batches of at most `size`."""
        if self.size <= size:
            yield self
            return
        for start in range(0, self.size, size):
            yield self.sliced(start, min(start + size, self.size))

    def sliced(self, start: int, stop: int) -> Batch:
        if stop - start == self.size:
            return self
        columns = {name: column[start:stop] for name, column in self.columns.items()}
        locate = partial(locate_among, self.locate, range(start, stop))
        return Batch(columns, stop - start, self.file, self.first + start, locate, self.notes)

    def taken(self, rows: Ints) -> Batch:
        """Some of the rows. They take over the identities of the first."""
        import pyarrow.compute as pc

        if len(rows) and not 0 <= rows.min() <= rows.max() < self.size:
            raise IndexError("a batch has no such row")
        take = partial(pc.take, indices=pa.array(rows), boundscheck=False)
        columns = in_one_call(self.columns, take)
        locate = partial(locate_among, self.locate, rows)
        return Batch(columns, len(rows), self.file, self.first, locate, self.notes)


def locate_among(locate: Callable[[int], str], rows: Any, row: int) -> str:
    return locate(int(rows[row]))


def numbered(place: str, first: int = 0, step: int = 1) -> Callable[[int], str]:
    """A `locate` for rows that are counted from `first`, after a `place` such as "a.parquet, "."""
    return lambda row: f"{place}row {first + row * step + 1:,}"


class Range(NamedTuple):
    """(groups,) each: bounds on a column's values in groups of rows. Null where none is known."""

    low: pa.Array
    high: pa.Array


class Predicate(NamedTuple):
    """Such as `age >= 18`. It is not met where the column's value is missing."""

    column: str
    relation: str
    value: Any


class Junction(NamedTuple):
    """Conditions of which all must be met, or else one."""

    needs_all: bool
    members: Sequence[Predicate | Junction]


Condition = Predicate | Junction


class Filter(ABC):
    """What a table may ask of the model's filter, so as not to read rows that cannot pass it."""

    @abstractmethod
    def on(self, schema: Schema) -> Filter:
        """The filter matched with a table's columns, as it must be before it is asked."""

    @abstractmethod
    def on_keys(self, keys: Schema) -> Filter:
        """Likewise for a first guess, where only some of the columns are known."""

    @property
    @abstractmethod
    def request(self) -> Request:
        """The columns that it uses, and how they must be read."""

    @abstractmethod
    def may_hold(
        self, size: int, values: Mapping[str, pa.Array], ranges: Mapping[str, Range]
    ) -> Bools:
        """(size,) false for each group of rows of which none can pass.

        `values` has the columns that are constant in each group. Any column may be left out.
        """

    def condition(self) -> Condition:
        """A plain condition that every row which passes meets, as others may."""
        return Junction(True, [])


class Part(ABC):
    """The rows that one task reads. It can be pickled."""

    @abstractmethod
    def read(self, request: Request) -> Iterator[Batch]:
        """Every row in order, in batches of about `batch_rows` or fewer, in bounded memory."""

    @abstractmethod
    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        """About `glimpse_rows` rows that are cheap to reach, and the part's likely size.

        The size equals the number of rows returned only if they are the whole part.
        """

    def length(self, request: Request) -> int | None:
        """Its number of rows, if it holds them or has counted them."""
        return None


@dataclass(frozen=True)
class Holding:
    """A part of a table that is small enough to be kept in memory between passes."""

    part: Part
    #: Its share of the table's bytes.
    share: float
    #: How many parts the table has when it is not held, and the share of them that is glimpsed.
    usual_parts: int
    glimpsed_share: float
    #: From 0 to its number of rows, where it is cut into slices. Empty if it is not cut.
    edges: tuple[int, ...] = ()


class Table(ABC):
    """A source of rows. Making one reads no row."""

    #: Equal for two tables only if they hold the same rows.
    token: str
    #: Whether its parts hold their rows, and do not only say where they are.
    holds_rows: ClassVar[bool] = True
    #: The Spark session whose executors read it. Without one, Dask does.
    spark: Any = None

    @abstractmethod
    def peek(self) -> Schema | None:
        """The schema, if it can be had quickly and without reading a row."""

    @abstractmethod
    def describer(self) -> Callable[[], Schema]:
        """A function that a task calls for the schema. It may read the first rows."""

    @abstractmethod
    def parts(self) -> Sequence[Part]:
        """At least one part, in the table's order. The cut depends on the data alone."""

    @property
    def is_live(self) -> bool:
        """Whether its rows may change, so that passes must read it as `opened` gives it."""
        return False

    def opened(self) -> AbstractContextManager[Table]:
        """The rows of one moment, for as long as the context lasts."""
        return nullcontext(self)

    def types(self) -> pa.Schema:
        """The types in which it stores its columns, as far as it declares them."""
        return pa.schema([])

    def narrowed(self, columns: Sequence[str]) -> Table:
        """A table whose parts need carry no other columns than these."""
        return self

    def direct(self) -> Table:
        """The same rows from the files behind a frame, for work that need not keep its parts."""
        return self

    def joinable(self) -> Table | None:
        """The same rows in parts that heed `Request.parts_together`, if this kind of table can."""
        return None

    def restricted(self, where: Filter) -> Table:
        """A table that need not read rows which fail the filter. Its schema says which it skips."""
        return self

    def to_hold(self, glimpses: int) -> Sequence[Holding]:
        """The table in at most so many parts and slices, if it pays to keep them in memory."""
        return ()

    def around(self, numbers: Sequence[int]) -> Sequence[Part] | None:
        """For these evenly spaced parts, others whose glimpses stand for the table better."""
        return None


def in_one_call(
    columns: Mapping[str, pa.Array], pick: Callable[[pa.RecordBatch], pa.RecordBatch]
) -> dict[str, pa.Array]:
    """Pick rows of all the columns at once: after each call a thread may wait for Python's lock."""
    picked = pick(pa.record_batch(dict(columns))).columns if columns else []
    return dict(zip(columns, picked, strict=True))
