"""A Delta table is read as its log describes it."""

import base64
import json
import struct
import sys
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from deltalake import DeltaTable, write_deltalake

import dsub
from dsub.cli import main
from dsub.data.lakes import delta
from dsub.jobs.stages import fingerprint, require_unchanged
from tests.data.support import cut_small, read

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"id": range(600), "x": RANDOM.normal(size=600)})
FRAME["k"] = np.array(["07", "7", "a b/%"])[FRAME.id % 3]
FRAME["y"] = FRAME.x + (FRAME.k == "7") + RANDOM.normal(size=600)
_Z85 = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
_B85 = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"


@pytest.fixture
def root(tmp_path):
    return tmp_path / "a table"


def check(data, frame, formula="y ~ x + k", **options):
    fit = dsub.fit(formula, data, **options).compute()
    assert fit.nobs == len(frame)
    expected = smf.ols(formula, frame).fit().params
    np.testing.assert_allclose(fit.params[expected.index], expected, 1e-6)
    return fit


def actions(root, kind):
    logs = sorted(root.glob("_delta_log/*.json"))
    lines = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
    return [line[kind] for line in lines if kind in line]


def commit(root, *lines):
    """Written by the Delta protocol, for what only Spark's writer does."""
    number = len(list(root.glob("_delta_log/*.json")))
    (root / f"_delta_log/{number:020}.json").write_text("\n".join(map(json.dumps, lines)))


def delete_by_vector(root, add, places):
    """An inline deletion vector: a portable Roaring bitmap of one short array."""
    bitmap = struct.pack("<IQI", 1681511377, 1, 0)
    bitmap += struct.pack(f"<IIHHI{len(places)}H", 12346, 1, 0, len(places) - 1, 16, *places)
    text = base64.b85encode(bitmap, pad=True).translate(bytes.maketrans(_B85, _Z85)).decode()
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(bitmap)}
    new = add | {"deletionVector": vector | {"cardinality": len(places)}}
    old = {key: add.get(key) for key in ("path", "deletionVector", "dataChange")}
    commit(root, {"remove": old}, {"add": new})
    return new


def rename(root, names):
    metadata = actions(root, "metaData")[-1]
    schema = json.loads(metadata["schemaString"])
    for field in schema["fields"]:
        field["name"] = names.get(field["name"], field["name"])
    keys = [names.get(key, key) for key in metadata["partitionColumns"]]
    commit(
        root,
        {"metaData": metadata | {"schemaString": json.dumps(schema), "partitionColumns": keys}},
    )


def test_each_version_has_its_own_rows_and_the_fit_records_which(root, tmp_path):
    write_deltalake(root, FRAME, partition_by=["k"])
    planned = dsub.fit("y ~ x + k", root)
    DeltaTable(root).delete("x > 1")
    assert planned.compute().nobs == len(FRAME)
    assert "Delta version 0" in check(DeltaTable(root, version=0), FRAME).summary()
    check(f"file://{root}/", FRAME[FRAME.x <= 1]).save(tmp_path / "fit.json")
    assert "Delta version 1" in dsub.load(tmp_path / "fit.json").summary()
    printed = CliRunner().invoke(main, ["fit", str(root), "--formula", "y ~ x", "--json"]).stdout
    snapshot = json.loads(printed)["snapshot"]
    assert (snapshot["table"], snapshot["version"]) == (DeltaTable(root).metadata().id, "1")


@pytest.mark.parametrize("mode", ["none", "name"])
def test_a_filter_on_partitions_opens_no_other_file(root, mode):
    frame = FRAME.assign(day=[date(2024, 1 + k % 2, 5) for k in FRAME.id])
    frame.loc[:9, "k"] = None
    options = {"configuration": {"delta.columnMapping.mode": mode}}
    write_deltalake(root, frame, partition_by=["k", "day"], **options)
    assert read(root)["k"].count(None) == 10
    for file in root.rglob("*.parquet"):
        if pq.read_table(file, partitioning=None).column(0)[0].as_py() % 6 != 4:
            file.unlink()
    left = frame[(frame.k == "7") & (frame.id % 2 == 0)]
    fit = check(root, left, "y ~ x", where="k == '7' and day < '2024-02-01'")
    assert fit.rows["read"] == len(frame)


def test_partitions_that_differ_by_a_moment_are_told_apart(root):
    frame = FRAME.assign(at=pd.to_datetime(FRAME.id % 3, unit="ms").astype("M8[us]"))
    write_deltalake(root, frame, partition_by=["at"])
    check(root, frame[frame.id % 3 == 1], "y ~ x", where="at == '1970-01-01 00:00:00.001'")


def test_deletion_vectors_are_honoured_however_the_file_is_cut(root, monkeypatch):
    write_deltalake(root, FRAME, configuration={"delta.enableDeletionVectors": "true"})
    (add,) = actions(root, "add")
    pq.write_table(pa.table(FRAME), root / add["path"], row_group_size=50)
    places = [0, 7, *range(100, 200), 433]
    delete_by_vector(root, add | {"size": (root / add["path"]).stat().st_size}, places)
    left, whole = FRAME.drop(places), read(root)
    cut_small(monkeypatch, 2000, 100)
    cut = read(root)
    assert len(cut.table.parts()) > 4
    assert cut["id"] == whole["id"] == left.id.tolist()
    assert cut.identities == whole.identities == [(0, k) for k in range(len(left))]
    assert cut.places[6].endswith("row 9")
    fit = check(root, left[left.id >= 300], where="id >= 300")
    assert fit.rows["read"] == len(left)
    assert fit.predict(root, keep="id").compute().id.tolist() == left.id.tolist()


