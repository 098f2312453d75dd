"""What the cells of a text file mean: labels, numbers, booleans, or nothing."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.options import Csv, spell
from dsub.data.table import Kind

_MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N")
# These may well be labels, but cannot be numbers, booleans or dates.
_MISSING_UNLESS_TEXT = (".", "None", "none", "Null", "na", "N/a", "NAN", "-nan", "NaT", "#NA")
TRUE = ("true", "True", "TRUE", "t", "T")
FALSE = ("false", "False", "FALSE", "f", "F")

_SPACES = " \t\r\n\0\u00a0\u202f\u3000\ufeff"
# From the escape of a byte that is not UTF-8 to its character in browsers' Windows-1252.
_WESTERN = {
    0xDC00 + code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 256)
}

# Also numbers in dress that is refused, such as $5, 5% and (5): they must not become labels.
_NUMERIC = re.compile(
    r"(?i)[-+−(]?[$€£¥]? ?[-+−]?(\d+([.,'’ \u00a0\u202f]\d{2,3})*([.,]\d*)?|[.,]\d+)"
    r"(e[-+]?\d+)?[ \u00a0]?[%$€£¥]?[-)]?|[-+]?inf(inity)?"
)
_GROUPERS = "'’ \u00a0\u202f"
# Lines that make sense with only this decimal mark. "1,234" and "1.234" show nothing.
_EVIDENCE = {
    mark: re.compile(
        rf"(?m)^[-+−]?(?:(?:0?|\d{{4,}}|\d+[{other}{_GROUPERS}][\d{other}{_GROUPERS}]+)[{mark}]\d+"
        rf"|\d+[{mark}](?:\d\d?|\d{{4,}}|\d+(?=[eE]))"
        rf"|[1-9]\d{{0,2}}(?:[{other}]\d\d\d?)+[{other}]\d{{3}})(?:[eE][-+]?\d+)?$"
    )
    for mark, other in (".,", ",.")
}


class BadCell(Exception):
    """A cell that cannot be read. Whoever catches this knows the column and the place."""

    def __init__(self, value: str | bytes, problem: str, fix: str) -> None:
        self.value, self.problem, self.fix = value, problem, fix


def missing_marks(csv: Csv, kind: Kind) -> tuple[str, ...]:
    """The user's marks replace the usual ones only in text, where "NA" can mean something."""
    if kind == "text":
        return ("", *(_MISSING if csv.missing is None else csv.missing))
    return ("", *_MISSING, *_MISSING_UNLESS_TEXT, *(csv.missing or ()))


def decode(cell: bytes, encoding: str | None, errors: str = "strict") -> str:
    """A cell as trimmed text. With no encoding, what is not UTF-8 is taken as Windows-1252."""
    try:
        text = cell.decode(encoding or "utf-8", errors if encoding else "strict")
    except UnicodeDecodeError:
        if encoding:
            fix = f"Name the file's encoding with {spell('encoding')}."
            raise BadCell(cell, f"is not valid {encoding}", fix) from None
        text = cell.decode("utf-8", "surrogateescape").translate(_WESTERN)
    # macOS writes accents as characters of their own, which must not make another level.
    return unicodedata.normalize("NFC", text).strip(_SPACES)


def decode_all(cells: pa.Array, encoding: str | None) -> tuple[pa.Array, bool]:
    """`decode` for an array, and whether it had to guess at a code page."""
    try:
        texts = cells.cast(pa.string())
    except pa.ArrowInvalid:
        guessed = encoding is None
    else:
        guessed = False
        if pc.string_is_ascii(texts).false_count == 0:
            return pc.utf8_trim(texts, _SPACES), False
    return pa.array([decode(cell, encoding) for cell in cells.to_pylist()], pa.string()), guessed


def is_numeric(text: str) -> bool:
    return _NUMERIC.fullmatch(text) is not None


def are_booleans(texts: Collection[str]) -> bool:
    """Whether these distinct values are truth values. An "F" alone may be a sex."""
    folded = {text.lower() for text in texts}
    return folded <= {"true", "false"} or {"t", "f"} <= folded <= {"t", "f", "true", "false"}


def decimal_mark(texts: Sequence[str]) -> str | None:
    """The decimal mark that most of these numbers show, if any does."""
    lines = "\n".join(texts)
    if "," not in lines and "." not in lines:
        return None
    points, commas = (len(_EVIDENCE[mark].findall(lines)) for mark in ".,")
    return None if not points + commas else "." if points >= commas else ","


def to_booleans(texts: pa.Array) -> pa.Array:
    folded = pc.utf8_lower(texts)
    _require(pc.match_substring_regex(folded, "^(t|f|true|false)$"), texts, "true or false")
    return pc.starts_with(folded, "t")


def to_numbers(texts: pa.Array, decimal: str | None, delimiter: str) -> pa.Array:
    """Trimmed texts as int64 or float64. With no decimal mark given, the texts must show it."""
    if decimal is None:
        marked = texts.filter(pc.match_substring_regex(texts, r"^[-+−]?\d.*[.,]|^[-+−]?[.,]\d"))
        decimal = decimal_mark(marked.to_pylist())
        # Between commas, a point needs no proof.
        either_way = r"^[-+−]?\d+,\d{3}$" if delimiter == "," else r"^[-+−]?\d+[.,]\d{3}$"
        ambiguous = marked.filter(pc.match_substring_regex(marked, either_way))
        if decimal is None and len(ambiguous):
            raise BadCell(
                ambiguous[0].as_py(),
                "may have a decimal mark or a thousands mark",
                f"Name the decimal mark with {spell('decimal', '.')}, or the same with a comma.",
            )
    mark, other = ",." if decimal == "," else ".,"
    grouper = f"[{other}{_GROUPERS}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({grouper}\d\d\d?)*{grouper}\d{{3}}"
    number = rf"(?i)^[-+−]?((({whole})([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|inf|infinity|nan)$"
    _require(pc.match_substring_regex(texts, number), texts, "a number", mark)
    plain = pc.replace_substring_regex(texts, rf"^\+|{grouper}", "")
    plain = pc.replace_substring(pc.replace_substring(plain, "−", "-"), ",", ".")
    try:
        return plain.cast(pa.int64())
    except pa.ArrowInvalid:
        return plain.cast(pa.float64())


def without_codes(numbers: pa.Array, marks: Sequence[str]) -> pa.Array:
    """Nulls in place of a missing mark such as -999, however it is padded or rounded."""
    for mark in marks:
        if re.fullmatch(r"[-+]?[0-9]+([.,][0-9]+)?", mark):
            coded = pc.equal(numbers.cast(pa.float64(), safe=False), float(mark.replace(",", ".")))
            numbers = pc.if_else(coded, None, numbers)
    return numbers


def _require(fits: pa.Array, texts: pa.Array, wanted: str, decimal: str | None = None) -> None:
    if not fits.false_count:
        return
    value = texts.filter(pc.invert(fits))[0].as_py()
    if decimal and decimal_mark([value]) not in (None, decimal):
        fix = f"Write one decimal mark throughout the column, or name it with {spell('decimal')}."
        raise BadCell(value, f'is not a number with the decimal mark "{decimal}"', fix)
    if decimal and is_numeric(value):
        raise BadCell(value, "is not a plain number", "Write it like -1234.5, with no other signs.")
    raise BadCell(
        value,
        f"is not {wanted}",
        f"Correct it, or mark it as missing with {spell('missing', value[:40])}.\n"
        "If the column holds labels, put it in C().",
    )
