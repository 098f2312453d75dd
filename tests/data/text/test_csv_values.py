from datetime import UTC, date, datetime

import pytest

from dsub.errors import DsubError
from tests.data.support import cut_small, read, write

# More rows than are looked at to judge a file.
MANY = 15_000


@pytest.fixture
def column(tmp_path):
    """Write cells as the column x of a file, and read it."""

    def reading(cells, between=";", **options):
        rows = "".join(f"row{between}{cell}\n" for cell in cells)
        return read(write(tmp_path / "t.csv", f"id{between}x\n{rows}"), **options)

    return reading


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "2,000", "7"], [1234.5, 2000, 7]),
        (["1.234,5", "2.000", "7"], [1234.5, 2000, 7]),
        (["1 234,5", "2\u00a0000", "1\u202f000\u202f000"], [1234.5, 2000, 1e6]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["−1.5", "+2", "1E3", ".5", "-Inf"], [-1.5, 2, 1000, 0.5, float("-inf")]),
        (["1,5e-3", " 2 "], [0.0015, 2]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["1", "", "NA", " n/a ", "NULL", ".", "#N/A", "None", "NaN"], [1] + [None] * 8),
    ],
)
def test_numbers_are_read_in_their_usual_spellings(column, cells, values):
    assert column(cells)["x"] == values


def test_a_mark_that_could_be_either_is_refused_until_it_is_named(column):
    with pytest.raises(DsubError, match=r'(?s)"1\.234" \(t\.csv, line 3\).*--decimal.*decimal='):
        column(["999", "1.234"])
    assert column(["999", "1.234"], decimal=",")["x"] == [999, 1234]
    assert column(["999", "1.234"], decimal=".")["x"] == [999, 1.234]
    assert column(["999", "1.234"], between=",")["x"] == [999, 1.234]
    with pytest.raises(DsubError, match="--decimal"):
        column(["999", '"1,234"'], between=",")


def test_other_columns_can_show_the_decimal_mark(tmp_path):
    assert read(write(tmp_path / "t.csv", "y;x\n0,5;1.234\n"))["x"] == [1234]


def test_a_column_cannot_change_its_decimal_mark(column):
    with pytest.raises(DsubError, match=r'"2\.5".*decimal mark ","'):
        column(["1,5"] * MANY + ["2.5"])


@pytest.mark.parametrize(("between", "late"), [(",", "2.5"), ("\t", "2.5"), (";", "2,5")])
def test_a_column_may_look_whole_and_then_hold_a_fraction(column, monkeypatch, between, late):
    cut_small(monkeypatch, part=50_000, block=10_000)
    cells = ["1"] * MANY + [late] + ["3"] * MANY
    assert column(cells, between)["x"] == [1] * MANY + [2.5] + [3] * MANY


@pytest.mark.parametrize("row", [0, 1, MANY - 1])
def test_a_stray_word_among_numbers_is_named_with_its_line(column, monkeypatch, row):
    cut_small(monkeypatch, part=30_000, block=10_000)
    cells = ["1.5"] * MANY
    cells[row] = "about 3"
    with pytest.raises(DsubError, match=rf'"x" holds "about 3" \(t\.csv, line {row + 2:,}\)'):
        column(cells)
    assert column(cells, missing="about 3")["x"].count(None) == 1
    assert column(cells, columns=["id"]).kinds["x"] == "number"


@pytest.mark.parametrize(
    "cells", [["?"] * MANY + ["1", "2"], ["$5", "$6"], ["5%", "6%"], ["(5)", "6"], ["5-", "6"]]
)
def test_numbers_in_other_dress_never_become_labels(column, cells):
    with pytest.raises(DsubError, match=r"line 2\), which is not a"):
        column(cells)


def test_codes_keep_their_zeros_as_labels(column):
    cells = ["007", " 07", "7", "NA", "4+"]
    assert column(cells, labels=["x"])["x"] == ["007", "07", "7", None, "4+"]
    assert column(cells[:3])["x"] == [7, 7, 7]


