"""What a user can say about text files that the files do not say for themselves."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from dsub.errors import DsubError


@dataclass(frozen=True, kw_only=True)
class Csv:
    """How to read CSV, TSV and Excel files. Whatever is left out is detected, file by file.

    `missing`, `decimal` and `date_format` also serve JSON Lines.

    Parameters
    ----------
    names
        The columns' names, for files that have no header.
    missing
        Marks of a missing value. In text columns they replace the usual ones (NA, NULL and so on),
        so `missing=[]` keeps "NA" as a label. An empty cell is always missing.
    delimiter
        The character between cells.
    decimal
        The decimal mark, "." or ",". The other one may then group thousands.
    encoding
        The encoding of files that have no byte-order mark, such as "cp1251".
    skip
        The number of lines above the header, or above the first row if `names` is given.
    date_format
        How dates that are not ISO 8601 are written, such as "%d/%m/%Y".
    worksheet
        The name of the sheet to read, in an Excel workbook that has several.

    Examples
    --------
    >>> import dsub, pathlib
    >>> _ = pathlib.Path("doses.csv").write_text("1;2,1\\n2;3,9\\n3;6,0\\n4;?\\n")
    >>> csv = dsub.Csv(names=["dose", "effect"], delimiter=";", decimal=",", missing=["?"])
    >>> dsub.fit("effect ~ dose", "doses.csv", csv=csv).compute().nobs
    3
    """

    names: Sequence[str] | None = None
    missing: Sequence[str] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    date_format: str | None = None
    worksheet: str | None = None

    def __post_init__(self) -> None:
        if self.names is not None:
            names = _texts("names", self.names)
            if not any(names) or len(set(names)) < len(names):
                raise _refusal("names", "a different name for each column", self.names)
            object.__setattr__(self, "names", names)
        if self.missing is not None:
            marks = [self.missing] if isinstance(self.missing, str) else self.missing
            object.__setattr__(self, "missing", _texts("missing", marks))
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise _refusal("delimiter", 'one ASCII sign, such as ";" or a tab', self.delimiter)
        if self.decimal not in (None, ".", ","):
            raise _refusal("decimal", '"." or ","', self.decimal)
        if self.encoding is not None and not _is_encoding(self.encoding):
            raise _refusal("encoding", 'the name of an encoding, such as "cp1252"', self.encoding)
        if self.skip is not None and (type(self.skip) is not int or self.skip < 0):
            raise _refusal("skip", "a number of lines, 0 or more", self.skip)
        if self.date_format is not None and not _is_date_format(self.date_format):
            raise _refusal("date_format", 'a format such as "%d/%m/%Y"', self.date_format)
        if self.worksheet is not None and not isinstance(self.worksheet, str):
            raise _refusal("worksheet", "the name of a sheet", self.worksheet)


def spell(option: str, example: object = None) -> str:
    """An option as both the command and Python take it, for a message."""
    flag = "--" + option.replace("_", "-")
    if example is None:
        return f"{flag} (in Python, csv=dsub.Csv({option}=...))"
    value = f'"{example}"' if isinstance(example, str) else example
    return f"{flag} {value} (in Python, csv=dsub.Csv({option}={value}))"


def _refusal(option: str, wanted: str, given: object) -> DsubError:
    return DsubError(f"the option {spell(option)} takes {wanted}, not {given!r}.")


def _texts(option: str, given: object) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        texts = tuple(given)
        if all(isinstance(text, str) for text in texts):
            return tuple(text.strip() for text in texts)
    raise _refusal(option, "a list of texts", given)


def _is_delimiter(given: object) -> bool:
    return isinstance(given, str) and (
        len(given) == 1 and given.isascii() and not given.isalnum() and given not in '"\r\n\0'
    )


def _is_encoding(given: str) -> bool:
    try:
        "a".encode(given)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_date_format(given: str) -> bool:
    try:
        datetime.strptime(datetime(2024, 1, 31, tzinfo=UTC).strftime(given), given)
    except Exception:  # A repeated directive raises re.error, others ValueError or TypeError.
        return False
    return "%" in given
