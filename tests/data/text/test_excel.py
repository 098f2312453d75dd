"""A worksheet is read as carefully as a CSV file, and a label sheet may be a workbook."""

import tracemalloc
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import dsub
from dsub.cli import main
from tests.data.support import read, write


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_titles_dates_codes_and_error_cells(tmp_path):
    rows = [
        [None, "Doses, 2024"],
        [],
        [None, "x", "code", "at", "wait", "ok"],
        [None, 1.234, "007", date(2024, 2, 1), time(1, 30), True],
        [None, "#DIV/0!", "#REF!", datetime(2024, 2, 1, 9, 30), timedelta(hours=30), False],
        [],
        [None, 1e-7, 'a,"b"'],
    ]
    found = read(workbook(tmp_path / "t.xlsx", doses=rows), labels=["code"])
    assert found.columns == {
        "x": [1.234, None, 1e-7],
        "code": ["007", None, 'a,"b"'],
        "at": [datetime(2024, 2, 1), datetime(2024, 2, 1, 9, 30), None],
        "wait": [timedelta(hours=1.5), timedelta(hours=30), None],
        "ok": [True, False, None],
    }
    assert found.places == [f"t.xlsx, line {row}" for row in (4, 5, 7)]
    assert '"Doses, 2024"' in found.notes
    assert 'error cell of "x" in t.xlsx for missing: B5 is #DIV/0!' in found.notes
    assert "error cell" not in read(tmp_path, columns=["ok"]).notes


def test_options_for_text_cells_leave_true_numbers_and_dates_alone(tmp_path):
    rows = [["x", "day"], [1.234, date(2024, 2, 1)], ["1,5", "03/02/2024"], ["?", None]]
    workbook(tmp_path / "t.xlsx", doses=rows)
    found = read(tmp_path, decimal=",", date_format="%d/%m/%Y", missing="?")
    assert found["x"] == [1.234, 1.5, None]
    assert pd.to_datetime(found["day"][:2]).day.tolist() == [1, 3]
    with pytest.raises(dsub.DsubError, match=r'"1,5" \(t.xlsx, line 3\)'):
        read(tmp_path, columns=["x"], missing="?")


def test_of_several_worksheets_one_must_be_chosen(tmp_path):
    sheets = {name: [["y"], [k], [k + 1]] for k, name in enumerate(["hidden", "north", "south"])}
    assert read(workbook(tmp_path / "one.xlsx", hidden=[["z"]], a=sheets["north"]))["y"] == [1, 2]
    path = workbook(tmp_path / "t.xlsx", **sheets)
    with pytest.raises(dsub.DsubError, match=r"2 worksheets: north, south.\n.*--worksheet"):
        read(path)
    with pytest.raises(dsub.DsubError, match='Did you mean "south"'):
        read(path, worksheet="South")
    arguments = ["fit", str(path), "--formula", "y ~ 1", "--worksheet", "south"]
    assert "2.5" in CliRunner().invoke(main, arguments).stdout
    with pytest.raises(dsub.DsubError, match=r"is text, so --worksheet"):
        read(write(tmp_path / "t.csv", "y\n1\n"), worksheet="south")


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "=1+1", "NA", "#REF!", "1e3", "a\x01b", "2024-01-31"],
        [2**62 + k for k in range(8)],
    ],
)
def test_a_label_sheet_keeps_its_ids_and_runs_nothing(tmp_path, ids):
    x = np.random.default_rng(0).normal(size=8)
    at = pd.Timestamp("2024-01-31 09:00", tz="Asia/Tokyo")
    frame = pd.DataFrame({"id": ids, "x": x, "at": at, "note": "=HYPERLINK(1)"})
    chosen = dsub.select("y ~ x", frame, n=7, id="id").compute()
    chosen.write_sheet(path := tmp_path / "sheet.xlsx")
    book = openpyxl.load_workbook(path)
    names = [cell.value for cell in book.active[1]]
    for row in book.active.iter_rows(min_row=2):
        assert not {"f", "e"} & {cell.data_type for cell in row}
        assert row[0].data_type == "s"
        row[names.index("y")].value = 1 + 2 * row[names.index("x")].value
    book.save(path)
    np.testing.assert_allclose(chosen.fit("y ~ x", path).params, [1, 2])


