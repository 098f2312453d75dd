"""Empty cells, constants and terms that say the same, beside each kind of penalty and effect."""

from functools import cache

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import orth

import dsub
from dsub.core.penalty import lasso_minimum
from dsub.linalg.matrix import independent_columns

EMPTY = "region[T.r3]:g[T.c]"


@cache
def table(rows=3_000):
    """The group "c" is rare, and has no row in the region "r3"."""
    random = np.random.default_rng(3)
    frame = pd.DataFrame({"age": random.integers(18, 90, rows), "x": random.normal(size=rows)})
    frame["hour"], frame["shop"] = random.integers(0, 24, rows), random.zipf(1.5, rows) % 200
    frame["income"], frame["none"], frame["same"] = random.lognormal(10, 1, rows), 0.0, 7.3
    frame["region"] = "r" + (frame.shop % 20).astype(str)
    frame["g"] = random.choice(list("abc"), rows, p=[0.7, 0.28, 0.02])
    frame.loc[(frame.region == "r3") & (frame.g == "c"), "g"] = "a"
    eta = np.sin(frame.age / 12) + 0.4 * random.normal(size=200)[frame.shop] + 0.2 * frame.x
    frame["y"], frame["count"] = eta + random.normal(size=rows), random.poisson(np.exp(eta - 1))
    return frame.assign(time=np.exp(-frame.y), event=random.random(rows) < 0.7)


def fitted(formula, rows=3_000, **options):
    fit = dsub.fit(formula, table(rows), **options).compute(scheduler="sync")
    assert fit.converged, fit.warnings
    return fit


@pytest.mark.parametrize(
    ("response", "family"),
    [("y", "gaussian"), ("count", "poisson"), ("Surv(time, event)", "cox")],
)
def test_a_ridge_holds_an_empty_cell_and_a_constant_at_zero(response, family):
    fit = fitted(f"{response} ~ region * g + same", family=family, ridge=10.0)
    plain = fitted(f"{response} ~ region * g", family=family, ridge=10.0)
    assert fit.params[[EMPTY, "same"]].tolist() == [0, 0]
    np.testing.assert_allclose(fit.params.drop("same"), plain.params, atol=1e-7)


@pytest.mark.parametrize("options", [{"ridge": 5.0}, {"lasso": 5.0}])
def test_beside_random_effects_they_are_not_estimated(options):
    fit = fitted("y ~ region * g + same + (1 | hour)", **options)
    plain = fitted("y ~ region * g + (1 | hour)", **options)
    assert fit.params[[EMPTY, "same"]].isna().all()
    np.testing.assert_allclose(fit.params.drop("same"), plain.params, atol=1e-5)


@pytest.mark.parametrize("rule", [{"lasso": "cv"}, {"ridge": "cv-1se"}])
def test_a_column_of_zeros_leaves_a_cross_validation_as_it_is(rule):
    fit, plain = (
        fitted(f"count ~ x + age{more}", 30_000, family="poisson", folds=3, **rule)
        for more in (" + none", "")
    )
    assert fit.path.penalty[fit.path.chosen].item() == plain.path.penalty[plain.path.chosen].item()


@pytest.mark.parametrize("bar", ["", " + (1 | shop)", " | region"])
def test_a_line_beside_its_own_smooth_changes_no_prediction(bar):
    fit, plain = (fitted(f"y ~ s(income){more} + x{bar}") for more in (" + income", ""))
    np.testing.assert_allclose(fit.predict(table()), plain.predict(table()), atol=1e-3)


@pytest.mark.parametrize("bar", ["", " + (1 | shop)", " | region"])
def test_a_lasso_leaves_a_line_to_the_smooth_that_holds_it_for_free(bar):
    fit, plain = (fitted(f"y ~ s(age){more} + x{bar}", lasso=5.0) for more in (" + age", ""))
    assert fit.params["age"] == 0
    np.testing.assert_allclose(fit.predict(table()), plain.predict(table()), atol=5e-3)


@pytest.mark.parametrize("bar", ["", " + (1 | shop)", " | region"])
def test_terms_that_a_lasso_removes_have_no_say_in_the_smoothness(bar):
    fit = fitted(f"count ~ s(age) + poly(age, 3){bar}", family="poisson", lasso=50.0)
    plain = fitted(f"count ~ s(age){bar}", family="poisson")
    assert not fit.params.filter(like="poly").any()
    np.testing.assert_allclose(fit.smooths().edf, plain.smooths().edf, rtol=2e-3)