def test_na_in_text_is_missing_aloud_and_can_be_kept(column):
    cells = ["DE", "NA", "None", ""]
    usual, kept = column(cells), column(cells, missing=[])
    assert usual["x"] == ["DE", None, "None", None]
    assert '"NA" in column "x" was read as missing' in usual.notes
    assert (kept["x"], kept.notes) == (["DE", "NA", "None", None], "")
    assert column(cells, columns=["id"]).notes == ""


def test_keeping_na_as_a_label_leaves_it_missing_among_numbers(column):
    assert column(["1.5", "NA"], missing=[])["x"] == [1.5, None]


def test_a_numeric_missing_mark_is_matched_by_value(column):
    assert column(["1.5", "-999", " -999", "-999.0"], missing="-999")["x"] == [1.5, *[None] * 3]


@pytest.mark.parametrize("cells", [["true", "FALSE", ""], [" True", "fAlse", "NA"], ["T", "F", ""]])
def test_truth_values_are_read_in_any_letter_case(column, cells):
    assert column(cells)["x"] == [True, False, None]
    assert column(cells, labels=["x"])["x"] == ["True", "False", None]


def test_an_f_alone_is_a_label(column):
    assert column(["F"] * MANY + ["M"])["x"][-2:] == ["F", "M"]


def test_a_late_word_among_truth_values_is_named(column):
    with pytest.raises(DsubError, match=r'"maybe" \(t\.csv, line 15,002\)'):
        column(["true"] * MANY + ["maybe"])


@pytest.mark.parametrize(("late", "kind"), [("word", "text"), ("2.5", "number"), ("", "number")])
def test_a_column_that_starts_empty_takes_its_kind_from_later_rows(column, late, kind):
    assert column([""] * MANY + [late]).kinds["x"] == kind


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"],
)
@pytest.mark.parametrize("clock", [" %H:%M", "T%H:%M:%S.%f", " %I:%M:%S %p"])
def test_times_are_read_in_their_usual_spellings(column, spelling, clock):
    times = [datetime(2024, 2, 1, 15, 30), datetime(2024, 1, 31, 9, 5)]
    assert column([time.strftime(spelling + clock) for time in times])["x"] == times


def test_dates_zones_and_mixed_spellings_keep_their_meaning(column):
    assert column(["2024-01-31", ""])["x"] == [date(2024, 1, 31), None]
    assert column(["2024-01-31T10:00+02:00"])["x"] == [datetime(2024, 1, 31, 8, tzinfo=UTC)]
    mixed = column(["1/31/2024", "2/1/2024 6:30", ""])["x"]
    assert mixed == [datetime(2024, 1, 31), datetime(2024, 2, 1, 6, 30), None]


@pytest.mark.parametrize(
    ("cell", "spelling"), [("01/02/2024", "%d/%m/%Y"), ("01/02/24", "%d/%m/%y")]
)
def test_an_ambiguous_date_is_refused_until_its_format_is_named(column, cell, spelling):
    with pytest.raises(DsubError, match=r"(?s)line 2\).*--date-format.*date_format="):
        column([cell])
    assert column([cell], columns=["id"])["id"] == ["row"]
    assert column([cell], date_format=spelling)["x"] == [datetime(2024, 2, 1)]


def test_a_format_can_make_dates_of_digits(column):
    assert column(["20240131"], date_format="%Y%m%d")["x"] == [datetime(2024, 1, 31)]
    assert column(["202411"], date_format="%Y%m%d")["x"] == [202411]


@pytest.mark.parametrize(
    "cells", [["31/01/2024", "01/31/2024"], ["31/01/2024", "today"], ["2024-01-31", "2024-02-30"]]
)
def test_a_date_that_does_not_fit_the_others_is_named(column, cells):
    with pytest.raises(DsubError, match=rf'"{cells[1]}" \(t\.csv, line 3\)'):
        column(cells)
