"""`i` and `sunab`. tests/fixest holds their figures to fixest's."""

import numpy as np
import pandas as pd
import pytest

import dsub

SUNAB = "y ~ sunab(cohort, year) | unit + year"


def staggered(cohorts=(2003, 2005, np.nan), units=90):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"unit": np.repeat(range(units), 6), "year": [*range(2001, 2007)] * units})
    frame["cohort"] = np.resize(cohorts, units)[frame.unit]
    frame["treated"], frame["x"] = frame.cohort == 2003, random.normal(size=len(frame))
    effect = (frame.year - frame.cohort + 1).clip(0).fillna(0) * (1 + frame.treated)
    return frame.assign(y=effect + frame.unit / 30 + random.normal(size=len(frame)))


def fitted(formula, data, **options):
    return dsub.fit(formula, data, **options).compute(scheduler="sync")


def test_a_periods_effect_is_a_weighted_mean_of_differences_in_differences():
    frame = staggered((2003, 2003, 2005, np.nan))
    means = frame.fillna(0).groupby(["cohort", "year"]).y.mean().unstack()
    gaps, sizes = means - means.loc[0], frame.cohort.value_counts()
    first = np.average([gaps.loc[c, c] - gaps.loc[c, c - 1] for c in sizes.index], weights=sizes)
    fit = fitted(SUNAB, frame)
    study = fit.event_study().set_index("period")
    assert study.index.tolist() == list(range(-4, 4))
    assert list(study) == list(fit.tidy())[1:]
    assert study.estimate[[-1, 0]].tolist() == pytest.approx([0, first])
    assert fit.contrast("year::0").std_error.iloc[0] == pytest.approx(study.std_error[0])
    assert "ATT" in fit.summary()


@pytest.mark.parametrize("never", [0, 1990, 10_000, np.inf])
def test_the_never_treated_may_have_any_code(never, tmp_path):
    frame = staggered()
    frame.fillna(never).to_csv(tmp_path / "panel.csv", index=False)
    expected = fitted(SUNAB, frame).event_study()
    pd.testing.assert_frame_equal(fitted(SUNAB, tmp_path / "panel.csv").event_study(), expected)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_cohorts_shares_are_those_of_the_rows_used(family):
    frame = staggered().query("unit >= 30 or year == 2003 or cohort != 2003")
    frame = frame.assign(y=np.exp(frame.y / 9), x=frame.x.where(frame.index % 7 > 0))
    fit = fitted(SUNAB.replace("~", "~ x +"), frame, family=family)
    assert fit.rows["singletons"]
    used = frame.dropna(subset="x").groupby("unit").filter(lambda rows: len(rows) > 1)
    sizes = used[used.year == used.cohort].cohort.value_counts()
    cells = [fit.params[f"year::0:cohort::{cohort:.0f}"] for cohort in sizes.index]
    assert fit.contrast("year::0").estimate.iloc[0] == pytest.approx(
        np.average(cells, weights=sizes)
    )


def test_periods_may_count_from_the_treatment():
    frame = staggered().eval("since = year - cohort").fillna({"since": -1000})
    expected = fitted(SUNAB, frame).event_study()
    pd.testing.assert_frame_equal(
        fitted(SUNAB.replace("year)", "since)"), frame).event_study(), expected
    )


def test_a_cohort_without_a_reference_is_left_out_of_the_averages():
    frame = staggered((2001, 2003, 2005, np.nan))
    fit, others = fitted(SUNAB, frame), fitted(SUNAB, frame, where="fillna(cohort, 0) != 2001")
    assert "leaves out the cohorts 2001" in fit.warnings[-1]
    np.testing.assert_allclose(fit.event_study().estimate, others.event_study().estimate)


@pytest.mark.parametrize("absorbed", [" + treated + C(year)", " | unit + year"])
def test_the_study_of_i_is_drawn_with_its_reference_at_0(absorbed):
    pytest.importorskip("matplotlib").use("agg")
    fit = fitted("y ~ i(year, treated, ref=2002)" + absorbed, staggered((2003, np.nan)))
    study = fit.event_study().set_index("period").estimate
    assert study.to_dict() == {2002: 0} | {
        y: fit.params[f"year::{y}:treated"] for y in (2001, *range(2003, 2007))
    }
    assert fit.wald_test("i(year, treated, ref=2002)").df == 5
    drawn = {tuple(point) for line in fit.plot().lines for point in line.get_xydata()}
    assert set(study.items()) <= drawn


def test_one_of_several_studies_is_named():
    fit = fitted("y ~ i(year, ref=2001) + i(year, x, keep=[2003, 2004], ref=2003)", staggered())
    with pytest.raises(dsub.DsubError, match="name one of"):
        fit.event_study()
    assert fit.event_study("i(year,x,keep=[2003,2004],ref=2003)").period.tolist() == [2003, 2004]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "has no event study"),
        ("y ~ i(year, ref=1999)", "has no level 1999"),
        ("y ~ i(year, bin=2)", r"write i\(year, ref=2007\)"),
        ("y ~ i(year, ref=[[1]])", "a level or a list"),
        ("y ~ log(i(year))", "must stand on its own"),
        ("y ~ x | i(year)", "belongs before the bar"),
        ("y ~ sunab(cohort, year)", "Absorb them"),
        ("y ~ sunab(cohort, year):x | unit", "once and alone"),
        ("y ~ sunab(x, year) | unit", "no treated cohort"),
        ("y ~ sunab(cohort, where(x > 0, 'a', 'b')) | unit", "must be numbers"),
        ("y ~ sunab(fillna(cohort, 2004), year) | unit + year", "no untreated units"),
        *(
            (f"y ~ {call} | unit", "DuckDB.*\nPolars")
            for call in ("l(x, 1)", "lag(x)", "l(x, 1:2)", "x.shift(1)", "log(shift(x))")
        ),
    ],
)
def test_what_cannot_be_estimated_is_explained(formula, message):
    with pytest.raises(dsub.DsubError, match=message):
        fitted(formula, staggered()).event_study()
