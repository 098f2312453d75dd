"""Against the likelihood written out with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.tools.numdiff import approx_hess

import dsub

FORMULAS = {
    "(1 | a)": [("a", ["one"])],
    "(x | a)": [("a", ["one", "x"])],
    "(x || a) + (1 | b)": [("a", ["one"]), ("a", ["x"]), ("b", ["one"])],
    "(0 + x | a) + (0 + z | b)": [("a", ["x"]), ("b", ["z"])],
    "(1 | a) + (x + z | b) + (z | c)": [
        ("a", ["one"]),
        ("b", ["one", "x", "z"]),
        ("c", ["one", "z"]),
    ],
}


def simulated(seed, spread, rows=120):
    random = np.random.default_rng(seed)
    x, z, noise = random.normal(size=(3, rows))
    a, b, c = (random.integers(levels, size=rows) for levels in (15, 8, 5))
    effects = spread * random.normal(size=(4, 15))
    w = random.uniform(0.5, 2, rows)
    y = 50 + x + effects[0, a] + effects[1, a] * x + effects[2, b] + effects[3, c] + noise / w**0.5
    return pd.DataFrame({"y": y, "x": x, "z": z + 3, "w": w, "one": 1.0, "a": a, "b": b, "c": c})


def variance(frame, terms, covariances, dispersion):
    total = np.diag(dispersion / frame.w)
    for (factor, names), covariance in zip(terms, covariances, strict=True):
        same, columns = frame[factor].to_numpy(), frame[names].to_numpy()
        total = total + (same == same[:, None]) * (columns @ covariance @ columns.T)
    return total


def restricted(frame, total):
    """The coefficients, their covariance, and the restricted log-likelihood."""
    x, y = frame[["one", "x"]].to_numpy(), frame.y.to_numpy()
    covariance = np.linalg.inv(x.T @ np.linalg.solve(total, x))
    coefficients = covariance @ x.T @ np.linalg.solve(total, y)
    left = y - x @ coefficients
    logs = np.linalg.slogdet(total)[1] - np.linalg.slogdet(covariance)[1]
    squares = left @ np.linalg.solve(total, left)
    return coefficients, covariance, -(logs + squares + (len(y) - 2) * np.log(2 * np.pi)) / 2


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(list(FORMULAS)), st.integers(0, 10_000), st.sampled_from([0, 0.2, 1, 100]))
def test_least_squares_is_at_the_top_of_the_restricted_likelihood(random, seed, spread):
    frame, terms = simulated(seed, spread), FORMULAS[random]
    fit = dsub.fit(f"y ~ x + {random}", frame, weights="w").compute()
    assert fit.converged
    own = fit._record.random.covariances
    coefficients, covariance, top = restricted(frame, variance(frame, terms, own, fit.dispersion))
    np.testing.assert_allclose((fit.params - coefficients) / fit.bse, 0, atol=1e-3)
    np.testing.assert_allclose(fit.bse, np.diag(covariance) ** 0.5, rtol=1e-4)
    assert fit.llf == pytest.approx(top, abs=1e-4)
    nudges = np.random.default_rng(0)
    for _ in range(20):
        turns = [np.eye(len(x)) + 0.02 * nudges.normal(size=x.shape) for x in own]
        others = [
            turn @ x @ turn.T + 1e-4 * np.outer(*[nudges.normal(size=len(x))] * 2)
            for x, turn in zip(own, turns, strict=True)
        ]
        near = variance(frame, terms, others, fit.dispersion * nudges.uniform(0.99, 1.01))
        assert restricted(frame, near)[2] < top + 1e-5


def test_a_ridge_and_a_lasso_are_added_to_the_generalised_squares():
    frame = simulated(0, 1)
    x = frame[["one", "x", "z"]].to_numpy()
    for name, pull in (("ridge", lambda terms: terms), ("lasso", np.sign)):
        fit = dsub.fit("y ~ x + z + (1 | a)", frame, weights="w", **{name: 15.0}).compute()
        total = variance(frame, FORMULAS["(1 | a)"], fit._record.random.covariances, fit.dispersion)
        slopes = fit.dispersion * x.T @ np.linalg.solve(total, frame.y - x @ fit.params)
        free = fit.params.to_numpy() != 0
        np.testing.assert_allclose(
            slopes[free], (15 * pull(fit.params) * [0, 1, 1])[free], atol=1e-6
        )
        assert (np.abs(slopes[~free]) < 15).all()
        assert free.sum() == (2 if name == "lasso" else 3)


def test_clustered_errors_are_the_sandwich_of_the_generalised_scores():
    frame = simulated(0, 1).assign(pair=lambda x: x.a // 2)
    fit = dsub.fit("y ~ x + (x | a)", frame, weights="w", cluster="pair").compute()
    total = variance(frame, FORMULAS["(x | a)"], fit._record.random.covariances, fit.dispersion)
    x, bread = frame[["one", "x"]], restricted(frame, total)[1]
    scores = (
        x.mul(np.linalg.solve(total, frame.y - x.to_numpy() @ fit.params), axis=0)
        .groupby(frame.pair)
        .sum()
    )
    sandwich = 8 / 7 * 119 / 118 * bread @ (scores.T @ scores).to_numpy() @ bread
    np.testing.assert_allclose(fit.cov_params(), sandwich, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "each", "spread", "base"),
    [
        ("binomial", 3, 2, 0),
        ("binomial", 10, 1, -3),
        ("poisson", 3, 1, -2),
        ("poisson", 20, 1, -4),
    ],
)
def test_with_few_rows_a_level_a_glm_has_the_minimum_and_the_curvature_of_laplace(
    family, each, spread, base
):
    random, rows = np.random.default_rng(1), 6_000
    level = np.arange(rows) // each
    x = np.c_[np.ones(rows), random.normal(size=rows)]
    eta = x @ [base, 0.5] + spread * random.normal(size=rows)[level]
    y = (
        (random.logistic(size=rows) < eta) * 1
        if family == "binomial"
        else random.poisson(np.exp(eta))
    )
    frame = pd.DataFrame({"y": y, "x": x[:, 1], "level": level})
    fit = dsub.fit("y ~ x + (1 | level)", frame, family=family).compute()

    def laplace(parameters):
        effects, variance = fit.random_effects()["level"].Intercept.to_numpy(), parameters[2] ** 2
        for _ in range(5):
            eta = x @ parameters[:2] + effects[level]
            mean = expit(eta) if family == "binomial" else np.exp(eta)
            weights = np.bincount(level, mean * (1 - mean * (family == "binomial")))
            effects = effects + (np.bincount(level, y - mean) - effects / variance) / (
                weights + 1 / variance
            )
        loss = np.sum((np.logaddexp(0, eta) if family == "binomial" else mean) - y * eta)
        return loss + (effects @ effects / variance + np.log1p(variance * weights).sum()) / 2

    ours = np.r_[fit.params, fit.variance_components().std_dev[0]]
    best = minimize(laplace, ours, jac="3-point").x
    errors = np.diag(np.linalg.inv(approx_hess(best, laplace))) ** 0.5
    assert fit.converged
    assert np.abs((ours - best) / errors).max() <= fit.error_bound
    np.testing.assert_allclose(fit.bse, errors[:2], rtol=0.01)


def test_the_variances_are_found_where_a_lasso_and_a_smooth_meet_under_a_link():
    random, rows = np.random.default_rng(0), 6_000
    x, u, shop = random.normal(size=rows), random.random(rows), random.integers(0, 1_500, rows)
    eta = 0.5 * x + np.sin(4 * u) / 2 + 0.5 * random.normal(size=1_500)[shop]
    frame = pd.DataFrame({"x": x, "u": u, "shop": shop, "y": random.logistic(size=rows) < eta})
    plain, light = (
        dsub.fit("y ~ x + s(u) + (1 | shop)", frame, family="binomial", lasso=size).compute()
        for size in (0.0, 1e-6)
    )
    assert (light.converged, light.passes <= plain.passes + 1) == (True, True)
    np.testing.assert_allclose(light.params, plain.params, atol=0.01)
