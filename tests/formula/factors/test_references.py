"""What a user states in a formula or an option is what is fitted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub

RANDOM = np.random.default_rng(0)
PANEL = pd.DataFrame({"unit": np.arange(240) // 6, "year": 2004 + np.arange(240) % 6})
PANEL = PANEL.assign(treated=PANEL.unit % 2, x=RANDOM.normal(size=240), w=RANDOM.uniform(1, 2, 240))
PANEL["arm"] = np.where(PANEL.treated, "drug", "control")
PANEL["is_odd"] = PANEL.treated == 1
PANEL["y"] = PANEL.x + PANEL.treated * (PANEL.year - 2004) + RANDOM.normal(size=240)
YEAR = "C(year, Treatment(2006))"
OTHER_YEARS = [2004, 2005, 2007, 2008, 2009]


def fit(formula, table=PANEL, **options):
    return dsub.fit(formula, table, **options).compute()


@pytest.mark.parametrize("effects", ["| unit + year", "+ C(unit) + C(year)"])
@pytest.mark.parametrize(
    "term", [f"{YEAR}:treated", f"treated:{YEAR}", f"{YEAR}:arm", f"arm:{YEAR}"]
)
def test_an_event_study_is_measured_from_the_stated_year(term, effects):
    dummies = {f"d{year}": PANEL.treated * (PANEL.year == year) for year in OTHER_YEARS}
    exact = smf.ols(f"y ~ {' + '.join(dummies)} + C(unit) + C(year)", PANEL.assign(**dummies)).fit()
    ours = fit(f"y ~ {term} {effects}")
    crossed = ours.params.filter(like=":").dropna()
    assert [
        int(name.split("))[")[1].removeprefix("T.")[:4]) for name in crossed.index
    ] == OTHER_YEARS
    np.testing.assert_allclose(crossed, exact.params[list(dummies)], atol=1e-7)
    np.testing.assert_allclose(ours.bse[crossed.index], exact.bse[list(dummies)], rtol=1e-6)
    assert not any("every level" in warning for warning in ours.warnings)


def test_clustered_errors_are_measured_from_the_stated_year_too():
    ours = fit(f"y ~ {YEAR}:treated + C(unit) + C(year)", cluster="unit").bse.filter(like=":")
    coded = fit(f"y ~ {YEAR} * treated + C(unit)", cluster="unit").bse.filter(like=":")
    np.testing.assert_allclose(ours.dropna(), coded, rtol=1e-6)


@pytest.mark.parametrize("effects", ["| year", "+ C(year)"])
def test_a_reference_that_nothing_is_measured_from_gets_a_warning(effects):
    assert "the reference included" in fit(f"y ~ {YEAR}:treated {effects}").warnings[0]


def test_a_reference_that_is_no_level_is_refused_in_an_interaction():
    with pytest.raises(dsub.DsubError, match="no level 1999"):
        fit("y ~ C(year, Treatment(1999)):treated | unit + year")


@pytest.mark.parametrize("cluster", ["~unit + year", " ~ unit + ~year", ["~unit", "~year"]])
def test_a_tilde_may_lead_the_clusters(cluster):
    expected = fit("y ~ x", cluster=["unit", "year"]).bse
    pd.testing.assert_series_equal(fit("y ~ x", cluster=cluster).bse, expected)


@pytest.mark.parametrize(
    "option",
    [
        {"weights": "~treated"},
        {"offset": "~log(w)"},
        {"offset": "~is_odd + x"},
        {"where": "~x < 1"},
        {"where": "~treated == 1 & x > 0"},
        {"by": "~arm"},
    ],
)
def test_a_tilde_that_leads_another_option_as_in_r_is_refused(option):
    with pytest.raises(dsub.DsubError, match='starts with "~"'):
        dsub.fit_many("y ~ x", PANEL, **option).compute()


@pytest.mark.parametrize(
    "option", [{"where": "~treated"}, {"where": "~(treated > 0) & w > 0"}, {"weights": "~is_odd"}]
)
def test_a_tilde_still_negates_a_condition(option):
    exact = smf.ols("y ~ x", PANEL.query("treated == 0")).fit()
    np.testing.assert_allclose(fit("y ~ x", **option).params, exact.params)


def test_a_saved_fit_whose_weights_start_with_a_tilde_still_opens(tmp_path):
    fit("y ~ x", weights="(~treated)").save(path := tmp_path / "fit.json")
    path.write_text(path.read_text().replace("(~treated)", "~treated"))
    assert dsub.load(path).evaluate(PANEL).compute().rows.tolist() == [120]


@pytest.mark.parametrize("twin", ["DRUG", "drug ", "dr\u00a0ug"])
def test_levels_spelt_nearly_alike_get_a_warning_wherever_they_group_rows(twin):
    table = PANEL.assign(arm=PANEL.arm.mask(PANEL.unit == 1, twin))
    results = [
        fit("y ~ x | arm", table),
        fit("y ~ x | year^arm", table.astype({"arm": "category"})),
        fit("y ~ x", table, cluster="arm"),
        fit("y ~ x | year", table, cluster="unit + arm"),
        dsub.fit_many("y ~ x", table, by="arm").compute(),
    ]
    for result in results:
        assert sum("differ only by case" in w and "'drug'" in w for w in result.warnings) == 1
    assert not fit("y ~ x | arm").warnings


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_subsample_and_a_selection_list_levels_as_the_fit_does(ending, tmp_path):
    table = PANEL.assign(size=PANEL.year - 1997, late=np.where(PANEL.y > 1, "yes", "no"))[::-1]
    getattr(table, f"to_{ending}")(path := tmp_path / f"t.{ending}", index=False)
    ours = fit("y ~ arm + C(size) + C(late, levels=['yes', 'no'])", path)
    theirs = smf.ols("y ~ arm + C(size) + late", ours.subsample).fit()
    np.testing.assert_allclose(np.sort(theirs.params), np.sort(ours.params), atol=1e-8)
    formula = "y ~ C(arm, levels=['drug', 'control']) + late"
    rows = dsub.select(formula, path, n=200, method="uniform").compute().rows
    assert list(rows.arm.astype("category").cat.categories) == ["drug", "control"]
    assert list(rows.late.astype("category").cat.categories) == ["no", "yes"]
