"""Cox's model against its definition, and its guards."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dsub
from dsub.results.survival import times
from tests.survival import exact
from tests.survival.tables import simulated, table


def cox(formula, data, **options):
    return dsub.fit(formula, data, **{"family": "cox"} | options).compute()


def distance(fit, other):
    return np.abs((fit.params - other.params) / other.bse).max()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), *[st.booleans()] * 4, st.sampled_from([1, 40, 400]))
def test_the_fit_is_the_minimum_of_the_definition(seed, late, strata, weighted, efron, unit):
    frame = simulated(90, seed)
    frame = frame.assign(t=np.ceil(frame.t / unit), entry=frame.entry // unit, site=frame.site % 2)
    formula = f"Surv({'entry, ' * late}t, e) ~ x + z{' + strata(site)' * strata}"
    weights = "w" if weighted else None
    fit = cox(formula, frame, family="cox" if efron else "cox:breslow", weights=weights)
    roles = "t", "entry" * late, "site" * strata, weights

    def loss(terms):
        return exact.cox_loss(frame[["x", "z"]].to_numpy() @ terms, frame, *roles, efron)

    point = fit.params.to_numpy()
    assert fit.llf == pytest.approx(-loss(point), rel=1e-9)
    assert_allclose(exact.gradient(loss, point), 0, atol=1e-5)
    assert_allclose(np.linalg.inv(fit.cov_params()), exact.hessian(loss, point), 1e-4, 1e-4)
    scores = fit.evaluate(frame).compute()
    assert scores.ratio[0] == pytest.approx(1)
    assert scores.concordance[0] == pytest.approx(
        exact.concordance(frame[["x", "z"]].to_numpy() @ point, frame, *roles)
    )


def test_a_subjects_rows_may_lie_in_any_files(tmp_path):
    frame = simulated(30_000).assign(id=lambda rows: rows.index, t=lambda rows: np.ceil(rows.t))
    cut = frame.t // 2
    pieces = [frame.assign(start=0.0, t=cut, e=0)[cut > 0], frame.assign(start=cut)]
    for k, rows in enumerate(np.array_split(np.arange(len(both := pd.concat(pieces))), 11)):
        both.iloc[rows].to_parquet(tmp_path / f"{k}.parquet")
    split = cox("Surv(start, t, e) ~ x + g + strata(site)", tmp_path, cluster="id")
    whole = cox("Surv(t, e) ~ x + g + strata(site)", frame, cov="robust")
    assert distance(split, whole) <= split.error_bound + 1e-6
    assert_allclose(split.bse, whole.bse, rtol=1e-3)


def test_a_small_table_in_many_parts_is_fitted_exactly():
    frame, formula = table("small"), "Surv(t, e) ~ x + z + g + strata(site)"
    parts, whole = cox(formula, dd.from_pandas(frame, npartitions=20)), cox(formula, frame)
    assert parts.error_bound == 0
    assert distance(parts, whole) < 1e-6
    pd.testing.assert_frame_equal(parts.baseline(), whole.baseline(), rtol=1e-6)


@pytest.mark.parametrize("family", ["cox", "cox:breslow"])
@pytest.mark.parametrize("response", ["t, e", "entry, t, e", "mixed, e"])
def test_the_bound_counts_what_the_rounding_of_times_costs(family, response, monkeypatch):
    frame, formula = simulated(12_000, 3), f"Surv({response}) ~ x + z + g"
    unrounded = cox(formula, frame, family=family)
    monkeypatch.setattr(times, "MOST_NUMBERS", 4_000)
    rounded = cox(formula, frame, family=family, tolerance=1)
    assert len(rounded.baseline()) < 350 < 5_000 < len(unrounded.baseline())
    assert unrounded.error_bound == 0
    assert 1e-4 < distance(rounded, unrounded) <= rounded.error_bound
    strict = cox(formula, frame, family=family, tolerance=1e-3)
    assert not strict.converged
    assert "rounding of its times" in strict.warnings[0]


def test_times_are_rounded_less_where_the_tolerance_needs_it():
    frame = table("large")[:100_000]
    usual, strict = (cox("Surv(t, e) ~ x", frame, tolerance=x) for x in (0.1, 1e-4))
    assert strict.converged
    assert len(usual.baseline()) <= times.CELLS < len(strict.baseline())
    assert strict.error_bound < 1e-4 < usual.error_bound


def test_times_that_crowd_into_one_rounded_time_are_noticed():
    frame = table("large")[:120_000]
    crowded = frame.assign(t=np.where(frame.t < 200, 200 + frame.t * 1e-5, frame.t + 1))
    fit, same_order = (cox("Surv(t, e) ~ x + z", each) for each in (crowded, frame))
    assert distance(fit, same_order) <= fit.error_bound + same_order.error_bound < 0.1


def test_too_many_strata_are_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr(times, "MOST_NUMBERS", 4_000)
    with pytest.raises(dsub.DsubError, match=r"at least 300, need sums at more than 333 times"):
        cox("Surv(t, e) ~ x + strata(shop)", table("small"))


def test_matched_pairs_give_the_conditional_logit():
    random = np.random.default_rng(0)
    x = random.normal(size=(40_000, 2))
    first = random.logistic(size=len(x)) < 0.7 * (x[:, 0] - x[:, 1])
    frame = pd.DataFrame({"x": x.ravel(), "e": np.c_[first, ~first].ravel(), "t": 1})
    fit = cox(
        "Surv(t, e) ~ x + strata(pair)", frame.assign(pair=frame.index // 2), family="cox:breslow"
    )
    gaps = pd.DataFrame({"x": x[:, 0] - x[:, 1], "y": first})
    logit = dsub.fit("y ~ 0 + x", gaps, family="binomial").compute()
    assert distance(fit, logit) <= fit.error_bound + 1e-6
    assert_allclose(fit.bse, logit.bse, rtol=0.01)


def test_a_fit_that_is_cut_short_says_so():
    fit = cox("Surv(t, e) ~ x + z", table("large"), max_passes=1)
    assert not fit.converged
    assert "in 1 pass" in fit.warnings[0]


def test_a_loose_tolerance_still_gives_errors_within_a_percent():
    frame, formula = table("large"), "Surv(months, e) ~ x + z + g"
    loose, usual = cox(formula, frame, tolerance=1e9, pilot=30), cox(formula, frame)
    assert_allclose(loose.bse, usual.bse, rtol=0.01)
    assert len(loose.proportionality_test()) == 4


def test_a_start_that_overflows_is_given_up():
    """The pilot sees none of the rows that are far out, and its fit overflows on them."""
    frame = table("large")[:100_000].copy()
    frame.loc[[5, 50_001], ["x", "e", "months"]] = [[2_000, 0, 20], [900, 1, 3]]
    parts = dd.from_pandas(frame, npartitions=40)
    fit = cox("Surv(months, e) ~ x + z", parts, max_passes=30)
    whole = cox("Surv(months, e) ~ x + z", frame, pilot=200_000, max_passes=30)
    assert fit.converged
    assert distance(fit, whole) <= fit.error_bound + whole.error_bound + 1e-6


@pytest.mark.parametrize("name", ["small", "large"])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_without_events_is_named_and_the_rest_is_fitted(name, level):
    frame = table(name).assign(e=lambda rows: rows.e * (rows.g != level))
    fit = cox("Surv(months, e) ~ x + z + g", frame)
    rest = cox("Surv(months, e) ~ x + z + g", frame[frame.g != level])
    assert fit.converged
    assert fit.passes <= 3
    assert f"separation: level '{level}' of \"g\" has no events" in fit.warnings[0]
    assert np.isnan(fit.params["g[T.c]"])
    assert np.abs((fit.params - rest.params) / rest.bse)[["x", "z"]].max() < 0.01
    assert_allclose(fit.bse[["x", "z"]], rest.bse[["x", "z"]], rtol=0.01)


@pytest.mark.parametrize("name", ["small", "large"])
def test_a_term_that_separates_the_events_is_named(name):
    frame = table(name).assign(paid=lambda rows: (1 - rows.e) * (rows.w > 2) * rows.w)
    fit, rest = cox("Surv(t, e) ~ x + paid", frame), cox("Surv(t, e) ~ x", frame[frame.paid == 0])
    assert 'every event has the least "paid"' in fit.warnings[0]
    assert abs(fit.params["x"] - rest.params["x"]) < 0.02 * rest.bse["x"]
    assert np.isfinite(cox("Surv(t, e) ~ x + paid", frame, ridge=5).params).all()
    for term in ("t", "I(t < 100)"):  # the events come in its order
        try:
            message = cox(f"Surv(t, e) ~ x + {term}", frame).warnings[0]
        except dsub.DsubError as error:
            message = str(error)
        assert "separat" in message
        assert f'"{term}"' in message


def test_terms_that_the_risk_sets_cannot_tell_apart_are_aliased():
    frame = table("small").assign(both=lambda rows: rows.x + rows.z, one=1.0)
    fit = cox("Surv(t, e) ~ x + z + both + site + one + strata(site)", frame)
    assert_allclose(fit.params[:2], cox("Surv(t, e) ~ x + z + strata(site)", frame).params)
    assert fit.params[2:].isna().all()
    assert '"both" is collinear with "x", "z"' in fit.warnings[0].replace(" and", ",")
    assert '"site" is the same within each risk set' in fit.warnings[1]


def test_a_level_whose_rows_are_all_dropped_is_no_level():
    frame = table("small").assign(x=lambda rows: rows.x.where(rows.g != "a"))
    fit = cox("Surv(t, e) ~ x + g", frame)
    assert list(fit.params.index) == ["x", "g[T.c]"]
    assert distance(fit, cox("Surv(t, e) ~ x + g", frame.dropna())) < 1e-6


def test_a_factor_of_many_levels_takes_two_passes():
    frame = table("large").assign(shop=lambda rows: rows.shop % 60)
    fit = cox("Surv(months, e) ~ x + C(shop) + C(site):z", frame)
    dummies = pd.get_dummies(frame.shop, prefix="s", drop_first=True, dtype=float)
    slopes = pd.get_dummies(frame.site, prefix="z", dtype=float).mul(frame.z, axis=0)
    dense = cox("Surv(months, e) ~ .", frame[["months", "e", "x"]].join([dummies, slopes]))
    assert fit.passes == 2
    assert np.abs((fit.params.to_numpy() - dense.params) / dense.bse).max() < 0.01
    assert_allclose(fit.bse, dense.bse, rtol=0.005)


def test_the_bound_is_in_the_errors_that_the_fit_reports():
    """Each row twice, with opposite terms: a cluster's scores all but cancel."""
    frame = table("large")[:40_000].assign(id=lambda rows: rows.index, x=lambda rows: rows.o)
    frame = pd.concat([frame, frame.assign(x=0.02 * frame.z - frame.x)])
    model, clustered = cox("Surv(t, e) ~ x", frame), cox("Surv(t, e) ~ x", frame, cluster="id")
    ratio = model.bse["x"] / clustered.bse["x"]
    assert ratio > 5
    assert clustered.error_bound == pytest.approx(ratio * model.error_bound)
    assert not cox("Surv(t, e) ~ x", frame, cluster="id", tolerance=3 * model.error_bound).converged
    assert cox("Surv(t, e) ~ 1", frame, cluster="id").converged


