"""Times, durations and text inside expressions."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import dsub
from tests.data.forms import csv, parquet
from tests.support import SMALL, assert_close, exact, simulate

FRAME = simulate("gaussian", 300)
DAYS = FRAME.assign(
    start=pd.Timestamp("2026-01-01") + pd.to_timedelta(FRAME.b, "D"),
    wait=pd.to_timedelta(FRAME.b * 8, "h"),
)
DAYS["end"] = DAYS.start + DAYS.wait


def fit(formula, data=FRAME, **options):
    return dsub.fit(formula, data, **options).compute()


@pytest.mark.parametrize(
    ("term", "same", "notes"),
    [
        ("start", "I(b + 20454)", ['"start" counts in days since 1970-01-01.']),
        ("I(start - '2026-01-03')", "I(b - 2)", []),
        ("I(end - start)", "I(b / 3)", []),
        ("log1p(wait)", "np.log1p(b / 3)", ['"wait" counts in days.']),
        ("I(end - start >= 1)", "I(b >= 3)", []),
        ("I(start in ['2026-01-02'])", "I(b == 1)", []),
    ],
)
def test_times_and_durations_count_in_days(tmp_path, term, same, notes):
    expected = smf.ols(f"y ~ {same}", FRAME).fit().params
    dates = pa.table(DAYS.assign(start=DAYS.start.dt.date))
    for data in (DAYS, dates, csv(DAYS, tmp_path)):
        found = fit(f"y ~ {term}", data)
        np.testing.assert_allclose(found.params, expected, 1e-6)
        assert found._record.recipe.notes() == notes


def test_a_trend_in_dates_is_fitted_from_a_subsample():
    frame = simulate(rows=20_000)
    dated = frame.assign(day=pd.Timestamp("2026-01-01") + pd.to_timedelta(frame.b, "D"))
    found = fit("y ~ day + a", dated, family="binomial", **SMALL)
    assert_close(found, exact("y ~ day + a", frame.assign(day=frame.b + 20454)))


def test_rows_are_chosen_for_a_curve_in_time():
    chosen = dsub.select(
        "~ poly(start, 2) + wait", DAYS.assign(wait=DAYS.wait[::-1].array), n=12, method="exchange"
    )
    assert {0, 9} < set(chosen.compute().rows.b)


def test_a_date_is_no_weight_and_no_number_in_its_place():
    with pytest.raises(dsub.DsubError, match='weights "start" holds dates'):
        fit("y ~ a", DAYS, weights="start")
    with pytest.raises(dsub.DsubError, match="was a time in the fit, but is a number here"):
        fit("y ~ start", DAYS).predict(DAYS.assign(start=20260101))
    with pytest.raises(dsub.DsubError, match="have no zone"):
        fit("y ~ a", DAYS, where="start > '2026-01-03 00:00+09:00'")


def test_a_text_file_tells_durations_from_labels(tmp_path):
    terms = FRAME.assign(term=np.where(FRAME.b > 4, "30 days", "60 days"))
    assert fit("y ~ term", csv(terms, tmp_path)).params.index[1] == "term[T.60 days]"
    with pytest.raises(dsub.DsubError, match=r'"soon" \(table.csv, line 301\), which is not a dur'):
        fit("y ~ wait", csv(DAYS.assign(wait=[*DAYS.wait[:-1], "soon"]), tmp_path))


@pytest.mark.parametrize("store", [csv, parquet])
def test_a_time_without_a_zone_is_read_on_the_rows_own_clock(tmp_path, store):
    at = pd.Series(pd.date_range("2026-10-20", periods=300, freq="h", tz="Europe/Berlin"))
    data, clock = store(FRAME.assign(at=at), tmp_path), at.dt.tz_localize(None)
    for where, kept in [
        ("at <= '2026-10-25 02:00'", clock <= "2026-10-25 02:00"),  # that hour came twice
        ("'2026-10-22' <= at < '2026-10-28'", (clock >= "2026-10-22") & (clock < "2026-10-28")),
        ("at > '2026-10-28 00:00Z'", at > "2026-10-28 00:00Z"),
    ]:
        assert fit("y ~ a", data, where=where).nobs == kept.sum()
    found = fit("y ~ I(at >= '2026-10-28')", data)
    assert found.params.iloc[0] == pytest.approx(FRAME.y[clock < "2026-10-28"].mean())
    assert (found.subsample["at"] == at).all()


def test_a_zoned_level_is_found_whatever_zone_names_it(tmp_path):
    frame = DAYS.assign(start=DAYS.start.dt.tz_localize("Asia/Tokyo"))
    predicted = fit("y ~ C(start)", csv(frame, tmp_path)).predict(frame)
    np.testing.assert_allclose(predicted, frame.groupby("b").y.transform("mean"))


@pytest.mark.parametrize(
    ("term", "groups"),
    [
        ("C(where(b < 5, 'young', 'old'))", FRAME.b < 5),
        ("where(b < 2, 'a', where(b < 5, 'b', 'c'))", np.digitize(FRAME.b, [2, 5])),
        ("C(np.where(g == 'q', 'p', g))", FRAME.g.replace("q", "p")),
        ("C(where(b > 2, '3+', b))", FRAME.b.clip(upper=3)),
    ],
)
def test_where_chooses_between_texts(term, groups):
    means = FRAME.groupby(groups).y.transform("mean")
    np.testing.assert_allclose(fit(f"y ~ {term}").predict(FRAME), means)


def band(b):
    return pd.cut(b, [-1, 2, 6, 9], labels=["young", "mid", "old"])


@pytest.mark.parametrize("term", ["C(f(b))", "f(b)"])
@pytest.mark.parametrize(
    ("function", "levels"),
    [
        (band, ["mid", "old"]),
        (lambda b: pd.Series(band(b)).cat.as_unordered(), ["mid", "old"]),
        (lambda b: pl.Series(list(band(b)), dtype=pl.Enum(band(b).categories)), ["mid", "old"]),
        (lambda b: pd.cut(b, [-1, 2, 6, 10]), ["(2, 6]", "(6, 10]"]),
        (lambda b: list(band(b)), ["old", "young"]),
    ],
)
def test_a_function_may_return_text_or_a_categorical(tmp_path, term, function, levels):
    found = fit(f"y ~ {term}", functions={"f": function})
    assert list(found.params.index[1:]) == [f"{term}[T.{level}]" for level in levels]
    found.save(tmp_path / "fit.json")
    predicted = dsub.load(tmp_path / "fit.json", functions={"f": function}).predict(FRAME)
    np.testing.assert_allclose(predicted, FRAME.groupby(band(FRAME.b)).y.transform("mean"))


def test_a_functions_categorical_filters_in_its_order_and_may_not_lack_values():
    assert fit("y ~ a", where="f(b) >= 'mid'", functions={"f": band}).nobs == (FRAME.b > 2).sum()
    for options in ({"formula": "y ~ C(f(b + 1))"}, {"formula": "y ~ a", "cluster": "f(b + 1)"}):
        with pytest.raises(dsub.DsubError, match="is undefined"):
            fit(**options, functions={"f": band})


def test_an_older_saved_fit_compares_as_it_was_fitted(tmp_path):
    frame = FRAME.assign(dose=np.float32(0.1) * (FRAME.b > 4))
    # The widened column stands for what such a fit saw.
    fit("y ~ I(dose <= 0.1):a + C(dose)", widened := frame.astype({"dose": float})).save(
        path := tmp_path / "fit.json"
    )
    saved = json.loads(path.read_text())
    del saved["model"]["exact"]
    path.write_text(json.dumps(saved))
    expected = smf.ols("y ~ I(1.0 * (dose <= 0.1)):a + C(dose)", widened).fit().fittedvalues
    np.testing.assert_allclose(dsub.load(path).predict(frame), expected)