@pytest.mark.parametrize("spelling", ["%Y-%d-%m", "%Y/%d/%m", "%d-%m-%Y", "%Y%d%m"])
def test_no_format_for_text_cells_swaps_a_true_date(tmp_path, spelling):
    days = [datetime(2024, 2, 1), datetime(2024, 3, 4), datetime(2024, 5, 6, 7, 8)]
    rows = [["mixed", "true"], *([day, day] for day in days)]
    rows[2][0] = days[1].strftime(spelling)
    found = read(workbook(tmp_path / "t.xlsx", doses=rows), date_format=spelling)
    assert found.columns == {"mixed": days, "true": days}


def test_merged_cells_fill_their_rows_and_are_named(tmp_path):
    rows = [["Doses"], ["g", "x", "y"], ["a", 1, 2], [None, 3, 4], ["b", 5], [None, 7, 8]]
    book = openpyxl.load_workbook(workbook(tmp_path / "t.xlsx", doses=rows))
    for cells in ("A1:C1", "A3:A4", "A5:A9", "B5:C5"):
        book["doses"].merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    found = read(tmp_path)
    assert found.columns == {"g": list("aabb"), "x": [1, 3, 5, 7], "y": [2, 4, None, 8]}
    assert '"g" has merged cells in t.xlsx: A3:A4, A5:A9.' in found.notes
    assert '"y" has merged cells in t.xlsx: B5:C5.' in found.notes


def test_far_cells_that_only_have_a_format_cost_no_memory(tmp_path):
    book = openpyxl.Workbook()
    for k in range(301):
        book.active.append([k or "x"])
        book.active.cell(k + 1, 16_384).number_format = "0.00"
    book.active.cell(1_048_576, 1).number_format = "0.00"
    book.save(tmp_path / "t.xlsx")
    read(workbook(tmp_path / "imports.xlsx", a=[["x"], [1]]))
    tracemalloc.start()
    values, peak = read(tmp_path / "t.xlsx")["x"], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == list(range(1, 301))
    assert peak < 5e6


def test_each_workbook_gives_the_one_sheet_with_the_models_columns(tmp_path):
    notes, costs = [["About"], ["exported last night"]], [["x", "cost"], [1, 5], [2, 6], [3, 8]]
    doses = [["id", "x", "y"], *([k, k, 2 * k + k % 2] for k in range(12))]
    workbook(tmp_path / "a.xlsx", notes=notes, costs=costs, january=doses[:7])
    workbook(tmp_path / "b.xlsx", february=[doses[0], *doses[7:]], notes=notes)
    frame = pd.DataFrame(doses[1:], columns=doses[0])
    fit = dsub.fit("y ~ x", tmp_path, where="id >= 0").compute()
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(frame.x, frame.y, 1))
    assert len(fit.predict(tmp_path / "b.xlsx", keep="id").compute()) == 6
    assert len(dsub.fit_many(["y ~ x", "y ~ 1"], tmp_path).compute()) == 2
    assert len(dsub.select("~ x + y", tmp_path, n=4, id="id").compute().rows) == 4
    for lazy in (
        dsub.fit("x ~ 1", tmp_path / "a.xlsx"),
        dsub.fit("z ~ 1", tmp_path / "a.xlsx"),
        dsub.fit_many(["y ~ x", "cost ~ x"], tmp_path / "a.xlsx"),
    ):
        with pytest.raises(dsub.DsubError, match=r"3 worksheets: notes, costs, january"):
            lazy.compute()
    chosen = dsub.select("y ~ x", frame.drop(columns="y"), n=6, id="id").compute()
    rows = [doses[0], *(doses[k + 1] for k in chosen.rows.id)]
    assert chosen.fit("y ~ x", workbook(tmp_path / "c.xlsx", notes=notes, rows=rows)).nobs == 6
