"""For each guard of the estimator, a table that is misjudged without it.

A test has the name of its guard. Small samples bring out on 20,000 rows what a large table would
show at the default sizes. `python -m benchmarks.accuracy.guards` switches each guard off in turn.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import dsub
from dsub.structures.dense.checks import CHECKS
from tests.support import assert_close, exact

ROWS = 20_000


def table_with(response, seed=0, rare=20):
    """A normal x, an indicator g of `rare` rows, and the response that is drawn from both."""
    random = np.random.default_rng(seed)
    x, g = random.normal(size=ROWS), random.permutation(ROWS) < rare
    return pd.DataFrame({"x": x, "g": g * 1.0, "y": response(random, x, g)})


def overdispersed(random, x, g):
    return random.poisson(np.exp(-1 + 1.5 * np.clip(x, -2, 2) + 2 * g) * random.gamma(0.5, 2, ROWS))


def test_every_check_has_a_test_of_its_name():
    assert {f"test_{check.__name__}" for check in CHECKS} <= globals().keys()


def test_sums_do_not_help():
    """Without it the scans build on a start that is worse than the subsample's own fit."""
    table = table_with(overdispersed, 1)
    fit = dsub.fit("y ~ x + g", table, family="negative-binomial", n=300, pilot=10).compute()
    assert_close(fit, dsub.fit("y ~ x + g", table, family="negative-binomial").compute())


def test_separation_may_be_hidden():
    """Without it a level with no events gets a finite estimate."""
    table = table_with(lambda random, x, g: random.poisson(np.exp(x / 2)) * ~g, rare=5)
    fit = dsub.fit("y ~ x + g", table, family="poisson", n=3_000, pilot=300).compute()
    assert fit.params.isna().tolist() == [False, False, True]


def test_bound_is_too_wide():
    """Without it the estimates are further off than the tolerance."""
    table = table_with(lambda random, x, g: random.poisson(np.exp(x / 2)))
    fit = dsub.fit("y ~ x", table, family="poisson", n=3_000, pilot=1_000, tolerance=1e-4).compute()
    assert_close(fit, exact("y ~ x", table, "poisson"), within=1e-4)


def test_subsample_misses_information():
    """Without it the levels that the subsample lacks pass for empty, in a converged fit."""
    table = table_with(lambda random, x, g: x).assign(x=np.arange(ROWS) % 30)
    fit = dsub.fit("y ~ C(x)", table, n=40).compute()
    assert not fit.converged or fit.params.notna().all()


def test_deviance_loses_its_digits():
    """Without it the standard errors are rounding error."""
    table = table_with(lambda random, x, g: x + 1e4 * g + 1e-7 * random.normal(size=ROWS), 1)
    fit = dsub.fit("y ~ x + g", table, n=1_000, pilot=30).compute()
    assert_close(fit, smf.ols("y ~ x + g", table).fit())


def test_step_is_too_long():
    """Without it the likelihood is far off, though the bound is within the tolerance."""
    table = table_with(lambda random, x, g: random.poisson(np.exp(np.sin(x) + 6 * g)))
    options = {"family": "poisson", "n": 3_000, "pilot": 30, "tolerance": 1}
    fit = dsub.fit("y ~ x + g", table, **options).compute()
    assert fit.llf == pytest.approx(exact("y ~ x + g", table, "poisson").llf, abs=2)


def test_own_parameter_has_not_settled():
    """Without it the likelihood carries the subsample's noise."""
    table = table_with(overdispersed, rare=0)
    options = {"family": "negative-binomial", "n": 5_000, "pilot": 200, "tolerance": 1}
    reference = sm.NegativeBinomial(table.y, sm.add_constant(table.x)).fit(disp=False)
    assert dsub.fit("y ~ x", table, **options).compute().llf == pytest.approx(reference.llf, abs=2)


def test_standard_errors_are_too_rough():
    """Least squares has a bound of 0, but its sandwich rests on the residuals at the start."""
    table = table_with(lambda random, x, g: x + 3 * g + random.normal(size=ROWS), 7)
    fit = dsub.fit("y ~ x + g", table, n=100, pilot=100, cov="robust").compute()
    assert_close(fit, exact("y ~ x + g", table, "gaussian", "HC0"))


def test_the_corrected_loss_has_a_minimum():
    """Without it the next scan starts from wherever the solver gave up."""
    table = table_with(lambda random, x, g: x / 2 + random.standard_t(2, ROWS), 14, rare=0)
    fit = dsub.fit("y ~ x", table, family="huber", n=100, pilot=10, tolerance=1).compute()
    assert_close(fit, dsub.fit("y ~ x", table, family="huber").compute(), within=1, errors=0.2)


def test_rows_that_may_have_changed_sides_are_charged():
    """Without it a subsample in which no row changed sides claims to be all but exact."""
    table = table_with(lambda random, x, g: x + random.normal(size=ROWS), 2, rare=301)
    whole = dsub.fit("y ~ x + g", table, family="quantile:0.5").compute()
    options = {"family": "quantile:0.5", "n": 150, "pilot": 5_000, "tolerance": 0.3}
    for seed in range(5):
        fit = dsub.fit("y ~ x + g", table, seed=seed, **options).compute()
        assert ((fit.params - whole.params) / whole.bse).abs().max() <= fit.error_bound + 1e-6


def test_a_familys_own_parameter_adds_its_error():
    """With skewed errors, Huber's scale moves the intercept. The bound must count that."""
    table = table_with(lambda random, x, g: x + random.lognormal(0, 2, ROWS))
    whole = dsub.fit("y ~ x", table, family="huber").compute()
    options = {"family": "huber", "n": 1_000, "pilot": 5_000, "max_passes": 1}
    fits = [dsub.fit("y ~ x", table, seed=seed, **options).compute() for seed in range(10)]
    misses = [((f.params - whole.params) / f.subsampling_error)["Intercept"] for f in fits]
    assert np.sqrt(np.mean(np.square(misses))) < 2
