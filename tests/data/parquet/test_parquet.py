import math
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dsub.data.files.manifest import open_files
from dsub.data.table import BATCH_ROWS, Request
from dsub.engine.passes import Pass
from dsub.errors import DsubError
from tests.data.support import cut_small, read, write

# It must outlive all that it has allocated.
COUNTING_POOL = pa.proxy_memory_pool(pa.default_memory_pool())


def store(path, options=None, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **(options or {}))
    return path


def test_types_may_differ_between_files(tmp_path):
    store(tmp_path / "a.parquet", x=pa.array([1], pa.int32()), g=["u"])
    store(tmp_path / "b.parquet", g=pa.array(["v"]).dictionary_encode(), x=[2.5])
    store(tmp_path / "c.parquet", x=[Decimal("0.30")], g=pa.array(["w"], pa.large_string()))
    store(tmp_path / "d.parquet", x=np.array([0.5], np.float16), g=[None])
    got = read(tmp_path)
    assert got.columns == {"x": [1, 2.5, 0.3, 0.5], "g": ["u", "v", "w", None]}
    assert all(pa.types.is_dictionary(batch.columns["g"].type) for batch in got.batches)


@pytest.mark.parametrize("blank", [pa.nulls(1), pa.nulls(1, pa.float64()), pa.nulls(0)])
def test_a_first_file_without_values_does_not_decide_the_kind(tmp_path, blank):
    store(tmp_path / "a.parquet", g=blank)
    store(tmp_path / "b.parquet", g=["u"])
    got = read(tmp_path)
    assert got.table.peek() is None
    assert (got.kinds, got["g"]) == ({"g": "text"}, [None] * len(blank) + ["u"])


def test_a_file_of_another_kind_or_without_the_column_is_named(tmp_path):
    store(tmp_path / "a.parquet", y=[1], x=[1], z=[1])
    store(tmp_path / "b.parquet", y=[2], x=["one"])
    assert read(tmp_path, columns=["y"])["y"] == [1, 2]
    with pytest.raises(DsubError, match=r'"x" holds text in b\.parquet, but numbers'):
        read(tmp_path, columns=["x"])
    with pytest.raises(DsubError, match=r'b\.parquet has no column "z"'):
        read(tmp_path, columns=["z"])


def test_nan_null_booleans_and_odd_names_come_through(tmp_path):
    columns = {"a.b": [1.0, None], 'say "é"': [True, None], "体重 kg": [math.nan, 2.0]}
    got = read(store(tmp_path / "t.parquet", nested=[{"c": [1]}, None], **columns), columns=columns)
    assert str(got.columns) == str(columns)
    assert got.kinds["nested"] == "other"


def test_rows_are_numbered_within_their_file_whatever_the_cut(tmp_path, monkeypatch):
    cut_small(monkeypatch, part=300, block=1)
    table = pa.table({"x": range(40)})
    with pq.ParquetWriter(tmp_path / "t.parquet", table.schema) as writer:
        for start, size in [(0, 0), (0, 15), (15, 0), (15, 15), (30, 10), (40, 0)]:
            writer.write_table(table.slice(start, size))
    got = read(tmp_path, columns=[])
    assert len(got.table.parts()) == 3
    assert got.identities == [(0, row) for row in range(40)]
    assert got.places[-1] == "t.parquet, row 40"


def test_an_order_of_levels_is_kept_and_a_pandas_index_is_no_column(tmp_path):
    sizes = pd.Categorical(["large", "small"], ["small", "medium", "large"], ordered=True)
    pd.DataFrame({"size": sizes}, index=[7, 7]).to_parquet(tmp_path / "t.parquet")
    got = read(tmp_path)
    assert got.columns == {"size": ["large", "small"]}
    assert got.request.schema.orders == {"size": ("small", "medium", "large")}


def test_one_huge_row_group_is_read_in_bounded_memory(tmp_path):
    rows = 24 * BATCH_ROWS
    options = {"row_group_size": rows, "use_dictionary": False, "compression": None}
    path = store(tmp_path / "t.parquet", options, x=np.arange(rows, dtype=float))
    table = open_files([str(path)])
    (part,) = table.parts()
    request, before = Request(table.peek(), ("x",)), pa.total_allocated_bytes()
    assert max(pa.total_allocated_bytes() - before for _ in part.read(request)) < 8 * rows / 4


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("is_glimpse", [False, True])
def test_columns_with_readers_of_their_own_stay_in_step(tmp_path, monkeypatch, is_wide, is_glimpse):
    monkeypatch.setattr("dsub.data.parquet.reader._TINY_GROUP", 1)
    monkeypatch.setattr("dsub.data.parquet.reader._CELLS_READ_WHOLE", range(2**25 * is_wide))
    columns = {"x": [row / 4 for row in range(2_500)], "g": [f"g{row % 7}" for row in range(2_500)]}
    table = open_files([str(store(tmp_path / "t.parquet", {"row_group_size": 1_000}, **columns))])
    request = Request(table.peek(), ("g", "x"), most_rows=300, is_glimpse=is_glimpse)
    batches = list(replace(table.parts()[0], threads=False).read(request))
    assert [batch.size for batch in batches] == [300, 300, 300, 100] * 2 + [300, 200]
    assert {n: [x for b in batches for x in b.columns[n].to_pylist()] for n in columns} == columns


