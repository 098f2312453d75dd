"""Untidy tables, all the way to a fit, a prediction and a selection."""

import os
import tempfile
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import dsub
from dsub.cli import main
from tests.data.support import cut_small, write
from tests.data.text.test_round_trip import DIALECTS, as_csv
from tests.support import exact, simulate

FRAME = simulate("gaussian", rows=120)
FORMULA = "y ~ a + C(g)"


def assert_fits(data, frame=FRAME, formula=FORMULA):
    fit, expected = dsub.fit(formula, data).compute(), exact(formula, frame, "gaussian")
    assert fit.nobs == expected.nobs
    pd.testing.assert_series_equal(fit.params, expected.params, check_names=False)
    pd.testing.assert_series_equal(fit.bse, expected.bse, check_names=False)
    return fit


@settings(max_examples=4, phases=[Phase.generate])
@given(st.lists(DIALECTS, min_size=1, max_size=3), st.integers(600, 4000), st.integers(0, 99))
def test_a_random_table_in_random_dialects_is_the_table_in_memory(dialects, part, seed):
    drawn = simulate("gaussian", rows=90, seed=seed)
    labels = {"p": "x;é", "q": 'x"y', "r": "x\ny", "s": "x,y"}
    frame = pd.DataFrame(
        {"id": drawn.index, "whole": drawn.b, "real": drawn.y, "flag": drawn.a > 0}
    ).assign(text=drawn.g.map(labels))
    rows = frame.to_dict("records")
    rows[seed % 90]["whole"] = None
    frame["whole"] = frame.whole.mask(frame.id == seed % 90)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        cut_small(patch, part, block=part)
        for k, dialect in enumerate(dialects):
            share = rows[90 * k // len(dialects) : 90 * (k + 1) // len(dialects)]
            write(Path(folder, f"{k}.csv"), as_csv(share, dialect))
        fit = assert_fits(folder, frame, "real ~ whole + flag + text")
        np.testing.assert_allclose(fit.predict(folder).compute(), fit.predict(frame))
        ours, theirs = (
            dsub.select("~ real", data, n=12, method="iboss", id="id").compute().rows.id
            for data in (folder, frame)
        )
        assert sorted(map(int, ours)) == sorted(theirs)


def test_empty_files_empty_row_groups_and_null_columns_change_no_fit(tmp_path):
    table = pa.Table.from_pandas(FRAME[["a", "g", "y"]])
    pq.write_table(table[:0], tmp_path / "0.parquet")
    with pytest.raises(dsub.DsubError, match="the table is empty"):
        dsub.fit(FORMULA, tmp_path).compute()
    nulls = pa.table({"a": pa.nulls(2), "g": pa.nulls(2), "y": [1, 2]})
    pq.write_table(nulls, tmp_path / "1.parquet")
    with pytest.raises(dsub.DsubError, match="2 rows dropped for missing values"):
        dsub.fit(FORMULA, tmp_path).compute()
    with pq.ParquetWriter(tmp_path / "2.parquet", table.schema) as writer:
        for group in (table[:0], table[:50], table[:0], table[50:]):
            writer.write_table(group)
    assert_fits(tmp_path)


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_a_file_rewritten_between_two_fits_is_read_anew(tmp_path, writer):
    path = tmp_path / f"table.{writer.removeprefix('to_')}"
    for frame in (FRAME, FRAME.assign(y=FRAME.y.to_numpy()[::-1])):
        getattr(frame, writer)(path, index=False)
        os.utime(path, (0, 0))  # as a copy that keeps its times would leave it
        assert_fits(path, frame)


def test_partitions_may_have_their_own_categories_and_indexes():
    ranked = FRAME.sort_values("g", ascending=False).set_axis([3, 1, 1] * 40)
    parts = [ranked.iloc[k : k + 40].astype({"g": "category"}) for k in (0, 40, 80)]
    assert_fits(
        dd.from_map(lambda k: parts[k], range(3), meta=parts[0][:0], enforce_metadata=False)
    )


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_partition_of_objects_may_be_all_missing(gap):
    frame = FRAME.astype({"g": object})
    frame.loc[:50, "g"] = gap
    with dask.config.set({"dataframe.convert-string": False}):
        assert_fits(dd.from_pandas(frame, 3), FRAME[51:])


def test_numbers_held_as_objects_never_become_a_factor_unasked():
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(FRAME.astype({"b": object}), 3)
        with pytest.raises(dsub.DsubError, match='"b" holds numbers, but its type is object'):
            dsub.fit("y ~ b", lazy).compute()
        assert_fits(lazy, formula="y ~ C(b)")


def test_dates_are_the_same_levels_in_a_frame_and_in_a_text_file(tmp_path):
    days = pd.Timestamp("2024-01-30") + pd.to_timedelta(FRAME.b % 3, "D")
    FRAME.assign(day=days.dt.strftime("%d.%m.%Y")).to_csv(tmp_path / "a.csv", index=False)
    for data in (tmp_path, FRAME.assign(day=days), FRAME.assign(day=days.dt.date)):
        assert_fits(data, FRAME.assign(day=days.astype(str)), "y ~ C(day)")
        later = dsub.fit("y ~ C(day)", data, where="day > '2024-01-30'").compute()
        assert later.nobs == (FRAME.b % 3 > 0).sum()


@pytest.mark.parametrize("flag", ["--out", "--subsample"])
def test_a_path_that_cannot_be_written_is_refused_before_the_data_is_opened(tmp_path, flag):
    target = str(write(tmp_path / "file", "") / "new" / "out")
    result = CliRunner().invoke(main, ["fit", "absent.csv", "--formula", "y ~ a", flag, target])
    assert result.exit_code == 2
    assert f'cannot write "{target}"' in result.stderr
