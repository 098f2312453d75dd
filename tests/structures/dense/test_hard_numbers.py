import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub
from tests.support import FAMILIES, FORMULA, SMALL, assert_close, exact, simulate

sizes = pytest.mark.parametrize("rows", [2_000, 40_000], ids=["whole", "subsampled"])


@sizes
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("shift", "scale"), [(1.7e9, 1), (1e9, 1e9), (0, 1e-9), (0, 1e30)])
def test_a_covariates_origin_and_unit_do_not_matter(rows, family, shift, scale):
    frame = simulate(family, rows)
    reference = exact(FORMULA, frame, family)
    fit = dsub.fit(
        FORMULA, frame.assign(b=shift + scale * frame.b), family=family, **SMALL
    ).compute()
    assert_close(fit, reference, terms=["a", "log(c)", "C(g)[T.s]"])
    assert fit.params["b"] * scale == pytest.approx(
        reference.params["b"], abs=0.1 * reference.bse["b"]
    )
    assert fit.bse["b"] * scale == pytest.approx(reference.bse["b"], rel=0.02)


@sizes
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_timestamp_may_interact_with_a_factor(rows, family):
    frame = simulate(family, rows)
    reference = exact("y ~ a + b * g", frame, family)
    fit = dsub.fit(
        "y ~ a + b * g", frame.assign(b=1.7e9 + frame.b), family=family, **SMALL
    ).compute()
    assert_close(fit, reference, terms=["a", "b", "b:g[T.q]", "b:g[T.s]"])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("role", ["y", "w"])
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_unit_of_the_response_and_of_the_weights_does_not_matter(family, role, scale):
    frame = simulate(family)
    fit = dsub.fit(
        FORMULA, frame.assign(**{role: frame[role] * scale}), family=family, weights="w", **SMALL
    )
    reference = exact(FORMULA, frame, family, var_weights=frame.w)
    np.testing.assert_allclose(
        fit.compute().tvalues[1:], reference.tvalues[1:], atol=0.1, rtol=0.01
    )


def test_float32_columns_give_the_fit_of_their_values():
    frame = simulate().astype({"a": "f4", "c": "f4"})
    fit = dsub.fit(FORMULA, frame, family="binomial", **SMALL).compute()
    assert_close(fit, exact(FORMULA, frame.astype({"a": "f8", "c": "f8"})))


def test_counts_in_the_millions_are_fitted():
    frame = simulate("gamma")
    frame["y"] = np.random.default_rng(1).poisson(frame.y * 5e6)
    fit = dsub.fit(FORMULA, frame, family="poisson", **SMALL).compute()
    assert_close(fit, exact(FORMULA, frame, "poisson"))


def assert_at_minimum(fit, frame, slope):
    """statsmodels fails on these tables, so the score equations are the reference."""
    assert fit.converged, fit.warnings
    x = np.column_stack([np.ones(len(frame)), frame.a, frame.b])
    gradient = slope(frame.y.to_numpy(), fit.predict(frame).to_numpy()) @ x
    assert np.abs(fit.cov_params() @ gradient / fit.dispersion / fit.bse).max() < 0.1


@sizes
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("outlier", [60, -1e4, 1e9])
def test_far_outliers_in_a_covariate_give_the_full_data_fit(rows, family, outlier):
    frame = simulate(family, rows)
    frame.loc[[5, 777, 1_999], "a"] = outlier * np.array([1, 0.5, 2])
    fit = dsub.fit("y ~ a + b", frame, family=family, **SMALL).compute()
    assert_at_minimum(fit, frame, lambda y, mean: (mean - y) / (mean if family == "gamma" else 1))


def fit_with_unseen_outliers(outlier):
    """Least squares, with two rows that the pilot misses; and the fit on a scaled column."""
    frame = simulate("gaussian", 100_000)
    frame.loc[[50_001, 77_701], "a"] = outlier * np.array([1, -0.5])
    reference = exact("y ~ a + b + c", frame.assign(a=frame.a / outlier), "gaussian")
    fit = dsub.fit("y ~ a + b + c", frame, **SMALL).compute()
    assert_close(fit, reference, terms=["Intercept", "b", "c"])
    assert fit.deviance == pytest.approx(reference.deviance, rel=1e-5)
    return fit


