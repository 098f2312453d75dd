import csv
import gzip
import io
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.support import cut_small, read, write

# A letter at each end keeps a text from being trimmed, or taken for a number or a missing mark.
TEXTS = st.text('ab é,;|\t"\n\r1', max_size=8).map(lambda text: f"x{text}y")
VALUES = {
    "whole": st.integers(-(10**12), 10**12),
    "real": st.floats(allow_nan=False, allow_infinity=False),
    "flag": st.booleans(),
    "text": TEXTS,
}
ROWS = st.lists(
    st.fixed_dictionaries({name: st.none() | values for name, values in VALUES.items()}),
    max_size=25,
)
# This row shows each column's kind and the decimal mark.
FIRST = {"whole": 1, "real": 0.5, "flag": True, "text": "xy"}
DIALECTS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "decimal": st.sampled_from(".,"),
        "missing": st.sampled_from(["", "NA", "NULL"]),
        "padding": st.sampled_from(["", " "]),
        "title": st.sampled_from(["", "A title\n\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "packed": st.sampled_from([False, False, True]),
        "order": st.permutations(["id", *VALUES]),
    }
)


def as_csv(rows, dialect):
    def cell(value):
        text = dialect["missing"] if value is None else str(value)
        if isinstance(value, float):
            text = text.replace(".", dialect["decimal"])
        return dialect["padding"] + text

    def line(cells):
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=dialect["delimiter"], quoting=dialect["quoting"]).writerow(
            cells
        )
        return buffer.getvalue().removesuffix("\r\n") + dialect["line_end"]

    order = dialect["order"]
    lines = [line(order), *(line([cell(row[name]) for name in order]) for row in rows)]
    data = (dialect["title"] + "".join(lines)).encode(dialect["encoding"])
    return gzip.compress(data) if dialect["packed"] else data


def numbered(rows):
    return [{"id": index, **row} for index, row in enumerate([FIRST, *rows])]


def check(folder, rows, part, block):
    with pytest.MonkeyPatch.context() as patch:
        cut_small(patch, part, block)
        got = read(folder)
        assert got.columns == {name: [row[name] for row in rows] for name in rows[0]}
        assert len(set(got.identities)) == len(rows)
        assert read(folder, columns=["real"]).identities == got.identities


@settings(max_examples=80)
@given(st.lists(st.tuples(ROWS, DIALECTS), min_size=1, max_size=3), st.integers(20, 900), st.data())
def test_a_random_table_in_random_dialects_and_parts_reads_back_equal(files, part, data):
    with tempfile.TemporaryDirectory() as folder:
        for index, (rows, dialect) in enumerate(files):
            write(Path(folder, f"{index}.csv"), as_csv(numbered(rows), dialect))
        every = [row for rows, _ in files for row in numbered(rows)]
        check(folder, every, part, block=data.draw(st.integers(30, 900)))


@given(st.lists(st.tuples(ROWS, st.integers(1, 9)), min_size=1, max_size=3), st.integers(200, 4000))
def test_a_random_table_in_random_row_groups_and_parts_reads_back_equal(files, part):
    with tempfile.TemporaryDirectory() as folder:
        for index, (rows, group) in enumerate(files):
            table = pa.Table.from_pylist(numbered(rows))
            pq.write_table(table, f"{folder}/{index}.parquet", row_group_size=group)
        check(folder, [row for rows, _ in files for row in numbered(rows)], part, block=1)
