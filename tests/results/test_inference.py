from functools import cache

import dask
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import dsub
from tests.support import FAMILIES, simulate

FORMULA = "y ~ a + b + C(g) + a:C(g)"


@cache
def fits(family="binomial", formula=FORMULA, cov="model"):
    frame = simulate(family, 2_000).assign(h=lambda frame: np.where(frame.b > 4, "hi", "lo"))
    with dask.config.set(scheduler="sync"):
        ours = dsub.fit(formula, frame, family=family, cov=cov).compute()
    kind = "HC0" if cov == "robust" else "nonrobust"
    if family == "gaussian":
        return ours, smf.ols(formula, frame).fit(cov_type=kind)
    return ours, smf.glm(formula, frame, family=FAMILIES[family]).fit(cov_type=kind, tol=1e-12)


@pytest.mark.parametrize(
    "case",
    [
        ("binomial",),
        ("gaussian",),
        ("gaussian", FORMULA, "robust"),
        ("gaussian", "y ~ a:g + g:h"),
    ],
)
def test_the_tests_of_terms_match_statsmodels(case):
    ours, theirs = fits(*case)
    table = ours.wald_test_terms()
    expected = theirs.wald_test_terms(scalar=True).table.loc[table.index]
    assert list(table.df) == list(expected.df_constraint)
    np.testing.assert_allclose(table.statistic, expected.statistic, rtol=1e-5)
    np.testing.assert_allclose(table.p_value, expected.pvalue, rtol=1e-3)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize(
    "text",
    [
        "a = b",
        "C(g)[T.q] - C(g)[T.r] = 0.5, a:C(g)[T.s] = -1e-2",
        "(a + 2 * b) / 3 = 0.1",
        "-a = b = 0",
    ],
)
def test_equations_match_statsmodels(family, text):
    ours, theirs = fits(family)
    test, expected = ours.wald_test(text), theirs.wald_test(text, scalar=True)
    assert test.statistic == pytest.approx(expected.statistic, rel=1e-5)
    assert test.pvalue == pytest.approx(expected.pvalue, rel=1e-3)
    np.testing.assert_allclose(
        ours.contrast(text, alpha=0.1), theirs.t_test(text).summary_frame(alpha=0.1), rtol=1e-3
    )


def test_a_term_may_be_written_in_several_ways():
    fit = fits()[0]
    levels = [name for name in fit.params.index if name.startswith("C(g)")]
    matrix = np.eye(len(fit.params))[fit.params.index.get_indexer(levels)]
    expected = fit.wald_test_terms().statistic
    for spelling in ("C(g)", "g", levels, matrix, (matrix, [0, 0, 0]), ["g", levels[0]]):
        assert fit.wald_test(spelling).statistic == pytest.approx(expected["C(g)"])
        assert fit.wald_test(spelling).df == 3
    assert fit.wald_test("g : a").statistic == pytest.approx(expected["a:C(g)"])


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_mixing_the_constraints_changes_no_test(mix):
    fit = fits()[0]
    matrix = np.eye(len(fit.params))[1:3]
    mixed = (np.reshape(mix, (2, 2)) + 3 * np.eye(2)) @ matrix
    assert fit.wald_test(mixed).statistic == pytest.approx(fit.wald_test(matrix).statistic)


def test_a_subsample_counts_its_own_error():
    frame = simulate(rows=10_000)
    fit = dsub.fit("y ~ a + b", frame, family="binomial", method="uniform", n=500).compute()
    assert fit.wald_test("a").statistic == pytest.approx(fit.tvalues["a"] ** 2)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_ratios_are_the_exponentials_of_statsmodels(family):
    ours, theirs = fits(family)
    ratios = ours.ratios(alpha=0.1).loc[theirs.params.index]
    np.testing.assert_allclose(ratios.ratio, np.exp(theirs.params), rtol=1e-5)
    ends = ratios[["conf_low", "conf_high"]]
    np.testing.assert_allclose(ends, np.exp(theirs.conf_int(0.1)), rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_the_likelihood_and_the_aic_match_statsmodels(family):
    ours, theirs = fits(family)
    assert (ours.llf, ours.aic) == pytest.approx((theirs.llf, theirs.aic))
    assert ours.family_parameters == {}


def test_a_term_of_a_multinomial_fit_is_tested_for_all_labels():
    frame = simulate(rows=2_000)
    fit = dsub.fit("g ~ a + b", frame, family="multinomial").compute()
    theirs = smf.mnlogit("code ~ a + b", frame.assign(code=frame.g.map("pqrs".index))).fit(disp=0)
    slopes, covariance = theirs.params.loc["a"], np.array(theirs.cov_params())[1::3, 1::3]
    expected = slopes @ np.linalg.solve(covariance, slopes)
    assert fit.wald_test("a").statistic == pytest.approx(expected, rel=1e-5)
    gap = fit.contrast("q: a - r: a").estimate.item()
    assert gap == pytest.approx(slopes[0] - slopes[1], rel=1e-5)


def test_least_squares_has_no_ratios():
    with pytest.raises(dsub.DsubError, match="identity link"):
        fits("gaussian")[0].ratios()


def test_a_coefficient_without_an_estimate_leaves_its_term_and_stops_an_equation():
    frame = simulate("gaussian", 500).assign(q=lambda frame: 1.0 * (frame.g == "q"))
    fit = dsub.fit("y ~ q + g", frame).compute()
    assert fit.wald_test("g").df == fit.wald_test_terms().df["g"] == 2
    with pytest.raises(dsub.DsubError, match=r"no estimate of g\[T.q\]"):
        fit.wald_test("g[T.q] = g[T.r]")


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("C(g)[T.z] = 0", r'no coefficient "C\(g\)\[T.z\]"'),
        ("aa = b", 'no coefficient "aa". Did you mean "a"'),
        ("log(a - a)", "no value or no slope"),
        ("a // b", "cannot read"),
        ("a = ", "cannot read"),
        ("a > 0", "cannot read"),
        ("a / 0", "cannot read"),
        ("", "cannot read"),
        ("a - a", "involves no coefficient"),
        ("a = 0, a = 1", "contradict"),
        ([1, 2], "each of the 9 coefficients"),
        (None, "each of the 9 coefficients"),
    ],
)
def test_a_bad_hypothesis_is_explained(hypothesis, message):
    with pytest.raises(dsub.DsubError, match=message):
        fits()[0].wald_test(hypothesis)
