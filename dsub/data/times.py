"""Times as numbers of days, and as the clock of their zone shows them.

An Arrow column has one zone, but each cell of a text file has its own offset. Where the clock
matters, such a column comes as *stamps*: text like "2026-03-01 09:00:00.000000+09:00".

DuckDB and PostgreSQL have the times "infinity" and "-infinity". Arrow holds them as the largest
number of its type, and that number's negative.
"""

from __future__ import annotations

import re
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools, Floats

EPOCH = "1970-01-01"
_IN_A_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_OFFSET = r":\d\d(?:[.,]\d+)? ?(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?$"
_OFFSET_LENGTH = len("+09:00")
INFINITE_DAYS, INFINITE_TICKS = 2**31 - 1, 2**63 - 1
# Spark names a zone as Java does: by an offset, which is east of UTC even after "GMT", or by one
# of these abbreviations (`java.time.ZoneId.SHORT_IDS`).
_JAVA_OFFSET = re.compile(r"(?:UTC|GMT|UT)?([-+])(\d\d?)(?::?(\d\d?)(?::?00)?)?")
_JAVA_ZONES = {
    "Z": "UTC", "UT": "UTC", "EST": "-05:00", "MST": "-07:00", "HST": "-10:00",
    "ACT": "Australia/Darwin", "AET": "Australia/Sydney", "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo", "AST": "America/Anchorage", "BET": "America/Sao_Paulo",
    "BST": "Asia/Dhaka", "CAT": "Africa/Harare", "CNT": "America/St_Johns",
    "CST": "America/Chicago", "CTT": "Asia/Shanghai", "EAT": "Africa/Addis_Ababa",
    "ECT": "Europe/Paris", "IET": "America/Indiana/Indianapolis", "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo", "MIT": "Pacific/Apia", "NET": "Asia/Yerevan", "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi", "PNT": "America/Phoenix", "PRT": "America/Puerto_Rico",
    "PST": "America/Los_Angeles", "SST": "Pacific/Guadalcanal", "VST": "Asia/Ho_Chi_Minh",
}  # fmt: skip


def in_days(array: pa.Array) -> Floats:
    """A duration's days, or a time's since `EPOCH` in UTC, with NaN for null."""
    unit = unit_of(array.type)
    ticks = in_ticks(array, unit).to_numpy(zero_copy_only=False)
    # Apart, so that the unit in which a time is stored leaves no trace in its last digit.
    days, rest = divmod(ticks, _IN_A_DAY[unit])
    days = days + rest / _IN_A_DAY[unit]
    if (endless := is_infinite(array)) is not None:
        days[endless] *= np.inf
    return days  # type: ignore[no-any-return]


def unit_of(*datatypes: pa.DataType) -> str:
    """The finest unit among them. A date's is the millisecond."""
    return max((getattr(each, "unit", "ms") for each in datatypes), key=_IN_A_DAY.__getitem__)


