"""Every figure of survival.json, which R's survival made: see survival.R."""

import json
from functools import cache
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dsub
from tests.survival.tables import CASES, table

FIGURES = json.loads(Path(__file__).with_name("survival.json").read_text())
COX = [name for name, case in CASES.items() if case["family"].startswith("cox")]


def fit_of(name, data=None):
    case = CASES[name]
    data = table(case["table"]) if data is None else data
    return dsub.fit(case["formula"], data, family=case["family"], **case["options"]).compute()


fitted = cache(fit_of)


def rows_of(name):
    return table(CASES[name]["table"]).iloc[FIGURES[name]["rows"]]


def assert_same_fit(fit, figures):
    errors = np.array(figures["errors"])
    assert fit.converged
    assert fit.error_bound <= 0.1
    assert np.abs((fit.params - figures["coefficients"]) / errors).max() <= fit.error_bound + 1e-5
    assert_allclose(fit.bse, errors, rtol=0.01 if fit.error_bound else 1e-5)


def assert_same_baseline(fit, name):
    rows, figures, baseline = rows_of(name), FIGURES[name], fit.baseline()
    ways = [way.text for way in fit._record.recipe.model.strata]
    for (_, row), expected in zip(rows.iterrows(), figures["baseline"], strict=True):
        label = tuple(row[ways]) if ways[1:] else ways and row[ways[0]]
        own = baseline[baseline.stratum == label] if ways else baseline
        # The table shows a rounded time as the latest of its kind, and so a large step late.
        latest = np.multiply(figures["times"], 1.001 if "among" in name else 1 + 1e-10)
        found = np.r_[0, own.cumulative_hazard][np.searchsorted(own.time, latest, "right")]
        assert_allclose(found, expected, rtol=0.005 if fit.error_bound else 1e-5)
    assert_allclose(baseline.survival, np.exp(-baseline.cumulative_hazard))


@pytest.mark.parametrize("name", CASES)
def test_coefficients_are_within_the_bound_and_errors_within_one_percent(name):
    assert_same_fit(fit := fitted(name), FIGURES[name])
    assert fit.llf == pytest.approx(FIGURES[name]["log_likelihood"], rel=1e-5)
    assert fit.passes <= 2 + bool(CASES[name]["options"].keys() & {"cluster", "cov"})
    if name not in COX:
        assert fit.family_parameters == pytest.approx({"scale": FIGURES[name]["scale"]}, rel=1e-3)
    elif "offset" not in CASES[name]["options"]:
        null = -2 * FIGURES[name]["null_log_likelihood"]
        assert fit.null_deviance == pytest.approx(null, rel=1e-5)


@pytest.mark.parametrize("name", COX)
def test_the_baseline_is_within_half_a_percent(name):
    assert_same_baseline(fitted(name), name)


@pytest.mark.parametrize("name", COX)
def test_the_test_of_proportional_hazards_is_that_of_cox_zph(name):
    tests, figures = fitted(name).proportionality_test(), FIGURES[name]
    assert tests.df.tolist() == figures["zph_df"]
    assert_allclose(tests.statistic**0.5, np.sqrt(figures["zph"]), rtol=0.005, atol=0.01)


@pytest.mark.parametrize("name", CASES)
def test_chances_of_surviving_and_residuals_are_those_of_r(name):
    fit, rows, figures = fitted(name), rows_of(name), FIGURES[name]
    close = {"rtol": 0.005, "atol": 1e-3} if fit.error_bound else {"rtol": 1e-5, "atol": 1e-7}
    assert_allclose(fit.predict(rows, times=figures["times"]), figures["survival"], **close)
    for kind in {"martingale", "deviance"} & figures.keys():
        assert_allclose(fit.residuals(rows, kind), figures[kind], **close)


@pytest.mark.parametrize("name", CASES)
def test_the_concordance_is_within_a_thousandth(name):
    case = CASES[name]
    scores = fitted(name).evaluate(table(case["table"]), where=case["options"].get("where"))
    found = scores.compute().concordance[0]
    assert found == pytest.approx(FIGURES[name]["concordance"], abs=2e-4)


@pytest.mark.parametrize(
    "name", ["heavy ties", "continuous", "late entry", "rare events", "large, weibull"]
)
def test_files_that_are_sorted_by_time_give_the_same_fit(name, tmp_path):
    frame = table(CASES[name]["table"]).sort_values("t")
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), 24)):
        frame.iloc[rows].to_parquet(tmp_path / f"{k:02}.parquet")
    assert_same_fit(fit := fit_of(name, tmp_path), FIGURES[name])
    if name in COX:
        assert_same_baseline(fit, name)


def test_smooths_are_those_of_mgcv():
    formula, rows = "Surv(dtime, death) ~ hormon + s(age) + s(nodes)", table("rotterdam")
    fit, figures = dsub.fit(formula, rows, family="cox:breslow").compute(), FIGURES["smooths"]
    found = fit.predict(rows[::200], scale="link", interval="confidence")
    assert_allclose(fit.smooths().edf, figures["edf"], atol=0.05)
    assert np.abs((found.prediction - figures["link"]) / figures["error"]).max() < 0.05
    assert_allclose((found.upper - found.prediction) / 1.96, figures["error"], rtol=0.01)


@pytest.mark.parametrize("name", ["rare events, weibull", "large, lognormal"])
def test_a_rehearsal_sizes_the_subsample_for_one_pass(name, monkeypatch):
    monkeypatch.setattr("dsub.core.tuning.LARGE_TABLE", 100_000)
    fit = fit_of(name, dd.from_pandas(table(CASES[name]["table"]), npartitions=40))
    assert_same_fit(fit, FIGURES[name])
    assert fit.passes == 1
