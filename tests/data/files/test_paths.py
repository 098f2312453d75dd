"""A path names the rows that the user means, on this machine and in a store."""

import glob
import os
import zipfile

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from dsub.data.files import retrying
from dsub.data.files.paths import list_files
from dsub.errors import DsubError
from dsub.results.store.writing import read_whole, write_whole
from tests.data.support import read


def parquet(*values):
    pq.write_table(pa.table({"x": values}), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


@pytest.fixture(params=["local", "store"])
def top(request, tmp_path):
    """A folder whose own name looks like a pattern."""
    if request.param == "local":
        yield f"{tmp_path}/top [1]"
    else:
        yield "memory://paths/top [1]"
        fsspec.filesystem("memory").rm("/paths", recursive=True)


def put(top, *names, content=b"x\n1\n"):
    for name in names:
        write_whole(f"{top}/{name}", content)


def listed(*paths):
    files, notes = list_files(paths, None)
    return [file.name for file in files], " ".join(notes)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("a[12].csv", ["a[12].csv"]),
        ("a[13].csv", ["a1.csv"]),
        ("d[12]", ["in.csv"]),
        ("d[12]/*.csv", ["in.csv"]),
        ("d[13]/*.csv", ["d1/a1.csv", "d1/a[12].csv"]),
        ("d?/a[12].csv", ["d1/a[12].csv"]),
        ("**/in.csv", ["d[12]/in.csv"]),
    ],
)
def test_a_name_that_exists_is_no_pattern(top, path, expected):
    put(top, "a[12].csv", "a1.csv", "d[12]/in.csv", "d1/a1.csv", "d1/a[12].csv")
    assert listed(f"{top}/{path}")[0] == expected


@pytest.mark.parametrize("pattern", ["*.csv", "*/*.csv", "**/*.csv", "b/**/?.csv", "**/c/*", "**"])
def test_patterns_match_as_in_the_standard_library(top, tmp_path, pattern):
    for folder in (top, tmp_path / "plain"):
        put(folder, "a.csv", ".h.csv", "b/a.csv", "b/cc.csv", "b/c/d.csv", "b/.e/f.csv")
    found = glob.glob(pattern, root_dir=tmp_path / "plain", recursive=True)
    files, _ = list_files([f"{top}/{pattern}"], None)
    assert [file.path.partition("[1]/")[2] for file in files] == sorted(
        name for name in found if os.path.isfile(tmp_path / "plain" / name)
    )


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
        ("metadata/v1.metadata.json.gz", "Iceberg"),
    ],
)
def test_no_part_of_a_table_with_a_log_is_read_as_plain_files(top, log, kind):
    put(top, f"t/{log}", "t/data/k=1/p.parquet", "u/p.parquet", "metadata/notes.json", "t/own.csv")
    inside = ["t", "t/data", "t/data/k=1/", "t/data/k=1/p.parquet", "*/data", "**/*.parquet", ""]
    for path in inside:
        with pytest.raises(DsubError, match=f"{kind} table.*deleted rows"):
            listed(f"{top}/{path}")
    assert listed(f"{top}/u", f"{top}/t/own.csv")[0] == ["t/own.csv", "u/p.parquet"]


def test_a_link_into_a_delta_table_is_refused(tmp_path):
    put(tmp_path, "t/_delta_log/0.json", "t/k=1/p.parquet", "view/a.parquet")
    (tmp_path / "view/k=1").symlink_to(tmp_path / "t/k=1")
    with pytest.raises(DsubError, match="Delta"):
        listed(f"{tmp_path}/view")


def test_leftovers_are_left_out_and_named(top):
    put(top, "a.csv")
    endings = ".tmp .BAK ~ .bak2 .bak.gz .~1~ .part .crdownload ._COPYING_ .tmp-ab12 _old .sha256"
    others = ["a.csv.6eF5b5da", "~$a.csv", "#a.csv#", "k=1.tmp/b.csv", "c.tmp"]
    for name in [f"b.csv{ending}" for ending in endings.split()] + others:
        put(f"{top}/{name.encode().hex()}", "a.csv", name)
        names, notes = listed(f"{top}/{name.encode().hex()}")
        assert (names, name in notes) == (["a.csv"], True)


