"""A filter skips files and row groups, and never a row that passes it."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.data.files.manifest import FileTable, open_files
from dsub.formula.conditions import Where
from dsub.formula.model import Model, Specification
from dsub.formula.rows import filtered

ROWS = 96
# In New York, the clocks go back from 02:00 to 01:00 an hour after this.
NIGHT = datetime(2025, 11, 2, 5, tzinfo=UTC)
WORDS = ["", "B", "Z", "a", "ab", "z", "é", "ü", "中", "\uff5e", "😀", "😀a"]
CONSTANTS = {
    "real": ["-1", "0", "0.0", "0.5", "2", "1e400"],
    "short": ["0.1", "0.3", "0.7", "1.1"],
    "long": [str(2**53), str(2**53 + 1), str(2**53 + 7), "9007199254740992.0"],
    "unsigned": ["3", str(2**63 + 5), "-1"],
    "money": ["0.1", "0.3", "5"],
    "word": list(map(repr, WORDS)),
    "coded": list(map(repr, WORDS)),
    "grade": ["'low'", "'mid'", "'high'"],
    "local": ["'2025-11-02 01:10'", "'2025-11-02 01:45'", "'2025-11-02 06:10+00:00'"],
    "instant": ["'2025-11-02 05:30'", "'2025-11-02 01:00-05:00'"],
    "date": ["'2025-11-05'", "'2025-11-20 12:00'"],
    "span": ["1", "2.5"],
    "flag": ["True", "0"],
    "key": ["1", "2", "2.5", "'02'"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    k, random = np.arange(ROWS), np.random.default_rng(0)
    moments = [NIGHT + timedelta(minutes=25 * int(row - 6)) for row in k]
    grades = pd.Categorical.from_codes(k // 32, ["low", "mid", "high"], ordered=True)
    real = np.repeat([-np.inf, -1, -0.0, 0, 0.5, np.nan, 2, np.inf], 12)
    table = pa.table(
        {
            "y": random.normal(size=ROWS),
            "real": pa.array(np.where(k % 5, real, np.nan), mask=k % 7 == 0),
            "short": pa.array((k // 8 / 10).astype("float32")),
            "long": 2**53 + k // 6,
            "unsigned": pa.array([2**63 * (row > 41) + row for row in range(ROWS)], pa.uint64()),
            "money": [Decimal(row // 6) / 10 for row in range(ROWS)],
            "word": pa.array(np.repeat(WORDS, 8), mask=k // 8 == 4),
            "coded": pa.array(np.repeat(WORDS[::-1], 8)).dictionary_encode(),
            "grade": pa.array(grades),
            "local": pa.array(moments, pa.timestamp("us", "America/New_York")),
            "instant": pa.array(moments, pa.timestamp("ns", "UTC")),
            "date": [NIGHT.date() + timedelta(row // 3) for row in range(ROWS)],
            "span": [timedelta(row // 12 / 2) for row in range(ROWS)],
            "flag": k > 50,
        }
    )
    top = tmp_path_factory.mktemp("skipping")
    for number, key in enumerate(["01", "02", "03", "__HIVE_DEFAULT_PARTITION__"]):
        (top / f"key={key}").mkdir()
        rows = table[24 * number : 24 * number + 24]
        pq.write_table(rows, top / f"key={key}" / "t.parquet", row_group_size=4)
    return top


@st.composite
def comparisons(draw):
    name = draw(st.sampled_from(sorted(CONSTANTS)))
    a, b = (draw(st.sampled_from(CONSTANTS[name])) for _ in "ab")
    op = draw(st.sampled_from(["<", "<=", "==", "!=", ">=", ">"]))
    plain = [f"{name} {op} {a}", f"{a} {op} {name}", f"{a} <= {name} {op} {b}"]
    listed = [f"{name} in [{a}, {b}]", f"{name} not in [{a}]", f"isna({name})"]
    return draw(st.sampled_from(2 * plain + listed))


FILTERS = st.recursive(
    comparisons(),
    lambda inner: (
        st.builds("not ({})".format, inner)
        | st.builds("({}) {} ({})".format, inner, st.sampled_from(["and", "or"]), inner)
    ),
    max_leaves=3,
)


def passing(folder, where, skip):
    """The places of the rows that pass, the rows of the table, and how many were read."""
    specification, table = Specification("y ~ 1", {"where": where}), open_files([str(folder)])
    table = table.restricted(Where(specification)) if skip else table
    model, places, read = Model.resolve(specification, table.describer()()), [], 0
    for batch in (batch for part in table.parts() for batch in part.read(model.request())):
        places += model.schema.skipped.places(read + filtered(batch, model).index).tolist()
        read += batch.size
    return places, read + sum(model.schema.skipped.rows), read


def agree(folder, where):
    try:
        expected = passing(folder, where, skip=False)[0]
    except dsub.DsubError:
        return
    try:
        found = passing(folder, where, skip=True)[:2]
    except dsub.DsubError as error:
        found = ([], ROWS) if "no rows are left" in str(error) else error
    assert found == (expected, ROWS), where


@settings(max_examples=100)
@given(FILTERS)
def test_no_filter_loses_a_row(folder, where):
    agree(folder, where)


@pytest.mark.parametrize("name", CONSTANTS)
def test_no_comparison_loses_a_row(folder, name):
    for constant in CONSTANTS[name][::2] if len(CONSTANTS[name]) > 6 else CONSTANTS[name]:
        for op in ("<", "==", "!=", ">"):
            agree(folder, f"{name} {op} {constant}")
    agree(folder, f"{name} in [{', '.join(CONSTANTS[name][-2:])}]")
    agree(folder, f"{name} not in [{CONSTANTS[name][1]}]")


def test_zero_is_in_a_list_whatever_its_sign(folder):
    zeros = passing(folder, "real == 0", skip=False)[0]
    for listed in ("[0]", "[-0.0]"):
        assert passing(folder, f"real in {listed}", skip=False)[0] == zeros


@pytest.mark.parametrize(
    ("where", "read"),
    [
        ("key == 2", 24),
        ("isna(key)", 24),
        ("key % 2 == 1 and flag == True", 24),
        ("short == 0.3", 8),
        ("not short > 0.1", 16),
        ("coded in ['a', 'Z']", 16),
        ("coded not in ['a', 'Z']", 80),
        ("money <= 0.1", 12),
        (f"unsigned > {2**63}", 56),
        ("'2025-11-06' <= date < '2025-11-10'", 12),
        ("instant < '2025-11-02 04:00'", 4),
        ("span > 3 or key == 1", 36),
        ("grade > 'low'", 96),
    ],
)
def test_only_row_groups_that_may_pass_are_read(folder, where, read):
    assert passing(folder, where, skip=True)[2] == read


@pytest.mark.parametrize("formula", ["y ~ short", "y ~ short | flag"])
def test_a_fit_counts_and_numbers_its_rows_as_if_all_were_read(folder, monkeypatch, formula):
    def fit():
        return dsub.fit(formula, folder, where="key != 2 and short >= 0.1").compute()

    skipping = fit()
    monkeypatch.setattr(FileTable, "restricted", lambda self, where: self)
    whole = fit()
    assert skipping.rows == whole.rows
    assert skipping.rows["read"] == ROWS
    pd.testing.assert_series_equal(skipping.params, whole.params)
    if "|" not in formula:
        pd.testing.assert_frame_equal(skipping.subsample, whole.subsample)


@pytest.mark.parametrize("form", ["parquet", "csv"])
@pytest.mark.parametrize("damage", [b"", b'PAR1\x00"\x02'])
def test_a_half_written_file_that_the_keys_rule_out_does_no_harm(tmp_path, form, damage):
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "y": [1, 3, 2, 5]})
    for day in range(1, 5):
        (path := tmp_path / f"day=2026-02-0{day}" / f"t.{form}").parent.mkdir()
        getattr(frame, f"to_{form}")(path, index=False)
        if day in (1, 4):
            path.write_bytes(damage)
    fit = dsub.fit("y ~ x", tmp_path, where="day == '2026-02-02'").compute()
    assert fit.params["x"] == pytest.approx(1.1)
    assert (fit.rows["read"], fit.rows["filtered"]) == ((8, 4) if form == "parquet" else (4, 0))
    if damage or form == "parquet":
        with pytest.raises(dsub.DsubError, match="day=2026-02-04"):
            dsub.fit("y ~ x", tmp_path, where="day >= '2026-02-02'").compute()


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_stored_column_is_not_judged_by_a_key_of_its_name(tmp_path, form):
    for key in (1, 2):
        (tmp_path / f"k={key}").mkdir()
        frame = pd.DataFrame({"k": [1, 2, 2], "y": [1.0, 2.0, 4.0]})
        getattr(frame, f"to_{form}")(tmp_path / f"k={key}" / f"t.{form}", index=False)
    assert dsub.fit("y ~ 1", tmp_path, where="k == 2").compute().nobs == 4


def test_row_groups_that_share_an_offset_are_kept_together(tmp_path):
    with pq.ParquetWriter(tmp_path / "t.parquet", pa.schema({"y": "int64"})) as writer:
        for values in ([1], [2], np.zeros(200_000, int), [3]):
            writer.write_table(pa.table({"y": values}))
    assert passing(tmp_path, "y == 2", skip=True)[:2] == ([1], 200_003)


def test_a_filter_that_rules_out_everything_is_refused(folder):
    with pytest.raises(dsub.DsubError, match="no rows are left"):
        dsub.fit("y ~ 1", folder, where="key == 9")
