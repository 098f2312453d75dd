"""Dates and times in Stata, SAS and SPSS files, which store numbers and a format to show them in.

polars-readstat converts some formats, leaves others as numbers, and takes any SAS format that
starts like a date's for one. So the lists here decide.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats

Variable = Mapping[str, Any]

_DAY = 86_400
_FROM_1960, _FROM_1582 = 3_653 * _DAY, 141_428 * _DAY
# About 270,000 years, which microseconds in 64 bits can hold.
_MOST_SECONDS = 8.5e12


class Clock(NamedTuple):
    """What the stored numbers count."""

    type: pa.DataType
    #: In seconds, or one of Stata's periods.
    step: float | str
    #: The seconds from the count's start to 1970.
    start: int = 0


_DATE, _TIME, _SPAN = pa.date32(), pa.timestamp("us"), pa.duration("us")

# "%d" is the older spelling of "%td". "%tb" and "%tg" count in a calendar of the user's.
_STATA = re.compile(r"%-?(?:t([cCdwmqhy])|d)")
_MONTHS = {"m": 1, "q": 3, "h": 6}
# "%tC" counts the leap seconds that came before the first days of these months.
_LEAPS = np.array(
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "  # noqa: SIM905
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01".split(),
    "M8[s]",
).astype(np.int64)

# By the format's number. WKDAY (26) and MONTH (27) show plain numbers from 1 on.
_SPSS = {
    # DATE, ADATE, JDATE, MOYR, QYR, WKYR, EDATE and SDATE
    **dict.fromkeys((20, 23, 24, 28, 29, 30, 38, 39), Clock(_DATE, 1, _FROM_1582)),
    **dict.fromkeys((22, 41), Clock(_TIME, 1, _FROM_1582)),  # DATETIME and YMDHMS
    **dict.fromkeys((21, 25, 40), Clock(_SPAN, 1)),  # TIME, DTIME and MTIME
}

_ISO = "(?:B|E|IS|ND)8601"
_LANGUAGE = "(?:AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|EUR|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"  # noqa: E501
_LOCAL = "(?:[LMS]|MN|W|WN|YR|YW|(?:MD|YM|YQ)[LMS]?)?"
_SAS = {
    Clock(_DATE, _DAY, _FROM_1960): (
        "DATE|DAY|DOWNAME|JULDATE|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|YYQZ"
        "|(?:DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(?:MMYY|YYMM|YYQR?)[CDNPS]?|XYYMMDD|(?:YY)?WEEK[UVW]"
        "|WEEKDAT[EX]|WEEKDAY|WORDDAT[EX]|HDATE|HEBDATE|MINGUO|NENGO|JNENGOW?"
        "|JDATE(?:MDW?|MNW|MON|QRW|QTR|SEM|SMW|WK|YDW|YM[DW]?)"
        f"|{_ISO}DA|NLDATE{_LOCAL}|{_LANGUAGE}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)"
    ),
    Clock(_TIME, 1, _FROM_1960): (
        "DATETIME|DATEAMPM|DT(?:DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|MDYAMPM|TOD|TWMDY"
        f"|JDATEYTW?|JNENGOTW?|{_ISO}(?:D[NTXZ]|LX)|NLDATM(?:AP|DT|T[MZ]|W?Z|{_LOCAL})|{_LANGUAGE}DFDT"
    ),
    Clock(_SPAN, 1): (
        f"TIME|TIMEAMPM|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|JTIME(?:H|HMS?|[HMS]W)|{_ISO}(?:T[MXZ]|LZ)"
    ),
}


def clock_of(variable: Variable, program: str) -> Clock | None:
    """None if the variable's format is no date's or time's."""
    if program == "SPSS":
        return _SPSS.get(variable.get("format_type", 0))
    written = (variable.get("format") or "").strip()
    if program == "SAS":
        name = written.upper().rstrip("0123456789.")
        return next((clock for clock, names in _SAS.items() if re.fullmatch(names, name)), None)
    if not (match := _STATA.match(written)):
        return None
    unit = match[1] or "d"
    step = {"c": 0.001, "d": _DAY}.get(unit, unit)
    return Clock(_TIME if unit in "cC" else _DATE, step, _FROM_1960)


def as_meant(array: pa.Array, clock: Clock | None) -> pa.Array:
    """What the decoder gave, in the type that its format calls for. It raises `OverflowError`."""
    if not pa.types.is_temporal(array.type):
        is_number = pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
        return _from_counts(array, clock) if clock and is_number else array
    if clock and clock.step not in ("C", "w", "m", "q", "h", "y"):
        return _since_midnight(array) if pa.types.is_time(array.type) else array
    # The decoder was wrong. Only Stata and SAS come here, which count from 1960.
    if array.type == _DATE:
        stored = _floats(array.view(pa.int32())) + _FROM_1960 // _DAY
    elif pa.types.is_time(array.type):
        stored = _floats(_since_midnight(array).view(pa.int64())) / 1e9
    else:
        microseconds = _floats(array.cast(_TIME).view(pa.int64())) + _FROM_1960 * 10**6
        stored = microseconds / (10**3 if clock else 10**6)
    return as_meant(pa.array(stored, from_pandas=True), clock)


def _since_midnight(array: pa.Array) -> pa.Array:
    return array.cast(pa.time64("ns")).view(pa.int64()).cast(pa.duration("ns"))


def _floats(array: pa.Array) -> Floats:
    return np.asarray(array.to_numpy(zero_copy_only=False), np.float64)


def _from_counts(array: pa.Array, clock: Clock) -> pa.Array:
    missing = np.isnan(counts := _floats(array))
    counts, step = np.where(missing, 0, counts), clock.step
    if step == "C":
        leaps = (_LEAPS + clock.start + np.arange(len(_LEAPS))) * 1_000
        counts, step = counts - 1_000 * np.searchsorted(leaps, counts, "right"), 0.001
    longest = 366 * _DAY if isinstance(step, str) else step
    if (beyond := np.abs(counts) > _MOST_SECONDS / longest).any():
        raise OverflowError(int(np.argmax(beyond)), counts[beyond][0])
    if isinstance(step, str):
        return pa.array(_first_days(np.floor(counts).astype(np.int64), step), _DATE, mask=missing)
    whole, fraction = np.divmod(counts, 1)
    each = round(step * 10**6)
    ticks = whole.astype(np.int64) * each + np.rint(fraction * each).astype(np.int64)
    ticks -= clock.start * 10**6
    ticks = (ticks // (_DAY * 10**6)).astype(np.int32) if clock.type == _DATE else ticks
    return pa.array(ticks, mask=missing).view(clock.type)


def _first_days(count: Any, period: str) -> Any:
    """Stata counts weeks, months, quarters and half years from 1960, and years from 0."""
    if period == "w":
        return (count // 52 - 10).astype("M8[Y]").astype("M8[D]") + count % 52 * 7
    months = (count - 1960) * 12 if period == "y" else count * _MONTHS[period]
    return (months - 120).astype("M8[M]").astype("M8[D]")
