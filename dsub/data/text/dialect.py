"""How one text file is laid out, judged from its first rows."""

from __future__ import annotations

import codecs
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from dsub.data.files.paths import File
from dsub.data.options import Csv, spell
from dsub.data.text.blocks import LONGEST_ROW, Text
from dsub.data.text.cells import decimal_mark, decode, is_numeric, missing_marks
from dsub.data.text.dates import day_comes_first
from dsub.data.text.rows import count_lines, grammar
from dsub.errors import DsubError, listing, plural

HEAD_BYTES = 64 * 1024
_HEAD_ROWS = 1000
_LAYOUT_ROWS = 100
# A thousand files with a title each must not make a thousand notes.
_NAMED_FILES = 3
# Of two that fit equally well the earlier wins: commas also turn up in numbers and in prose.
_DELIMITERS = "\t;|,"
_OTHER_FORMATS = {
    rb"PAR1": "is Parquet, though it is named like text or lies among text files",
    rb'\s*(\[\s*)?\{\s*"': "is JSON",
    rb"(?i)\s*<(!doctype|html|\?xml)": "is a web page or XML",
    rb"version https://git-lfs": "is only a Git LFS pointer to the data",
    rb"(?s).{257}ustar": "is a tar archive",
    rb"(?s)ARROW1|.{0,400}?[\x00-\x08].{0,8}[\x02-\x08]": "is not a text file",
}

_Row = tuple[int, list[bytes]]


@dataclass(frozen=True)
class Dialect:
    """What it takes to read any range of one file."""

    delimiter: str
    #: A name for each cell of a row, "" where the header has none. Empty if the file is blank.
    names: tuple[str, ...]
    first_row: int
    #: For each column, its decimal mark, if the user or the first rows tell.
    decimals: tuple[str | None, ...]
    #: For each column, whether its first rows hold whole numbers only.
    whole: tuple[bool, ...]
    #: For each column, whether its dates start with the day, if the first rows tell.
    day_first: tuple[bool | None, ...]
    notes: frozenset[str]


def sniff(text: Text, csv: Csv) -> tuple[Dialect, list[list[str]]]:
    """A file's dialect, and the first cells of each column, trimmed."""
    file, head, encoding = text.file, _head(text, csv.skip or 0), text.encoding
    _refuse_other_formats(file, head)
    start, delimiter = _start_and_delimiter(head, csv)
    rows = _rows(head, start, delimiter, _HEAD_ROWS)
    if not rows:
        if head[start:].strip(b" \t\r\n" + delimiter.encode()):
            raise DsubError(f"a quote in the first row of {file.name} is never closed. Close it.")
        blank = Dialect(delimiter, (), len(head), (), (), (), frozenset())
        return blank, []

    def texts(cells: Sequence[bytes]) -> list[str]:
        return [decode(cell, encoding, "replace") for cell in cells]

    width = _width(rows[:_LAYOUT_ROWS])
    top = 0 if csv.skip is not None else _title_rows(rows, width, headed=csv.names is None)
    first = texts(rows[top][1])
    names = list(csv.names or first)
    headed = [name.casefold() for name in first] == [name.casefold() for name in names]
    body = rows[top + headed :]
    if width == len(names) + 1 and not any(cells[-1].strip() for _, cells in body):
        names.append("")  # The rows end in a delimiter, and the header does not.
    if csv.names and width != len(names):
        raise DsubError(
            f"{plural(len(names), 'name')} given with {spell('names')}, but the rows of "
            f"{file.name} have {plural(width, 'cell')}.\nGive one name for each."
        )
    fitting = [cells for _, cells in body if len(cells) == len(names)]
    columns = [texts(cells) for cells in zip(*fitting, strict=True)] or [[] for _ in names]
    absent = set(missing_marks(csv, "number"))
    values = [[text for text in column if text not in absent] for column in columns]

    if csv.skip is None:
        where = f"{file.name}, line {count_lines(head[: rows[top][0]]) + 1:,}"
        _check_first_row(first, values, absent, headed, csv, where)
    dialect = Dialect(
        delimiter,
        tuple(names),
        first_row=body[0][0] if body else next(grammar(delimiter).spans(head, rows[top][0]))[1],
        decimals=_decimals(values, csv),
        whole=tuple(re.fullmatch(r"[-0-9]+", "".join(column)) is not None for column in values),
        day_first=tuple(day_comes_first(column) for column in values),
        notes=_title_notes(file, top, " ".join(texts(rows[0][1]))),
    )
    return dialect, columns


def _refuse_other_formats(file: File, head: bytes) -> None:
    for pattern, verdict in _OTHER_FORMATS.items():
        if re.match(pattern, head):
            raise DsubError(
                f"{file.name} {verdict}.\n"
                "If dsub reads its format, give it that format's ending, such as .parquet, .jsonl "
                "or .feather. If not, convert it or leave it out of the data set."
            )


