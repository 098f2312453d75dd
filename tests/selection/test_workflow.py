import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.cli import main
from tests.support import FORMULA, assert_close, exact, simulate, write_parts

STORED = Path(__file__).parents[1] / "stored" / "selection-v1.json"
TABLE = simulate("binomial", 4000).assign(key=[f"{k:05}" for k in range(4000)])
HIDDEN, TRUTH = TABLE.drop(columns="y"), TABLE.set_index("key").y


def select(*arguments, **options):
    return dsub.select(*arguments, **options).compute(scheduler="sync")


def answers(rows):
    return TRUTH[rows.key].to_numpy()


def fill(path):
    sheet = pd.read_csv(path, dtype={"key": str})
    assert sheet.y.isna().all()
    sheet.assign(y=answers(sheet)).to_csv(path, index=False)


@pytest.fixture(scope="module")
def pilot():
    return select(FORMULA, HIDDEN, n=300, method="uniform", family="binomial", id="key")


@pytest.fixture(scope="module")
def unnamed():
    return select(FORMULA, HIDDEN, n=300, method="leverage", family="binomial")


def test_a_design_is_fitted_as_ordinary_rows_with_the_tables_centres():
    table = simulate("gaussian", 3000)
    picked = select("~ scale(a) + g", table.drop(columns="y"), n=40)
    labelled = picked.rows.assign(y=table.y)
    found = picked.fit("y ~ scale(a) + g + w", labelled)
    scaled = labelled.assign(a=(labelled.a - table.a.mean()) / table.a.std())
    expected = exact("y ~ a + g + w", scaled, "gaussian")
    assert found.params.to_numpy() == pytest.approx(expected.params.to_numpy())
    assert found.bse.to_numpy() == pytest.approx(expected.bse.to_numpy())
    assert found.df_resid == expected.df_resid
    assert "only if the model is right" in found.warnings[0]


def test_a_sample_is_fitted_with_its_weights(unnamed):
    labelled = unnamed.rows.assign(y=TABLE.y)
    expected = exact(FORMULA, labelled, var_weights=unnamed.weights.to_numpy(), cov_type="HC0")
    assert_close(unnamed.fit(FORMULA, labelled), expected, within=1e-5, errors=0.12)


@pytest.mark.parametrize(
    "labels",
    [
        lambda rows: rows.assign(y=answers(rows)).sample(frac=1).reset_index(drop=True),
        lambda rows: rows.merge(TRUTH.reset_index())[["key", "y"]][::-1],
        lambda rows: pd.concat([rows, rows[:3]]).assign(y=answers),
        lambda rows: rows.assign(y=np.where(answers(rows), "yes", "no")),
        lambda rows: TABLE.y[rows.index[::-1]],
        lambda rows: list(answers(rows) == 1),
    ],
)
def test_labels_find_their_rows_however_they_come_back(pilot, unnamed, labels):
    for picked in (pilot, unnamed):
        assert picked.fit(FORMULA, labels).params.equals(picked.fit(FORMULA, answers).params)


@pytest.mark.parametrize(
    "dialect",
    [
        {},
        {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"},
        {"sep": "\t", "encoding": "utf-16"},
    ],
)
def test_a_sheet_survives_a_spreadsheet(pilot, tmp_path, dialect):
    pilot.write_sheet(path := tmp_path / "sheet.csv")
    sheet = pd.read_csv(path).sample(frac=1).round(4)  # which also drops the ids' leading zeros
    sheet = sheet.assign(y=np.where(TABLE.y[sheet.key], "TRUE", "FALSE"), remarks="")
    sheet.to_csv(path, index=False, lineterminator="\r\n", **dialect)
    assert pilot.fit(FORMULA, path).params.equals(pilot.fit(FORMULA, answers).params)


def test_a_parquet_sheet_of_a_table_without_ids_names_rows_by_their_place(unnamed, tmp_path):
    unnamed.write_sheet(path := tmp_path / "sheet.parquet", columns=["g"])
    sheet = pd.read_parquet(path)
    assert list(sheet) == ["dsub_row", "y", "g"]
    assert not sheet.dsub_row.is_monotonic_increasing
    sheet.assign(y=TABLE.y[sheet.dsub_row].to_numpy()).to_parquet(path)
    assert unnamed.fit(FORMULA, path).params.equals(unnamed.fit(FORMULA, answers).params)


@settings(max_examples=15)
@given(st.lists(st.text("=+-@'\";, a1é\n", min_size=1, max_size=5), min_size=3, max_size=6))
def test_no_text_becomes_a_formula_and_every_id_comes_back(tmp_path_factory, texts):
    ids = ["NA", "007", "7", *(f"{text}x{k}" for k, text in enumerate(texts))]
    table = pd.DataFrame({"=id": ids, "a": -np.arange(len(ids))})
    picked = select("y ~ a", table, n=len(ids), id="=id")
    picked.write_sheet(path := tmp_path_factory.mktemp("sheet") / "sheet.csv")
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in [header, *rows])
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *([name, a, a] for name, _, a in rows)])
    assert picked.label(path).rows.y.tolist() == table.a.tolist()


