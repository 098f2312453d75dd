"""Standard errors on tables whose weights, means and noise differ by level, by powers of ten.

The reference gives each level a mean of its own and works row by row, so nothing in it cancels.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import dsub
from dsub.structures.grouped import by_group

#: The mean at a linear predictor, and there the curvature and the factor from residual to slope.
LINKS = {
    "gaussian": (lambda eta: eta, np.ones_like, np.ones_like),
    "binomial": (expit, lambda mean: mean * (1 - mean), np.ones_like),
    "poisson": (np.exp, lambda mean: mean, np.ones_like),
    "gamma": (np.exp, np.ones_like, lambda mean: 1 / mean),
}


def uneven(family, seed, rows, weights, spreads, shares=None):
    """Level k has the weight 10^weights[k]. Its noise, or its mean count, has 10^spreads[k]."""
    random = np.random.default_rng(seed)
    g, x = random.choice(len(weights), rows, p=shares), random.normal(size=rows)
    eta, spread = 0.3 * x + 0.2 * g, 10.0 ** np.array(spreads)[g]
    y = {
        "gaussian": lambda: eta + spread * random.normal(size=rows) / 100,
        "binomial": lambda: random.random(rows) < expit(eta - np.log10(spread) / 2),
        "poisson": lambda: random.poisson(spread * np.exp(eta)),
        "gamma": lambda: random.gamma(spread**2, np.exp(eta) / spread**2),
    }[family]()
    table = pd.DataFrame({"y": y * 1.0, "x": x, "g": g, "w": 10.0 ** np.array(weights)[g]})
    return table.assign(firm=random.integers(0, 300, rows), h=random.integers(0, 3, rows))


class Exact(NamedTuple):
    params: np.ndarray
    bse: np.ndarray


def exact(table, family, kind):
    """Of "y ~ x + C(g)", in the order Intercept, x, levels."""
    mean_at, curvature_at, factor_at = LINKS[family]
    y, w, levels = table.y.to_numpy(), table.w.to_numpy(), table.g.max() + 1
    design, means = np.c_[np.eye(levels)[table.g], table.x], table.groupby("g").y.mean()
    theta = np.r_[np.log(means) if mean_at is np.exp else 0 * means, 0]
    for _ in range(12):
        mean = mean_at(design @ theta)
        slopes, curvatures = w * (y - mean) * factor_at(mean), w * curvature_at(mean)
        if family == "gamma" and kind != "model":  # a sandwich takes the observed curvature
            curvatures = w * y / mean
        q, r = np.linalg.qr(design * np.sqrt(curvatures)[:, None])
        moves = np.linalg.solve(r, q.T) / np.sqrt(curvatures)
        theta += moves @ slopes
    contrasts = np.eye(levels + 1)[[0, levels, *range(1, levels)]]
    contrasts[2:, 0] = -1
    moves, degrees = contrasts @ moves, len(y) - levels - 1
    if kind == "model":
        is_dispersed = family in ("gaussian", "gamma")
        dispersion = np.sum(slopes**2 / curvatures) / degrees if is_dispersed else 1
        variances = dispersion * (moves**2 @ curvatures)
    elif kind == "robust":
        variances = moves**2 @ slopes**2
    else:
        sums = pd.DataFrame((moves * slopes).T).groupby(table.firm.to_numpy()).sum()
        variances = (sums**2).sum() * len(sums) / (len(sums) - 1) * (len(y) - 1) / degrees
    return Exact(contrasts @ theta, np.sqrt(np.asarray(variances)))


def options_of(family, kind):
    errors = {"cluster": "firm"} if kind == "cluster" else {"cov": kind}
    return {"family": family, "weights": "w", **errors}


def assert_right(fit, table, family, kind):
    reference = exact(table, family, kind)
    assert fit.converged, fit.warnings
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.02)
    assert np.max(np.abs(fit.params - reference.params) / reference.bse) < 0.2


def fitted(table, family, kind, **options):
    job = dsub.fit("y ~ x + C(g)", table, **options_of(family, kind), **options)
    return job.compute(scheduler="sync")


def any_uneven(family, seed, rows):
    """Two to four levels of any sizes, with weights up to 10⁸ and spreads up to 10⁴ apart."""
    random = np.random.default_rng([seed, len(family)])
    shares = random.dirichlet(np.ones(random.integers(2, 5))) + 0.03
    weights, spreads = (random.integers(0, most + 1, len(shares)) for most in (8, 4))
    return uneven(family, seed, rows, weights, spreads, shares / shares.sum())


SEEDS = st.integers(0, 2**32)


@pytest.mark.parametrize("kind", ["model", "robust", "cluster"])
@pytest.mark.parametrize("family", LINKS)
@settings(max_examples=4)
@given(SEEDS, st.sampled_from([2_000, 10_000]))
def test_errors_are_those_of_the_exact_fit(family, kind, seed, n):
    table = any_uneven(family, seed, 10_000)
    assert_right(fitted(table, family, kind, n=n, pilot=2_000), table, family, kind)


def test_a_light_and_noisy_level_is_not_taken_for_outliers():
    table = uneven("gaussian", 19, 15_000, [3, 3, 8], [4, 0, 2])
    assert_right(fitted(table, "gaussian", "model", n=2_000), table, "gaussian", "model")


def test_a_median_with_weights_of_1_and_3000_has_its_errors():
    random = np.random.default_rng(1)
    table = pd.DataFrame({"g": random.integers(0, 2, 40_000), "y": random.normal(size=40_000)})
    table["w"] = np.where(table.g, 3000.0, 1.0)
    fit = dsub.fit("y ~ C(g)", table, family="quantile:0.5", weights="w", n=8_000).compute()
    assert fit.converged
    # The weights are the same within a level, so these are plain medians of 20,000 normal values.
    error = np.sqrt(np.pi / 2 / 20_000)
    np.testing.assert_allclose(fit.bse, [error, np.sqrt(2) * error], rtol=0.1)
    assert abs(fit.params["Intercept"] - table.y[table.g == 0].median()) < 0.1 * error


def test_a_sandwich_that_would_cancel_is_not_added_up_in_float32():
    table = uneven("binomial", 0, 30_000, [0, 3], [0, 0])
    fit = fitted(table, "binomial", "robust")
    assert_right(fit, table, "binomial", "robust")
    assert fit.passes == 1


@pytest.mark.parametrize("rows", [5_000, 30_000], ids=["whole", "subsampled"])
def test_a_sandwich_that_loses_its_digits_is_made_from_the_rows(rows):
    table = uneven("poisson", 0, rows, range(9), [0] * 9)
    assert_right(fitted(table, "poisson", "robust"), table, "poisson", "robust")


def test_errors_that_still_need_a_pass_fail_the_fit():
    table = uneven("poisson", 0, 30_000, range(9), [0] * 9)
    fit = fitted(table, "poisson", "robust", max_passes=1, tolerance=1)
    assert not fit.converged
    assert "the standard errors are not exact after 1 pass" in fit.warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_quiet_level_beside_a_noisy_one_has_its_error(seed):
    table = uneven("gaussian", seed, 40_000, [0] * 3, [0, 0, 4], [0.5, 0.002, 0.498])
    assert_right(fitted(table, "gaussian", "robust"), table, "gaussian", "robust")


def test_clusters_are_summed_again_if_the_estimate_is_far_off_in_their_errors():
    """With a term for each cluster, the errors are far below the model's, which set the bound."""
    table = uneven("binomial", 0, 30_000, [0] * 8, [0] * 8).assign(firm=lambda t: t.g)
    fit = fitted(table, "binomial", "cluster", n=3_000, pilot=3_000, tolerance=1)
    assert_right(fit, table, "binomial", "cluster")