def in_ticks(array: pa.Array, unit: str) -> pa.Array:
    """As 64-bit counts of a unit that is at least as fine as the array's.

    A time that is too far off for the unit, as the year 9999 is for nanoseconds, gets the last
    finite count. It so still compares rightly with any time that the unit can hold.
    """
    is_days = array.type == pa.date32()
    counts = (array.view(pa.int32()) if is_days else array).cast(pa.int64())
    factor = _IN_A_DAY[unit] // (1 if is_days else _IN_A_DAY[unit_of(array.type)])
    if factor == 1:
        return counts
    ticks = pc.multiply(counts, factor)
    if (beyond := pc.greater(pc.abs(counts), INFINITE_TICKS // factor)).true_count:
        endless = is_infinite(array)
        last = np.full(len(array), INFINITE_TICKS - 1) + (0 if endless is None else endless)
        ticks = pc.if_else(beyond, pc.multiply(pc.sign(counts), last), ticks)
    return ticks


def in_one_type(arrays: list[pa.Array]) -> list[pa.Array]:
    """Dates and times of one zone, in the finest of their units that holds them all."""
    unit, zone = unit_of(*(each.type for each in arrays)), zone_of(arrays[0].type)
    days = np.concatenate(list(map(in_days, arrays)))
    if unit == "ns" and (np.abs(days[np.isfinite(days)]) > INFINITE_TICKS / _IN_A_DAY[unit]).any():
        unit, coarser = "us", pa.timestamp("us", zone)
        arrays = [x.cast(coarser, safe=False) if unit_of(x.type) == "ns" else x for x in arrays]
    return [in_ticks(each, unit).view(pa.timestamp(unit, zone)) for each in arrays]


def is_infinite(array: pa.Array) -> Bools | None:
    """(rows,) which times are infinite, or None if none is."""
    is_days = array.type == pa.date32()
    counts = array.view(pa.int32() if is_days else pa.int64())
    end = INFINITE_DAYS if is_days else INFINITE_TICKS
    if not {-end, end}.intersection(pc.min_max(counts).as_py().values()):
        return None
    return np.asarray(pc.equal(pc.abs(counts), end).fill_null(False))


def as_python(array: pa.Array) -> list[Any]:
    """Any array's values. A time that Python cannot hold, such as the year 10000, is text."""
    if not is_time(array.type):
        return array.to_pylist()  # type: ignore[no-any-return]

    def value(time: pa.Scalar, days: float) -> Any:
        if np.isinf(days):
            return "infinity" if days > 0 else "-infinity"
        try:
            return time.as_py()
        except (OverflowError, ValueError, NotImplementedError):
            unit = "D" if array.type == pa.date32() else unit_of(array.type)
            text = str(np.datetime64(time.value, unit)).replace("T", " ")  # type: ignore[call-overload]
            return re.sub(r"\.0+$", "", text) + "+00:00" * is_zoned(array.type)

    return list(map(value, array, in_days(array)))


def for_python(table: pa.Table) -> pa.Table:
    """The table, in which a column is text if it has a time that Python cannot hold."""
    for place, field in enumerate(table.schema):
        if is_time(field.type):
            ends = pa.array(pc.min_max(table.column(place)).values(), field.type)
            if any(isinstance(end, str) for end in as_python(ends)):
                values = as_python(table.column(place).combine_chunks())
                texts = [None if value is None else str(value) for value in values]
                table = table.set_column(place, field.name, pa.array(texts, pa.string()))
    return table


@cache
def zone_for_arrow(zone: str) -> str:
    if offset := _JAVA_OFFSET.fullmatch(zone):
        return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '':0>2}"
    return _JAVA_ZONES.get(zone, zone)


def zone_of(datatype: pa.DataType) -> str | None:
    """The zone of a type of times, by a name that Arrow knows."""
    return zone_for_arrow(datatype.tz) if is_zoned(datatype) else None


def zones_of(types: pa.Schema) -> dict[str, str | None]:
    """The zone of each column of dates or times."""
    return {field.name: zone_of(field.type) for field in types if is_time(field.type)}


def is_time(datatype: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(datatype) or pa.types.is_date(datatype))


def is_zoned(datatype: pa.DataType) -> bool:
    return getattr(datatype, "tz", None) is not None


def to_stamps(texts: pa.Array, times: pa.Array) -> pa.Array:
    """The `times` that were read from `texts`, with the offsets that they were written with."""
    parts = pc.extract_regex(texts, _OFFSET)
    sign, hours, minutes = (pc.struct_field(parts, place) for place in range(3))
    minutes = pc.utf8_lpad(minutes.fill_null(""), 2, "0")
    sign, hours = sign.fill_null("+"), hours.fill_null("00")
    ahead = pc.add(pc.multiply(hours.cast(pa.int64()), 60), minutes.cast(pa.int64()))
    ahead = pc.multiply(ahead, pc.if_else(pc.equal(sign, "-"), -60, 60)).cast(pa.duration("s"))
    clock = pc.add(times.cast(pa.timestamp("us"), safe=False), ahead).cast(pa.string())
    return pc.binary_join_element_wise(clock, sign, hours, ":", minutes, "")


def instants(stamps: pa.Array) -> pa.Array:
    return stamps.cast(pa.timestamp("us", "UTC"))


def in_usual_zone(stamps: pa.Array) -> pa.Array:
    """The instants, at the offset that most of them were written with. Times stay as they are."""
    if pa.types.is_temporal(stamps.type):
        return stamps
    stamps = stamps.cast(pa.string())
    counts = pc.utf8_slice_codeunits(stamps.drop_null(), -_OFFSET_LENGTH).value_counts().to_pylist()
    zone = max(counts, key=lambda entry: entry["counts"])["values"] if counts else "UTC"
    return instants(stamps).cast(pa.timestamp("us", zone))


def on_the_clock(array: pa.Array) -> pa.Array:
    """Times or stamps as their own clock shows them, without a zone."""
    if pa.types.is_string(array.type):
        return pc.utf8_slice_codeunits(array, 0, -_OFFSET_LENGTH).cast(pa.timestamp("us"))
    if not is_zoned(array.type):
        return array
    clock = pc.local_timestamp(array)
    if (endless := is_infinite(array)) is None:
        return clock
    return pc.if_else(endless, array.view(clock.type), clock)