@pytest.mark.parametrize("mode", ["name", "id"])
def test_renamed_columns_keep_their_values(root, mode):
    frame = FRAME.assign(nested=[{"a": 1}] * len(FRAME))
    options = {"configuration": {"delta.columnMapping.mode": mode}}
    write_deltalake(root, frame, partition_by=["k"], **options)
    names = {"x": "y", "y": "x", "k": "key"}
    rename(root, names)
    swapped = FRAME.rename(columns=names)
    check(root, swapped[swapped.x > 0], "y ~ x + key", where="x > 0")
    with pytest.raises(dsub.DsubError, match='"nested" has fields of its own'):
        read(root, columns=["nested"])


def test_an_added_column_is_missing_in_older_files(root):
    write_deltalake(root, FRAME[:200].drop(columns=["x", "k"]))
    write_deltalake(root, FRAME[200:], mode="append", schema_mode="merge")
    assert check(root, FRAME[200:]).rows["dropped"] == 200
    chosen = dsub.select("y ~ x + k", root, n=20, id="id").compute()
    assert chosen.rows.id.min() >= 200
    fits = dsub.fit_many(["y ~ x", "y ~ id"], root).compute()
    assert [fit.nobs for fit in fits.values()] == [400, 600]
    assert "Delta version 1" in fits["y ~ x"].summary()


def test_sparks_old_timestamps_are_in_utc(root):
    times = pa.table({"at": pa.array([0, 10**12], pa.timestamp("us", "UTC"))})
    write_deltalake(root, times)
    (add,) = actions(root, "add")
    pq.write_table(
        times, root / add["path"], use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert read(root)["at"] == times["at"].to_pylist()


def test_a_state_reads_only_the_files_that_commits_added_or_changed(root, tmp_path):
    def refit(frame, formula="y ~ x + k"):
        fit = dsub.fit(formula, root, state=tmp_path / "model.state").compute()
        expected = smf.ols(formula, frame).fit()
        assert (abs(fit.params - expected.params) < 0.1 * expected.bse).all()
        assert fit.nobs == len(frame)
        assert f"Delta version {DeltaTable(root).version()}" in fit.summary()
        return fit.rows["reused"]

    write_deltalake(root, FRAME[:400], configuration={"delta.enableDeletionVectors": "true"})
    assert refit(FRAME[:400]) == 0
    write_deltalake(root, FRAME[400:].assign(z=1), mode="append", schema_mode="merge")
    assert refit(FRAME) == 400
    DeltaTable(root).alter.set_table_description("the same rows")
    assert refit(FRAME) == 600
    add = delete_by_vector(root, actions(root, "add")[-1], [1, 2])
    assert refit(FRAME.drop([401, 402])) == 400
    delete_by_vector(root, add, [1, 3])
    assert refit(FRAME.drop([401, 403])) == 400


def test_a_state_is_not_reused_for_columns_that_swapped_names(root, tmp_path):
    write_deltalake(root, FRAME, configuration={"delta.columnMapping.mode": "name"})
    check(root, FRAME, state=tmp_path / "model.state")
    rename(root, names := {"x": "y", "y": "x"})
    check(root, FRAME.rename(columns=names), state=tmp_path / "model.state")


def test_a_job_knows_a_table_by_its_snapshot(root, tmp_path):
    write_deltalake(root, FRAME)
    job = tmp_path / "job.toml"
    job.write_text('[fit]\nformula = "y ~ x"\ndata = "a table"\nout = "fit.json"\n')
    before = fingerprint([str(root)], None)
    (root / "uncommitted.parquet").write_bytes(b"PAR1")
    assert fingerprint([str(root)], None) == before
    for rows in (600, 100):
        DeltaTable(root).delete(f"id >= {rows}")
        result = CliRunner().invoke(main, ["run", str(job)])
        assert result.exit_code == 0, result.output
        assert dsub.load(tmp_path / "fit.json").nobs == rows
    require_unchanged({"data": [str(root)]}, None, {"inputs": {"data": before}})


def test_what_cannot_be_read_is_refused_by_name(root, monkeypatch):
    write_deltalake(root, FRAME, partition_by=["k"])
    for data, message in [
        (root / "k=7", "part of a Delta table.*\n.*own folder"),
        ([root, root / "k=7"], "own folder alone"),
    ]:
        with pytest.raises(dsub.DsubError, match=message):
            dsub.fit("y ~ x", data)
    with pytest.raises(dsub.DsubError, match="options for CSV"):
        dsub.fit("y ~ x", root, csv=dsub.Csv(skip=1))
    DeltaTable(root).delete()
    with pytest.raises(dsub.DsubError, match="no rows in Delta version 1"):
        dsub.fit("y ~ x", root)
    features = {"readerFeatures": ["newThing"], "writerFeatures": ["newThing"]}
    commit(root, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(dsub.DsubError, match="newThing"):
        dsub.fit("y ~ x", root)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(dsub.DsubError, match=r'pip install "dask-dsub\[delta\]"'):
        dsub.fit("y ~ x", root)


def test_the_files_are_opened_with_the_options_of_the_table_if_it_tells_them(root, monkeypatch):
    write_deltalake(root, FRAME)
    table, seen = DeltaTable(root, storage_options={"AWS_REGION": "nowhere"}), []
    monkeypatch.setattr(delta, "_for_files", lambda _, options: seen.append(options))
    assert dsub.fit("x ~ id", table).compute().nobs == len(FRAME)
    del table._storage_options
    assert dsub.fit("x ~ id", table).compute().nobs == len(FRAME)
    assert seen == [{"AWS_REGION": "nowhere"}, {}]
