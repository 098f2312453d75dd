"""How many bytes and requests a fit costs, counted by a server on loopback."""

import gzip

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import dsub
from benchmarks.serving import serving
from tests.data.support import read

NAMES = [f"x{j}" for j in range(20)]
FORMULA = "y ~ " + " + ".join(NAMES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    top, random = tmp_path_factory.mktemp("served"), np.random.default_rng(0)
    x = random.normal(size=(21, 200_000))
    table = pa.table({"y": x[0] + x[1], **dict(zip(NAMES, x[1:], strict=True))})
    pq.write_table(table, top / "many.parquet", row_group_size=5_000)
    pq.write_table(table, top / "one.parquet")
    pyarrow.csv.write_csv(table[:100_000], top / "long.csv")
    pyarrow.csv.write_csv(table[:12_000], top / "short.csv")
    (top / "short.csv.gz").write_bytes(gzip.compress((top / "short.csv").read_bytes(), 1))
    for number in range(40):
        pyarrow.csv.write_csv(table[500 * number : 500 * (number + 1)], top / f"bit{number:02}.csv")
    return top


def fetched(folder, pattern, formula=FORMULA, ranges=True):
    """The requests, and the bytes over the files' size, of a fit that equals the local one."""
    paths = sorted(folder.glob(pattern))
    with serving(folder, ranges=ranges) as traffic:
        fit = dsub.fit(formula, [f"{traffic.url}/{path.name}" for path in paths]).compute()
    local = dsub.fit(formula, paths).compute()
    pd.testing.assert_series_equal(fit.params, local.params, check_exact=True)
    assert fit.passes == 1
    return traffic.requests, traffic.bytes / sum(path.stat().st_size for path in paths)


@pytest.mark.parametrize("name", ["long.csv", "short.csv", "short.csv.gz", "bit*.csv"])
def test_a_text_file_is_downloaded_about_once(folder, name):
    assert 1 <= fetched(folder, name)[1] <= 1.3


@pytest.mark.parametrize("name", ["many.parquet", "one.parquet"])
def test_40_mb_of_parquet_take_few_requests(folder, name):
    assert 35e6 < (folder / name).stat().st_size < 45e6
    requests, share = fetched(folder, name)
    assert requests < 60
    assert share < 1.05


def test_only_the_columns_of_the_model_are_downloaded(folder):
    assert fetched(folder, "one.parquet", "y ~ x7")[1] < 0.11


def test_ranges_are_joined_in_a_table_too_large_to_hold(folder, monkeypatch):
    monkeypatch.setattr("dsub.data.holding.HELD_BYTES", 0)
    monkeypatch.setattr("dsub.data.files.manifest.SMALLEST_PART", 2**21)
    monkeypatch.setattr("dsub.data.table.GLIMPSE_ROWS", 2_000)
    requests, share = fetched(folder, "many.parquet")
    assert requests < 40 * len(NAMES) / 5
    # The glimpses fetch a row group each, in half of the parts.
    assert share < 1.6


class Versioned(MemoryFileSystem):
    """Its arguments are in S3's order, and its replies may be cut off."""

    protocol, cachable, lost = "versioned", False, 0

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("versioned://"))

    def cat_file(self, path, version_id=None, start=None, end=None):
        assert version_id is None
        return super().cat_file(path, start, end - self.lost)


def test_a_range_is_asked_for_by_name_and_must_come_whole(monkeypatch):
    fsspec.register_implementation("versioned", Versioned, clobber=True)
    monkeypatch.setattr("dsub.data.files.retrying.WAITS", ())
    (store := Versioned()).pipe("/ranges/t.parquet", pd.DataFrame({"x": [1, 2]}).to_parquet())
    try:
        assert read("versioned://ranges")["x"] == [1, 2]
        monkeypatch.setattr(Versioned, "lost", 1)
        with pytest.raises(dsub.DsubError, match="reply ended at byte"):
            read("versioned://ranges")
    finally:
        store.rm("/ranges", recursive=True)


def test_a_small_file_needs_no_server_that_gives_ranges(folder):
    with serving(folder, ranges=False) as traffic:
        assert read(f"{traffic.url}/short.csv").columns == read(folder / "short.csv").columns