def test_a_leftover_is_read_when_it_is_asked_for(top):
    put(top, "a.csv", "a.csv.bak", "b.csv.bak")
    assert listed(f"{top}/a.csv.bak") == (["a.csv.bak"], "")
    assert listed(f"{top}/*.bak") == (["a.csv.bak", "b.csv.bak"], "")
    names, notes = listed(*(f"{top}/{name}" for name in ("a.csv", "a.csv.bak", "b.csv.bak")))
    assert names == ["a.csv", "b.csv.bak"]
    assert "a.csv.bak" in notes
    assert "b.csv.bak" in notes
    with pytest.raises(DsubError, match=r"no data files in .* but b\.csv\.bak"):
        listed(f"{top}/b*")


def test_names_that_only_resemble_leftovers_are_data(top):
    names = ["air.temp.2024.csv", "b.csv.1", "b.csv.part2", "k=.tmp/c.csv", "sales.old.csv"]
    put(top, *names)
    assert listed(top) == (names, "")


@pytest.mark.parametrize("name", ["a (1).csv", "a - Copy.csv", "a.csv.gz", "a.csv.1"])
def test_what_may_be_a_copy_is_read_with_a_warning(top, name):
    put(top, "a.csv", name)
    names, notes = listed(top)
    assert name in names
    assert f"{name} (beside a.csv)" in notes


@pytest.mark.parametrize("inside", ["", "*/*.csv", "d"])
def test_an_archive_is_searched_from_its_top(tmp_path, inside):
    with zipfile.ZipFile(tmp_path / "z.zip", "w") as archive:
        archive.writestr("d/t.csv", "x\n1\n")
    assert read(f"zip://{inside}::{tmp_path}/z.zip")["x"] == [1]


class Flaky(MemoryFileSystem):
    """Fails at the calls whose numbers are in `failing`."""

    protocol = "flaky"
    calls, failing, fault = 0, (), ConnectionResetError

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flaky://"))

    @staticmethod
    def risky(call):
        def wrapped(*arguments, **options):
            Flaky.calls += 1
            if Flaky.calls in Flaky.failing:
                raise Flaky.fault("the store is busy")
            return call(*arguments, **options)

        return wrapped

    def __getattribute__(self, name):
        found = super().__getattribute__(name)
        is_request = name in ("ls", "info", "open", "cat_file", "pipe_file", "cp_file", "rm_file")
        return Flaky.risky(found) if is_request else found

    def _open(self, path, mode="rb", **options):
        stream = super()._open(path, mode, **options)
        if mode == "rb":
            stream = type(stream)(data=stream.getvalue())
            stream.read = Flaky.risky(stream.read)
        return stream


@pytest.fixture
def flaky(monkeypatch):
    fsspec.register_implementation("flaky", Flaky, clobber=True)
    monkeypatch.setattr(retrying, "WAITS", (0,) * 5)
    Flaky.calls, Flaky.failing, Flaky.fault = 0, (), ConnectionResetError
    yield "flaky://shaky"
    fsspec.filesystem("memory").rm("/shaky", recursive=True)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_fault_at_any_request_changes_no_row(flaky, form):
    def work():
        for value in (1, 2):
            content = b"x\n%d\n" % value if form == "csv" else parquet(value)
            put(flaky, f"{value}/t.{form}", content=content)
        return read(flaky)["x"], read_whole(f"{flaky}/2/t.{form}") == content

    work()
    for call in range(1, Flaky.calls + 1):
        Flaky.calls, Flaky.failing = 0, (call, call + 1)
        Flaky.fault = (ConnectionResetError, TimeoutError, OSError)[call % 3]
        assert work() == ([1, 2], True)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_lasting_fault_names_the_file_and_does_not_call_it_damaged(flaky, form):
    put(flaky, f"t.{form}", content=b"x\n1\n" if form == "csv" else parquet(1))
    Flaky.calls = 0
    read(flaky + f"/t.{form}")
    for call in range(1, Flaky.calls + 1):
        Flaky.calls, Flaky.failing = 0, range(call, 10**6)
        with pytest.raises(DsubError, match=rf"cannot open .*t\.{form}: the store is busy"):
            read(flaky + f"/t.{form}")


def test_waits_grow_and_a_refusal_is_not_tried_again(monkeypatch):
    class Refusal(Exception):
        status = 403

    def fail(error):
        raise error

    monkeypatch.setattr(retrying.time, "sleep", (waits := []).append)
    for error in (PermissionError(), FileNotFoundError(), Refusal()):
        with pytest.raises(type(error)):
            retrying.retried(fail, error)
    assert not waits
    Refusal.status = 503
    with pytest.raises(Refusal):
        retrying.retried(fail, Refusal())
    assert len(waits) == 5
    assert waits == sorted(waits)
