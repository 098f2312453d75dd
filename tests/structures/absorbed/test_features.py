"""Absorbed factors with every family, penalty and weight, against the fit with all dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import ndtr

import dsub
from tests.exact import assert_exact, exact_fit
from tests.support import write_parts

LOG, LINKS = sm.families.links.Log(), sm.families.links
FORMULA = "y ~ a + b + c | firm + year"
#: statsmodels' family, and the response at a linear predictor.
FAMILIES = {
    "gaussian": (sm.families.Gaussian(), lambda r, eta: r.normal(eta)),
    "poisson": (sm.families.Poisson(), lambda r, eta: r.poisson(np.exp(eta))),
    "binomial": (sm.families.Binomial(), lambda r, eta: r.normal(eta) > 0),
    "gamma": (sm.families.Gamma(LOG), lambda r, eta: r.gamma(1.5, 1e4 * np.exp(eta))),
    "inverse-gaussian": (
        sm.families.InverseGaussian(LOG),
        lambda r, eta: r.wald(np.exp(eta), 4),
    ),
    "tweedie:1.5": (
        sm.families.Tweedie(LOG, var_power=1.5),
        lambda r, eta: r.gamma(r.poisson(np.exp(eta / 2)), 1e-3 * np.exp(eta / 2)),
    ),
    "negative-binomial:0.5": (
        sm.families.NegativeBinomial(alpha=0.5),
        lambda r, eta: r.poisson(r.gamma(2, np.exp(eta) / 2)),
    ),
    "binomial:probit": (sm.families.Binomial(LINKS.Probit()), lambda r, eta: r.normal(eta) > 0),
    "binomial:cloglog": (
        sm.families.Binomial(LINKS.CLogLog()),
        lambda r, eta: r.random(len(eta)) < ndtr(eta / 2),
    ),
}


def panel(family, rows=3_000, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"firm": random.integers(0, 30, rows), "year": random.integers(0, 6, rows)}
    )
    effects = 0.4 * random.normal(size=30)[frame.firm]
    frame["a"], frame["b"], frame["c"] = random.normal(size=(3, rows)) + effects
    frame["w"], frame["count"] = random.uniform(0.5, 2, rows), random.integers(1, 4, rows)
    frame["shop"] = random.integers(0, 200, rows)
    eta = (0.4 * frame.a - 0.2 * frame.b + effects + 0.05 * frame.year).to_numpy()
    return frame.assign(y=1.0 * FAMILIES[family][1](random, eta))


def fitted(frame, family, **options):
    return dsub.fit(FORMULA, frame, family=family, **options).compute(scheduler="sync")


@pytest.mark.parametrize("errors", [{}, {"cov": "robust", "weights": "w"}, {"cluster": "shop"}])
@pytest.mark.parametrize("family", list(FAMILIES)[3:])
def test_every_glm_absorbs(family, errors):
    fit = fitted(frame := panel(family), family, **errors)
    exact = exact_fit(FORMULA, frame, FAMILIES[family][0], **errors)
    # A loss that is not convex takes the expected curvature in its sandwich too, as in fixest.
    assert_exact(fit, exact, errors=0.08 if errors and family == "inverse-gaussian" else 0.012)
    assert fit.deviance == pytest.approx(exact.deviance, rel=1e-6)


@pytest.mark.parametrize("alpha", [0.02, 0.5, 6.0])
def test_the_negative_binomials_alpha_is_that_of_the_fit_with_dummies(alpha):
    frame, random = panel("poisson"), np.random.default_rng(1)
    frame["y"] = random.poisson(3 * np.exp(0.4 * frame.a) * random.gamma(1 / alpha, alpha, 3_000))
    fit = fitted(frame, "negative-binomial")
    formula = "y ~ a + b + c + C(firm) + C(year)"
    exact = dsub.fit(formula, frame, family="negative-binomial").compute()
    assert fit.converged
    assert fit.family_parameters["alpha"] == pytest.approx(
        exact.family_parameters["alpha"], rel=0.02
    )
    assert ((fit.params - exact.params) / exact.bse).dropna().abs().max() < 0.05
    assert fit.llf == pytest.approx(exact.llf, abs=0.01)


def test_counts_without_overdispersion_give_the_poisson_fit():
    frame = panel("poisson").assign(y=lambda f: np.random.default_rng(0).binomial(4, ndtr(f.a / 4)))
    fit, poisson = fitted(frame, "negative-binomial"), fitted(frame, "poisson")
    assert fit.converged
    assert ((fit.params - poisson.params) / poisson.bse).abs().max() < 0.05


@pytest.mark.parametrize("family", ["tweedie:1.5", "negative-binomial:0.5", "binomial:probit"])
def test_rows_at_the_edge_of_the_support_are_dropped_if_they_are_separated(family):
    frame = panel(family)
    frame["c"] = (frame.index < 20) * 1.0
    frame.loc[(frame.firm == 0) | (frame.c > 0), "y"] = 0.0
    fit, rest = fitted(frame, family), frame[(frame.firm > 0) & (frame.c == 0)]
    exact = exact_fit("y ~ a + b | firm + year", rest, FAMILIES[family][0])
    assert fit.converged, fit.warnings
    assert (fit.rows["constant"], fit.nobs) == ((frame.firm == 0).sum(), len(rest))
    assert np.isnan(fit.params["c"])
    assert ((fit.params - exact.params) / exact.bse).dropna().abs().max() < 0.1


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize(
    "options",
    [
        {"ridge": 800.0},
        {"lasso": 150.0},
        {"ridge": 300.0, "lasso": 150.0, "freq_weights": "count"},
        {"ridge": 800.0, "cluster": "shop"},
        {"freq_weights": "count", "cov": "robust", "weights": "w"},
    ],
    ids=str,
)
def test_penalties_and_frequency_weights_go_with_absorbed_factors(family, options, tmp_path):
    frame = panel(family)
    fit = fitted(write_parts(frame, tmp_path / "parts", 2), family, **options)
    exact = exact_fit(FORMULA, frame, FAMILIES[family][0], **options)
    assert_exact(fit, exact, errors=0.012)
    assert fit.deviance == pytest.approx(exact.deviance, rel=1e-5)
    fit.save(tmp_path / "fit.json")
    assert np.allclose(dsub.load(tmp_path / "fit.json").predict(frame), fit.predict(frame))


def test_a_penalised_fit_has_the_within_r_squared_of_its_residuals():
    fit = fitted(frame := panel("gaussian"), "gaussian", ridge=2_000.0)
    within = smf.ols("y ~ C(firm) + C(year)", frame).fit().ssr
    assert fit.rsquared_within == pytest.approx(
        1 - np.sum((frame.y - fit.predict(frame)) ** 2) / within
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_repeated_row_is_no_singleton(family):
    frame = panel(family, rows=600).assign(firm=lambda f: f.shop)
    copies = frame.loc[frame.index.repeat(frame["count"])]
    fit, expected = fitted(frame, family, freq_weights="count"), fitted(copies, family)
    assert (fit.nobs, fit.df_resid) == (expected.nobs, expected.df_resid)
    assert fit.nobs < len(copies)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-4)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("family", ["gamma:inverse", "binomial:log", "gaussian:log", "huber"])
def test_a_family_without_an_effect_for_every_level_is_refused_in_planning(family):
    with pytest.raises(dsub.DsubError, match=f'family "{family}.*" cannot absorb'):
        dsub.fit(FORMULA, panel("poisson", 50), family=family)