def test_a_pass_holds_one_batch_at_a_time(tmp_path):
    class Peak(Pass):
        request = merge = None

        def start(self):
            return 0

        def add(self, summary, batch):
            return max(summary, COUNTING_POOL.max_memory())

    columns = {f"x{j}": np.arange(400_000.0) for j in range(12)}
    options = {"use_dictionary": False, "data_page_size": 2**15}
    table = open_files([str(store(tmp_path / "t.parquet", options, **columns))])
    Peak.request = Request(table.peek(), tuple(columns))
    usual = pa.default_memory_pool()
    pa.set_memory_pool(COUNTING_POOL)
    try:
        peak = Peak().run(replace(table.parts()[0], threads=False))
    finally:
        pa.set_memory_pool(usual)
    assert 1 < peak / (8 * 12 * Peak.request.batch_rows) < 1.8


def test_wide_row_groups_read_by_column_give_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.parquet.reader._CELLS_READ_WHOLE", range(2**25))
    monkeypatch.setattr("dsub.data.table._BATCH_CELLS", 1)  # so batches of 4,096 rows
    rows = range(25_000)
    columns = {
        "x": [None if row % 7 == 0 else row / 4 for row in rows],
        "x.y": [f"level {row // 3_000}" for row in rows],
        "id": [f"row {row}" for row in rows],
    }
    options = {"row_group_size": 10_000, "dictionary_pagesize_limit": 1_000}
    got = read(store(tmp_path / "t.parquet", options, **columns), columns=["id", "x.y", "x"])
    assert got.columns == columns
    assert [batch.size for batch in got.batches] == [4_096, 4_096, 1_808] * 2 + [4_096, 904]
    assert [row for _, row in got.identities] == list(rows)


def test_a_wide_row_group_takes_little_more_memory_than_its_values(tmp_path):
    values = np.random.default_rng(0).normal(size=100_000)
    names = tuple(f"x{j}" for j in range(90))
    table = open_files([str(store(tmp_path / "t.parquet", **dict.fromkeys(names, values)))])
    request, before = Request(table.peek(), names), pa.total_allocated_bytes()
    held = [pa.total_allocated_bytes() for part in table.parts() for _ in part.read(request)]
    assert max(held) - before < 1.5 * values.nbytes * len(names)


@pytest.mark.parametrize("damage", ["cut", "empty", "flipped", "text"])
def test_a_corrupt_file_is_named(tmp_path, damage):
    options = {"write_page_checksum": True, "compression": None}
    good = store(tmp_path / "a.parquet", options, x=np.arange(500.0)).read_bytes()
    flipped = good[:900] + bytes([good[900] ^ 1]) + good[901:]
    bad = {"cut": good[:-50], "empty": b"", "flipped": flipped, "text": b"x\n1\n"}[damage]
    write(tmp_path / "b.parquet", bad)
    with pytest.raises(DsubError, match=r"^b\.parquet (cannot be read|is empty)"):
        read(tmp_path)


def test_folder_keys_are_columns(tmp_path):
    store(tmp_path / "month=04/city=S%C3%A3o%2FPaulo/day=2024-04-01/p.parquet", x=[1, 2])
    store(tmp_path / "month=11/city=__HIVE_DEFAULT_PARTITION__/day=2024-11-05/p.parquet", x=[3])
    got = read(tmp_path, columns=["month", "city", "day"])
    assert got.kinds == {"x": "number", "month": "number", "city": "text", "day": "time"}
    assert got.columns == {
        "month": [4, 4, 11],
        "city": ["São/Paulo", "São/Paulo", None],
        "day": [date(2024, 4, 1), date(2024, 4, 1), date(2024, 11, 5)],
    }
    assert read(tmp_path / "month=*" / "**" / "*.parquet")["month"] == [4, 4, 11]


def test_a_key_that_is_also_stored_is_read_from_the_file(tmp_path):
    assert read(store(tmp_path / "zip=007/p.parquet", zip=["007"]).parents[1])["zip"] == ["007"]


def test_a_file_outside_the_key_folders_is_named(tmp_path):
    store(tmp_path / "k=1/p.parquet", x=[1])
    store(tmp_path / "loose.parquet", x=[2])
    with pytest.raises(DsubError, match=r'loose\.parquet is in no folder "k='):
        read(tmp_path)


def test_sparks_far_dates_do_not_overflow(tmp_path):
    far = [datetime(9999, 12, 31)]
    path = store(tmp_path / "t.parquet", {"use_deprecated_int96_timestamps": True}, t=far)
    assert read(path)["t"] == far


def test_files_of_many_writers_read_as_pyarrow_reads_them(real_data):
    for path in sorted((real_data / "parquet").iterdir()):
        got, expected = read(path), pq.read_table(path, coerce_int96_timestamp_unit="us")
        for name, kind in got.kinds.items():
            column = expected[name]
            if kind == "number":
                values = [None if value is None else float(value) for value in column.to_pylist()]
                np.testing.assert_array_equal(np.array(got[name], float), np.array(values, float))
            elif kind == "time":
                assert pa.chunked_array([b.columns[name] for b in got.batches]).equals(column)
            else:
                assert got[name] == column.to_pylist(), (path.name, name)
