import numpy as np
import pytest

from dsub import DsubError
from dsub.families import family_named
from tests.support import FAMILIES, simulate


@pytest.fixture(params=FAMILIES)
def case(request):
    y = simulate(request.param, 200).y.to_numpy(float)
    return request.param, family_named(request.param), y, np.linspace(-3, 3, len(y))


def test_slope_and_curvature_are_the_numerical_derivatives(case):
    _, family, y, eta = case
    here, above, below = (family.derivatives(y, eta + step) for step in (0, 1e-5, -1e-5))
    np.testing.assert_allclose(here.slope, (above.loss - below.loss) / 2e-5, atol=1e-7)
    np.testing.assert_allclose(here.curvature, (above.slope - below.slope) / 2e-5, atol=1e-7)


def test_loss_mean_and_information_are_those_of_statsmodels(case):
    name, family, y, eta = case
    theirs = FAMILIES[name]
    mean = theirs.fitted(eta)
    np.testing.assert_allclose(family.mean(eta), mean)
    np.testing.assert_allclose(2 * family.derivatives(y, eta).loss, theirs.resid_dev(y, mean) ** 2)
    np.testing.assert_allclose(family.fisher(eta), theirs.weights(mean))


def test_the_binomial_keeps_its_digits_in_both_tails():
    loss, slope, curvature = family_named("binomial").derivatives(
        np.array([0.0, 1.0]), np.array([-50.0, 50.0])
    )
    np.testing.assert_allclose([loss, np.abs(slope), curvature], np.exp(-50), rtol=1e-12)


def test_a_misspelt_family_gets_the_near_name():
    with pytest.raises(DsubError, match='Did you mean "poisson"'):
        family_named("poison")


def test_the_compiled_losses_keep_every_digit_in_both_tails():
    from scipy.special import expit, log_expit

    random = np.random.default_rng(0)
    eta = random.choice([-1, 1], 20_000) * np.r_[0, 10 ** random.uniform(-9, 2.47, 19_999)]
    y = random.integers(0, 2, len(eta)).astype(float)
    sign = 2 * y - 1
    expected = -log_expit(sign * eta), -sign * expit(-sign * eta), expit(eta) * expit(-eta)
    np.testing.assert_allclose(family_named("binomial").derivatives(y, eta), expected, rtol=2e-15)
    mean = family_named("poisson").derivatives(y, eta).curvature
    np.testing.assert_allclose(mean, np.exp(eta), rtol=1e-15)


def test_the_compiled_losses_keep_overflow_and_nan():
    eta = np.array([709.7, 709.9, 1e300, np.inf, np.nan])
    mean = family_named("poisson").derivatives(np.ones(5), eta).curvature
    np.testing.assert_allclose(mean, [np.exp(709.7), np.inf, np.inf, np.inf, np.nan], rtol=1e-15)
    assert np.isnan(family_named("binomial").derivatives(np.ones(5), eta)).all(axis=0)[-1]
