"""The bytes of a text file: unpacked, made safe to split at ASCII signs, and cut into blocks."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa

from dsub.data.files.paths import File
from dsub.data.files.pieces import Piece
from dsub.data.options import spell
from dsub.data.text.rows import Grammar, count_lines
from dsub.errors import DsubError, listing

# Rows take their identity from their block, so changing this changes what a seed draws.
BLOCK_BYTES = 4 * 1024**2
LONGEST_ROW = 16 * 1024**2
# How far past a cut to look for a quote that tells whether the cut is inside a cell.
LOOKAHEAD = 1024**2

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Encodings in which a byte below 128 is always that ASCII character.
_LIKE_ASCII = re.compile(r"utf-8.*|ascii|cp125\d|cp437|cp8[56][0-2567]|iso8859.*|koi8.*|mac-.*")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class Text:
    """An open text file. Offsets count the bytes that `read` gives."""

    file: File
    raw: IO[bytes]
    read: Callable[[int], bytes]
    #: The encoding that the user named.
    declared: str | None
    #: The encoding of what `read` gives, or None if nothing says.
    encoding: str | None
    #: Whether `read` gives the file's own bytes, so that reading can start anywhere.
    splittable: bool

    def rewound(self) -> Text:
        """The same text from its start. This one cannot be read any more."""
        encoding = _encoding(_unpacked(self.raw, self.file).read(4), self.declared)
        return _from_start(self.file, self.raw, self.declared, encoding)


class TextBlock(NamedTuple):
    """Whole rows."""

    offset: int
    data: memoryview
    #: Whether Arrow reads its quotes as they are meant.
    standard: bool
    #: The share of the piece that lies before the block's end.
    share: float


@contextmanager
def open_text(file: File, declared: str | None) -> Iterator[Text]:
    """The file, unpacked by its first bytes, whatever its name says."""
    with file.open() as raw, file.decoding("text", _DAMAGE):
        encoding = declared
        try:
            encoding = _encoding(_unpacked(raw, file).read(4), declared)
            yield _from_start(file, raw, declared, encoding)
        except UnicodeError:
            raise DsubError(
                f"{file.name} is not valid {encoding} throughout.\n"
                f"If it is whole, name its encoding with {spell('encoding')}."
            ) from None


def _from_start(file: File, raw: IO[bytes], declared: str | None, encoding: str | None) -> Text:
    stream = _unpacked(raw, file)
    if encoding is None or _LIKE_ASCII.fullmatch(encoding):
        return Text(file, raw, stream.read, declared, encoding, splittable=stream is raw)
    read = partial(_as_utf8, codecs.getincrementaldecoder(encoding)(), stream)
    return Text(file, raw, read, declared, "utf-8", splittable=False)


def blocks(text: Text, piece: Piece, first_row: int, grammar: Grammar) -> Iterator[TextBlock]:
    """The rows of a piece, from a text that has not been read from yet."""
    size = text.file.size
    if not text.splittable:
        # The first piece takes all of a file that cannot be entered midway.
        if piece.start == 0:
            # A decoder may give more bytes than were asked for.
            excess = text.read(first_row)[first_row:]
            for offset, data, standard, final in _cut(text, grammar, first_row, None, excess):
                share = 1.0 if final else min(text.raw.tell() / size, 0.999)
                yield TextBlock(offset, data, standard, share)
        return
    # The start comes last, so that a remote file still has the bytes that follow it.
    stop, start = (_row_after(text, cut, first_row, grammar) for cut in (piece.stop, piece.start))
    if stop < start:
        raise _bad_cut(text, stop)
    text.raw.seek(start)
    for offset, data, standard, _ in _cut(text, grammar, start, stop, b""):
        yield TextBlock(offset, data, standard, (offset + len(data) - start) / (stop - start))


def _cut(
    text: Text, grammar: Grammar, offset: int, stop: int | None, rest: bytes
) -> Iterator[tuple[int, memoryview, bool, bool]]:
    """The offset and bytes of each block, whether it is standard, and whether it is the last.

    Reading on from a true start of a row proves that `stop`, the next piece's start, is one too.
    """
    final = False
    while not final:
        wanted = BLOCK_BYTES if stop is None else min(BLOCK_BYTES, stop - offset - len(rest))
        more = text.read(wanted)
        data = rest + more
        final = not more or offset + len(data) == stop
        end, standard = grammar.whole_rows(data, final)
        rest = data[end:]
        if final and rest and stop not in (None, text.file.size):
            raise _bad_cut(text, offset + end)
        if (final and rest) or len(rest) > LONGEST_ROW:
            raise _endless_row(text, offset + end, final)
        if end:
            yield offset, memoryview(data)[:end], standard, final
        offset += end


def place(file: File, encoding: str | None, offset: int) -> str:
    """An offset in words. This reads the file up to there, so it is for errors only."""
    lines, last = 1, b""
    with open_text(file, encoding) as text:
        while offset > 0 and (data := text.read(min(offset, BLOCK_BYTES))[:offset]):
            lines += count_lines(last + data) - count_lines(last)
            offset, last = offset - len(data), data[-1:]
    return f"{file.name}, line {lines:,}"


def _as_utf8(decoder: codecs.IncrementalDecoder, stream: IO[bytes], size: int) -> bytes:
    """At least `size` bytes, unless the stream ends."""
    result = b""
    while len(result) < size:
        data = stream.read(size)
        result += decoder.decode(data, final=not data).encode()
        if not data:
            break
    return result


def _row_after(text: Text, cut: int, first_row: int, grammar: Grammar) -> int:
    """The start of a row soon after `cut`. The pieces on both sides find the same one."""
    if cut <= first_row or cut == text.file.size:
        return max(cut, first_row)
    for size in (LOOKAHEAD, LONGEST_ROW + LOOKAHEAD):
        text.raw.seek(cut)
        if (start := grammar.next_row(text.read(size))) is not None:
            return cut + start
        if cut + size >= text.file.size:
            return text.file.size
    raise _endless_row(text, cut, final=False)


def _endless_row(text: Text, offset: int, final: bool) -> DsubError:
    where = place(text.file, text.declared, offset)
    if final:
        return DsubError(
            f"a quote is never closed ({where}).\n"
            'The file may be cut off. If the quote is part of the text, write the cell as """so".'
        )
    return DsubError(
        f"a row is longer than the limit of {LONGEST_ROW // 1024**2} MB ({where}).\n"
        "Look there for a quote that is never closed, or save the table as Parquet."
    )


