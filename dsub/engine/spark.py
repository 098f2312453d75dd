"""The Spark engine: one lazy task on the driver, which runs a Spark job for each pass.

It calls only what a DataFrame offers, and no RDD or context, so Spark Connect serves as well.
"""

from __future__ import annotations

import math
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import cloudpickle
import pyarrow as pa
from dask.core import get
from dask.delayed import Delayed
from dask.task_spec import Task
from pyspark.errors import PySparkException
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import DoubleType, StructField, StructType

from dsub.data.frames.dask_frames import DaskTable
from dsub.data.frames.in_memory import FramePart
from dsub.data.holding import Held, Holder
from dsub.data.kept import kept_types
from dsub.data.spark.checksum import Checksum
from dsub.data.spark.frames import SparkTable
from dsub.data.spark.parts import SparkPartition, Thinned, gathered, packed, partition_number
from dsub.data.table import BATCH_ROWS, GLIMPSE_ROWS, Part, Schema, Skipped, Table
from dsub.engine.mapping import NONE_KEPT, RowFunction, over_part
from dsub.engine.passes import GLIMPSED_PARTS, Extent, Pass, glimpsed_parts
from dsub.engine.spark_jobs import MOST_COLLECTED, ROWS, Merge, as_rows, mapped, merged, total
from dsub.engine.steps import Program, Step
from dsub.engine.threads import between_passes
from dsub.errors import DsubError

# Parts travel in bundles of this size, and a task unpacks only its own.
_BUNDLE = 64
# Up to the first number of parts, each core gets one run of them, since a task is slow to start.
_MOST_GROUPED, _MOST_TASKS = 64, 2_500
_DEALT = "part int, source int, bytes binary"


def on_spark(program: Program) -> Delayed:
    key = f"dsub-{program.name}-{uuid.uuid4().hex}"
    return _OnDriver(key, {key: Task(key, _Run(program))})  # type: ignore[no-untyped-call]


def map_on_spark(table: Table, function: RowFunction, keep: list[str]) -> Any:
    if not isinstance(table, SparkTable):
        return _map_files(table, function, keep)
    schema = table.peek()
    request, keep = function.on(schema)[0], list(map(schema.find, keep))
    # A function of no column reads the table's first, for the number of rows.
    columns = list(dict.fromkeys([*keep, *(request.columns or list(schema.kinds)[:1])]))
    frame = table.selected(columns)
    types = [field.dataType for field in frame.schema.fields[: len(keep)]]
    types += [field.dataType for field in from_arrow_schema(function.computed)]
    types += [DoubleType()] * len(function.names)
    fields = StructType([StructField(f"c{k}", datatype) for k, datatype in enumerate(types)])
    task = partial(_map_partition, function, schema, columns, keep, request.batch_rows)
    return mapped(frame, task, fields).toDF(*keep, *function.computed.names, *function.names)


def _map_files(table: Table, function: RowFunction, keep: list[str]) -> Any:
    """A Spark frame must declare its types, so a text file's first rows are read at once."""
    schema, kept = table.describer()(), kept_types(table, keep)
    function.on(schema)
    plain = [field.with_type(_as_in_spark(field.type)) for field in kept]
    types = pa.schema(
        [*plain, *function.computed, *((name, pa.float64()) for name in function.names)]
    )
    numbered = pa.schema(field.with_name(f"c{k}") for k, field in enumerate(types))
    numbers, bundles = _numbered(table.spark, table.parts())
    make = partial(over_part, schema=schema, function=function, kept=kept)
    fields = from_arrow_schema(numbered, prefer_timestamp_ntz=True)
    return mapped(numbers, partial(_map_parts, make, numbered, bundles), fields).toDF(*types.names)


def _as_in_spark(datatype: pa.DataType) -> pa.DataType:
    """It has no unsigned integers, and its times are in microseconds."""
    if pa.types.is_unsigned_integer(datatype):
        return pa.decimal128(20, 0) if datatype == pa.uint64() else pa.int64()
    if pa.types.is_timestamp(datatype):
        return pa.timestamp("us", datatype.tz and "UTC")
    return pa.duration("us") if pa.types.is_duration(datatype) else datatype


def _map_parts(
    make: Callable[[Part], Any], types: pa.Schema, bundles: list[bytes], batches: Iterable[Any]
) -> Iterator[pa.RecordBatch]:
    for _, part in _unbundled(bundles, batches):
        arrays = [pa.array(column) for _, column in make(part).items()]
        yield from pa.table(arrays, types.names).cast(types).to_batches(BATCH_ROWS)


