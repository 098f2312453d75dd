import os
import shutil
from dataclasses import replace

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from dsub.data.files.manifest import LARGEST_PART, open_files
from dsub.data.options import Csv
from dsub.data.table import GLIMPSE_ROWS, Request
from dsub.errors import DsubError
from tests.data.support import cut_small, read, write


@pytest.fixture
def folder(tmp_path):
    for value, name in enumerate(["a.csv", "b/c.csv", "b/d.CSV"]):
        write(tmp_path / "data [1]" / name, f"x\n{value}\n")
    return tmp_path / "data [1]"


@pytest.fixture
def memory():
    store = fsspec.filesystem("memory")
    yield store
    store.rm("/bucket", recursive=True)


def test_folders_lists_and_globs_give_rows_in_the_order_of_names(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for paths in ([folder], ["b", "a.csv"], ["**/*.[cC]*"], ["*"], [f"file://{folder}"]):
        got = read(*paths)
        assert got["x"] == [0, 1, 2]
        assert [file.name for file in got.table.files] == ["a.csv", "b/c.csv", "b/d.CSV"]


def test_moving_the_folder_changes_no_identity(folder):
    before = read(folder).identities
    assert read(shutil.move(folder, folder.with_name("moved"))).identities == before


def test_clutter_is_skipped_and_anything_else_is_read_or_reported(folder):
    for name in ["_SUCCESS", ".a.csv.crc", ".git/config", "README.md", "b/_committed_1"]:
        write(folder / name, "clutter")
    assert read(folder).notes == ""
    assert read(folder / "_SUCCESS", folder / "a.csv")["x"] == [0]
    write(folder / "_temporary/0.csv", "x\n8\n")
    write(folder / "part-00003", "x\n3\n")
    got = read(folder)
    assert got["x"] == [0, 1, 2, 3]
    assert "_temporary/0.csv" in got.notes
    assert read(write(folder / "_named.csv", "x\n9\n"))["x"] == [9]


def test_a_link_back_up_adds_no_rows(folder):
    (folder / "b" / "up").symlink_to(folder)
    assert read(folder)["x"] == [0, 1, 2]


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ([], "list of files is empty"),
        (["a.cvs"], 'no file or folder a.cvs. Did you mean "a.csv"'),
        (["*.parquet"], "no data files in"),
        ([".", "a.csv"], "a.csv is given twice"),
        (["unknown://bucket/a.csv"], "cannot open unknown://bucket/a.csv"),
        (["memory://nowhere/a.csv"], "no file or folder"),
    ],
)
def test_bad_paths_are_named(folder, monkeypatch, paths, message):
    monkeypatch.chdir(folder)
    with pytest.raises(DsubError, match=message):
        open_files(paths)


@pytest.mark.parametrize(
    ("name", "message"), [("e.parquet", "mixes Parquet"), ("_delta_log/0.json", "deleted rows")]
)
def test_folders_that_would_mislead_are_refused(folder, name, message):
    write(folder / name, "?")
    with pytest.raises(DsubError, match=message):
        read(folder)


def test_folder_keys_of_text_files_keep_their_zeros_as_labels(tmp_path):
    write(tmp_path / "month=04/t.csv", "x\n1\n2\n")
    assert read(tmp_path)["month"] == [4, 4]
    assert read(tmp_path, labels=["month"])["month"] == ["04", "04"]


def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(DsubError, match="Save it to a file"):
        read(tmp_path / "pipe")


def test_parquet_is_known_without_an_extension(tmp_path):
    pq.write_table(pa.table({"x": [1]}), tmp_path / "000000_0")
    assert read(tmp_path)["x"] == [1]
    with pytest.raises(DsubError, match="options for CSV do not apply"):
        read(tmp_path, skip=1)


def test_the_token_follows_the_files_and_the_options(folder):
    first = read(folder)
    assert read(folder).table.token == first.table.token
    assert open_files([str(folder)], csv=Csv(missing=[])).token != first.table.token
    write(folder / "a.csv", "x\n70\n")
    second = read(folder)
    assert second["x"] == [70, 1, 2]
    assert second.table.token != first.table.token


