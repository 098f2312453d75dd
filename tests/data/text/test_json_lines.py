"""Text in JSON Lines is read as in CSV, and what Python writes is no damage."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import dsub
from tests.data.support import cut_small, read, write

DAYS = [datetime(2024, 1, 2), datetime(2024, 1, 31)]


def lines(path, **columns):
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return write(path, "".join(json.dumps(row) + "\n" for row in rows))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["02/01/2024", "31/01/2024"], DAYS),
        (["Jan 2, 2024", "31 Jan 2024", ""], [*DAYS, None]),
        (["2024-01-02 09:00:00+09", "2024-01-30T19:00-05"], [d.replace(tzinfo=UTC) for d in DAYS]),
        (["02/01/2024 09:00+09", "31/01/2024 00:00 +00"], [d.replace(tzinfo=UTC) for d in DAYS]),
        (["1.5", " 2 ", "NA", "1,234.5"], [1.5, 2, None, 1234.5]),
        (["1,5", "2,25"], [1.5, 2.25]),
        (["true", "FALSE"], [True, False]),
        (["1 days 06:00:00"], [timedelta(hours=30)]),
    ],
)
def test_text_means_the_same_in_json_lines_and_csv(tmp_path, written, meant):
    columns = {"v": written, "k": range(len(written))}
    pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
    assert read(lines(tmp_path / "t.jsonl", **columns))["v"] == meant
    assert read(tmp_path / "t.csv")["v"] == meant


def test_a_date_with_two_meanings_needs_its_format(tmp_path):
    path = lines(tmp_path / "t.jsonl", day=["01/01/2024", "02/01/2024"], x=[1, -9], s=["NA", "a"])
    with pytest.raises(dsub.DsubError, match=r"line 2\), which may have the day or the month"):
        read(path)
    found = read(path, date_format="%d/%m/%Y", missing=["-9"])
    assert found.columns == {
        "day": [datetime(2024, 1, 1), DAYS[0]],
        "x": [1, None],
        "s": ["NA", "a"],
    }


def test_numbers_may_be_in_quotes_in_some_lines_and_stay_codes_as_labels(tmp_path, monkeypatch):
    cut_small(monkeypatch, 50, 40)
    monkeypatch.setattr("dsub.data.text.json_lines._HEAD_LINES", 2)
    path = lines(tmp_path / "t.jsonl", x=[1, 2, "3.5", 4.5], code=["07", "7", 8, "07"])
    assert read(path).columns == {"x": [1, 2, 3.5, 4.5], "code": [7, 7, 8, 7]}
    assert "write C(code)" in read(path).notes
    assert read(path, labels=["code"])["code"] == ["07", "7", "8", "07"]


def test_what_python_writes_is_read(tmp_path):
    columns = {"x": [np.nan, 1.5, -np.inf], "s": [np.nan, "a", "b" * 2_000_000], "ok": [np.nan] * 3}
    found = read(lines(tmp_path / "t.jsonl", **columns))
    assert found.columns == {
        "x": [None, 1.5, -np.inf],
        "s": [None, *columns["s"][1:]],
        "ok": [None] * 3,
    }
    assert len(read(tmp_path, columns=[]).identities) == 3


@pytest.mark.parametrize("first", [2**63, -(2**63) - 9, 10**30])
def test_long_ids_stay_apart(tmp_path, monkeypatch, first):
    ids, y = [5, first, first + 1] * 4, np.arange(12.0)
    path = lines(tmp_path / "t.jsonl", id=ids, y=y)
    fit = dsub.fit("y ~ 0 + C(id)", path).compute()
    assert fit.params[f"C(id)[{first + 1}]"] == pytest.approx(y[2::3].mean())
    assert list(map(int, fit.predict(path, keep="id").compute().id)) == ids
    if first == 2**63:
        assert dsub.fit("y ~ 1", path, where=f"id == {first + 1}").compute().nobs == 4
    monkeypatch.setattr("dsub.data.text.json_lines._HEAD_LINES", 1)
    with pytest.raises(dsub.DsubError, match=r"line 2\), which has more digits"):
        read(path, labels=["id"])


@pytest.mark.parametrize(
    ("content", "indent", "cause"),
    [([{"x": 1}], None, "a JSON array"), ([{"x": 1}], 2, "a JSON array"), ({"x": 1}, 2, "spreads")],
)
def test_one_json_document_is_named_as_such(tmp_path, content, indent, cause):
    with pytest.raises(dsub.DsubError, match=cause):
        read(write(tmp_path / "t.jsonl", json.dumps(content, indent=indent)))


@pytest.mark.parametrize(("early", "late", "kind"), [("?", 1.5, "number"), ("NA", "EU", "text")])
def test_one_word_in_the_first_lines_does_not_decide(tmp_path, monkeypatch, early, late, kind):
    monkeypatch.setattr("dsub.data.text.json_lines._HEAD_LINES", 2)
    assert read(lines(tmp_path / "t.jsonl", v=[early] * 5 + [late]), columns=[]).kinds["v"] == kind


@pytest.mark.parametrize("text", ["a: NaN,", 'a": NaN, "'])
def test_nan_inside_a_text_stays(tmp_path, text):
    found = read(lines(tmp_path / "t.jsonl", x=[np.nan, 1.5], s=[text, "b"]))
    assert found.columns == {"x": [None, 1.5], "s": [text, "b"]}
