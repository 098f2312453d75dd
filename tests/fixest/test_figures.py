"""dsub gives the figures that R's fixest gave. figures.R made them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsub

FOLDER = Path(__file__).parent
CASES = json.loads((FOLDER / "figures.json").read_text())["cases"]


@cache
def table(name):
    return pd.read_csv(FOLDER / f"{name}.csv.gz")


def assert_same(tidy, expected, errors_within=1e-7):
    estimates, errors = (pd.Series(expected[key]) for key in ("estimates", "errors"))
    assert set(tidy.dropna(subset="estimate").index) == set(estimates.index)
    tidy = tidy.loc[estimates.index]
    assert ((tidy.estimate - estimates).abs() / errors).max() < 1e-6
    np.testing.assert_allclose(tidy.std_error, errors, errors_within)
    return tidy


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['formula']} {case['options']}")
def test_a_fit_has_the_figures_of_fixest(case):
    options = dict(case["options"])
    options |= {"tolerance": 1e-7} if "family" in options else {}
    fit = dsub.fit(case["formula"], table(case["table"]), **options).compute(scheduler="sync")
    tidy = fit.tidy().set_index("term")
    if "att" in case:
        study = fit.event_study().query("period != -1")
        study = study.set_index("year::" + study.period.astype(str))
        tidy = pd.concat([study, tidy[~tidy.index.str.contains("cohort")]])
        overall = fit.contrast("ATT").iloc[0]
        np.testing.assert_allclose([overall.estimate, overall.std_error], case["att"], 1e-7)
    rows, rank = case["rows"], case.get("exact_rank", case["rank"])
    assert (fit.converged, fit.nobs, fit.df_resid) == (True, rows, rows - rank)
    # fixest counts a slope for every level, even where the other effects explain it.
    tidy["std_error"] *= np.sqrt((rows - rank) / (rows - case["rank"]))
    tidy = assert_same(tidy, case, 1e-4 if "family" in options else 1e-7)
    if rank == case["rank"] and "family" not in options:
        np.testing.assert_allclose(tidy.p_value, list(case["p_values"].values()), 1e-4, 1e-200)
    if "rsquared" in case and "0 +" not in case["formula"]:
        assert fit.rsquared == pytest.approx(case["rsquared"], 1e-7)

    if "first_stage" in case:
        assert list(fit.first_stage) == list(case["first_stage"])
        for name, expected in case["first_stage"].items():
            assert_same(fit.first_stage[name].tidy().set_index("term"), expected)
        tests = fit.instrument_tests().set_index("test").statistic
        np.testing.assert_allclose(tests[["first-stage F"]], case["first_stage_f"], 1e-6)
        for test in tests.index.intersection(case):
            assert tests[test] == pytest.approx(case[test] or np.nan, 1e-6, nan_ok=True)
