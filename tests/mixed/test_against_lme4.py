import json
from pathlib import Path

import numpy as np
import pytest

import dsub
from tests.mixed.tables import CASES, SMOOTH_CASES, table

R = json.loads(Path(__file__).with_name("lme4.json").read_text())


def variances(fit):
    """The entries of each random term's covariance, as R lists them by group."""
    entries = {}
    for term, own in zip(
        fit._record.recipe.model.formula.random, fit._record.random.covariances, strict=True
    ):
        entries[term[0].group + ".1" * (term[0].group in entries)] = own.ravel()
    return entries


@pytest.mark.parametrize("name", CASES)
def test_a_mixed_fit_is_that_of_lme4_or_glmmtmb(name, request):
    (source, formula, options, *_), theirs = CASES[name], R[name]
    if source == "claims":
        request.getfixturevalue("real_data")
    fit = dsub.fit(formula, data := table(source), **options).compute()
    is_linear = options["family"] == "gaussian"
    assert fit.converged, fit.warnings
    assert fit.passes == 1 or not is_linear
    distances = (fit.params - theirs["coefficients"]) / theirs["errors"]
    np.testing.assert_allclose(distances, 0, atol=1e-3 if is_linear else 0.1)
    np.testing.assert_allclose(fit.bse, theirs["errors"], rtol=1e-3 if is_linear else 0.03)
    assert variances(fit).keys() == theirs["covariances"].keys()
    for group, entries in variances(fit).items():
        within = 1e-3 if is_linear else 0.02
        np.testing.assert_allclose(entries, theirs["covariances"][group], rtol=within, atol=1e-6)
    link = fit.predict(data.iloc[theirs["rows"]], scale="link")
    np.testing.assert_allclose(link, theirs["link"], rtol=1e-4, atol=1e-3 if is_linear else 0.01)
    if is_linear:
        assert fit.dispersion == pytest.approx(theirs["sigma"] ** 2, rel=1e-3)
    if name not in ("probit", "costs"):  # lme4 takes expected weights there, and dsub has none here
        assert fit.llf == pytest.approx(theirs["log_likelihood"], abs=0.01)


@pytest.mark.parametrize("name", ["sleep", "lectures", "crossed slopes", "herds"])
def test_the_effects_and_their_errors_are_those_of_lme4(name):
    (source, formula, options, *_), theirs = CASES[name], R[name]["first"]
    fit = dsub.fit(formula, table(source), **options).compute()
    ours = fit.random_effects(errors=True)[theirs["group"]].head(5)
    np.testing.assert_allclose(ours.Intercept, theirs["values"], rtol=3e-3, atol=1e-3)
    np.testing.assert_allclose(ours.std_error_Intercept, theirs["errors"], rtol=3e-3)


@pytest.mark.parametrize("name", SMOOTH_CASES)
def test_a_smooth_beside_a_random_effect_is_that_of_mgcv(name):
    (formula, options, *_), theirs = SMOOTH_CASES[name], R[name]
    fit = dsub.fit(formula, data := table("simulated"), **options).compute()
    link = fit.predict(data.iloc[theirs["rows"]], scale="link")
    np.testing.assert_allclose((link - theirs["link"]) / theirs["error"], 0, atol=0.01)
    assert fit.smooths().edf.item() == pytest.approx(theirs["edf"], rel=0.02)
    assert fit.variance_components().variance[0] == pytest.approx(
        theirs["variance"], rel=1e-3 if not options else 0.02
    )


def test_a_negative_binomial_s_alpha_is_that_of_glmmtmb():
    source, formula, options, *_ = CASES["overdispersed"]
    fit = dsub.fit(formula, table(source), **options).compute()
    assert fit.family_parameters["alpha"] == pytest.approx(
        1 / R["overdispersed"]["sigma"], rel=5e-3
    )
