"""Times mean the same in each program's formats, in any zone and unit, and at their far ends."""

from datetime import UTC, date, datetime, timedelta

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import dsub
from tests.data.support import cut_small, read, write

DAY, MOMENT, SPAN = date(2024, 4, 1), datetime(2024, 4, 1, 9, 30), timedelta(hours=9.5)
FROM_1960, FROM_1582 = (MOMENT - start for start in (datetime(1960, 1, 1), datetime(1582, 10, 14)))
SECONDS = FROM_1960.total_seconds()
#: Formats, the number that is stored, and what it means.
STATA = [
    ("%tc %-tc %tcHH:MM %tcCCYY-NN-DD_HH:MM:SS %-tcDDmonCCYY", SECONDS * 1000, MOMENT),
    ("%tC %-tC %tCDDmonCCYY_HH:MM", (SECONDS + 27) * 1000, MOMENT),
    ("%td %-td %d %-dD_m_Y %tdCCYY", FROM_1960.days, DAY),
    ("%tw %-tw", 64 * 52 + 13, DAY),
    ("%tm %-tmCCYY", 64 * 12 + 3, DAY),
    ("%-tq", 64 * 4 + 1, DAY),
    ("%-th", 64 * 2 + 1, date(2024, 7, 1)),
    ("%-ty", 2024, date(2024, 1, 1)),
    ("%tg %tbcal %-9.0g", 5, 5),
]
SPSS = [
    ("DATE11 ADATE10 EDATE10 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", FROM_1582.days * 86_400, DAY),
    ("DATETIME20 YMDHMS19", FROM_1582.total_seconds(), MOMENT),
    ("TIME8 DTIME12 MTIME8", 34_200, SPAN),
    ("WKDAY3 MONTH3", 5, 5),
]
SAS = [
    ("DATE9. E8601DA10. B8601DA. IS8601DA. NLDATE20. NLDATEYQ. EURDFDE9.", FROM_1960.days, DAY),
    ("WEEKU5. DOWNAME. yymmddn8.", FROM_1960.days, DAY),
    ("DATETIME20. E8601DT19. IS8601DT. B8601DZ. E8601DN.", SECONDS, MOMENT),
    ("NLDATM30. DTYYQC6. DEUDFDT.", SECONDS, MOMENT),
    ("TIME8. E8601TM8. IS8601TM. B8601LZ. HOUR2. MMSS5. NLTIME8.", 34_200, SPAN),
    ("BEST12. DAYS3. YEARGRP. TIMEPT. DTYEARS.", 5, 5),
]  # fmt: skip


def fitted(formula, data, **options):
    return dsub.fit(formula, data, **options).compute(scheduler="sync")


@pytest.mark.parametrize(
    ("name", "writer", "cases"),
    [
        ("t.dta", pyreadstat.write_dta, STATA),
        ("old.dta", lambda *given, **more: pyreadstat.write_dta(*given, version=10, **more), STATA),
        ("t.sav", pyreadstat.write_sav, SPSS),
        ("t.xpt", pyreadstat.write_xport, SAS),
    ],
)
def test_each_format_of_dates_and_times_is_read(tmp_path, name, writer, cases):
    cases = [(form, *rest) for forms, *rest in cases for form in forms.split()]
    frame = pd.DataFrame({f"c{k}": [np.nan, case[1]] for k, case in enumerate(cases)})
    formats = {f"c{k}": case[0] for k, case in enumerate(cases)}
    writer(frame, tmp_path / name, variable_format=formats)
    found = read(tmp_path)
    for k, (form, _, meant) in enumerate(cases):
        assert found[f"c{k}"] == [None, meant], form
    assert ("fractions are lost" in found.notes) == (name == "t.xpt")


def test_a_number_that_is_no_date_is_refused_where_it_is_used(tmp_path):
    frame = pd.DataFrame({"t": [1, 1e15], "x": [1.0, 2]})
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_format={"t": "%-td"})
    assert read(tmp_path, columns=["x"])["x"] == [1, 2]
    with pytest.raises(dsub.DsubError, match=r"holds 1e\+15 \(t.dta, row 2\)"):
        read(tmp_path)


@pytest.mark.parametrize(
    "kind", ["DATE", "TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMP_NS", "TIMESTAMP_S"]
)
def test_an_infinite_time_compares_and_is_a_level_but_no_number(kind):
    connection = duckdb.connect(config={"threads": 1})
    connection.execute("SET TimeZone = 'Asia/Tokyo'")
    texts = "['-infinity', '2024-01-01', '2024-01-03', 'infinity'][i % 4 + 1]"
    query = f"SELECT {texts}::{kind} AS t, i % 4 + sin(i) / 99 AS y, i FROM range(40) r(i)"
    rows = connection.sql(query)
    for where in ["t > '2024-01-02'", "t < '2200-12-31'", "t != 'infinity'", "year(t) == 2024"]:
        assert fitted("y ~ 1", rows, where=where).nobs == len(rows.filter(where)), where
    for term in ["t", "I(t - '2024-01-01')", "month(t)"]:
        for where, row in [("i % 4 > 0", 4), ("i % 4 < 3", 1)]:
            with pytest.raises(dsub.DsubError, match=rf"holds (-?inf|nan) \(row {row}\b"):
                fitted(f"y ~ {term}", rows, where=where)
    levels = fitted("y ~ 0 + C(t)", rows).params
    assert levels[["C(t)[-infinity]", "C(t)[infinity]"]].round().tolist() == [0, 3]