def test_a_file_that_changes_before_or_while_it_is_read_is_an_error(folder):
    got = read(folder / "a.csv")
    (part,) = got.table.parts()
    reading = part.read(got.request)
    next(reading)
    os.utime(folder / "a.csv", (1, 1))
    for batches in (reading, part.read(got.request)):
        with pytest.raises(DsubError, match=r"a\.csv changed after it was listed"):
            list(batches)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_an_object_store_is_read_in_ranges(memory, monkeypatch, form):
    cut_small(monkeypatch, part=200, block=100)
    table = pa.table({"x": range(300)})
    with memory.open(f"/bucket/k=1/t.{form}", "wb") as stream:
        if form == "csv":
            pyarrow.csv.write_csv(table, stream)
        else:
            pq.write_table(table, stream, row_group_size=50)
    for url in ("memory://bucket", "memory://bucket/*/t.*"):
        got = read(url)
        assert len(got.table.parts()) > 2
        assert got.columns == {"x": list(range(300)), "k": [1] * 300}
    memory.pipe(f"/bucket/k=1/t.{form}", b"other")
    with pytest.raises(DsubError, match="changed after it was listed"):
        list(got.table.parts()[0].read(got.request))


class Vault(MemoryFileSystem):
    protocol = "vault"

    @classmethod
    def _strip_protocol(cls, path):
        return "/bucket/t.csv" if "://" in path else path

    def info(self, path, **options):
        if self.storage_options["key"] != "right-secret":
            raise PermissionError("denied: vault://me:url-secret@host/t.csv?signature=secret")
        return super().info(path, **options)


def test_no_secret_reaches_a_repr_or_a_message(memory):
    fsspec.register_implementation("vault", Vault, clobber=True)
    memory.pipe("/bucket/t.csv", b"x\n1\n")
    url = "vault://me:url-secret@host/t.csv?signature=secret"
    table = open_files([url], storage_options={"key": "right-secret"})
    assert "secret" not in repr((table, table.parts(), table.describer()()))
    with pytest.raises(DsubError, match="denied") as caught:
        open_files([url], storage_options={"key": "wrong-secret"})
    assert "secret" not in str(caught.value)
    assert caught.value.__suppress_context__


def test_many_tiny_files_are_grouped_without_being_opened(tmp_path):
    first = write(tmp_path / "0.parquet", "no footer to read")
    for index in range(1, 10_000):
        os.link(first, tmp_path / f"{index}.parquet")
    counts = [len(part.pieces) for part in open_files([str(tmp_path)]).parts()]
    assert (len(counts), sum(counts)) == (32, 10_000)
    assert max(counts) - min(counts) <= 1


@pytest.mark.parametrize(
    ("sizes", "count"),
    [([1e5], 1), ([5e6], 7), ([3e9], 32), ([1e8] * 7, 32), ([2**30] * 100, 401)],
)
def test_parts_are_of_about_equal_bytes(folder, monkeypatch, sizes, count):
    monkeypatch.setattr("dsub.data.text.delimited.Delimited.boundaries", lambda self, file: None)
    table = open_files([str(folder)])
    files = [replace(table.files[0], size=int(size), number=n) for n, size in enumerate(sizes)]
    parts = replace(table, files=tuple(files)).parts()
    lengths = [sum(piece.stop - piece.start for piece in part.pieces) for part in parts]
    assert sum(lengths) == sum(sizes)
    assert len(parts) == pytest.approx(count, rel=0.05)
    assert max(lengths) <= min(1.3 * min(lengths), 1.01 * LARGEST_PART)


@pytest.mark.parametrize("name", ["t.parquet", "t.csv", "t.csv.gz"])
@pytest.mark.parametrize("rows", [1000, 300_000])
def test_a_glimpse_gives_the_first_rows_and_the_likely_size(tmp_path, monkeypatch, name, rows):
    cut_small(monkeypatch, part=10**9, block=500_000)
    data = pa.table({"x": np.random.default_rng(0).integers(10**5, 10**6, rows)})
    if name == "t.parquet":
        pq.write_table(data, tmp_path / name)
    else:
        with pa.output_stream(tmp_path / name) as stream:
            pyarrow.csv.write_csv(data, stream)
    table = open_files([str(tmp_path)])
    batches, size = table.parts()[0].glimpse(Request(table.describer()(), ("x",)))
    seen = pa.chunked_array([batch.columns["x"] for batch in batches])
    assert seen.equals(data["x"][: len(seen)])
    assert min(rows, GLIMPSE_ROWS) <= len(seen) < 2 * GLIMPSE_ROWS
    assert size == (rows if rows == len(seen) else pytest.approx(rows, rel=0.15))
