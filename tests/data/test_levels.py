"""A level is one level, in its order, however files and batches differ."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyreadstat
import pytest

import dsub
from tests.data.support import read

REGIONS = {1: "north", 2: "east", 3: "south"}
NAMES = list(REGIONS.values())


def wave(path, values, labels):
    labelled = {"g": labels} if labels else {}
    pyreadstat.write_sav(pd.DataFrame({"g": values}), path, variable_value_labels=labelled)


@pytest.mark.parametrize(
    ("first", "second", "levels", "note"),
    [
        (REGIONS, {1: "north", 2: "east"}, NAMES * 2, ""),
        ({1: "north"}, REGIONS, NAMES * 2, ""),
        ({}, REGIONS, NAMES * 2, ""),
        (REGIONS, {}, NAMES * 2, ""),
        (REGIONS, REGIONS | {3: "South"}, NAMES * 2, '"south" in some files and "South" in others'),
        (REGIONS, {1: "south", 2: "east", 3: "north"}, NAMES + NAMES[::-1], "go by the labels"),
    ],
)
def test_waves_may_differ_in_their_value_labels(tmp_path, first, second, levels, note):
    wave(tmp_path / "a.sav", [1.0, 2, 3], first)
    wave(tmp_path / "b.sav", [1.0, 2, 3], second)
    found = read(tmp_path)
    assert found["g"] == levels
    assert note in found.notes if note else not found.notes


def test_a_wave_may_hold_the_labels_as_text(tmp_path):
    wave(tmp_path / "a.sav", NAMES, {})
    wave(tmp_path / "b.sav", [1.0, 2, 3], REGIONS)
    assert read(tmp_path)["g"] == NAMES * 2


@pytest.mark.parametrize("early", [np.nan, 99])
@pytest.mark.parametrize(("late", "kind"), [([30, 40], "number"), ([98, 99], "text")])
def test_early_rows_that_tell_nothing_do_not_decide_the_kind(
    tmp_path, monkeypatch, early, late, kind
):
    monkeypatch.setattr("dsub.data.packages.readstat.RUN_ROWS", 4)
    wave(tmp_path / "a.sav", [float(early)] * 12 + late, {98: "unknown", 99: "not asked"})
    assert read(tmp_path).kinds == {"g": kind}


def test_a_late_value_without_a_label_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.packages.readstat.RUN_ROWS", 2)
    wave(tmp_path / "a.sav", [1.0, 2, 7], REGIONS)
    assert "Some later values have none" in read(tmp_path).notes


def test_an_enum_sorts_and_compares_in_its_order():
    rows = duckdb.connect().sql(
        "SELECT ['low', 'mid', 'high'][3 - i % 3]::ENUM('none', 'low', 'mid', 'high') AS s,"
        " sin(i) AS y FROM range(30) AS r(i)"
    )
    fit = dsub.fit("y ~ 0 + s", rows, where="s > 'low'").compute()
    assert list(fit.params.index) == ["s[mid]", "s[high]"]


@pytest.mark.parametrize("form", ["table", "stream", "files", "dataset"])
def test_narrow_codes_hold_the_levels_of_all_batches(tmp_path, form):
    narrow, y = pa.dictionary(pa.int8(), pa.string()), np.sin(np.arange(600))
    names = [f"g{row // 2:03}" for row in range(600)]
    batches = [
        pa.record_batch({"g": pa.array(names[k : k + 200], narrow), "y": y[k : k + 200]})
        for k in range(0, 600, 200)
    ]
    for k, batch in enumerate(batches):
        pyarrow.feather.write_feather(pa.table(batch), tmp_path / f"{k}.feather")
    data = {
        "table": pa.Table.from_batches(batches),
        "stream": pa.RecordBatchReader.from_batches(batches[0].schema, batches),
        "files": tmp_path,
        "dataset": pyarrow.dataset.dataset(tmp_path, format="feather"),
    }
    fit = dsub.fit("y ~ 0 + g", data[form]).compute()
    np.testing.assert_allclose(fit.params, y.reshape(-1, 2).mean(axis=1), atol=1e-9)
