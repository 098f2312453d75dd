"""Functions on their way to Spark's executors, and summaries on their way back."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import groupby
from operator import itemgetter
from typing import Any

import cloudpickle
import pyarrow as pa

from dsub._version import __version__
from dsub.engine.threads import single_threaded
from dsub.errors import DsubError

#: A numbered summary, pickled and cut into pieces, since Spark limits the length of a row.
ROWS = "number long, piece long, bytes binary"
_PIECE_BYTES = 8 * 1024**2
# So many summaries are merged by one task.
_FAN_IN = 16
# The driver takes at most so many. At 2,000 terms a summary has 32 MB for each of its matrices,
# and Spark refuses results of more than 1 GB in all (`spark.driver.maxResultSize`).
MOST_COLLECTED = 8

_INSTALL = (
    "Install the same in the Python of every executor: "
    f'pip install "dask-dsub[spark]=={__version__}"'
)
_LACKING = re.compile(
    r"ImportError: (a Spark executor .*)|No module named '(pyarrow|pandas)'"
    r"|(PyArrow|Pandas) >= \S+ must be installed"
)

Merge = Callable[[Any, Any], Any]


def mapped(frame: Any, function: Callable[[Iterable[Any]], Iterator[Any]], schema: Any) -> Any:
    """`frame.mapInArrow`, on executors that are first checked for this version of dsub."""
    pickled, version, install = cloudpickle.dumps(partial(_run, function)), __version__, _INSTALL

    # Spark sends a nested function whole, so this one runs without dsub. It must use no global.
    def checked(batches: Iterable[Any]) -> Iterator[Any]:
        import pickle

        try:
            from dsub._version import __version__ as installed

            run = pickle.loads(pickled) if installed == version else None
            fault = f"has dsub {installed}, and the driver has {version}"
        except ImportError as error:
            run, fault = None, f"cannot import {error.name}, which the driver has"
        if run is None:
            raise ImportError(f"a Spark executor {fault}. {install}")
        yield from run(batches)

    return frame.mapInArrow(checked, schema)


def _run(function: Callable[[Any], Iterator[Any]], batches: Iterable[Any]) -> Iterator[Any]:
    with single_threaded():
        yield from function(batches)


def merged(merge: Merge, summaries: Iterable[Any]) -> Any:
    """Their total, or the first error: as a value it arrives whole, and Spark retries nothing."""
    try:
        return reduce(merge, map(_unless_error, summaries))
    except DsubError as error:
        return error.with_traceback(None)


def _unless_error(summary: Any) -> Any:
    if isinstance(summary, DsubError):
        raise summary
    return summary


def as_rows(number: int, summary: Any) -> Iterator[pa.RecordBatch]:
    pickled = cloudpickle.dumps(summary)
    for start in range(0, len(pickled), _PIECE_BYTES):
        piece = pickled[start : start + _PIECE_BYTES]
        yield pa.record_batch({"number": [number], "piece": [start], "bytes": [piece]})


def _summaries(rows: Iterable[Any]) -> Iterator[Any]:
    for _, pieces in groupby(rows, itemgetter(0)):
        yield cloudpickle.loads(b"".join(row[2] for row in pieces))


def total(summaries: Any, merge: Merge, count: int, in_tree: bool = True) -> Any:
    """Run the job, and merge its summaries in order; None if there are none.

    Their numbers are likely to be below `count`.
    """
    while in_tree and count > min(MOST_COLLECTED, _FAN_IN):
        count = math.ceil(count / _FAN_IN)
        near = summaries.repartition(count, (summaries["number"] / _FAN_IN).cast("long"))
        ordered = near.sortWithinPartitions("number", "piece")
        summaries = mapped(ordered, partial(_merge_neighbours, merge, _FAN_IN), ROWS)
    rows = sorted(_collected(summaries), key=itemgetter(0, 1))
    return _unless_error(merged(merge, _summaries(rows))) if rows else None


def _merge_neighbours(merge: Merge, width: int, batches: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    rows = (row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))
    for number, neighbours in groupby(rows, lambda row: row[0] // width):
        yield from as_rows(number, merged(merge, _summaries(neighbours)))


def _collected(frame: Any) -> Any:
    try:
        return frame.collect()
    except Exception as error:  # its class depends on the kind of session
        if (match := _LACKING.search(str(error))) is None:
            raise
        lacking = f"a Spark executor cannot import {match[2] or match[3]}. {_INSTALL}"
        raise DsubError(match[1] or lacking) from None