def hourly(zone, unit="us", first=0):
    hours = np.arange(first, first + 48)
    at = pd.DatetimeIndex(pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(hours, "h"))
    return pd.DataFrame(
        {"at": at.tz_convert(zone).as_unit(unit), "y": hours / 24 + np.sin(hours) / 99}
    )


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_times_compare_and_subtract_across_zones_and_units(unit):
    frame = hourly("Asia/Tokyo", unit).assign(end=hourly("America/Lima", "ms", 12)["at"])
    counts = {
        "at < '2024-01-02 00:00Z'": 24,
        "at in ['2024-01-01 03:00+02:00']": 1,
        "at < '9999-12-31' and at > '0001-01-01 00:00Z' and at < end": 48,
        "end - at == 0.5 and at - '9999-12-31' < -2e6": 48,
    }
    for where, count in counts.items():
        kept = fitted("y ~ 1", frame).predict(frame, where=where)
        assert len(kept) == count, where


def test_the_end_of_time_is_a_level_in_any_zone(tmp_path):
    ends = [datetime(2024, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)] * 10
    end = pa.array(ends).cast(pa.timestamp("us", "Asia/Tokyo"))
    table = pa.table(
        {"end": end, "y": np.arange(20) % 2 + np.arange(20) // 2, "x": np.sin(range(20))}
    )
    fit = fitted("y ~ C(end)", table)
    assert fit.params["C(end)[T.9999-12-31 23:59:59+00:00]"] == pytest.approx(1)
    assert fitted("y ~ 1", table, where="year(end) == 10000").nobs == 10
    assert len(dsub.fit_many("y ~ 1", table, by="end").compute()) == 2
    assert len(fit.subsample) == 20
    dsub.select("y ~ x + end", table, n=6).compute().write_sheet(tmp_path / "sheet.csv", "label")
    assert "9999-12-31 23:59:59+00:00" in (tmp_path / "sheet.csv").read_text()
    fitted("y ~ x | end", table, cluster="end").save(tmp_path / "fit.json")
    assert dsub.load(tmp_path / "fit.json").predict(table).notna().all()


@pytest.mark.parametrize(
    ("zone", "hour"),
    [
        ("Z", 12),
        ("+08", 20),
        ("GMT+8", 20),
        ("UTC-03:30", 8),
        ("-0800", 4),
        ("PST", 4),
        ("IST", 17),
    ],
)
def test_javas_names_for_zones_give_the_right_clock(zone, hour):
    at = pa.array([1_704_110_400] * 3, pa.timestamp("s", zone))  # noon in UTC
    fit = fitted("y ~ 0 + C(at)", pa.table({"at": at, "y": [1, 2, 3]}), where=f"hour(at) == {hour}")
    assert fit.params.index[0].startswith(f"C(at)[2024-01-01 {hour:02}:")


def test_files_in_two_zones_are_fitted_on_the_first_ones_clock(tmp_path):
    (folder := tmp_path / "t").mkdir()
    frames = [hourly("Asia/Tokyo"), hourly("UTC", "ns", 48), hourly(None, first=96).assign(at=None)]
    slope = np.polyfit(np.arange(96) / 24, pd.concat(frames[:2]).y, 1)[0]
    for k, frame in enumerate(frames):
        frame.to_parquet(folder / f"{k}.parquet", row_group_size=4)
        refit = fitted("y ~ at", folder, state=tmp_path / "s")
    for fit in (refit, fitted("y ~ at", folder)):
        assert fit.params["at"] == pytest.approx(slope)
    assert "that they have in Asia/Tokyo" in " ".join(fit.warnings)
    assert fitted("y ~ 1", folder, where="at >= '2024-01-05'").nobs == 9
    hourly(None).to_parquet(folder / "3.parquet")
    with pytest.raises(dsub.DsubError, match=r'"at" holds times without a zone in 3.parquet'):
        fitted("y ~ at", folder)


@pytest.mark.parametrize("term", ["at", "day(at)"])
@pytest.mark.parametrize("first", ["2024-01-01", "2024-01-01 00:00+00"])
def test_parts_of_a_text_file_may_lack_times_or_their_clock(tmp_path, monkeypatch, term, first):
    cut_small(monkeypatch, 100, 60)
    cells = [(first, 1), ("", 0), ("2024-01-02 00:00", 2), ("2024-01-04", 4)]
    write(tmp_path / "t.csv", "at,y\n" + "".join(f"{at},{y}\n" * 40 for at, y in cells))
    assert fitted(f"y ~ {term}", tmp_path).params[term] == pytest.approx(1)


def test_a_file_without_a_zone_joins_one_in_utc(tmp_path):
    pq.write_table(pa.table(hourly(None)), tmp_path / "a.parquet")
    pq.write_table(pa.table(hourly("UTC", first=48)), tmp_path / "b.parquet")
    fit = fitted("y ~ at", tmp_path)
    assert fit.params["at"] == pytest.approx(1, abs=0.01)
    assert "without a zone" in " ".join(fit.warnings)


def test_a_file_of_nanoseconds_joins_one_of_dates_up_to_9999(tmp_path):
    hourly(None, "ns").to_parquet(tmp_path / "a.parquet")
    end = date(9999, 12, 31)
    pq.write_table(
        pa.table({"at": [end], "y": [(end - date(2024, 1, 1)).days]}), tmp_path / "b.parquet"
    )
    assert fitted("y ~ at", tmp_path).params["at"] == pytest.approx(1)
