"""Fits with absorbed factors, against a dummy for each level."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dsub
from tests.structures.absorbed.panels import assert_agrees, explicit, informative, panel, separated

FORMULA = "y ~ x + z | worker + firm"
TWO = ["worker", "firm"]
FAMILIES = ["gaussian", "poisson", "binomial"]
FACTORS = [
    ["worker"],
    ["firm", "worker"],
    ["worker", "firm^year"],
    ["year", "worker", "firm"],
    ["worker", "firm^year", "year^shift", "shift"],
]
ERRORS = [{}, {"cov": "robust"}, {"cluster": ["worker"]}, {"cluster": ["firm"]}]


def fitted(frame, factors=TWO, terms="x + z", parts=1, **options):
    data = dd.from_pandas(frame.reset_index(drop=True), parts) if parts > 1 else frame
    return dsub.fit(f"y ~ {terms} | {' + '.join(factors)}", data, **options).compute()


@settings(max_examples=30)
@given(
    st.sampled_from(FAMILIES),
    st.sampled_from(FACTORS),
    st.sampled_from(ERRORS),
    st.fixed_dictionaries({}, optional={"weights": st.just("w"), "offset": st.just("w")}),
    st.sampled_from([(30, 0.5), (150, 0.3), (90, 0.01)]),
    st.sampled_from([1, 3]),
    st.integers(0, 1_000),
)
def test_any_panel_agrees_with_dummies(family, factors, errors, roles, shape, parts, seed):
    frame = panel(family, 600, shape[0], 6, seed, movers=shape[1]).sort_values(
        factors[0].split("^")
    )
    if family != "gaussian":
        assume(not separated(informative(frame, factors, family), "xz", factors, family).any())
    fit = fitted(frame, factors, parts=parts, family=family, **errors, **roles)
    assert_agrees(fit, explicit(frame, factors, family, **roles), **errors)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("errors", [*ERRORS[:3], {"cluster": ["worker", "firm", "year"]}])
def test_an_ordinary_panel_takes_few_passes(family, errors):
    frame = panel(family, firms=40)
    fit = fitted(frame, family=family, **errors)
    assert_agrees(fit, explicit(frame, TWO, family), **errors)
    assert fit.passes == 1 + bool(errors) if family == "gaussian" else fit.passes <= 6


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_singletons_leave_every_sum_without_another_pass(options):
    frame = panel(rows=500, workers=300, firms=90)
    fit, reference = fitted(frame, **options), explicit(frame, TWO, **options)
    assert_agrees(fit, reference)
    assert fit.passes == 1
    assert fit.rows["singletons"] == fit.rows["dropped"] == 500 - len(reference.frame) > 50
    assert f"{fit.rows['singletons']} rows dropped as singletons" in str(fit)
    residual, alone = reference.result.deviance, explicit(frame, TWO, terms=(), **options)
    assert fit.rsquared == pytest.approx(1 - residual / reference.result.null_deviance)
    assert fit.rsquared_within == pytest.approx(1 - residual / alone.result.deviance)
    assert fit.llf == pytest.approx(reference.result.llf)
    assert f"{fit.rsquared:.4f} overall; {fit.rsquared_within:.4f} within" in str(fit)


def test_a_long_chain_of_singletons_is_dropped_whole():
    links = np.arange(4_000)
    chain = panel(rows=4_000).assign(worker=1_000 + links // 2, firm=11 + (links + 1) // 2)
    fit = fitted(pd.concat([panel(), chain]))
    assert_agrees(fit, explicit(panel(), TWO))
    assert (fit.passes, fit.rows["singletons"]) == (1, 4_000 + 1_500 - fit.nobs)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_levels_whose_responses_are_alike_are_dropped_and_named(family):
    frame = panel(family, level=-1.5, workers=300)
    fit, reference = fitted(frame, family=family), explicit(frame, TWO, family)
    assert_agrees(fit, reference)
    assert fit.rows["constant"] > 100
    assert fit.rows["constant"] + fit.rows["singletons"] == 1_500 - fit.nobs
    assert "all 0 or all 1" in " ".join(str(fit).split())
    assert ("incidental-parameter" in str(fit)) == (family == "binomial")
    assert fit.llf == pytest.approx(reference.result.llf, abs=1e-2)


@pytest.mark.parametrize("family", FAMILIES[1:])
@pytest.mark.parametrize("kind", ["dummy", "number", "difference", "with effects", "by year"])
def test_separated_rows_are_dropped_and_their_term_is_not_estimable(family, kind):
    frame = panel(family, workers=60)
    chosen = (frame.y == 0) & (frame.index % 9 == 0)
    frame["s"] = {
        "dummy": 1.0 * chosen,
        "number": chosen * frame.z**2,
        "difference": frame.x - chosen,
        "with effects": frame.firm + chosen,
        "by year": frame.firm + chosen * (frame.year - 2000) ** 2,
    }[kind]
    fit = fitted(frame, terms="x + z + s", family=family)
    assert_agrees(fit, explicit(frame[~chosen], TWO, family))
    assert np.isnan(fit.params["s"])
    assert fit.rows["separated"] == chosen.sum()
    assert "separation" in fit.warnings[-1]


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_the_effects_alone_separate_are_found(seed):
    frame = informative(panel("poisson", 700, 200, 60, seed, level=-1.2), TWO, "poisson")
    gone = separated(frame, "xz", TWO, "poisson")
    assert gone.any()
    assert_agrees(fitted(frame, family="poisson"), explicit(frame[~gone], TWO, "poisson"))


def test_a_row_that_only_looks_separated_is_kept():
    # The positive rows determine the term, though weakly, and one far zero is not free of them.
    frame = panel("poisson", workers=30)
    frame["s"] = 1e-4 * np.random.default_rng(1).normal(size=len(frame))
    frame.loc[np.flatnonzero(frame.y == 0)[:40], "s"] = -1.0
    fit = fitted(frame, terms="x + z + s", family="poisson")
    assert fit.rows["separated"] == 0
    assert_agrees(fit, explicit(frame, TWO, "poisson", terms="xzs"))


@pytest.mark.parametrize("family", FAMILIES)
def test_terms_that_the_effects_explain_are_not_estimable(family):
    frame = panel(family).eval("born = 1950 + worker / 7\nsum = x + firm\none = 0.1")
    fit = fitted(frame, terms="born + x + sum + one + z", family=family, parts=3)
    assert_agrees(fit, explicit(frame, TWO, family))
    assert list(fit.params.dropna().index) == ["x", "z"]
    assert 'explained by the absorbed factors: "born", "one"' in fit.warnings[0]
    assert '"sum" is collinear with "x"' in fit.warnings[1]
    assert fit.passes == 1 or family != "gaussian"


@pytest.mark.parametrize("terms", ["1", "I(worker / 3)"])
@pytest.mark.parametrize("family", FAMILIES[:2])
def test_a_model_may_be_all_effects(terms, family):
    frame = panel(family)
    fit = fitted(frame, terms=terms, family=family, cluster="worker + firm")
    assert fit.converged
    assert fit.params.isna().all()
    assert fit.deviance == pytest.approx(explicit(frame, TWO, family, terms=()).result.deviance)
    assert "worker: " in str(fit)


@pytest.mark.parametrize("errors", [{}, {"cluster": ["worker"]}, {"cluster": ["island"]}])
def test_a_disconnected_panel_has_the_right_degrees_of_freedom(errors):
    islands = [panel(rows=60, workers=10, firms=3, seed=k).assign(island=k) for k in range(8)]
    frame = pd.concat(islands).eval("worker = worker + 100 * island\nfirm = firm + 100 * island")
    fit = fitted(frame, **errors)
    assert_agrees(fit, explicit(frame, TWO), **errors)
    assert "in 8 connected sets" in str(fit)


def test_a_gravity_model_counts_what_three_factors_share():
    frame = pd.MultiIndex.from_product([range(8), range(8), range(5)], names=["i", "j", "t"])
    frame = frame.to_frame(index=False).join(panel("poisson", 320, level=2)[["y", "x", "z"]])
    frame["y"] *= 1e6 / 3
    factors, errors = ["i^t", "j^t", "i^j"], {"cluster": ["i", "j"]}
    fit = fitted(frame, factors, family="poisson", cov="robust")
    assert_agrees(fit, explicit(frame, factors, "poisson"), cov="robust")
    assert fit.passes <= 6
    assert_agrees(
        fitted(frame, factors, family="poisson", **errors),
        explicit(frame, factors, "poisson"),
        **errors,
    )


@pytest.mark.parametrize(
    ("change", "passes"),
    [
        ("x = x + 1e9", 1),
        ("y = y + 1e9", 1),
        ("x = x + 1e4 * worker / 3", 2),
        ("y = y + 1e6 * firm", 2),
    ],
)
def test_large_means_and_effects_cost_no_digits(change, passes):
    frame = panel()
    fit, reference = fitted(frame.eval(change), parts=3), explicit(frame, TWO)
    np.testing.assert_allclose(fit.params, reference.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, reference.errors(), rtol=1e-6)
    assert fit.passes == passes


def test_it_takes_factors_before_the_bar_a_filter_and_missing_values():
    frame = panel().astype({"firm": "Int64"})
    frame.loc[::50, "firm"] = None
    fit = fitted(frame, terms="C(shift) * x - 1", where="year > 2001")
    used = frame.dropna().query("year > 2001")
    used = used.assign(b=used["shift"] == "b", c=used["shift"] == "c").eval("d = b * x\ne = c * x")
    assert_agrees(fit, explicit(used, TWO, terms="bcxde"))
    assert list(fit.wald_test_terms().df) == [2, 1, 2]
    assert fit.rows["filtered"] == (frame.year == 2001).sum()


def test_counts_of_trials_give_the_fit_of_their_rows():
    frame = panel("binomial", workers=20).round({"x": 0, "z": 0})
    counts = frame.groupby(["x", "z", *TWO], as_index=False).y.agg(y="sum", n="size")
    fit, reference = fitted(counts, family="binomial", trials="n"), explicit(frame, TWO, "binomial")
    np.testing.assert_allclose(fit.params, reference.params, atol=1e-4)


def test_a_quasi_family_estimates_its_dispersion():
    frame = panel("poisson").eval("y = 2.5 * y")
    fit, result = fitted(frame, family="quasipoisson"), explicit(frame, TWO, "poisson").result
    scale = result.pearson_chi2 / result.df_resid
    np.testing.assert_allclose(fit.bse, result.bse[:2] * np.sqrt(scale), rtol=0.01)


def test_a_step_that_overshoots_is_halved():
    frame = panel("poisson", workers=40).assign(o=np.random.default_rng(0).normal(size=1_500) * 30)
    fit = fitted(frame, ["firm"], family="poisson", offset="o")
    assert fit.converged
    residuals = frame.y - fit.predict(frame)
    scores = residuals @ np.hstack([frame[["x", "z"]], pd.get_dummies(frame.firm, dtype=float)])
    np.testing.assert_allclose(scores, 0, atol=0.05)


@pytest.mark.parametrize("passes", [1, 2, 3])
def test_a_fit_that_runs_out_of_passes_says_so(passes):
    fit = fitted(panel("poisson"), family="poisson", max_passes=passes, cov="robust")
    assert not fit.converged
    assert "Raise max_passes" in fit.warnings[0]
    assert "failed its checks" in str(fit)


def test_a_finer_tolerance_is_met():
    frame = panel("poisson")
    loose, fine = (fitted(frame, family="poisson", tolerance=t) for t in (0.1, 1e-9))
    assert fine.error_bound <= 1e-9 < loose.error_bound
    np.testing.assert_allclose(fine.params, explicit(frame, TWO, "poisson").params, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"method": "uniform"}, 'method "uniform" cannot absorb.*\n.*"auto"'),
        (FORMULA, {"family": "huber"}, 'family "huber" cannot absorb'),
        (FORMULA, {"family": "binomial", "link": "identity"}, "default link"),
        (FORMULA, {"cluster": "I(0 * firm)"}, "one cluster"),
        ("y ~ x | w", {}, "no rows are left"),
        ("y ~ I(1e200 * x) | firm", {}, "too large to square"),
        ("y ~ x | frim", {}, 'no column "frim"'),
        ("y ~ x |", {}, "a factor is missing"),
        ("y ~ x | z ~ w | firm", {}, "instruments before its last"),
        ("y ~ x | firm[]", {}, "names no slope"),
        ("y ~ x | firm * year", {}, "is no factor"),
        ("y ~ x | center(firm)", {}, "is no factor"),
        ("y ~ x | log(z)", {}, "undefined"),
    ],
)
def test_what_it_cannot_do_is_refused(formula, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(formula, panel(), **options).compute()


@pytest.mark.parametrize(
    ("function", "options"),
    [("select", {"n": 10}), ("compare", {}), ("sample_size", {"mse": 0.1})],
)
def test_whatever_rests_on_a_subsample_refuses_the_bar(function, options):
    with pytest.raises(dsub.DsubError, match=f"{function} cannot absorb.*\n.*dsub.fit"):
        getattr(dsub, function)(FORMULA, panel(), **options)


def test_a_fit_to_labels_refuses_the_bar():
    frame = panel()
    picked = dsub.select("~ x", frame.drop(columns="y"), n=50, method="uniform").compute()
    with pytest.raises(dsub.DsubError, match="cannot absorb"):
        picked.fit("y ~ x | firm", lambda rows: rows.x)


def test_the_bar_takes_every_spelling_of_a_factor():
    frame = panel()[["y", "x", "z", "worker", "firm", "year"]].rename(columns={"firm": "a|b + c"})
    fits = [
        dsub.fit(formula, frame, n=10).compute()
        for formula in (
            "y ~ . | worker + `a|b + c`^year",
            "y ~ x + I(z * (z > 0 | z <= 0)) | C(worker) + year:`a|b + c` + `a|b + c`^year",
            "y ~ x + z | I(worker + 1) + `a|b + c` ^ I(year % 100)",
        )
    ]
    for fit in fits:
        assert_agrees(fit, explicit(panel(), ["worker", "firm^year"]))
        assert "ignores n=" in fit.warnings[0]


def test_a_perfect_fit_ends_early():
    fit = fitted(panel().eval("y = exp(x + firm / 9)"), family="poisson", cov="robust")
    np.testing.assert_allclose(fit.params, [1, 0], atol=1e-9)
    assert fit.converged
    assert fit.passes <= 7


def test_a_sandwich_from_before_a_large_step_is_not_used():
    frame, errors = panel("poisson", 1_500, 300, 40, seed=0), {"cluster": ["firm"]}
    fit, reference = (
        fitted(frame, ["worker"], family="poisson", **errors),
        explicit(frame, ["worker"], "poisson"),
    )
    np.testing.assert_allclose(fit.bse, reference.errors(**errors), rtol=0.002)


def test_a_term_that_runs_away_from_both_kinds_of_row_separates_none():
    # The term's effect is large, so it is still moving when separation is first looked for.
    frame = panel("binomial", 3_000, 10)
    frame["s"] = 1.0 * (frame.index < 1_500)
    frame.loc[2:1_499, "y"] = 0
    frame.loc[:1, "y"] = 1
    fit = fitted(frame, ["year"], "x + z + s", family="binomial")
    assert_agrees(fit, explicit(frame, ["year"], "binomial", terms="xzs"))


def test_a_separated_row_of_little_weight_does_not_join_two_panels():
    other = panel("poisson", workers=20, seed=1).eval("worker = worker + 500\nfirm = firm + 500")
    frame = pd.concat([panel("poisson", workers=20), other])
    bridge = frame[:1].assign(firm=500, y=0, w=1e-2)
    fit = fitted(pd.concat([frame, bridge]), family="poisson", weights="w")
    assert_agrees(fit, explicit(frame, TWO, "poisson", weights="w"))
    assert fit.rows["separated"] == 1
