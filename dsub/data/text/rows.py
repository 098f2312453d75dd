"""Where rows and cells begin and end in the bytes of a delimited file.

A cell is quoted if its first character other than a space is a quote. Inside it, "" stands for
a quote, and delimiters and line ends are text. Anywhere else a quote is an ordinary character.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache

import numpy as np

_QUOTE = ord('"')


class Grammar:
    """The rules for one delimiter. Get one from `grammar`."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter.encode()
        mark = re.escape(self.delimiter)
        pad = b"" if delimiter == " " else b" *+"
        rest = rb"[^%b\r\n]*+" % mark
        quoted = rb'%b"((?:[^"]++|"")*+)"(%b)' % (pad, rest)
        # Groups inside a possessive repeat are unreliable in `re`, so the row has none.
        cell = rb'(?:%b"(?:[^"]++|"")*+"|(?!%b"))%b' % (pad, pad, rest)
        ordinary = rb'[^%b\r\n "]' % mark
        self._row = re.compile(rb"%b(?:%b%b)*+(?:\r\n?|\n|\Z)" % (cell, mark, cell))
        self._cell = re.compile(rb"(?:%b|(%b))%b" % (quoted, rest, mark))
        # An odd run of quotes after an ordinary character ends a quoted cell or lies in an
        # unquoted one. One before an ordinary character, at a cell's start, opens the cell.
        self._outside = re.compile(
            rb'%b"(?:"")*+(?=[^"])|[%b\r\n](?=%b"(?:"")*+%b)' % (ordinary, mark, pad, ordinary)
        )
        self._blank = b" \t\r\n\x1a" + self.delimiter
        self._borders = np.zeros(256, dtype=bool)
        self._borders[list(b'"\r\n' + self.delimiter)] = True

    def spans(self, data: bytes, start: int = 0) -> Iterator[tuple[int, int]]:
        """The start and end of each row, blank ones too, up to any quote that is left open."""
        while start < len(data) and (row := self._row.match(data, start)):
            yield start, row.end()
            start = row.end()

    def rows(self, data: bytes, start: int = 0) -> Iterator[tuple[int, bytes]]:
        """The offset and the bytes of each row that holds more than spaces and delimiters."""
        for begin, end in self.spans(data, start):
            if (row := data[begin:end]).strip(self._blank):
                yield begin, row

    def cells(self, row: bytes) -> list[bytes]:
        """A row's cells, without their quotes."""
        row = row.rstrip(b"\r\n")
        if _QUOTE not in row:
            return row.split(self.delimiter)
        matches = self._cell.findall(row + self.delimiter)
        return [inside.replace(b'""', b'"') + after + bare for inside, after, bare in matches]

    def standard(self, row: bytes) -> bytes:
        """The row with its quotes where Arrow expects them."""
        if _QUOTE not in row:
            return row
        cells = (b'"%b"' % cell.replace(b'"', b'""') for cell in self.cells(row))
        return self.delimiter.join(cells) + b"\n"

    def has_runaway_quote(self, row: bytes) -> bool:
        """Whether a quote spans lines and ends amid a cell: two stray ones swallowing rows."""
        row = row.rstrip(b"\r\n")
        return (b"\n" in row or b"\r" in row) and any(
            after.strip() and (b"\n" in inside or b"\r" in inside)
            for inside, after, _ in self._cell.findall(row + self.delimiter)
        )

    def whole_rows(self, data: bytes, final: bool) -> tuple[int, bool]:
        """Where the last complete row ends, and whether the quotes up to there are standard.

        `data` starts with a row. If it is `final`, its last row needs no line end.
        """
        end = len(data) if final else _after_last_line(data, len(data))
        if data.find(_QUOTE, 0, end) < 0:
            return end, True
        codes = np.frombuffer(data, dtype=np.uint8, count=end)
        quotes = np.flatnonzero(codes == _QUOTE)
        # If every other quote follows a border and the rest precede one, counting them is exact.
        before = codes.take(quotes[0::2] - 1, mode="clip")
        after = codes.take(quotes[1::2] + 1, mode="clip")
        if self._borders.take(before).all() and self._borders.take(after).all():
            while (count := int(np.searchsorted(quotes, end))) % 2:
                end = _after_last_line(data, int(quotes[count - 1]))
            return end, True
        return max((stop for _, stop in self.spans(data[:end])), default=0), False

    def next_row(self, data: bytes) -> int | None:
        """The start of some row in bytes that begin anywhere, or None if more are needed.

        Without a telling quote this is a guess, which whoever reads up to it must check.
        """
        start = 0
        if (quote := data.find(_QUOTE)) >= 0 and (
            outside := self._outside.search(data, max(len(data[:quote].rstrip(b" ")) - 1, 0))
        ):
            start = outside.end()
            end = next((stop for _, stop in self.spans(data, start)), len(data))
        else:
            line_end = re.search(rb"\r\n?|\n", data)
            end = line_end.end() if line_end else len(data)
        return end if end < len(data) else None


@cache
def grammar(delimiter: str) -> Grammar:
    return Grammar(delimiter)


def count_lines(data: bytes) -> int:
    """The number of line ends, of any kind."""
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


def _after_last_line(data: bytes, stop: int) -> int:
    feed = data.rfind(b"\n", 0, stop)
    return max(feed, data.rfind(b"\r", feed + 1, stop)) + 1