def test_a_long_step_is_not_taken_for_the_last():
    frame, formula = table("large"), "Surv(months, e) ~ x + z + g"
    best = cox(formula, frame, tolerance=1e-7)
    for tolerance in (1e-3, 1e-5):
        fit = cox(formula, frame, tolerance=tolerance, pilot=500)
        assert distance(fit, best) <= fit.error_bound + 1e-7 <= tolerance + 1e-7


def test_a_rare_and_deadly_term_that_the_pilot_lacks_is_found():
    frame = table("large")[:100_000].assign(flag=lambda rows: rows.index % 4_000 == 7)
    frame = frame.assign(t=np.ceil(frame.t / np.where(frame.flag, 40, 1)), flag=frame.flag * 1.0)
    fit, whole = (cox("Surv(t, e) ~ x + flag", frame, pilot=size) for size in (500, 200_000))
    assert fit.converged
    assert whole.params["flag"] > 3
    assert distance(fit, whole) <= fit.error_bound + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_overshoots_is_taken_back(seed):
    """A pilot may get a slight effect's sign wrong. A far row then has no risk, until the step."""
    frame = table("large")[:50_000].assign(u=lambda rows: 0.03 * rows.x + 5 * rows.o)
    frame.loc[7, ["u", "e", "months"]] = 5_000, 0, 20
    fit = cox("Surv(months, e) ~ u", frame, pilot=100, seed=seed, max_passes=25)
    whole = cox("Surv(months, e) ~ u", frame, pilot=100_000)
    assert fit.converged
    assert distance(fit, whole) <= fit.error_bound + 1e-6


@pytest.mark.parametrize("response", ["entry, t, e", "months, e"])
def test_many_strata_of_a_scanned_table_give_the_fit_of_all_rows(response, monkeypatch, tmp_path):
    frame, formula = table("large")[:40_000], f"Surv({response}) ~ x + z + strata(shop % 40)"
    whole = cox(formula, frame, pilot=80_000, cluster="shop")
    monkeypatch.setattr(times, "MOST_NUMBERS", 12 * 36_000)
    cox(formula, frame, pilot=4_000, cluster="shop").save(tmp_path / "fit.json")
    fit, rows = dsub.load(tmp_path / "fit.json"), frame[:300]
    assert whole.error_bound == 0
    assert distance(fit, whole) <= fit.error_bound + 1e-6 < 0.1
    assert_allclose(fit.bse, whole.bse, rtol=0.01)
    assert_allclose(fit.predict(rows, times=[3, 9]), whole.predict(rows, times=[3, 9]), atol=0.005)
    assert_allclose(fit.baseline().time.max(), whole.baseline().time.max(), rtol=0.02)
