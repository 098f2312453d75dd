"""What the writer of a Parquet file noted in its footer, and Arrow does not act on."""

from __future__ import annotations

import base64
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dsub.data.columns import pandas_categoricals
from dsub.data.table import Range

_SCHEMA = b"ARROW:schema"
# In Arrow's Schema.fbs: the code of an integer type, and the places of some tables' fields.
_INTEGER = 2
_HEADER, _FIELDS, _TYPE_CODE, _TYPE, _CHILDREN, _BITS = 2, 1, 2, 3, 5, 0


def categoricals(reader: Any) -> dict[str, bool]:
    """The columns that were written as categoricals, and whether each was ordered.

    Arrow restores only those of text. Some may now be keys of folders.
    """
    ordered, stored = pandas_categoricals(reader.schema_arrow), reader.metadata.metadata or {}
    if _SCHEMA in stored:
        with suppress(ValueError, OSError, pa.ArrowException):
            for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored[_SCHEMA]))):
                ordered.pop(field.name, None)  # pandas' note outlives a cast
                if pa.types.is_dictionary(field.type):
                    ordered[field.name] = field.type.ordered
    return ordered


def stored_ranges(
    reader: Any, names: Sequence[str], groups: Sequence[int | None]
) -> dict[str, Range]:
    """Each column's least and greatest values in the row groups, in its stored type, if known.

    Arrow withholds the statistics of writers that are known to have got them wrong.
    """
    metadata, fields, ranges = reader.metadata, reader.schema_arrow, {}
    leaves = [metadata.schema.column(k) for k in range(metadata.num_columns)] if names else []
    paths = [leaf.path for leaf in leaves]
    described = [group is not None and metadata.row_group(group) for group in groups]
    for name in names:
        if paths.count(name) == 1 and fields.get_field_index(name) >= 0:
            leaf, datatype = paths.index(name), fields.field(name).type
            # Spark's old timestamps have no defined order, and ordered levels do not sort as text.
            if leaves[leaf].physical_type != "INT96" and not getattr(datatype, "ordered", False):
                statistics = [group and group.column(leaf).statistics for group in described]
                ranges[name] = _range(statistics, datatype)
    return {name: ends for name, ends in ranges.items() if ends}


def _range(statistics: list[Any], datatype: pa.DataType) -> Range | None:
    plain = datatype.value_type if pa.types.is_dictionary(datatype) else datatype
    # Such as a date beyond Python's, or a text that was cut off inside a character.
    with suppress(ValueError, TypeError, OverflowError, pa.ArrowException):
        ends = [(s.min, s.max) if s and s.has_min_max else (None, None) for s in statistics]
        # Some writers let a NaN into one end, and then the other cannot be trusted either.
        ends = [
            (low, high) if low is not None and low <= high else (None, None) for low, high in ends
        ]
        return Range(*(pa.array([pair[k] for pair in ends], plain) for k in (0, 1)))
    return None


def without_wide_integers(source: Any) -> Any:
    """The file's metadata, in which Polars' 128-bit integers claim 64 bits.

    Arrow opens no file that has one. After this it takes the column for the bytes that it is.
    """
    (length,) = struct.unpack("<I", source.read_at(4, source.size() - 8))
    footer = b"PAR1" + source.read_at(length + 8, source.size() - length - 8)
    # Under another key of the same length, the schema is only a note.
    hidden = pq.read_metadata(pa.BufferReader(footer.replace(_SCHEMA, _SCHEMA.lower())))
    packed = hidden.metadata.get(_SCHEMA.lower(), b"")
    with suppress(struct.error, IndexError, ValueError):
        message = _Message(base64.b64decode(packed))
        root = message.follow(8 if message.startswith(b"\xff" * 4) else 4)
        message.narrow(message.field(message.follow(message.field(root, _HEADER)), _FIELDS))
        footer = footer.replace(packed, base64.b64encode(message))
    return pq.read_metadata(pa.BufferReader(footer))


class _Message(bytearray):
    """A FlatBuffer that holds an Arrow schema."""

    def number(self, form: str, at: int) -> int:
        return int(struct.unpack_from(form, self, at)[0])

    def follow(self, at: int) -> int:
        return at + self.number("<I", at)

    def field(self, table: int, place: int) -> int:
        """Where a table's field lies, or 0 if it has none."""
        index, entry = table - self.number("<i", table), 4 + 2 * place
        offset = self.number("<H", index + entry) if entry < self.number("<H", index) else 0
        return offset and table + offset

    def tables(self, at: int) -> Iterator[int]:
        start = self.follow(at)
        return (self.follow(start + 4 + 4 * k) for k in range(self.number("<I", start)))

    def narrow(self, columns: int) -> None:
        for column in self.tables(columns) if columns else ():
            if self[self.field(column, _TYPE_CODE)] == _INTEGER:
                bits = self.field(self.follow(self.field(column, _TYPE)), _BITS)
                self[bits] = min(self[bits], 64)
            self.narrow(self.field(column, _CHILDREN))
