"""Frequency weights against the repeated rows, and the lasso against scikit-learn."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model

import dsub
import dsub.sklearn
from tests.support import FORMULA, SMALL, assert_close, exact, simulate


def counted(family, rows):
    frame = simulate(family, rows).assign(count=lambda f: f.b % 4)
    return frame, frame.loc[frame.index.repeat(frame["count"])].reset_index(drop=True)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ("gaussian", {"weights": "w"}),
        ("gaussian", {"cov": "robust"}),
        ("binomial", {"cluster": "b"}),
        ("poisson", {"cov": "robust", "weights": "w"}),
        ("gamma", {"weights": "w"}),
        ("poisson", {"family": "quasipoisson"}),
        ("gaussian", {"family": "expectile:0.7"}),
    ],
)
def test_counts_give_the_fit_of_the_repeated_rows(data, options, tmp_path):
    frame, repeated = counted(data, 1_500)
    formula, options = "y ~ scale(a) + qcut(c, 3) + lump(g, 100)", {"family": data} | options
    dsub.fit(formula, frame, freq_weights="count", **options).compute().save(tmp_path / "fit.json")
    fit, reference = (
        dsub.load(tmp_path / "fit.json"),
        dsub.fit(formula, repeated, **options).compute(),
    )
    pd.testing.assert_frame_equal(fit.tidy(), reference.tidy(), rtol=1e-6)
    names = ["nobs", "df_resid", "deviance", "dispersion", "llf", "aic", "bic", "null_deviance"]
    for name in [*names, "rsquared_adj"]:
        assert getattr(fit, name) == pytest.approx(getattr(reference, name), nan_ok=True), name
    for method in ("evaluate", "margins"):
        ours, theirs = getattr(fit, method)(frame), getattr(reference, method)(repeated)
        pd.testing.assert_frame_equal(ours.compute(), theirs.compute(), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("family", ["quantile:0.4", "huber"])
def test_counts_give_the_scale_and_bandwidth_of_the_repeated_rows(family):
    frame, repeated = counted("gaussian", 300)
    fit = dsub.fit("y ~ a", frame, family=family, freq_weights="count").compute()
    reference = dsub.fit("y ~ a", repeated, family=family).compute()
    pd.testing.assert_frame_equal(fit.tidy(), reference.tidy(), rtol=1e-5)


def test_counts_are_statsmodels_on_a_subsample():
    frame, _ = counted("poisson", 40_000)
    fit = dsub.fit(FORMULA, frame, family="poisson", freq_weights="count", **SMALL).compute()
    reference = exact(FORMULA, frame, "poisson", freq_weights=frame["count"])
    assert_close(fit, reference)
    assert fit.df_resid == reference.df_resid


@pytest.mark.parametrize("count", ["w", "b - 1"])
def test_counts_must_be_counts(count):
    with pytest.raises(dsub.DsubError, match="whole numbers of 0 or more"):
        dsub.fit("y ~ a", simulate(rows=100), freq_weights=count).compute()


WIDE = "y ~ a + b + log(c) + w + C(g) + I(a * w) + I(2 * a + 1e-3 * w)"


@pytest.mark.parametrize("rows", [2_000, 40_000], ids=["whole", "subsampled"])
@pytest.mark.parametrize("ridge", [0, 30])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_lasso_meets_its_conditions_on_all_rows(family, ridge, rows):
    frame, lasso = simulate(family, rows), 1.5 * rows**0.5
    fit = dsub.fit(WIDE, frame, family=family, lasso=lasso, ridge=ridge, **SMALL).compute()
    x, params = formulaic.model_matrix(WIDE, frame).rhs, fit.params
    is_slope = params.index != "Intercept"
    slopes = x.T @ (fit.predict(frame) - frame.y) + ridge * params * is_slope
    wanted = -lasso * np.sign(params) * is_slope
    # In units of each slope's own standard deviation.
    excess = (
        np.where(params == 0, slopes.abs() - lasso, (slopes - wanted).abs()) / (x**2).sum() ** 0.5
    )
    assert fit.converged
    assert 0 < (params == 0).sum() < len(params) - 2
    assert excess.max() < (0.03 if rows > 3_000 else 1e-6)
    assert fit.bse.isna().all()


def test_the_lasso_is_scikit_learns_and_says_that_it_has_no_errors(tmp_path):
    frame = simulate("gaussian", 3_000)
    x = formulaic.model_matrix("0 + a + b + c + w + C(g)", frame).astype(float).to_numpy()
    theirs = linear_model.ElasticNet(0.03, l1_ratio=0.5, tol=1e-12).fit(x, frame.y)
    ours = dsub.sklearn.Regressor(lasso=45, ridge=45).fit(x, frame.y)
    assert ours.coef_.tolist() == pytest.approx(theirs.coef_.tolist(), abs=1e-7)
    ours.result_.save(tmp_path / "fit.json")
    assert "no standard errors" in dsub.load(tmp_path / "fit.json").summary()
    with pytest.raises(dsub.DsubError, match="no standard errors"):
        ours.result_.wald_test_terms()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_the_classifier_takes_an_l1_penalty():
    frame = simulate(rows=2_000)
    x, options = frame[["a", "b", "c", "w"]].to_numpy(), {"penalty": "l1", "C": 0.03}
    theirs = linear_model.LogisticRegression(solver="saga", tol=1e-10, max_iter=9_999, **options)
    ours = dsub.sklearn.LogisticRegression(**options).fit(x, frame.y)
    assert ours.coef_.tolist() == pytest.approx(theirs.fit(x, frame.y).coef_[0].tolist(), abs=1e-5)
    assert ours.coef_[3] == 0


@pytest.mark.parametrize(
    "options",
    [{"method": "uniform"}, {"cov": "robust"}, {"cluster": "b"}],
)
def test_what_the_lasso_does_not_go_with_is_refused(options):
    with pytest.raises(dsub.DsubError, match="lasso= does not go with"):
        dsub.fit(**{"formula": "y ~ a", "data": simulate(rows=10), "lasso": 1} | options)


def test_a_comparison_and_a_sample_size_take_a_ridge():
    frame, options = simulate(rows=10_000), {"family": "binomial", "ridge": 3_000}
    found = dsub.compare("y ~ a", frame, methods=["opt-a", "elw"], n=1_000, repeats=8, **options)
    found, reference = found.compute(), dsub.fit("y ~ a", frame, **options).compute()
    slopes = found.estimates.query("term == 'a'").groupby("method").estimate.mean()
    assert slopes.tolist() == pytest.approx([reference.params["a"]] * 2, abs=0.03)
    sizes = [
        dsub.sample_size("y ~ a", frame, mse=0.003, about="table", **options | {"ridge": ridge})
        for ridge in (0, 3_000)
    ]
    assert sizes[1].compute().n < 0.9 * sizes[0].compute().n


@pytest.mark.parametrize("rows", [600, 25_000], ids=["whole", "subsampled"])
def test_a_lasso_with_quantiles_is_scikit_learns(rows):
    frame = simulate("gaussian", rows).assign(noise=lambda f: np.sin(f.index))
    formula, size = "y ~ a + noise + log(c) + C(g)", 0.015 * rows
    fit = dsub.fit(formula, frame, family="quantile:0.7", lasso=size).compute()
    if rows < 1_000:
        x = formulaic.model_matrix(formula, frame, context={}).rhs.iloc[:, 1:]
        theirs = linear_model.QuantileRegressor(quantile=0.7, alpha=0.015).fit(x, frame.y)
        expected, within = np.r_[theirs.intercept_, theirs.coef_], 1e-6
    else:
        expected = (
            dsub.fit(formula, frame, family="quantile:0.7", lasso=size, n=rows).compute().params
        )
        within = 2e-3
    assert fit.converged
    np.testing.assert_allclose(fit.params, expected, atol=within)
    assert (fit.params == 0).tolist() == (np.abs(expected) < 1e-9).tolist()
    assert (fit.params == 0).any()


@pytest.mark.parametrize("family", ["expectile:0.8", "huber"])
def test_a_lasso_with_a_kinked_loss_meets_the_conditions_of_a_minimum(family):
    frame = simulate("gaussian", 3_000).assign(noise=lambda f: np.sin(f.index))
    fit = dsub.fit("y ~ a + noise", frame, family=family, lasso=100.0).compute()
    slopes = fit._record.family.derivatives(
        frame.y.to_numpy(), np.asarray(fit.predict(frame))
    ).slope
    assert fit.params["noise"] == 0
    assert abs(slopes @ frame.noise) < 100
    assert [slopes.sum(), slopes @ frame.a] == pytest.approx([0, -100], abs=1e-3)
