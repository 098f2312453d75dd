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
