"""An Iceberg table is read as its log describes it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.table import DataScan
from pyiceberg.types import DoubleType

import dsub
from tests.data.forms import iceberg
from tests.data.support import read, write

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"id": range(600), "x": RANDOM.normal(size=600)})
FRAME["k"] = np.array(["07", "7", "a b/%"])[FRAME.id % 3]
FRAME["y"] = FRAME.x + (FRAME.k == "7") + RANDOM.normal(size=600)


def check(data, frame, formula="y ~ x + k", **options):
    fit = dsub.fit(formula, data, **options).compute()
    expected = smf.ols(formula, frame).fit()
    assert fit.nobs == len(frame)
    assert (abs(fit.params - expected.params) < 0.1 * expected.bse).all()
    return fit


def test_a_table_a_scan_and_a_path_give_their_snapshots(tmp_path):
    table = iceberg(FRAME, tmp_path)
    first, old = table.current_snapshot().snapshot_id, table.metadata_location
    table.delete("x > 1")
    left = FRAME[FRAME.x <= 1]
    assert f"snapshot {table.current_snapshot().snapshot_id}" in check(table, left).summary()
    for data in (table.scan(snapshot_id=first), old):
        assert f"Iceberg snapshot {first}" in check(data, FRAME).summary()
    for data in (table, table.metadata_location):
        check(data, FRAME, snapshot=str(first))
    with pytest.raises(dsub.DsubError, match=f"has no snapshot 5.*\n.*{first}"):
        dsub.fit("y ~ x", table, snapshot=5)
    scan = table.scan("id >= 100", selected_fields=("x", "y", "k"))
    assert "filter" in check(scan, left[left.id >= 100]).summary()
    check(table.scan(limit=50), left[:50])
    with pytest.raises(dsub.DsubError, match=r"Iceberg table.*\n.*\.metadata\.json"):
        read(table.location())
    write(tmp_path / "db/rows/metadata/version-hint.text", old.rpartition("/")[2])
    check(table.location(), FRAME)
    with pytest.raises(dsub.DsubError, match="one snapshot"):
        dsub.fit("y ~ x", table.incremental_append_scan())


def test_columns_are_found_by_their_numbers(tmp_path):
    table = iceberg(FRAME[:200], tmp_path)
    with table.update_schema() as update:
        update.rename_column("k", "key").delete_column("x")
    with table.update_schema() as update:
        update.add_column("x", DoubleType())
    renamed = FRAME.rename(columns={"k": "key"})
    table.append(pa.table(renamed[200:]))
    check(table, renamed, "y ~ key")
    assert check(table, renamed[200:], "y ~ x + key").rows["dropped"] == 200


def test_files_from_outside_are_read_by_the_tables_mapping_of_names(tmp_path):
    table = iceberg(FRAME[:200], tmp_path)
    FRAME[200:].to_parquet(tmp_path / "added.parquet", index=False)
    table.add_files([f"file://{tmp_path}/added.parquet"])
    with table.update_schema() as update:
        update.rename_column("x", "z")
    check(table, FRAME.rename(columns={"x": "z"}), "y ~ z")
    with table.transaction() as transaction:
        transaction.remove_properties("schema.name-mapping.default")
    with pytest.raises(dsub.DsubError, match="does not number its columns"):
        dsub.fit("y ~ z", table).compute()


def test_partitions_that_came_later_serve_filters_and_states(tmp_path):
    table, state = iceberg(FRAME[:300], tmp_path), tmp_path / "model.state"
    check(table, FRAME[:300], state=state)
    with table.update_spec() as update:
        update.add_identity("k")
    table.append(pa.table(FRAME[300:]))
    assert check(table, FRAME, state=state).rows["reused"] == 300
    check(table, FRAME[FRAME.k == "7"], "y ~ x", where="k == '7'")
    table.delete("id < 300")
    for file in tmp_path.rglob("k=07/*.parquet"):
        file.unlink()
    left = FRAME[300:].query("k != '07'")
    assert check(table, left, where="k != '07'").rows["read"] == 300


def test_rows_deleted_by_position_are_left_out(tmp_path, monkeypatch):
    """pyiceberg writes no such file, so one is handed to its plan."""
    table = iceberg(FRAME, tmp_path)
    (task,) = table.scan().plan_files()
    for number, places in enumerate([[0, 5], [5, 599]]):
        rows = pa.table({"file_path": [task.file.file_path] * 2 + ["other"], "pos": [*places, 9]})
        pq.write_table(rows, path := tmp_path / f"deletes-{number}.parquet")
        content, form = DataFileContent.POSITION_DELETES, FileFormat.PARQUET
        file = DataFile.from_args(content=content, file_path=str(path), file_format=form)
        task.delete_files.add(file)
    monkeypatch.setattr(DataScan, "plan_files", lambda _: [task])
    assert read(table.metadata_location)["id"] == FRAME.id.drop([0, 5, 599]).tolist()
    task.file[2] = FileFormat.ORC
    with pytest.raises(dsub.DsubError, match="is ORC"):
        dsub.fit("y ~ x", table)
