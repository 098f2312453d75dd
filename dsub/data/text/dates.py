"""Dates, times and durations in text files, in the spellings that have only one meaning."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import product

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.options import spell
from dsub.data.text.cells import BadCell

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?i)(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{{4}})"
    rf"|\d\d?[- ]{_MONTH}[- ](\d\d|\d{{4}})|{_MONTH} \d\d?,? \d{{4}})([ T]\d\d?:\d\d.*)?"
)
_DAY_AND_MONTH = re.compile(r"(?m)^(\d\d?)[-/.](\d\d?)[-/.]\d{4}")
_OFFSET = re.compile(r":\d\d([.,]\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")

_DURATION = r"-?\d{1,5} days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?"

_ISO_TYPES = (pa.date32(), *(pa.timestamp(*form) for form in product(("us", "ns"), (None, "UTC"))))
_CLEAR = (
    *(f"%Y{sign}%m{sign}%d" for sign in "-/."),
    *(
        spelling.replace("%b", month)
        for spelling in ("%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y")
        for month in ("%b", "%B")
    ),
)
_DAY_FIRST = tuple(f"%d{sign}%m{sign}%Y" for sign in "/.-")
_MONTH_FIRST = tuple(f"%m{sign}%d{sign}%Y" for sign in "/.-")
_CLOCKS = (
    "",
    *(" %I:%M %p", " %I:%M:%S %p"),
    *map("".join, product(" T", ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f"), ("", "%z", " %z", " UTC"))),
)


def is_date(text: str, date_format: str | None) -> bool:
    if _DATE.fullmatch(text):
        return True
    moment = _parsed(text, date_format) if date_format else None
    if moment is None or date_format is None:
        return False
    # strptime would take the number 202411 for 2024-1-1.
    return not text.isdigit() or moment.strftime(date_format) == text


def have_offsets(texts: Iterable[str]) -> bool:
    return any(map(_OFFSET.search, texts))


def durations_among(texts: Sequence[str]) -> list[str]:
    """Those that pandas wrote for durations. "30 days" alone is as likely a label."""
    durations = [text for text in texts if re.fullmatch(_DURATION, text)]
    return durations if any(":" in text or text == "1 days" for text in durations) else []


def to_durations(texts: pa.Array) -> pa.Array:
    import pandas as pd

    fits = pc.match_substring_regex(texts, f"^{_DURATION}$")
    if fits.false_count:
        raise BadCell(
            texts.filter(pc.invert(fits))[0].as_py(),
            'is not a duration such as "2 days 06:00:00"',
            f"Correct it, or mark it as missing with {spell('missing')}.",
        )
    return pa.array(pd.to_timedelta(texts.to_pandas())).cast(pa.duration("us"), safe=False)


def day_comes_first(texts: Sequence[str]) -> bool | None:
    """Whether dates like 01/02/2024 start with the day, if a number above 12 shows it."""
    for first, second in _DAY_AND_MONTH.findall("\n".join(texts)):
        if max(int(first), int(second)) > 12:
            return int(first) > 12
    return None


def looks_like_iso(date_format: str | None) -> bool:
    """Whether its dates could be mistaken for ISO 8601, with day and month swapped."""
    return (date_format or "").startswith("%Y-%d")


def to_times(texts: pa.Array, date_format: str | None, day_first: bool | None) -> pa.Array:
    """Trimmed texts as dates or timestamps. Times that name a zone come out in UTC."""
    if not looks_like_iso(date_format):
        for datatype in _ISO_TYPES:
            try:
                # A cast is slow to fail, so try it on one value first.
                texts.drop_null()[:1].cast(datatype)
                return texts.cast(datatype)
            except pa.ArrowInvalid:
                continue
    if date_format:
        dates: tuple[str, ...] = (date_format, *_CLEAR)
    else:
        if day_first is None:
            day_first = _settle_order(texts.drop_null().to_pylist())
        dates = (*_CLEAR, *(_DAY_FIRST if day_first else _MONTH_FIRST))

    # pandas would take "today" at its word.
    if len(words := texts.filter(pc.match_substring_regex(texts, r"^\D*$"))):
        raise _unreadable(words[0].as_py())

    import pandas as pd

    # PostgreSQL and DuckDB write an offset of whole hours as "+09", which strptime does not take.
    written = texts
    texts = pc.replace_substring_regex(texts, r"(:\d\d(?:\.\d+)? ?[-+]\d\d)$", r"\1:00")
    times = pa.nulls(len(texts), pa.timestamp("us"))
    zoned = False
    # One column may mix spellings, as when midnight is left out.
    while len(left := texts.filter(times.is_null()).drop_null()):
        value = left[0].as_py()
        spellings = map("".join, product(dates, _CLOCKS))
        spelling = next((one for one in spellings if _parsed(value, one)), None)
        as_written = written[pc.index(texts, value).as_py()].as_py()
        if spelling is None:
            raise _unreadable(as_written)
        zoned = zoned or "%z" in spelling
        parsed = pd.to_datetime(texts.to_pandas(), format=spelling, errors="coerce", utc=True)
        missing = times.null_count
        times = pc.coalesce(times, pa.array(parsed).cast(times.type, safe=False))
        if times.null_count == missing:
            raise _unreadable(as_written)
    return times.cast(pa.timestamp("us", "UTC")) if zoned else times


def _settle_order(texts: list[str]) -> bool:
    if (day_first := day_comes_first(texts)) is not None:
        return day_first
    for text in texts:
        if (numbers := _DAY_AND_MONTH.match(text)) and int(numbers[1]) != int(numbers[2]):
            sign = text[len(numbers[1])]
            raise BadCell(
                text,
                "may have the day or the month first",
                f"Say which with {spell('date_format', f'%d{sign}%m{sign}%Y')}, "
                f'or the same with "%m{sign}%d{sign}%Y".',
            )
    return True


def _unreadable(value: str) -> BadCell:
    return BadCell(
        value,
        "is not a date in a known spelling with a four-digit year",
        f"Correct it, give its spelling with {spell('date_format')},\n"
        f"or mark it as missing with {spell('missing')}.",
    )


def _parsed(text: str, spelling: str) -> datetime | None:
    try:
        return datetime.strptime(text, spelling)
    except (ValueError, re.error):  # A format that has a clock already cannot take a second.
        return None
