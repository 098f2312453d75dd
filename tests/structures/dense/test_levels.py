"""Factors with many levels in one pass, and levels that only the scan finds."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dsub
from dsub.core import tuning
from dsub.data import table
from dsub.formula.survey import Survey
from tests.support import SMALL, assert_close, exact, simulate, write_parts

FORMULA = "y ~ a + C(shop) + C(g)"


def shops(family, rows=120_000, seed=0):
    random = np.random.default_rng(seed)
    frame = simulate(family, rows, seed)
    shares = 1 / np.arange(5, 65)
    frame["shop"] = random.choice(60, rows, p=shares / shares.sum())
    eta = -0.3 + 0.4 * frame.a + random.normal(0, 0.3, 60)[frame.shop]
    frame["y"] = {
        "binomial": lambda: (eta + random.logistic(size=rows) > 0) * 1,
        "poisson": lambda: random.poisson(np.exp(eta)),
        "gamma": lambda: random.gamma(2, np.exp(eta) / 2),
    }[family]()
    return frame


@pytest.mark.parametrize(
    ("family", "cov"), [("binomial", "model"), ("poisson", "robust"), ("gamma", "model")]
)
def test_sums_by_level_give_a_smaller_bound_that_still_holds(family, cov, monkeypatch):
    frame = shops(family, 60_000)
    options = {"family": family, "cov": cov, "n": 6_000, "pilot": 12_000, "max_passes": 1}
    fit = dsub.fit(FORMULA, frame, tolerance=1, **options).compute()
    reference = exact(FORMULA, frame, family, "HC0" if cov == "robust" else "nonrobust")
    assert_close(fit, reference, within=fit.error_bound, errors=0.03)
    assert fit.deviance == pytest.approx(reference.deviance, abs=1)
    monkeypatch.setattr(tuning, "MANY_LEVELS", 1_000)
    assert fit.error_bound < dsub.fit(FORMULA, frame, **options).compute().error_bound / 1.5


def test_the_subsampling_errors_are_those_of_repeated_fits():
    frame = shops("binomial", 40_000)
    whole = dsub.fit(FORMULA, frame, family="binomial", n=len(frame)).compute()
    options = {"family": "binomial", "n": 4_000, "pilot": 10_000, "max_passes": 1}
    fits = [dsub.fit(FORMULA, frame, seed=seed, **options).compute() for seed in range(8)]
    distances = [(fit.params - whole.params) / fit.subsampling_error for fit in fits]
    assert 0.75 < np.sqrt(np.mean(np.square(distances))) < 1.3


@pytest.fixture
def unsurveyed(monkeypatch):
    """Glimpses are short, and a survey of all rows is an error."""
    monkeypatch.setattr(table, "GLIMPSE_ROWS", 1_500)
    monkeypatch.setattr(Survey, "run", lambda *_: pytest.fail("the table was surveyed"))


def with_late_rows(frame, folder, **values):
    """The last 60 rows of the first of 16 files get the values. No glimpse looks there."""
    for name, value in values.items():
        frame.loc[len(frame) // 16 - 60 : len(frame) // 16 - 1, name] = value
    return write_parts(frame, folder, 16)


@pytest.mark.parametrize("level", ["a", "qq", "z"], ids=["reference", "middle", "last"])
@pytest.mark.parametrize("terms", ["C(g)", "C(g, Sum)", "C(g) * a", "0 + C(g)"])
def test_a_level_that_only_the_scan_meets_costs_no_pass(unsurveyed, tmp_path, level, terms):
    frame, formula = simulate(rows=64_000), f"y ~ {terms} + b"
    fit = dsub.fit(formula, with_late_rows(frame, tmp_path, g=level), family="binomial").compute()
    assert fit.passes == 1
    assert_close(fit, exact(formula, frame), within=max(fit.error_bound, 0.01))


def test_a_late_code_that_equals_an_earlier_one_as_a_number_stays_apart(unsurveyed, tmp_path):
    frame = simulate(rows=64_000)
    frame["g"] = frame.g.map({"p": "1.1", "q": "1.2", "r": "1.3", "s": "2.1"})
    folder, formula = with_late_rows(frame, tmp_path, g="1.10"), "y ~ a + C(g)"
    fit = dsub.fit(formula, folder, family="binomial").compute()
    reference = exact(formula, frame)
    assert_close(fit, reference, terms=list(reference.params.index))


def test_a_late_label_of_the_response_gets_its_coefficients(unsurveyed, tmp_path):
    frame = simulate(rows=64_000)
    folder = with_late_rows(frame, tmp_path, g="t")
    fit = dsub.fit("g ~ a", folder, family="multinomial", **SMALL).compute()
    reference = sm.MNLogit(frame.g, sm.add_constant(frame.a)).fit(disp=0)
    distances = (fit.params.to_numpy() - reference.params.to_numpy().T.ravel()) / fit.bse
    assert fit.converged
    assert distances.abs().max() < 0.1


def test_a_table_that_is_sorted_by_its_factor_is_surveyed(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "GLIMPSE_ROWS", 1_500)
    parts = []
    run = Survey.run
    monkeypatch.setattr(Survey, "run", lambda *a: parts.append(1) or run(*a))
    frame = shops("binomial", 64_000).sort_values("shop", ignore_index=True)
    fit = dsub.fit(FORMULA, write_parts(frame, tmp_path, 16), family="binomial").compute()
    assert parts
    assert_close(fit, exact(FORMULA, frame))


def test_a_level_that_only_dropped_rows_have_is_no_level(unsurveyed, tmp_path):
    frame = simulate(rows=64_000)
    folder = with_late_rows(frame, tmp_path, g="z", a=np.nan)
    fit = dsub.fit("y ~ a + C(g)", folder, family="binomial").compute()
    assert_close(fit, exact("y ~ a + C(g)", pd.DataFrame(frame.dropna())))
