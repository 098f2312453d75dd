"""Smooths on long tables, beside the other features, and as users meet them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import dsub
from dsub.core.penalty import Penalty, Wiggliness
from dsub.core.smoothing import Criterion
from dsub.formula.expressions.smooths import SmoothTerm
from dsub.linalg.basis import Basis
from dsub.linalg.splines import spline
from tests.smooths.tables import simulated
from tests.support import write_parts

TABLE = simulated()


def distance(fit, exact, rows):
    """That of the furthest prediction, in the exact fit's standard errors."""
    band = exact.predict(rows, interval="confidence", scale="link").to_numpy()
    errors = (band[:, 2] - band[:, 0]) / 1.96
    return np.abs((fit.predict(rows, scale="link") - band[:, 0]) / errors).max()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ s(x) + s(z, by=g) + g", {"family": "binomial"}),
        ("cost ~ te(x, z) + s(skew)", {"family": "gamma", "cov": "robust"}),
        ("y ~ s(x, bs='ps') + s(w)", {"weights": "w"}),
    ],
)
def test_one_scan_gives_the_fit_of_all_rows_within_its_bound(formula, options):
    table = simulated(60_000)
    fit, exact = (dsub.fit(formula, table, n=n, **options).compute() for n in (None, 60_000))
    assert fit.converged
    assert len(fit.subsample) < 20_000
    assert ((fit.params - exact.params) / exact.bse).abs().max() <= max(fit.error_bound, 1e-3)
    np.testing.assert_allclose(fit.smooths().edf, exact.smooths().edf, rtol=0.02)
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=0.02)


def test_the_criterion_has_the_derivatives_that_it_states():
    random, term = np.random.default_rng(0), SmoothTerm.of(2, k=[3, 4])
    state = term.learn(term.sketch(x := random.random((2, 200)), None))
    design, y = np.array(term.apply(x, state)).T, random.normal(size=200) + np.sin(5 * x[0])
    penalty = Penalty(smooths=(Wiggliness(np.arange(11), *term.penalties(state)),))
    basis = Basis(np.zeros(11), np.eye(11), np.eye(11), np.ones(11, bool))
    criterion = Criterion(penalty, basis, np.zeros(11), -y @ design, design.T @ design, 0.7)
    logs, steps = np.array([0.3, -1.0]), 1e-5 * np.eye(2)
    pairs = [(criterion.at(logs + h), criterion.at(logs - h)) for h in steps]
    here = criterion.at(logs)
    np.testing.assert_allclose(here.gradient, [(a.value - b.value) / 2e-5 for a, b in pairs], 1e-5)
    np.testing.assert_allclose(
        here.hessian, [(a.gradient - b.gradient) / 2e-5 for a, b in pairs], 1e-5
    )


@settings(max_examples=15)
@given(count=st.integers(4, 12), seed=st.integers(0, 99))
def test_a_cubic_regression_spline_is_the_natural_one_and_goes_on_straight(count, seed):
    random = np.random.default_rng(seed)
    knots, values = np.cumsum(random.lognormal(size=count)), random.normal(size=count)
    basis, curve = spline("cr", tuple(knots)), CubicSpline(knots, values, bc_type="natural")
    x = np.r_[knots, random.uniform(knots[0] - 5, knots[-1] + 5, 1_100)]
    inside = np.clip(x, knots[0], knots[-1])
    expected = curve(inside) + (x - inside) * curve(inside, 1)
    np.testing.assert_allclose(values @ basis.columns(x), expected, atol=1e-9)


def test_a_cyclic_smooth_repeats_itself_beyond_its_range():
    fit = dsub.fit("y ~ s(x, bs='cc', knots=[0, 1])", TABLE).compute()
    np.testing.assert_allclose(fit.predict(TABLE.assign(x=TABLE.x - 3)), fit.predict(TABLE))


def test_rows_that_are_dropped_place_no_knot():
    gaps = pd.DataFrame({"x": [-5.0, 9.0], "y": [np.nan, 1.0], "z": [0.0, np.nan]})
    fit, clean = (dsub.fit("y ~ s(x) + z", t).compute() for t in (pd.concat([TABLE, gaps]), TABLE))
    np.testing.assert_allclose(fit.params, clean.params)


