"""Mid-size tables are read once, and larger ones are glimpsed where their footers say."""

from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dsub
from dsub.data.files.manifest import open_files
from dsub.data.frames.dask_frames import DaskTable
from dsub.data.holding import Held, Holder
from dsub.data.parquet.reader import Parquet
from dsub.data.table import Request
from dsub.engine.passes import glimpsed_parts
from tests.data.support import cut_small, shipped

ROWS = 60_000


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.files.manifest.SLICE_ROWS", 14_000)
    random = np.random.default_rng(0)
    x = random.normal(size=ROWS)
    y = (random.logistic(size=ROWS) < x).astype(int)
    pq.write_table(pa.table({"y": y, "x": x, "k": np.arange(ROWS)}), tmp_path / "t.parquet")
    return tmp_path / "t.parquet"


def held_parts(path):
    table = open_files([str(path)])
    (holding,) = table.to_hold(8)
    holder = Holder(holding)
    return [Held(holder, k) for k in range(len(holding.edges) - 1)], Request(table.peek(), ("k",))


def test_a_second_scan_reads_nothing_but_a_second_job_does(path, monkeypatch):
    reads, read = [], Parquet.read
    monkeypatch.setattr(Parquet, "read", lambda *given: reads.append(1) or read(*given))
    job = dsub.fit("y ~ x", path, family="binomial", tolerance=1e-6)
    assert job.compute().passes > 1
    assert len(reads) == 1
    job.compute()
    assert len(reads) == 2


@pytest.mark.parametrize("fits", [True, False])
def test_slices_hold_each_row_once_whether_or_not_memory_suffices(path, monkeypatch, fits):
    parts, request = held_parts(path)
    monkeypatch.setattr("dsub.data.holding._HELD_BATCH_ROWS", 7_000)
    monkeypatch.setattr("dsub.data.holding.HELD_BYTES", 8 * ROWS * (1.1 if fits else 0.9))
    assert len(parts) == 4
    assert (parts[0].holder.held(request) is not None) == fits
    for copies in (parts, list(map(shipped, parts))):
        batches = [batch for part in copies for batch in part.read(request)]
        assert np.array_equal(np.concatenate([b.columns["k"] for b in batches]), np.arange(ROWS))
        assert all(batch.first == batch.columns["k"][0].as_py() for batch in batches)
        assert batches[-1].locate(batches[-1].size - 1) == "t.parquet, row 60,000"


def test_a_held_table_is_glimpsed_all_over(path, monkeypatch):
    monkeypatch.setattr("dsub.data.table.GLIMPSE_ROWS", 600)
    parts, request = held_parts(path)
    glimpses = [part.glimpse(request) for part in parts]
    seen = np.concatenate([batch.columns["k"] for batches, _ in glimpses for batch in batches])
    assert np.array_equal(seen, np.arange(0, ROWS, 100))
    assert sum(rows for _, rows in glimpses) == ROWS
    assert glimpses[1][0][0].locate(2) == "t.parquet, row 15,201"


def test_held_rows_do_not_serve_a_request_that_reads_them_otherwise(tmp_path):
    (tmp_path / "t.csv").write_text("code,x\n07,1\n7,2\n")
    table = open_files([str(tmp_path)])
    part, schema = Held(Holder(table.to_hold(8)[0]), 0), table.describer()()
    for labels, values in (((), [7, 7]), (("code",), ["07", "7"])):
        (batch,) = part.read(Request(schema, ("code",), frozenset(labels)))
        assert batch.columns["code"].to_pylist() == values


def test_a_table_beyond_the_budget_is_not_held(path, monkeypatch):
    monkeypatch.setattr("dsub.data.holding.HELD_BYTES", 8 * 3 * ROWS)
    assert not open_files([str(path)]).to_hold(8)


def test_the_glimpses_of_a_sorted_table_have_its_share_of_events(tmp_path, monkeypatch):
    cut_small(monkeypatch, part=1_000, block=100)
    monkeypatch.setattr("dsub.data.table.GLIMPSE_ROWS", 500)
    random = np.random.default_rng(0)
    for number in range(40):
        rows = 3_000 if number < 27 else 1_500
        columns = {"y": np.full(rows, int(number >= 27)), "x": random.normal(size=rows)}
        pq.write_table(pa.table(columns), tmp_path / f"{number:02}.parquet")
    table = open_files([str(tmp_path)])
    count, request = len(table.parts()), Request(table.peek(), ("y", "x"))
    glimpses = [shipped(part).glimpse(request) for part in table.around(glimpsed_parts(count))]
    batches = [batch for batches, _ in glimpses for batch in batches]
    seen = Counter(value for batch in batches for value in batch.columns["y"].to_pylist())
    assert seen[1] / seen.total() == pytest.approx(19_500 / 100_500, abs=0.002)
    assert sum(rows for _, rows in glimpses) * count / 8 == pytest.approx(100_500)
    assert len(batches) <= 9


def test_small_partitions_are_read_together_and_keep_their_places(monkeypatch):
    monkeypatch.setattr("dsub.data.frames.dask_frames._MOST_SINGLE_PARTS", 4)
    x = np.random.default_rng(0).normal(size=400)
    frame = pd.DataFrame({"x": x, "y": x**3, "count": np.where(np.arange(400) == 253, -1, 1)})

    def partition(k):
        rows = frame[10 * k : 10 * k + 10]
        return rows.astype({"count": float}) if k == 3 else rows

    lazy = dd.from_map(partition, range(40), meta=frame[:0], enforce_metadata=False)
    table = DaskTable(lazy)
    request = Request(table.peek(), ("x", "count"))
    batches = [batch for part in table.parts() for batch in part.read(request)]
    assert [(b.file, b.first, b.size) for b in batches[:4]] == [
        (0, 0, 30), (0, 30, 10), (0, 40, 60), (10, 0, 100),
    ]  # fmt: skip
    assert dsub.fit("y ~ x", lazy).compute().params["x"] == pytest.approx(np.polyfit(x, x**3, 1)[0])
    with pytest.raises(dsub.DsubError, match=r"partition 25, row 4\b"):
        dsub.fit("count ~ x", lazy, family="poisson").compute()
