"""What a file's name tells: its format, or that it is no data."""

from __future__ import annotations

import re
from collections.abc import Container

PARQUET_NAME = re.compile(r"(?i)\.(parquet|parq|pq)$")
_TEXT_NAME = re.compile(r"(?i)\.(csv|tsv|psv|tab|txt)(\.\w+)?$")
_FORMATS = {
    "Parquet": PARQUET_NAME,
    "Feather": re.compile(r"(?i)\.(feather|arrows?|ipc)$"),
    "JSON Lines": re.compile(r"(?i)\.(jsonl|ndjson)(\.(gz|bz2|xz|zstd?|zip))?$"),
    "Stata": re.compile(r"(?i)\.dta$"),
    "SAS": re.compile(r"(?i)\.(sas7bdat|xpt)$"),
    "SPSS": re.compile(r"(?i)\.z?sav$"),
    "Excel": re.compile(r"(?i)\.xls[xm]$"),
    "text": _TEXT_NAME,
}
PACKED_NAME = re.compile(r"(?i)\.(gz|bz2|xz|zst|zstd|zip)$")

#: What writers and people leave beside the data, and is certainly no part of it.
MARKER = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|.*\.crc")
CLUTTER = re.compile(
    rf"{MARKER.pattern}|\..*|.*\$folder\$|__MACOSX|Thumbs\.db|desktop\.ini"
    r"|.*\.(state|sas7bcat)|(README|LICEN[CS]E)(\.(md|rst|txt))?"
)
_ENDING = (
    r"\.(?:parquet|parq|pq|csv|tsv|psv|tab|txt|feather|arrows?|ipc|jsonl|ndjson"
    r"|dta|sas7bdat|xpt|z?sav|xls[xm])"
)
_PACKING = r"(?:\.(?:gz|bz2|xz|zstd?|zip))?"
_SPARE = r"(?:te?mp|bak|bkp?|backup|old|orig|save|in-?progress)"
# Backups, files that are still being written, and checksums. Excel's lock begins with ~$.
_LEFTOVER = re.compile(
    rf"(?is)~\$.*|(?!.*{_ENDING}{_PACKING}$)(?:#.*#|.*~|.*{_ENDING}{_PACKING}[._-]{_SPARE}.*"
    rf"|.*[^=]\.(?:{_SPARE}(?:[-_.]?\d[\w-]*)?|part|partial|filepart|incomplete|pending"
    rf"|(?:cr)?download|_copying_|sw[op]|lock|rej|md5|sha\d+(?:sum)?){_PACKING})"
)
_EXTENDED = re.compile(rf"(?is)(.*{_ENDING}{_PACKING})([^a-z0-9/][^/]*)")
_COPY = re.compile(
    r"(?is)(.*?)(?: ?\(\d+\)|(?: - |[ _.-])(?:copy|backup|bak|old|tmp)(?: \(?\d+\)?)?)"
    rf"({_ENDING}.*)"
)
# data.csv.gz may hold other rows than data.csv, and so may data.csv.1 or data.csv.part2.
_MAY_BE_DATA = re.compile(rf"(?i)\.(gz|gzip|bz2|xz|zstd?|zip|(part)?\d{{1,4}})|.*{_ENDING}")


def format_named(name: str) -> str | None:
    return next((form for form, ending in _FORMATS.items() if ending.search(name)), None)


def is_text(name: str) -> bool:
    return format_named(name) == "text"


def is_set_aside(step: str) -> bool:
    """Whether a file or folder of this name is most likely no part of the data."""
    return (step.startswith("_") and "=" not in step) or bool(_LEFTOVER.fullmatch(step))


def original_of(path: str, others: Container[str]) -> tuple[str, bool] | None:
    """The other file of which this one seems a copy, and whether that is certain."""
    if (match := _EXTENDED.fullmatch(path)) and match[1] in others:
        return match[1], not _MAY_BE_DATA.fullmatch(match[2])
    if (match := _COPY.fullmatch(path)) and match[1] + match[2] in others:
        return match[1] + match[2], False
    return None