def _bad_cut(text: Text, offset: int) -> DsubError:
    return DsubError(
        f"a quote is never closed, or its cell is too long to find the end of "
        f"({place(text.file, text.declared, offset)}).\n"
        "Close the quote. If the file is right, compress it with gzip to have it read in one piece."
    )


def _unpacked(raw: IO[bytes], file: File) -> Any:
    raw.seek(0)
    start = raw.read(10)
    raw.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw)
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", start):
        return bz2.BZ2File(raw)
    if start.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(raw)
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", start):
        return pa.CompressedInputStream(_Borrowed(raw), "zstd")
    if start.startswith(b"PK\x03\x04"):
        return _only_member(zipfile.ZipFile(raw), file)
    return raw


class _Borrowed:
    """A stream that its reader cannot close, as Arrow does to those that it is done with."""

    closed = False

    def __init__(self, stream: IO[bytes]) -> None:
        self.read = stream.read

    def close(self) -> None:
        """Leave the stream to its owner."""


def _only_member(archive: zipfile.ZipFile, file: File) -> IO[bytes]:
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DsubError(
            f"{file.name} is a spreadsheet or a document. Save the table as .xlsx or CSV."
        )
    if len(names) != 1:
        raise DsubError(
            f"{file.name} holds {len(names):,} files ({listing(names, 3)}), not one. Unpack it."
        )
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError):
        raise DsubError(
            f"{file.name} is encrypted, or packed in a way that Python cannot read. Unpack it."
        ) from None


def _encoding(start: bytes, given: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        return codecs.lookup(given).name
    if re.fullmatch(rb"([^\0]\0){2}", start):
        return "utf-16-le"
    return "utf-16-be" if re.fullmatch(rb"(\0[^\0]){2}", start) else None
