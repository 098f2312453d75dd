"""A remote file's bytes, fetched in few requests and before the decoder asks for them."""

from __future__ import annotations

import io
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, NamedTuple

from dsub.data.files.paths import File

# Unwanted bytes up to this length arrive sooner than the reply to another request would.
_LONGEST_GAP = 256 * 1024
_LONGEST_REQUEST = 8 * 1024**2
_REQUESTS_AT_ONCE = 4


class ByteSpan(NamedTuple):
    """Bytes `start` to `stop` of a file, which hold values of the rows `first` to `last`."""

    start: int
    stop: int
    first: int
    last: int


def joined_spans(spans: Iterable[ByteSpan]) -> list[ByteSpan]:
    result: list[ByteSpan] = []
    for span in sorted(spans):
        if result and (
            span.start - result[-1].stop <= _LONGEST_GAP
            and span.stop - result[-1].start <= _LONGEST_REQUEST
        ):
            start, stop, first, last = result.pop()
            span = ByteSpan(
                start, max(stop, span.stop), min(first, span.first), max(last, span.last)
            )
        result.append(span)
    return result


class Prefetching(io.RawIOBase):
    """It reads as `stream` does, but takes what it can from the spans that were fetched ahead."""

    def __init__(self, file: File, stream: IO[bytes]) -> None:
        self._file, self._stream = file, stream
        self._fetched: dict[ByteSpan, Future[bytes]] = {}
        self._pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)

    def expect(self, spans: Iterable[ByteSpan], first: int, last: int) -> None:
        """Fetch the spans that hold any of the rows `first` to `last`, and forget the others."""
        self._fetched = {
            span: self._fetched.get(span) or self._pool.submit(self._file.fetch, *span[:2])
            for span in spans
            if span.first < last and first < span.last
        }

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        place = self._stream.tell()
        for span, data in self._fetched.items():
            if span.start <= place <= place + size <= span.stop:
                self._stream.seek(place + size)
                return data.result()[place - span.start : place - span.start + size]
        return self._stream.read(size)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._fetched = {}
        super().close()
