"""Feather and Arrow IPC files, read by record batches."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from dsub.data.files.paths import File
from dsub.data.files.pieces import Piece
from dsub.data.files.typed import ArrowRun, Typed, within
from dsub.data.table import Request, numbered

# The footer does not count a batch's rows, so each batch gets so many identities.
_BATCH_SPAN = 2**40
_HEAD_ROWS = 65_536


class Feather(Typed):
    """A file in IPC's streaming form has no footer, so its first piece takes all of it."""

    def head(self, file: File) -> pa.Table:
        with _opened(file) as (source, open_reader):
            reader = open_reader(source)
            if open_reader is pa.ipc.open_stream:
                first = next(iter(reader), None)
            else:
                first = reader.get_batch(0) if reader.num_record_batches else None
            return reader.schema.empty_table() if first is None else pa.table(first[:_HEAD_ROWS])

    def runs(self, piece: Piece, request: Request, threads: bool) -> Generator[ArrowRun]:
        file = piece.file
        with _opened(file) as (source, open_reader):
            names = open_reader(source).schema.names
            # No field at all would stand for every field.
            places = [k for k, name in enumerate(names) if name in request.columns] or [0]
            source.seek(0)
            options = pa.ipc.IpcReadOptions(use_threads=threads, included_fields=places)
            reader = open_reader(source, options=options)
            if open_reader is pa.ipc.open_stream:
                for number, batch in enumerate(reader if piece.start == 0 else ()):
                    yield _run(file, number, batch, min(source.tell() / file.size, 0.999))
                return
            numbers = within(piece, reader.num_record_batches)
            for done, number in enumerate(numbers, 1):
                yield _run(file, number, reader.get_batch(number), done / len(numbers))


def _run(file: File, number: int, batch: pa.RecordBatch, share: float) -> ArrowRun:
    place = f"{file.name}, " + f"record batch {number + 1:,}, " * bool(number)
    return ArrowRun(pa.table(batch), number * _BATCH_SPAN, share, numbered(place))


@contextmanager
def _opened(file: File) -> Iterator[tuple[Any, Any]]:
    """The file's bytes, and the function that opens its form of IPC."""
    with (
        file.open() as stream,
        file.decoding("Feather or Arrow IPC"),
        pa.PythonFile(stream, "r") if file.store else pa.OSFile(file.path) as source,
    ):
        start = source.read(6)
        source.seek(0)
        if start.startswith(b"FEA1"):
            raise OSError("it is of version 1, which Arrow replaced in 2020")
        yield source, pa.ipc.open_file if start == b"ARROW1" else pa.ipc.open_stream