def test_frequency_weights_give_the_fit_of_the_repeated_rows():
    table = TABLE.assign(times=TABLE["count"] + 1)
    fit = dsub.fit("y ~ s(x) + s(z)", table, freq_weights="times").compute()
    repeated = dsub.fit("y ~ s(x) + s(z)", table.loc[table.index.repeat(table.times)]).compute()
    np.testing.assert_allclose((fit.params - repeated.params) / repeated.bse, 0, atol=0.01)
    np.testing.assert_allclose(fit.smooths().edf, repeated.smooths().edf, rtol=1e-3)


def test_clusters_of_one_row_give_the_robust_errors():
    table = TABLE.assign(row=TABLE.index)
    robust = dsub.fit("y ~ s(x) + g", table, cov="robust").compute()
    clustered = dsub.fit("y ~ s(x) + g", table, cluster="row").compute()
    np.testing.assert_allclose(clustered.bse, robust.bse, rtol=0.005)


def test_groups_and_several_models_choose_their_own_smoothness():
    alone = dsub.fit("y ~ s(z)", TABLE[TABLE.g == "b"]).compute()
    by_group = dsub.fit_many("y ~ s(z)", TABLE, by="g").compute()["b"]
    np.testing.assert_allclose(by_group.params, alone.params, atol=1e-6)
    table = simulated(80_000)
    several = dsub.fit_many({"z": "y ~ s(z)", "x": "y ~ s(x)"}, table).compute()
    np.testing.assert_allclose(several["z"].params, dsub.fit("y ~ s(z)", table).compute().params)


def test_a_refit_from_a_state_chooses_the_smoothness_again(tmp_path):
    table, formula = simulated(90_000), "event ~ s(x, k=6, knots=[0, 0.2, 0.4, 0.6, 0.8, 1]) + z"
    options = {"family": "binomial", "state": tmp_path / "model.state"}
    write_parts(table[:60_000], tmp_path / "days", 2)
    dsub.fit(formula, tmp_path / "days", **options).compute()
    table[60_000:].to_parquet(tmp_path / "days" / "part-009.parquet", index=False)
    refit = dsub.fit(formula, tmp_path / "days", **options).compute()
    exact = dsub.fit(formula, table, family="binomial", n=90_000).compute()
    assert refit.rows["reused"] == 60_000
    assert distance(refit, exact, TABLE) < 0.1
    np.testing.assert_allclose(refit.smooths().edf, exact.smooths().edf, rtol=0.01)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"weights": "w"}),
        ("y", {"cov": "hc1"}),
        ("count", {"family": "poisson"}),
        ("cost", {"family": "gamma"}),
    ],
)
def test_a_smooth_beside_an_absorbed_factor_is_that_beside_its_dummies(response, options):
    table = TABLE.assign(shop=TABLE.index % 40)
    absorbed = dsub.fit(f"{response} ~ s(x) + s(z) | shop", table, **options).compute()
    plain = dsub.fit(f"{response} ~ s(x) + s(z) + C(shop)", table, **options).compute()
    terms = absorbed.params.index
    assert absorbed.converged
    assert ((absorbed.params - plain.params[terms]) / absorbed.bse).abs().max() < 0.1
    np.testing.assert_allclose(absorbed.bse, plain.bse[terms], rtol=0.02)
    np.testing.assert_allclose(absorbed.smooths().edf, plain.smooths().edf, rtol=0.02)
    assert absorbed.df_resid == pytest.approx(plain.df_resid, abs=0.2)


@pytest.mark.parametrize(("rows", "bar"), [(3_000, ""), (60_000, ""), (3_000, "| g")])
def test_a_lasso_takes_the_other_terms_and_leaves_the_smooth(rows, bar):
    table = simulated(rows)
    fit = dsub.fit(f"y ~ s(x) + z + w {bar}", table, lasso=0.02 * rows).compute()
    slopes = table[["z", "w"]].T @ (table.y - fit.predict(table))
    assert fit.params["w"] == 0
    assert abs(slopes["w"]) < 0.02 * rows
    assert slopes["z"] == pytest.approx(0.02 * rows, rel=1e-3)
    # Given the other terms, the smooth is the one that REML chooses.
    given = dsub.fit(f"y ~ s(x) {bar}", table, offset=f"{fit.params['z']} * z").compute()
    np.testing.assert_allclose(fit.smooths().edf, given.smooths().edf, rtol=0.02)
    assert "s(x): " in fit.summary()