@pytest.mark.parametrize("kind", ["robust", "cluster"])
def test_an_error_of_zero_ends_the_passes(kind):
    table = uneven("gaussian", 0, 30_000, [0] * 3, [2] * 3)
    table.loc[table.g == 0, "y"] = 0.1
    fit = dsub.fit("y ~ C(g)", table, **options_of("gaussian", kind)).compute()
    assert fit.converged
    assert fit.bse["Intercept"] < 1e-9


def test_the_dispersion_counts_in_the_check_of_the_errors():
    """Under a log link, least squares with little noise has a pilot's misfit in its residuals."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=20_000)})
    table["y"] = np.exp(table.x / 4) + 1e-3 * random.normal(size=20_000)
    options = {"family": "gaussian:log", "tolerance": 0.1}
    whole = dsub.fit("y ~ x", table, **options).compute()
    start = dsub.fit("y ~ x", table.assign(y=table.y * 1.0005), **options).compute()
    for seed in range(5):
        fit = dsub.fit("y ~ x", table, n=60, pilot=20, seed=seed, start=start, **options).compute()
        np.testing.assert_allclose(fit.bse, whole.bse, rtol=0.02)


@pytest.mark.parametrize("kind", ["robust", "cluster"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@settings(max_examples=2)
@given(SEEDS)
def test_errors_beside_an_absorbed_factor_are_exact_too(family, kind, seed):
    """A factor of one level is the intercept. The small-sample factors differ by 0.05%."""
    table = any_uneven(family, seed, 4_000).assign(one=1)
    job = dsub.fit("y ~ x + C(g) | one", table, **options_of(family, kind))
    fit = job.compute(scheduler="sync")
    assert fit.converged, fit.warnings
    np.testing.assert_allclose(fit.bse, exact(table, family, kind).bse[1:], rtol=0.02)


@pytest.mark.parametrize("kind", ["model", "robust"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@settings(max_examples=2)
@given(SEEDS)
def test_errors_of_groups_that_are_fitted_together_are_exact(family, kind, seed):
    table = any_uneven(family, seed, 6_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_group, "_FEW_LARGE", 0)
        patch.setattr(by_group.tuning, "SMALL_TABLE", 1_000)
        job = dsub.fit_many("y ~ x + C(g)", table, by="h", **options_of(family, kind))
        fits = job.compute(scheduler="sync")
    for h, rows in table.groupby("h"):
        assert_right(fits[h], rows, family, kind)


def test_a_stale_sandwich_of_an_absorbed_fit_is_seen_in_a_light_level():
    random = np.random.default_rng(5)
    shares = random.dirichlet(np.ones(4)) + 0.02
    table = uneven("binomial", 5, 15_000, [7, 4, 4, 2], [2, 3, 0, 1], shares / shares.sum())
    options = options_of("binomial", "robust")
    fit = dsub.fit("y ~ x + C(g) | one", table.assign(one=1), **options).compute()
    np.testing.assert_allclose(fit.bse, exact(table, "binomial", "robust").bse[1:], rtol=0.004)


@pytest.mark.parametrize("weights", [[0, 0], [0, 5]], ids=["stale", "rounded"])
def test_a_quiet_level_has_its_error_in_groups_that_are_fitted_together(weights, monkeypatch):
    monkeypatch.setattr(by_group, "_FEW_LARGE", 0)
    monkeypatch.setattr(by_group.tuning, "SMALL_TABLE", 1_000)
    table = uneven("gaussian", 0, 4_000, weights, [0, 4])
    table["y"] -= 0.3 * table.x
    # The groups differ in the quiet level alone, by far more than its noise.
    table = pd.concat([table.assign(h=h, y=table.y + 0.1 * h * (table.g == 0)) for h in (0, 1)])
    fits = dsub.fit_many("y ~ C(g)", table, by="h", **options_of("gaussian", "robust")).compute()
    quiet = table.y[(table.g == 0) & (table.h == 0)]
    for fit in fits.values():
        assert fit.bse["Intercept"] == pytest.approx(quiet.sem(), rel=0.01)
