"""Every family under every link, against numerical derivatives and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

from dsub import DsubError
from dsub.families import FAMILIES, family_named
from dsub.families.binomial import Binary
from dsub.families.kinds import Categorical, Censored, Uncurved
from dsub.linalg.design import Observations

STEP = 1e-6
NAMES = [
    f"{name}:{link.name}"
    for name in FAMILIES
    for link in getattr(family_named(name), "links", [family_named(name).link])
]
LINKS = sm.families.links
THEIR_LINKS = {
    "log": LINKS.Log,
    "identity": LINKS.Identity,
    "inverse": LINKS.InversePower,
    "logit": LINKS.Logit,
    "probit": LINKS.Probit,
    "cloglog": LINKS.CLogLog,
}
THEIR_FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "gamma": sm.families.Gamma,
    "inverse-gaussian": sm.families.InverseGaussian,
    "tweedie": lambda link, **options: sm.families.Tweedie(link, 1.5, **options),
    "negative-binomial": lambda link, **options: sm.families.NegativeBinomial(link, 0.1, **options),
}


def rows_for(name):
    """The family, and responses and linear predictors that are inside its range."""
    random, family = np.random.default_rng(0), family_named(name)
    if isinstance(family, Categorical):
        family = family.for_model(["x"], "y", list("abcd"))
        return family, random.integers(0, 4, 200) * 1.0, random.normal(size=(3, 200))
    if isinstance(family, Censored):
        family = family.rescaled(-0.4) if hasattr(family, "rescaled") else family
        return (
            family,
            np.array([random.random(200) < 0.5, *random.normal(size=(1, 200))]),
            random.normal(size=200),
        )
    is_binary = isinstance(family, Binary)
    y = random.choice([0, 0.25, 1], 200) if is_binary else random.gamma(2, 1, 200)
    means = random.uniform(0.05, 0.95 if is_binary else 4, 200)
    return family, y, THEIR_LINKS[family.link.name]()(means)


@pytest.mark.parametrize("name", NAMES)
def test_slope_and_curvature_are_the_numerical_derivatives(name):
    family, y, eta = rows_for(name)
    here, count = family.derivatives(y, eta), family.predictors
    slopes, curvatures = here.slope.reshape(count, -1), here.curvature.reshape(count, count, -1)
    for k, step in enumerate(STEP * np.eye(count)[:, :, None]):
        above, below = (family.derivatives(y, (eta + s).reshape(eta.shape)) for s in (step, -step))
        np.testing.assert_allclose(slopes[k], (above.loss - below.loss) / (2 * STEP), 1e-6, 1e-7)
        if not isinstance(family, Uncurved):
            numerical = np.atleast_2d(above.slope - below.slope) / (2 * STEP)
            np.testing.assert_allclose(curvatures[k], numerical, 1e-6, 1e-7)


def test_a_quantiles_curvature_averages_the_derivative_of_its_mean_slope():
    y, family = np.random.default_rng(0).normal(size=400_000), family_named("quantile:0.8")
    family = family.tuned(Observations(None, y, 0 * y, np.ones(len(y))), 0 * y, np.ones(len(y)), 0)
    here, above, below = (family.derivatives(y, 0 * y + eta) for eta in (0.8, 0.85, 0.75))
    assert here.curvature.mean() == pytest.approx(np.mean(above.slope - below.slope) / 0.1, 0.02)


@pytest.mark.parametrize("name", [name for name in NAMES if name.split(":")[0] in THEIR_FAMILIES])
def test_loss_mean_and_information_are_those_of_statsmodels(name):
    title, link = name.split(":")
    family, y, eta = rows_for(name.replace("negative-binomial", "negative-binomial:0.1"))
    theirs = THEIR_FAMILIES[title](THEIR_LINKS[link](), check_link=False)
    mean, loss = theirs.fitted(eta), family.derivatives(y, eta).loss
    np.testing.assert_allclose(family.mean(eta), mean)
    np.testing.assert_allclose(2 * loss, theirs.resid_dev(y, mean) ** 2, atol=1e-12)
    np.testing.assert_allclose(family.fisher(eta), theirs.weights(mean))


@pytest.mark.parametrize("link", family_named("binomial").links, ids=lambda link: link.name)
def test_a_links_hazards_are_the_slopes_of_its_logarithms(link):
    eta = rows_for(f"binomial:{link.name}")[2]
    here, above, below = (link.hazards(eta + step) for step in (0, STEP, -STEP))
    np.testing.assert_allclose(np.exp(here.log_event), link.mean(eta))
    np.testing.assert_allclose(here.rising, (above.log_event - below.log_event) / (2 * STEP), 1e-6)
    np.testing.assert_allclose(here.falling, (below.log_other - above.log_other) / (2 * STEP), 1e-6)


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