def test_an_outlier_that_the_pilot_misses_costs_no_pass():
    assert fit_with_unseen_outliers(1e6).passes == 1


@pytest.mark.parametrize("outlier", [1e9, 1e11, 1e13, 1e15, 1e20, 9.99e36])
def test_an_outlier_that_the_pilot_misses_does_not_inflate_the_errors(outlier):
    fit_with_unseen_outliers(outlier)


@sizes
@pytest.mark.parametrize("outlier", [1e6, 1e15, 9.99e36])
def test_an_outlier_that_the_model_explains_does_not_hide_the_slope(rows, outlier):
    frame = simulate(rows=rows)
    reference = exact(FORMULA, frame[1:])
    frame.loc[0, ["a", "y"]] = outlier, 1
    assert_close(dsub.fit(FORMULA, frame, family="binomial", **SMALL).compute(), reference)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("term", ["rare", "C(rare)"])
def test_a_feature_of_the_last_twenty_rows_is_estimated(tmp_path, family, term):
    frame = simulate(family, 100_000).assign(rare=np.arange(100_000) >= 99_980)
    frame.to_parquet(tmp_path / "one.parquet")
    fit = dsub.fit(f"y ~ a + {term}", tmp_path, family=family, **SMALL).compute()
    assert_close(fit, exact(f"y ~ a + {term}", frame, family))
    assert fit.passes == 1


@pytest.mark.parametrize("order", [1, -1])
def test_events_at_one_in_a_hundred_thousand_are_fitted(tmp_path, order):
    random = np.random.default_rng(3)
    frame = pd.DataFrame({"a": random.normal(size=1_500_000), "b": random.random(1_500_000)})
    frame["y"] = random.random(len(frame)) < 0.8e-5 * np.exp(0.7 * frame.a)
    (frame.sort_values("y") if order < 0 else frame).to_parquet(tmp_path / "one.parquet")
    fit = dsub.fit("y ~ a + b", tmp_path, family="binomial").compute()
    assert 8 < frame.y.sum() < 30
    assert_at_minimum(fit, frame, lambda y, mean: mean - y)


@pytest.mark.parametrize("penalty", [{}, {"ridge": 5.0}, {"lasso": 5.0}])
@pytest.mark.parametrize("rows", [3_000, 30_000], ids=["whole", "subsampled"])
def test_a_huge_value_that_fits_its_response_has_no_say_in_the_fit(rows, penalty):
    frame = simulate(rows=rows)
    expected = dsub.fit("y ~ a + b", frame[1:], family="binomial", **penalty).compute()
    frame.loc[0, ["a", "y"]] = 1e13, 1
    fit = dsub.fit("y ~ a + b", frame, family="binomial", **penalty).compute()
    assert fit.converged
    np.testing.assert_allclose(fit.params, expected.params, atol=2e-3)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=0.02)


@pytest.mark.parametrize("rows", [3_000, 30_000], ids=["whole", "subsampled"])
@pytest.mark.parametrize(("value", "label"), [(1e13, 2), (-1e14, 0)])
def test_nor_has_a_huge_value_that_fits_its_label(rows, value, label):
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"a": random.normal(size=rows), "b": random.normal(size=rows)})
    frame["y"] = np.digitize(0.4 * frame.a + random.logistic(size=rows), [0, 1])
    expected = smf.mnlogit("y ~ a + b", frame[1:]).fit(disp=0)
    frame.loc[0, ["a", "y"]] = value, label
    fit = dsub.fit("y ~ a + b", frame, family="multinomial").compute()
    assert fit.converged
    np.testing.assert_allclose(fit.params, expected.params.T.to_numpy().ravel(), atol=2e-3)
    np.testing.assert_allclose(fit.bse, expected.bse.T.to_numpy().ravel(), rtol=0.02)