def _start_and_delimiter(head: bytes, csv: Csv) -> tuple[int, str]:
    """The offset of the first line that is not skipped, and the delimiter from there on."""
    start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    delimiter = csv.delimiter
    if csv.skip is not None:
        start += sum(map(len, head[start:].splitlines(keepends=True)[: csv.skip]))
    # Excel reads the delimiter from a first line such as "sep=;".
    if hint := re.match(rb'"?sep=([\t -/:-@|])"?[\r\n]', head[start : start + 8]):
        start, delimiter = start + hint.end(), delimiter or hint[1].decode()
    return start, delimiter or _delimiter(head, start, csv)


def _title_notes(file: File, lines: int, title: str) -> frozenset[str]:
    if not lines:
        return frozenset()
    if file.number >= _NAMED_FILES:
        return frozenset({"Skipped lines above the table in some files."})
    shown = title.strip()[:40]
    return frozenset(
        {f'Skipped {plural(lines, "line")} above the table in {file.name}: "{shown}".'}
    )


def _head(text: Text, skip: int) -> bytes:
    """The file's first whole lines: enough of them to show a table, unless they are huge."""
    head = b""
    while more := text.read(max(HEAD_BYTES, len(head))):
        head += more
        lines = count_lines(head) - skip
        if len(head) >= HEAD_BYTES and (lines >= 20 or len(head) > LONGEST_ROW):
            if lines < 1:
                raise DsubError(
                    f"{text.file.name} has no whole row in its first {LONGEST_ROW // 1024**2} MB, "
                    "the limit of a row's length.\nCheck that it is CSV, or save it as Parquet."
                )
            return head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
    return head


def _rows(head: bytes, start: int, delimiter: str, most: int) -> list[_Row]:
    rules = grammar(delimiter)
    return [(offset, rules.cells(row)) for offset, row in islice(rules.rows(head, start), most)]


def _width(rows: Sequence[_Row]) -> int:
    """The usual number of cells in a row; of two that are as usual, the larger."""
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width] * min(width, 2), width), default=0)


def _delimiter(head: bytes, start: int, csv: Csv) -> str:
    """The delimiter that cuts the most rows into the same number of cells."""

    def fit(delimiter: str) -> tuple[bool, float]:
        rows = _rows(head, start, delimiter, _LAYOUT_ROWS) if delimiter.encode() in head else []
        width = _width(rows)
        if width < 2:
            return False, 0.0
        as_named = csv.names is not None and width == len(csv.names)
        return as_named, sum(len(cells) == width for _, cells in rows) / len(rows)

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    best = max(fits, key=fits.__getitem__)
    if fits[best][1]:
        return best
    return ";" if csv.decimal == "," else ","


def _title_rows(rows: Sequence[_Row], width: int, headed: bool) -> int:
    """How many rows stand above the table. Spreadsheets pad a title with empty cells."""
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:_LAYOUT_ROWS]]
    for index, (count, (_, cells)) in enumerate(zip(filled, rows, strict=False)):
        if headed:
            # An index column often has no name.
            named = count + (not cells[0].strip())
            is_title = 2 * named <= max(filled) or (
                # A header that is just short must be reported, not passed over.
                len(cells) < width - 1 or (cells[0].startswith(b"#") and len(cells) != width)
            )
        else:
            # Without a header to mark the start, pass over only what cannot be a row.
            is_title = len(cells) == 1 < width and not is_numeric(decode(cells[0], None))
        if not is_title:
            return index
    return 0


def _check_first_row(
    first: list[str], values: list[list[str]], absent: set[str], headed: bool, csv: Csv, where: str
) -> None:
    """Refuse a header that looks like data, and a first row that looks like a header."""
    over_numbers = [
        cell
        for cell, column in zip(first, values, strict=False)
        if cell not in absent and column[1:] and all(map(is_numeric, column[1:20]))
    ]
    if not over_numbers:
        return
    if not headed and len(over_numbers) > 1 and not any(map(is_numeric, over_numbers)):
        raise DsubError(
            f"names were given, but the file seems to have a header ({where}): {listing(first)}.\n"
            f"Leave the names out, or pass over the header with {spell('skip', 1)}."
        )
    if csv.names is None and all(map(is_numeric, over_numbers)):
        # Years, or pandas' 0, 1, 2, make a header of numbers.
        counting = len(over_numbers) > 1 and all(
            left.isdecimal() and right.isdecimal() and int(right) == int(left) + 1
            for left, right in pairwise(over_numbers)
        )
        if not counting:
            raise DsubError(
                f"the first row looks like data, not like a header ({where}): {listing(first)}.\n"
                f"Name the columns with {spell('names')}.\n"
                f"If it is the header, give the number of lines above it with {spell('skip')}."
            )


def _decimals(values: list[list[str]], csv: Csv) -> tuple[str | None, ...]:
    """Each column's own mark, or else the one on which the other columns agree."""
    if csv.decimal:
        return (csv.decimal,) * len(values)
    marks = [decimal_mark(column) for column in values]
    # A few cells like "1,2" among words are no proof for other columns.
    shown = {
        mark
        for mark, column in zip(marks, values, strict=True)
        if mark and all(map(is_numeric, column[:20]))
    }
    shared = shown.pop() if len(shown) == 1 else None
    return tuple(mark or shared for mark in marks)
