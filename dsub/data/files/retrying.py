"""Trying again after a store's passing fault: a 500, a 503, a reset or a timeout."""

from __future__ import annotations

import io
import random
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import IO, Any, TypeVar

from dsub.errors import DsubError

T = TypeVar("T")

#: Seconds before each further try. Each is shortened at random, so that workers fall out of step.
WAITS = (0.25, 0.5, 1.0, 2.0, 4.0)
# A store's own library may have tried for minutes. After these seconds, two tries are enough.
_PATIENCE = 60
# Reads shorter than the first number are a decoder's, and each fetches as much ahead as those
# before it took, within the other two. A long read says exactly what is wanted.
_SHORT_READ, _LEAST_AHEAD, _MOST_AHEAD = 256 * 1024, 4096, 5 * 1024**2
_LASTING = (
    *(FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError),
    *(DsubError, ValueError, TypeError, LookupError, AttributeError, ImportError),
    *(NotImplementedError, MemoryError),
)


def retried(call: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """The result of a call that does no harm when it is repeated."""
    waits, began, tries = list(WAITS), time.monotonic(), 0
    while True:
        try:
            return call(*arguments, **options)
        except Exception as raised:
            error, tries = _true_fault(raised), tries + 1
            is_late = tries > 1 and time.monotonic() - began > _PATIENCE
            if not waits or is_late or not _may_pass(error):
                raise error from error.__cause__
        time.sleep(waits.pop(0) * random.uniform(0.5, 1))


def _true_fault(error: Exception) -> Exception:
    """fsspec reports every fault of a web server as a missing file."""
    cause = error.__cause__
    if isinstance(error, FileNotFoundError) and isinstance(cause, Exception):
        is_web = type(cause).__module__.startswith("aiohttp")
        if (is_web and _status(cause) != 404) or isinstance(cause, ConnectionError | TimeoutError):
            return cause
    return error


def _may_pass(error: Exception) -> bool:
    """Every store has exceptions of its own, so all may pass but those known to last."""
    if status := _status(error) or _status(error.__cause__):
        return status in (408, 429) or status >= 500 or isinstance(error, TimeoutError)
    return not isinstance(error, _LASTING) and "Credential" not in type(error).__name__


def _status(error: BaseException | None) -> int | None:
    """The HTTP status of a refusal, where botocore, aiohttp, Azure or gcsfs keep it."""
    codes = [getattr(error, name, None) for name in ("status", "status_code")]
    if isinstance(response := getattr(error, "response", None), dict):
        codes.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
    elif type(error).__module__.startswith("gcsfs"):
        codes.append(getattr(error, "code", None))
    return next((code for code in codes if isinstance(code, int) and code >= 400), None)


class Resuming(io.RawIOBase):
    """A remote file of known size, which is opened anew where a read has failed.

    Each fetch is a request, so it keeps the latest bytes.
    """

    def __init__(
        self,
        opener: Callable[[], IO[bytes]],
        size: int,
        explained: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._opener, self._size, self._explained = opener, size, explained
        self._place = self._in_short_reads = 0
        self._kept, self._kept_from = b"", 0
        self._stream: IO[bytes] | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if (place := offset + (0, self._place, self._size)[whence]) < 0:
            raise OSError("the file is too short")
        self._place = place
        return place

    def read(self, size: int | None = -1) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._place + size, self._size)
        wanted, blocks = max(stop - self._place, 0), []
        self._in_short_reads = self._in_short_reads + wanted if wanted < _SHORT_READ else 0
        while self._place < stop:
            if not 0 <= self._place - self._kept_from < len(self._kept):
                ahead = min(max(self._in_short_reads - wanted, _LEAST_AHEAD), _MOST_AHEAD)
                with self._explained():
                    self._keep(max(stop - self._place, ahead))
            blocks.append(self._kept[self._place - self._kept_from : stop - self._kept_from])
            self._place += len(blocks[-1])
        return b"".join(blocks)

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._drop()
        super().close()

    def _keep(self, size: int) -> None:
        """Fetch from the present place on. A file's head is read twice, so short runs add up."""
        start = self._place
        try:
            data = retried(self._fetch, start, min(size, self._size - start))
        except ValueError:
            # A plain web server gives no ranges, which serves for a small file.
            data = b"" if self._size > _MOST_AHEAD else retried(self._fetch, 0, self._size)
            if len(data) <= start:
                raise
            start = 0
        if start == self._kept_from + len(self._kept) and len(self._kept) < _SHORT_READ:
            self._kept += data
        else:
            self._kept, self._kept_from = data, start

    def _fetch(self, start: int, size: int) -> bytes:
        try:
            if self._stream is None:
                self._stream = self._opener()
            self._stream.seek(start)
            if not (data := self._stream.read(size)):
                raise ConnectionError(f"the store's reply ended at byte {start:,}")
        except Exception:
            self._drop()
            raise
        return data

    def _drop(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with suppress(Exception):
                stream.close()
