"""Times and events as people have them, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dsub
from tests.survival.tables import table

both = pytest.mark.parametrize("family", ["cox", "weibull"])


@pytest.fixture(scope="module")
def frame():
    rows = table("small")[:600].assign(t=lambda rows: np.ceil(rows.t))
    joined = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.shop, "D")
    span = pd.to_timedelta(rows.t, "D")
    rows = rows.assign(joined=joined, span=span, last=joined + span, truth=rows.e == 1)
    return rows.assign(
        code=rows.e + 1,
        real=rows.e * 1.0,
        status=np.where(rows.e, "left", "stays"),
        left=rows["last"].where(rows.truth),
    )


def fit(formula, data, family="cox", **options):
    return dsub.fit(formula, data, family=family, **options).compute()


@both
@pytest.mark.parametrize("as_text", [False, True])
def test_every_spelling_of_the_event_and_the_time_gives_one_fit(frame, family, as_text, tmp_path):
    expected, data = fit("Surv(t, e) ~ x", frame, family).params, frame
    if as_text:
        frame.drop(columns="span").to_csv(data := tmp_path / "rows.csv", index=False)
    for response in [
        "t, truth",
        "t, code",
        "t, real",
        "t, status == 'left'",
        "t, code == 2",
        "event=e, time=t",
        "last - joined, e",
        "fillna(left, last) - joined, notna(left)",
        *["span, e"] * (not as_text),
    ]:
        assert_allclose(fit(f"Surv({response}) ~ x", data, family).params, expected, 1e-7)


@both
def test_a_rare_event_that_is_coded_2_is_found_in_a_file_that_no_glimpse_reads(family, tmp_path):
    rows = table("rare")[:100_000].sort_values("e").assign(code=lambda rows: rows.e + 1)
    for k, some in enumerate(np.array_split(np.arange(len(rows)), 25)):
        rows.iloc[some].to_parquet(tmp_path / f"{k:02}.parquet")
    coded, plain = fit("Surv(t, code) ~ x", tmp_path, family), fit("Surv(t, e) ~ x", rows, family)
    assert coded.converged
    assert np.abs((coded.params - plain.params) / plain.bse).max() < 0.1


def test_dates_may_be_the_starts_and_stops(frame):
    days = frame.assign(a=frame.shop, b=frame.shop + frame.t)
    assert_allclose(
        fit("Surv(joined, last, e) ~ x", frame).params, fit("Surv(a, b, e) ~ x", days).params
    )


def test_times_that_differ_by_a_rounding_error_are_tied(frame):
    fuzzy = frame.assign(t=np.where(frame.index % 2, frame.months * 0.1, frame.months / 10))
    assert fuzzy.t.nunique() > frame.months.nunique()
    assert_allclose(fit("Surv(t, e) ~ x", fuzzy).params, fit("Surv(months, e) ~ x", frame).params)


@both
def test_a_dot_stands_for_no_time_and_a_row_censored_at_0_says_nothing(frame, family):
    rows = frame[["t", "e", "x"]]
    more = pd.concat([rows, rows[:50].assign(t=0.0, e=0)])
    assert_allclose(
        fit("Surv(t, e) ~ .", more, family).params, fit("Surv(t, e) ~ x", rows, family).params, 1e-6
    )


@both
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": -3.0}, r'"t" holds -3 \(.*rows.parquet, row 8\), but a time cannot be negative'),
        ({"t": np.inf}, r'"t" holds inf \(.*row 8\)'),
        ({"e": 2}, r'event "e" holds 2 \(.*rows.parquet, row 8\).*\n.*Surv\(time, e == 2\)'),
    ],
)
def test_a_bad_value_is_refused_with_its_place(frame, family, change, message, tmp_path):
    rows = frame.copy()
    rows.loc[7, list(change)] = list(change.values())
    rows.to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(dsub.DsubError, match=message):
        fit("Surv(t, e) ~ x", tmp_path, family)


def test_a_stop_must_come_after_its_start(frame):
    rows = frame.assign(entry=frame.t * (frame.index == 4), t=frame.t.where(frame.index != 4, 9))
    rows.loc[4, "entry"] = 9
    with pytest.raises(
        dsub.DsubError, match=r'holds 9 \(.*row 5.*not after its start: "entry" is 9'
    ):
        fit("Surv(entry, t, e) ~ x", rows)


@both
def test_a_table_without_events_is_refused(frame, family):
    for rows in (frame.assign(e=0), frame.assign(x=frame.x.where(frame.e == 0))):
        with pytest.raises(dsub.DsubError, match='"e" marks no event in the rows used'):
            fit("Surv(t, e) ~ x", rows, family)


def test_a_stratum_without_events_is_named(frame):
    rows = frame.assign(e=frame.e * (frame.g != "c"))
    result = fit("Surv(t, e) ~ x + strata(g)", rows)
    assert "no events in 1 of the strata of \"g\" ('c')" in result.warnings[0]
    assert_allclose(result.params, fit("Surv(t, e) ~ x + strata(g)", rows[rows.g != "c"]).params)


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic", "exponential"])
def test_a_parametric_model_names_a_level_without_events(frame, family):
    rows = frame.assign(e=frame.e * (frame.g != "c"))
    result, rest = (fit("Surv(t, e) ~ x + g", x, family) for x in (rows, rows[rows.g != "c"]))
    assert "level 'c' of \"g\" has no events" in result.warnings[0]
    assert_allclose(result.params[:-1], rest.params, 1e-5)
    assert_allclose(result.bse[:-1], rest.bse, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t, e) ~ x", {"family": "gaussian"}, 'Surv\\(time, event\\) goes with .*"cox"'),
        ("t ~ x", {}, 'family "cox" does not go with this response'),
        ("Surv(t) ~ x", {}, "Write Surv\\(time, event\\)"),
        ("Surv(t, e) ~ x", {"family": "cox:exact"}, 'Write "cox" or "cox:breslow"'),
        ("Surv(t, status) ~ x", {}, "Surv\\(time, status == 'stays'\\)"),
        ("Surv(e, t) ~ x", {}, 'the event "t" holds'),
        ("Surv(last, e) ~ x", {}, 'holds dates. Give a length of time, such as "end - start"'),
        ("Surv(t, e) ~ x:strata(g)", {}, "as a term of its own"),
        ("Surv(t, e) ~ x | g", {}, "Cox's has strata"),
        ("Surv(t, e) ~ x", {"exposure": "w"}, "already a row's exposure"),
        ("Surv(t, e) ~ x", {"lasso": "cv"}, "no loss of its own"),
        ("Surv(t, e) ~ x", {"cov": "hc3"}, "leverage"),
        ("Surv(t, e) ~ x", {"assist": True}, "a censored time lacks"),
        ("Surv(t, e) ~ x", {"family": "weibull", "method": "opt-l"}, "a censored time lacks"),
        ("Surv(entry, t, e) ~ x", {"family": "weibull"}, 'Use family "cox"'),
        ("Surv(t, e) ~ x + strata(g)", {"family": "weibull"}, "no free baseline"),
        ("Surv(t, e) ~ 0 + x", {"family": "weibull"}, "needs an intercept"),
        (
            "Surv(t - 1, e) ~ x",
            {"family": "lognormal", "columns": {"t": "months"}},
            "event at time 0",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(frame, formula, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        fit(formula, frame, **options)


def test_samplers_are_not_compared_on_censored_times(frame):
    with pytest.raises(dsub.DsubError, match="a censored time lacks"):
        dsub.sample_size("Surv(t, e) ~ x", frame, family="weibull", error=0.1)


def test_a_time_in_the_place_of_the_event_is_explained():
    with pytest.raises(dsub.DsubError, match="the time first and the event last"):
        fit("Surv(e, t) ~ x", table("small"))


def test_only_what_is_odd_has_a_warning(frame):
    assert not fit("Surv(t, e) ~ x", frame.assign(e=1)).warnings
    assert fit("Surv(t, e) ~ x", frame, n=100).warnings == ['family "cox" ignores n= (--n).']
