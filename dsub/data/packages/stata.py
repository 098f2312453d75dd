"""What the decoder of Stata files lacks: ranges of rows, older files' texts, and some times.

From format 117 (Stata 13) on, a map at the head of the file gives the offset of each section, and
all rows have one width. So a range can be made a small Stata file of its own.
"""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

import pandas as pd
import pyarrow as pa

FIRST_IN_UNICODE = 118

_HEAD = re.compile(
    rb"(?s)<stata_dta><header><release>11([789])</release><byteorder>([LM])SF</byteorder>"
    rb"<K>.{2,4}?</K><N>(.{4}|.{8})</N>.*?</header><map>(.{112})</map>"
)
# The places in the map of the rows, and of the long texts that follow them.
_DATA, _TEXTS = 9, 10
# All that is no row is read again for each range, so it must be small.
_MOST_AROUND = 16 * 1024**2


class StataLayout(NamedTuple):
    rows: int
    width: int
    #: The bytes before and after the rows.
    before: bytes
    after: bytes

    def excerpt(self, stream: IO[bytes], rows: range) -> bytes:
        stream.seek(len(self.before) + rows.start * self.width)
        head, header = bytearray(self.before), _HEAD.match(self.before)
        assert header is not None
        order, offsets = _map(header)
        cut = (self.rows - len(rows)) * self.width
        moved = [offset - cut * (k >= _TEXTS) for k, offset in enumerate(offsets)]
        struct.pack_into(order + "IQ"[len(header[3]) // 8], head, header.start(3), len(rows))
        struct.pack_into(f"{order}14Q", head, header.start(4), *moved)
        return b"".join([head, stream.read(len(rows) * self.width), self.after])


def layout_of(stream: IO[bytes], size: int) -> StataLayout | None:
    """None if the file must be read whole: it is older, or has long texts, or a faulty map."""
    if not (header := _HEAD.match(stream.read(1024))):
        return None
    order, offsets = _map(header)
    (rows,) = struct.unpack(order + "IQ"[len(header[3]) // 8], header[3])
    start, stop = offsets[_DATA] + len("<data>"), offsets[_TEXTS] - len("</data>")
    if not rows or not start < stop < size or (stop - start) % rows:
        return None
    if size - (stop - start) > _MOST_AROUND or min(offsets[_TEXTS:]) < stop:
        return None
    stream.seek(0)
    before = stream.read(start)
    stream.seek(stop)
    after = stream.read(size - stop)
    is_sound = before.endswith(b"<data>") and after.startswith(b"</data><strls></strls>")
    return StataLayout(rows, (stop - start) // rows, before, after) if is_sound else None


@contextmanager
def by_pandas(
    file: bytes | str, names: list[str]
) -> Iterator[Callable[[int], dict[str, pa.Array]]]:
    """A function that gives so many further rows of these columns, which the decoder spoils.

    It cuts a text in Windows-1252 short if that fills its field and is not ASCII. And it keeps at
    most the time of day of a "%tc" with details, such as "%tcCCYY-NN-DD_HH:MM".
    """
    if not names:
        yield lambda _: {}
        return
    source = io.BytesIO(file) if isinstance(file, bytes) else file
    options = {"convert_dates": False, "convert_categoricals": False}
    with pd.read_stata(source, columns=names, iterator=True, **options) as reader:
        yield lambda size: {name: _recoded(rows) for name, rows in reader.read(size).items()}


def _recoded(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "iuf":
        return pa.array(column, from_pandas=True)
    places, distinct = pd.factorize(column)
    texts = (x.encode("latin-1").decode("cp1252", "replace").rstrip() or None for x in distinct)
    return pa.array(texts, pa.string()).take(places)


def _map(header: re.Match[bytes]) -> tuple[str, tuple[int, ...]]:
    order = "<" if header[2] == b"L" else ">"
    return order, struct.unpack(f"{order}14Q", header[4])