def test_a_margin_is_the_mean_slope_of_the_curve():
    fit = dsub.fit("y ~ s(x) + z", TABLE).compute()
    above, below = (fit.predict(TABLE.assign(x=TABLE.x + h)) for h in (1e-5, -1e-5))
    margin = fit.margins(TABLE, "x").compute().estimate.item()
    assert margin == pytest.approx((above - below).mean() / 2e-5, rel=1e-4)


def test_a_line_is_found_to_be_one_and_a_stiff_basis_is_warned_of():
    table = TABLE.assign(line=2 * TABLE.x, wave=np.sin(12 * TABLE.x) + TABLE.z)
    line = dsub.fit("line ~ s(x)", table).compute()
    np.testing.assert_allclose(line.predict(table), table.line, atol=1e-8)
    assert not dsub.fit("wave ~ s(x, k=30)", table).compute().warnings
    assert "k may be too small" in dsub.fit("wave ~ s(x, k=6)", table).compute().warnings[0]


def test_columns_without_rows_are_held_by_the_penalty_and_a_repeated_line_is_aliased():
    table = TABLE[(TABLE.x < 0.2) | (TABLE.x > 0.8)]
    fit = dsub.fit("y ~ s(x, bs='ps', k=20)", table).compute()
    assert fit.params.notna().all()
    doubled = dsub.fit("y ~ s(x, bs='ps', k=20) + x", table).compute()
    assert list(doubled.params.index[doubled.params.isna()]) == ["x"]
    assert distance(doubled, fit, TABLE) < 0.01


def test_a_level_without_events_is_separated_beside_a_smooth():
    table = TABLE.assign(event=TABLE.event * (TABLE.g != "c"))
    fit = dsub.fit("event ~ s(x) + g", table, family="binomial").compute()
    assert list(fit.params.index[fit.params.isna()]) == ["g[T.c]"]


def test_the_summary_the_plot_and_a_saved_fit(tmp_path):
    fit = dsub.fit("y ~ s(x) + s(z, by=g) + g", TABLE).compute()
    fit.save(tmp_path / "fit.json")
    loaded = dsub.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.smooths(), fit.smooths())
    assert loaded.summary() == fit.summary()
    assert "s(z):g[b]: " in fit.summary()
    assert "s(x)[1]" not in fit.summary()
    (line,) = loaded.plot("smooth", variable="x", ax=Figure().subplots()).lines
    rows = pd.DataFrame({"x": line.get_xdata(), "z": 0.5, "g": "a"})
    assert np.ptp(fit.predict(rows) - line.get_ydata()) < 1e-9
    assert len(fit.plot("smooth", variable="z", ax=Figure().subplots()).lines) == 3
    with pytest.raises(dsub.DsubError, match="name one smooth"):
        fit.plot("smooth")


def test_a_stored_fit_with_smooths_still_opens():
    path = Path(__file__).parents[1] / "stored" / "fit-v3-smooths.json"
    stored, fit = dsub.load(path), dsub.fit("y ~ te(x, z, k=3) + s(w, k=4)", TABLE).compute()
    assert json.loads(path.read_text())["version"] == 3
    assert distance(stored, fit, TABLE) < 0.01


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x)", {"method": "uniform"}, "another smoothness"),
        ("y ~ s(x)", {"assist": True}, "assist="),
        ("y ~ s(x)", {"family": "quantile:0.5"}, "likelihood"),
        ("y ~ s(x) | z ~ w", {}, "instruments"),
        ("y ~ s(x, z)", {}, r"te\(x, z\) for two"),
        ("y ~ s(x):s(z)", {}, "multiplies two smooths"),
        ("y ~ s(x, bs='tp')", {}, "bs must be one of"),
        ("y ~ s(event)", {}, "2 distinct value"),
        ("y ~ s(g)", {}, "needs numbers"),
    ],
)
def test_what_cannot_be_smoothed_is_refused_by_name(formula, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(formula, TABLE, **options).compute()