def test_a_lasso_among_collinear_terms_takes_few_steps(monkeypatch):
    random, solve, calls = np.random.default_rng(0), np.linalg.solve, []
    monkeypatch.setattr(np.linalg, "solve", lambda *x: calls.append(1) or solve(*x))
    x, y = random.normal(size=(30, 60)), random.normal(size=30)
    x += 2 * random.normal(size=(30, 1))
    terms = lasso_minimum(x.T @ x, -y @ x, np.zeros(60), np.full(60, 1e-3))
    slopes = (y - x @ terms) @ x / 1e-3
    np.testing.assert_allclose(slopes[terms != 0], np.sign(terms[terms != 0]), atol=1e-5)
    assert np.abs(slopes).max() < 1 + 1e-5
    assert len(calls) < 600


def test_a_lasso_goes_with_a_loss_that_is_not_convex_at_its_start():
    options = {"formula": "Surv(time, event) ~ s(age, by=g)", "family": "lognormal"}
    # It has no term to weigh, and so changes nothing.
    np.testing.assert_allclose(
        fitted(**options, lasso=5.0).params, fitted(**options).params, atol=1e-3
    )


def test_a_column_that_large_parts_explain_is_not_kept_for_their_rounding():
    for seed in range(20):
        a, b = np.random.default_rng(seed).normal(size=(2, 50))
        columns = np.c_[a, a + 1e-3 * b, b]
        assert independent_columns(columns.T @ columns).tolist() == [True, True, False]


@pytest.mark.parametrize("lasso", [1.0, 5.0, 20.0])
def test_the_variances_settle_beside_a_lasso_and_smooths(lasso):
    fit = fitted("y ~ x + region + s(x, bs='ps') + s(age) + (1 | shop)", lasso=lasso)
    plain = fitted("y ~ s(x, bs='ps') + s(age) + (1 | shop)")
    assert fit.dispersion == pytest.approx(plain.dispersion, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_lasso_on_nested_factors_has_a_bound_and_is_within_it(seed):
    formula, options = "time ~ C(shop % 40) + region", {"family": "gamma", "lasso": 20.0}
    fit, exact = (fitted(formula, 30_000, seed=seed, n=n, **options) for n in (None, 30_000))
    assert fit.passes < 3
    assert fit.deviance == pytest.approx(exact.deviance, rel=1e-5)
    np.testing.assert_allclose(fit.predict(table()), exact.predict(table()), rtol=1e-3)


def test_smooths_that_overlap_go_with_random_effects():
    fit = fitted("y ~ x + s(age) + te(age, hour, k=4) + (1 | shop)")
    plain = fitted("y ~ x + s(age) + (1 | shop)")
    assert fit.params.isna().sum() == 1  # the line in age, which both hold
    spreads = (each.variance_components().std_dev for each in (fit, plain))
    np.testing.assert_allclose(*spreads, rtol=0.02)


def test_a_smooth_that_is_a_line_keeps_a_finite_penalty_over_many_passes():
    formula = "count ~ s(age) + s(age, by=g) + (1 + x | region)"
    fit = fitted(formula, family="negative-binomial", ridge=5.0)
    assert 1e6 < fit.smooths().penalty.max() < 1e12


def test_levels_without_events_go_with_terms_that_are_collinear():
    formula, frame = "count ~ C(shop % 40) + region * g + x", table(800)
    fit = fitted(formula, 800, family="poisson")
    has_events = frame.groupby(["region", "g"])["count"].transform("any")
    rest = frame[has_events & frame.groupby(frame.shop % 40)["count"].transform("any")]
    x = formulaic.model_matrix("C(shop % 40) + region * g", rest).to_numpy(float)
    exact = sm.GLM(rest["count"], np.c_[rest.x, orth(x)], sm.families.Poisson()).fit()
    assert len(rest) < len(frame)
    assert fit.deviance == pytest.approx(exact.deviance, abs=1e-4)
    assert fit.params["x"] == pytest.approx(exact.params.iloc[0])


def test_the_freedom_under_a_lasso_is_that_of_its_terms_and_smooths(tmp_path):
    fit = fitted("count ~ region * g + s(age)", 400, family="poisson", lasso=5.0)
    terms = fit.params[~fit.params.index.str.startswith("s(")]
    freedom = np.count_nonzero(terms) + fit.smooths().edf.sum()
    fit.save(tmp_path / "fit.json")
    assert 400 - dsub.load(tmp_path / "fit.json").df_resid == pytest.approx(freedom)


def test_instruments_go_with_a_term_that_the_absorbed_factor_explains():
    fit, plain = (fitted(f"y ~ {terms} | shop | count ~ x + hour") for terms in ("region", "1"))
    assert fit.params.filter(like="region").isna().all()
    np.testing.assert_allclose(fit.params.dropna(), plain.params)
    np.testing.assert_allclose(fit.bse.dropna(), plain.bse)


def test_a_smooth_that_the_absorbed_factor_explains_is_refused_by_name():
    with pytest.raises(dsub.DsubError, match=r'leave nothing of "s\(hour\)"'):
        fitted("y ~ x + s(hour) | hour")