def over_partitions_on_spark(
    spark: Any,
    frame: Any,
    first: Callable[[], Any],
    each: Callable[[Any, Any], Any],
    last: Callable[..., Any],
) -> Delayed:
    """As `dsub.engine.dask.over_partitions`, but Spark's executors make the partitions."""

    def run() -> Any:
        table = DaskTable(frame)
        nodes = {k: part.node(k) for k, part in enumerate(table.parts(most_in_one=1))}  # type: ignore[attr-defined]
        numbers, bundles = _numbered(spark, get(table.shared | nodes, list(nodes)))
        task = partial(_of_parts, partial(_listed, each, first()), operator.add, bundles)
        return last(*total(mapped(numbers, task, ROWS), operator.add, len(nodes), in_tree=False))

    key = f"dsub-finish-{uuid.uuid4().hex}"
    return _OnDriver(key, {key: Task(key, run)})  # type: ignore[no-untyped-call]


def _listed(each: Callable[[Any, Any], Any], begun: Any, part: Part) -> list[Any]:
    return [each(part, begun)]


def _map_partition(
    function: RowFunction,
    schema: Schema,
    columns: list[str],
    keep: list[str],
    batch_rows: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    number, first = partition_number(), 0
    for rows in gathered(batches, columns, batch_rows):
        part = FramePart(rows, first, number, f"partition {number}, ")
        made, kept = over_part(part, schema, function, NONE_KEPT), rows.select(keep)
        kept = kept if function.where is None else kept.take(made.index.to_numpy())
        arrays = [*kept.columns, *(pa.array(column) for _, column in made.items())]
        yield from pa.table(arrays, [f"c{k}" for k in range(len(arrays))]).to_batches()
        first += len(rows)


class _OnDriver(Delayed):
    """It is computed in this process, which has the session, whatever Dask's scheduler is."""

    __slots__ = ()

    def compute(self, **options: Any) -> Any:
        return super().compute(**options | {"scheduler": "sync"})  # type: ignore[no-untyped-call]

    def persist(self, **options: Any) -> Any:
        return super().persist(**options | {"scheduler": "sync"})  # type: ignore[no-untyped-call]


class _Run:
    def __init__(self, program: Program | None = None) -> None:
        self._program = program

    def __call__(self) -> Any:
        if (program := self._program) is None:
            raise DsubError(
                "a Spark session cannot be sent to a Dask worker.\n"
                "Call .compute() on the lazy result itself, and work with what that returns."
            )
        source = _Frame if isinstance(program.table, SparkTable) else _Files
        with between_passes(), closing(source(program)) as rows:
            step = program.begin(rows.schema, rows.parts)
            for extent in program.reads.rounds():
                if isinstance(step, Step) and extent in (step.scan.extent, "scan"):
                    step = step.then(rows.summary(step.scan, extent))
        assert not isinstance(step, Step), "a method took more passes than it declared"
        return step

    def __reduce__(self) -> tuple[Any, ...]:
        return _Run, ()


class _Files:
    """Parts that executors open with dsub's readers. They are Dask's, and so is the result."""

    def __init__(self, program: Program) -> None:
        self._table, self._surveyed = program.table, program.surveyed
        self._held = [
            Held(holder, k)
            for holder in map(Holder, self._table.to_hold(GLIMPSED_PARTS))
            for k in range(max(len(holder.holding.edges) - 1, 1))
        ]
        self._parts: Sequence[Part] = self._held or self._table.parts()
        self._around = cache(self._table.around)
        self.schema, self.parts = self._table.describer()(), len(self._parts)

    def summary(self, scan: Pass[Any], extent: Extent) -> Any:
        parts = self._parts
        if scan.extent == "glimpse":
            numbers = tuple(glimpsed_parts(len(parts)))
            around = self._around(numbers) if extent == "glimpse" and not self._held else None
            parts = around or [parts[number] for number in numbers]
        elif extent == "survey" and self._surveyed is not None:
            parts = self._surveyed.parts()
        count, (numbers, bundles) = len(parts), _numbered(self._table.spark, parts)
        summaries = mapped(numbers, partial(_of_parts, scan.run, scan.merge, bundles), ROWS)
        is_many = count > _MOST_GROUPED or (count > MOST_COLLECTED and self._cores > MOST_COLLECTED)
        return total(summaries, scan.merge, count, in_tree=is_many)

    @cached_property
    def _cores(self) -> int:
        """The tasks into which Spark cuts a range. Spark Connect has no context to ask."""
        numbers = self._table.spark.range(_MOST_GROUPED).selectExpr("spark_partition_id() AS task")
        return len(set(numbers.collect()))

    def close(self) -> None:
        pass


def _numbered(spark: Any, parts: Sequence[Part]) -> tuple[Any, list[bytes]]:
    """A frame of the parts' numbers, and the parts in bundles."""
    count = len(parts)
    bundles = [cloudpickle.dumps(parts[k : k + _BUNDLE]) for k in range(0, count, _BUNDLE)]
    tasks = None if count <= _MOST_GROUPED else min(count, _MOST_TASKS)
    return spark.range(0, count, 1, tasks), bundles


def _unbundled(bundles: list[bytes], batches: Iterable[Any]) -> Iterator[tuple[int, Part]]:
    numbers = [number for batch in batches for number in batch.column(0).to_pylist()]
    for bundle, run in groupby(numbers, lambda number: number // _BUNDLE):
        parts = cloudpickle.loads(bundles[bundle])
        yield from ((number, parts[number % _BUNDLE]) for number in run)


def _of_parts(
    run: Callable[[Part], Any], merge: Merge, bundles: list[bytes], batches: Iterable[Any]
) -> Iterator[Any]:
    if parts := list(_unbundled(bundles, batches)):
        yield from as_rows(parts[0][0], merged(merge, (run(part) for _, part in parts)))


class _Frame:
    """A DataFrame's partitions, which Spark computes anew for each pass."""

    def __init__(self, program: Program) -> None:
        table = program.table
        assert isinstance(table, SparkTable)
        self._table, self._by_place = table, program.by_place
        rows, self._partitions, skipped = table.counted()
        self._checksum = Checksum(rows)
        #: The columns and the frame of the rows that are glimpsed, and their share of all.
        self._thinned: tuple[set[str], Any] | None = None
        self._share = 1.0
        self.schema = replace(table.peek(), is_dealt=True)
        if skipped:
            self.schema = replace(self.schema, skipped=Skipped((rows,), (skipped,)))
        #: Those into which the rows of a glimpse are dealt.
        self.parts = min(max(math.ceil(rows / GLIMPSE_ROWS), 1), GLIMPSED_PARTS)

    def summary(self, scan: Pass[Any], extent: Extent) -> Any:
        if scan.extent == "glimpse":
            return self._glimpse(scan)
        frame = self._table.selected(scan.request.columns)
        summaries = mapped(frame, partial(_of_partition, scan, self._by_place), ROWS)
        result = total(summaries, partial(_both, scan), self._partitions)
        summary, checksum = result or (scan.start(), Checksum())
        self._checksum = self._checksum.confirmed_by(checksum)
        return summary

    def _glimpse(self, scan: Pass[Any]) -> Any:
        """Spark draws the rows, and the executors keep them for the glimpses that follow."""
        request, rows = scan.request, self._checksum.rows
        if self._thinned is None or not self._thinned[0] >= set(request.columns):
            self.close()
            self._share = min(self.parts * request.glimpse_rows() / max(rows, 1), 1.0)
            frame = self._table.selected(request.columns).sample(self._share, 0)
            frame = mapped(frame, partial(_deal, request.columns, self.parts), _DEALT)
            frame = frame.repartition(min(self.parts, self._partitions), "part")
            with suppress(PySparkException):  # a serverless cluster keeps nothing
                frame = frame.persist()
            self._thinned = set(request.columns), frame
        summaries = mapped(self._thinned[1], partial(_of_thinned, scan, self._share), ROWS)
        summary = total(summaries, scan.merge, self.parts)
        return scan.run(Thinned([], 0, 1.0)) if summary is None else summary

    def close(self) -> None:
        if self._thinned is not None:
            with suppress(PySparkException):
                self._thinned[1].unpersist()


def _deal(columns: Sequence[str], parts: int, batches: Iterable[Any]) -> Iterator[Any]:
    source = partition_number()
    for k, piece in enumerate(packed(batches, columns, parts)):
        numbers = [pa.array([number], pa.int32()) for number in ((source + k) % parts, source)]
        yield pa.record_batch([*numbers, pa.array([piece])], ["part", "source", "bytes"])


def _of_thinned(scan: Pass[Any], share: float, batches: Iterable[Any]) -> Iterator[Any]:
    pieces = sorted(
        row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True)
    )
    for number, dealt in groupby(pieces, itemgetter(0)):
        part = Thinned([piece for _, _, piece in dealt], number, share)
        yield from as_rows(number, merged(scan.merge, map(scan.run, [part])))


def _of_partition(scan: Pass[Any], by_place: bool, batches: Iterable[Any]) -> Iterator[Any]:
    number = partition_number()
    part = SparkPartition(batches, scan.request, number, by_place, read_again=not scan.can_share)
    with closing(part):
        summary = merged(scan.merge, map(scan.run, [part]))
        checksum = part.finish()
    if isinstance(summary, DsubError):
        yield from as_rows(number, summary)
    elif checksum.rows:
        yield from as_rows(number, (summary, checksum))


def _both(scan: Pass[Any], first: Any, second: Any) -> tuple[Any, Checksum]:
    return scan.merge(first[0], second[0]), first[1].merge(second[1])