def test_missing_labels_are_counted_and_their_assumption_stated(pilot):
    labelled = pilot.rows.assign(y=answers)[10:].astype({"y": float})
    labelled.iloc[:5, -1] = np.nan
    found = pilot.fit(FORMULA, labelled)
    assert "15 of the 300" in found.warnings[0]
    assert "missing at random" in found.warnings[0]
    assert found.subsample.weight.sum() == pytest.approx(4000)
    assert found.params.to_numpy() == pytest.approx(exact(FORMULA, labelled[5:]).params.to_numpy())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.replace({"key": {rows.key.iloc[0]: "nobody"}}), 'among.*"nobody"'),
        (lambda rows: rows.assign(key="1.23457E+17"), "rounded long ids"),
        (lambda rows: pd.concat([rows, rows[:1].assign(y=lambda r: 1 - r.y)]), "conflicting"),
        (lambda rows: rows.assign(a=rows.a.sort_values().to_numpy()), '"a" differs'),
        (lambda rows: rows.drop(columns="key"), 'no column "key"'),
        (lambda rows: rows.drop(columns="y"), 'no column "y"'),
        (lambda rows: rows.assign(y=np.nan), "Fill in the labels"),
        (lambda rows: rows.assign(y=2), 'holds 2 \\(key "0'),
        (lambda rows: rows[:4], "4 labelled rows cannot determine"),
        (lambda rows: rows.y.to_numpy()[1:], "300 rows to label"),
        (lambda rows: None, "has no labels"),
    ],
)
def test_bad_labels_are_refused_with_their_cause(pilot, spoil, message):
    with pytest.raises(dsub.DsubError, match=message):
        pilot.fit(FORMULA, spoil(pilot.rows.assign(y=answers)))


def test_without_ids_a_row_that_was_not_chosen_is_refused(unnamed):
    with pytest.raises(dsub.DsubError, match="not among the chosen rows"):
        unnamed.fit(FORMULA, TABLE[:300])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[1:], "had 4,000 rows"),
        (lambda t: t.assign(a=t.a.mask(t.index.isin([5, 9]), -t.a)), 'order of "a"'),
        (lambda t: t.assign(g=t.g.mask(t.index == t.g.eq("p").idxmax(), "q")), 'order of "g"'),
        (lambda t: t[::-1], "the values or the order"),
        (lambda t: t.assign(key="k" + t.key), "the row with id"),
    ],
)
def test_a_table_that_changed_since_the_pilot_is_detected(pilot, change, message):
    with pytest.raises(dsub.DsubError, match=f"table has changed.*{message}"):
        select(FORMULA, change(HIDDEN), n=50, method="osumc", pilot=pilot)


def test_a_table_that_was_only_copied_or_cut_anew_has_not_changed(pilot, tmp_path):
    pilot.check(write_parts(HIDDEN.assign(more=1, b=HIDDEN.b * 1.0), tmp_path, 3)).compute()
    with pytest.raises(dsub.DsubError, match='"b" differ'):
        pilot.check(HIDDEN.assign(b=HIDDEN.b + 1)).compute()


def test_a_pilots_labels_join_the_fit_but_not_the_new_rows(pilot):
    picked = select(FORMULA, HIDDEN, n=100, family="binomial", pilot=pilot.label(answers))
    assert list(picked.rows) == list(HIDDEN)
    with pytest.raises(dsub.DsubError, match="only the pilot's rows"):
        picked.fit(FORMULA, pilot.rows.assign(y=answers))
    both = pd.concat([pilot.rows, picked.rows]).assign(y=answers)
    assert_close(picked.fit(FORMULA, answers), exact(FORMULA, both), within=1e-5, errors=1e-4)


def test_a_text_files_columns_may_be_named_in_another_case_and_its_ids_filtered(tmp_path):
    pd.concat([HIDDEN.assign(visit=1), HIDDEN.assign(visit=2)]).to_csv(
        tmp_path / "t.csv", index=False
    )
    options = {"n": 200, "family": "binomial", "id": "KEY", "where": "visit == 1"}
    pilot = select("y ~ A + C(B)", tmp_path / "t.csv", method="uniform", **options).label(answers)
    picked = select("y ~ A + C(B)", tmp_path / "t.csv", pilot=pilot, **options)
    both = pd.concat([pilot.rows, picked.rows]).assign(y=answers)
    expected = exact("y ~ a + C(b)", both).params.to_numpy()
    assert picked.fit(None, answers).params.to_numpy() == pytest.approx(expected)


def test_a_filled_sheet_is_not_overwritten(pilot, tmp_path):
    pilot.write_sheet(path := tmp_path / "sheet.csv")
    pilot.write_sheet(path)
    fill(path)
    with pytest.raises(dsub.DsubError, match="is there already"):
        pilot.write_sheet(path)
    assert pd.read_csv(path).y.notna().all()


def test_the_command_runs_both_stages_as_python_does(tmp_path, monkeypatch):
    def run(*arguments, status=0):
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == status, result.output
        return result

    monkeypatch.chdir(tmp_path)
    HIDDEN.to_csv("table.csv", index=False)
    model = "--formula", FORMULA, "--family", "binomial"
    run(
        "select",
        "table.csv",
        *model,
        *["--n", "200", "--method", "uniform", "--id", "key", "--sheet", "pilot.csv"],
    )
    stage = [
        "--n",
        "300",
        "--method",
        "osumc",
        "--pilot",
        "pilot.selection.json",
        "--sheet",
        "main.csv",
    ]
    assert "no labels yet" in run("select", "table.csv", *model, *stage, status=2).stderr
    fill("pilot.csv")
    shutil.move("table.csv", "moved.csv")
    chosen = run("select", "moved.csv", *model, *stage, "--labels", "pilot.csv", "--json")
    assert json.loads(chosen.stdout)["rows"]["chosen"] == 300
    fill("main.csv")
    run("label", "main.selection.json", "main.csv", "--data", "moved.csv", "--out", "fit.json")

    options = {"family": "binomial", "id": "key"}
    pilot = select(FORMULA, "moved.csv", n=200, method="uniform", **options).label(answers)
    picked = select(FORMULA, "moved.csv", n=300, method="osumc", pilot=pilot, **options)
    assert dsub.load("fit.json").params.equals(picked.fit(FORMULA, answers).params)
    assert dsub.load("fit.json").rows["subsample"] == 500
    HIDDEN[1:].to_csv("moved.csv", index=False)
    failed = run("label", "main.selection.json", "main.csv", "--data", "moved.csv", status=2)
    assert "has changed" in failed.stderr


@pytest.mark.parametrize("guess", ["0,1,0,0,-1", "a=1, C(g, levels=['p', 'q', 'r', 's'])[T.s]=-1"])
def test_the_command_reads_coefficients(tmp_path, guess):
    formula = "~ a + C(g, levels=['p','q','r','s'])"
    HIDDEN.to_parquet(path := tmp_path / "table.parquet")
    flags = "--formula", formula, "--family", "poisson", "--n", "20", "--coefficients", guess
    result = CliRunner().invoke(main, ["select", str(path), *flags, "--json"])
    expected = select(formula, HIDDEN, n=20, family="poisson", coefficients=[0, 1, 0, 0, -1])
    assert json.loads(result.stdout)["places"] == expected.rows.index.tolist()


def test_a_saved_selection_is_the_same_selection(tmp_path):
    table = HIDDEN.assign(day=pd.Timestamp("2024-05-01"), b=HIDDEN.b.astype("category"))
    picked = select("y ~ poly(a, 2) + b", table.set_axis(table.key), n=99, method="osumc")
    picked.label(answers).save(tmp_path / "picked.json")
    loaded = dsub.load(tmp_path / "picked.json")
    pd.testing.assert_frame_equal(loaded.rows, picked.label(answers).rows)
    pd.testing.assert_frame_equal(loaded.fit().tidy(), picked.fit(None, answers).tidy())


def test_the_first_format_still_loads_and_fits():
    picked = dsub.load(STORED)
    rows = picked.rows.assign(y=lambda rows: 1 + 2 * rows.a + (rows.g == "q"))
    assert picked.fit("y ~ a + g", rows).params.to_numpy() == pytest.approx([1, 2, 1])


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("version", 4, "Upgrade dsub"),
        ("table", "AAAA", "damaged"),
        ("weights", [1.0], "damaged"),
        ("probabilities", None, "damaged"),
        ("model", {}, "damaged"),
    ],
)
def test_a_damaged_or_newer_selection_is_refused(tmp_path, field, value, message):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(STORED.read_text()) | {field: value}))
    with pytest.raises(dsub.DsubError, match=message):
        dsub.load(tmp_path / "bad.json")


def test_names_are_escaped_in_html():
    html = select("~ `<b>`", HIDDEN.rename(columns={"a": "<b>"}), n=5)._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
