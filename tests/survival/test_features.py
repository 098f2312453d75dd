"""Survival models beside the other features, after a fit, and from the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import dsub
from dsub.cli import main
from tests.survival import exact
from tests.survival.tables import simulated, table

both = pytest.mark.parametrize("family", ["cox", "weibull"])
MODEL = "Surv(t, e) ~ x + z + o"


def fit(formula, data, family="cox", **options):
    return dsub.fit(formula, data, family=family, **options).compute()


def assert_close(one, other, errors=None):
    errors = other.bse if errors is None else errors
    assert one.converged
    gaps = np.abs((one.params - other.params) / errors)
    assert gaps.max(skipna=False) <= one.error_bound + other.error_bound + 1e-5


@pytest.mark.parametrize("family", ["cox", "weibull", "lognormal"])
@pytest.mark.parametrize(("ridge", "lasso"), [(30.0, 0.0), (0.0, 12.0), (10.0, 12.0)])
def test_a_penalised_fit_meets_the_conditions_for_its_minimum(family, ridge, lasso):
    frame, is_cox = simulated(300), family == "cox"
    result = fit(MODEL, frame, family, ridge=ridge, lasso=lasso)
    x, point = frame.assign(Intercept=1)[result.params.index].to_numpy(), result.params.to_numpy()
    scale = result.family_parameters.get("scale", 1.0)

    def loss(terms):
        eta = x @ terms[:-1]
        return (
            exact.cox_loss(eta, frame)
            if is_cox
            else exact.accelerated_loss(eta, frame, family, terms[-1])
        )

    penalised = np.r_[result.params.index != "Intercept", False]
    slopes = exact.gradient(loss, point := np.r_[point, scale]) + ridge * point * penalised
    assert_allclose((slopes + lasso * np.sign(point) * penalised)[point != 0], 0, atol=1e-4)
    assert (np.abs(slopes[point == 0]) <= lasso).all()
    assert (result.params["o"] == 0) == bool(lasso)


@both
@pytest.mark.parametrize("penalty", [{"ridge": 3e3}, {"lasso": 1e3}])
def test_a_penalised_scan_ends_where_the_fit_of_all_rows_does(family, penalty):
    frame, model = table("large")[:60_000], MODEL.replace("o", "w")
    scanned = fit(model, frame, family, pilot=3_000, **penalty)
    whole = fit(
        model, frame, family, pilot=120_000, **penalty, **({"n": 60_000} if family != "cox" else {})
    )
    assert_close(scanned, whole, fit(model, frame, family).bse)


@both
def test_a_smooth_finds_its_curve_from_a_scan_as_from_all_rows(family):
    frame = table("large")[:60_000]
    frame = frame.assign(t=frame.t * np.exp(np.sin(3 * frame.w)))
    model = "Surv(t, e) ~ x + s(w) + s(o)"
    scanned = fit(model, frame, family, pilot=4_000)
    whole = fit(model, frame, family, pilot=120_000, **({"n": 60_000} if family != "cox" else {}))
    assert_close(scanned, whole)
    assert_allclose(scanned.smooths().edf, whole.smooths().edf, atol=0.1)
    assert scanned.smooths().edf["s(w)"] > 6 > 3 > scanned.smooths().edf["s(o)"]


def test_a_parametric_models_penalty_may_be_cross_validated():
    chosen = fit(MODEL, frame := table("large")[:40_000], "weibull", lasso="cv-1se")
    given = fit(MODEL, frame, "weibull", lasso=chosen.path.query("chosen").penalty.item())
    assert chosen.params["o"] == 0 != chosen.params["x"]
    assert_close(chosen, given, fit(MODEL, frame, "weibull").bse)


@both
@pytest.mark.parametrize("cov", ["model", "robust"])
def test_frequency_weights_give_the_fit_of_the_repeated_rows(family, cov):
    frame, model = table("small"), "Surv(months, e) ~ x + g"
    counted = fit(model, frame, family, freq_weights="n", cov=cov)
    repeated = fit(model, frame.loc[frame.index.repeat(frame.n)], family, cov=cov)
    assert_close(counted, repeated)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-6)
    assert (counted.llf, counted.bic) == pytest.approx((repeated.llf, repeated.bic))


@pytest.mark.parametrize("scale", [0.02, 8.0])
@pytest.mark.parametrize("family", list(exact.LAWS))
def test_a_scale_far_from_1_is_found(family, scale):
    random = np.random.default_rng(0)
    x, z = random.normal(size=2_000), exact.LAWS[family].rvs(size=2_000, random_state=random)
    logs = 9 + scale * (x + z)
    frame = pd.DataFrame({"x": x, "t": np.exp(np.minimum(logs, 9 - scale)), "e": logs < 9 - scale})
    result = fit("Surv(t, e) ~ x", frame, family)
    point = np.r_[result.params, result.family_parameters["scale"]]

    def loss(step):
        a, b, own = point + scale * step
        return exact.accelerated_loss(a + b * x, frame, family, own)

    assert result.converged
    assert_allclose(exact.gradient(loss, np.zeros(3)), 0, atol=1e-3)


def test_models_and_groups_share_their_reads(tmp_path):
    frame = table("large")[:80_000]
    models = {
        "cox": {"formula": f"{MODEL} + strata(site)", "family": "cox"},
        "aft": {"formula": MODEL, "family": "loglogistic", "cluster": "shop"},
    }
    fits = dsub.fit_many(models, frame, by="g").compute()
    fits.save(tmp_path / "fits.json")
    assert len(fits) == 6
    for (name, group), each in dsub.load(tmp_path / "fits.json").items():
        assert_close(
            each, alone := dsub.fit(data=frame[frame.g == group], **models[name]).compute()
        )
        assert_allclose(each.bse, alone.bse, rtol=0.01)
    assert fits.evaluate(frame).compute().concordance.between(0.6, 0.7).all()


@both
def test_nested_models_are_tested_by_their_likelihoods(family):
    fits = dsub.fit_many(["Surv(t, e) ~ x", MODEL], table("small"), family=family).compute()
    small, large = fits.values()
    assert fits.anova().statistic.iloc[1] == pytest.approx(2 * (large.llf - small.llf))
    assert "Surv(t, e)" in fits.summary()


def test_models_with_other_strata_are_not_nested():
    formulas = ["Surv(t, e) ~ x", f"{MODEL} + strata(g)"]
    with pytest.raises(dsub.DsubError, match="strata"):
        dsub.fit_many(formulas, table("small"), family="cox").compute().anova()


@both
def test_a_state_is_not_kept_and_says_so(family, tmp_path):
    table("small").to_parquet(tmp_path / "rows.parquet")
    result = fit(MODEL, tmp_path / "rows.parquet", family, state=tmp_path / "model.state")
    assert "a state does not serve a time to an event" in result.warnings[-1]


@both
def test_the_chance_of_surviving_may_count_from_a_rows_own_time(family):
    result, rows = fit(MODEL, frame := table("small"), family), frame[:5].assign(t=200.0)
    early, late = result.predict(rows, times=[200, 290]).T.to_numpy()
    later = result.predict(rows, times=pd.Timedelta(days=90), after="t")
    assert_allclose(later.survival_90, late / early)
    assert_allclose(np.log(result.predict(rows)), result.predict(rows, scale="link"))
    assert_allclose(result.ratios().ratio, np.exp(result.params))
    assert abs(result.residuals(frame, "martingale").sum()) < 1e-4


def test_a_prediction_beyond_the_data_or_in_a_new_stratum_says_so():
    result, rows = fit(f"{MODEL} + strata(g)", table("small")), table("small")[:3]
    with pytest.warns(UserWarning, match="beyond the last"):
        result.predict(rows, times=[5_000])
    new = rows.assign(g=["a", "new", None])
    with pytest.raises(dsub.DsubError, match=r'"g" has the stratum "new" \(.*row 2'):
        result.predict(new, times=[30])
    assert result.predict(new, times=[30], unseen="missing").survival_30.isna().tolist() == [
        0,
        1,
        1,
    ]
    at = result.predict(rows.drop(columns="g"), times=[30], at={"g": "b"})
    assert_allclose(at, result.predict(rows.assign(g="b"), times=[30]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, rows: f.predict(rows, times=[-1]), "numbers of 0 or more"),
        (lambda f, rows: f.predict(rows, after="t"), "needs times="),
        (lambda f, rows: f.predict(rows, times=[1], after="x"), "cannot be negative"),
        (lambda f, rows: f.predict(rows, times=[1], interval="confidence"), "no interval"),
        (lambda f, rows: f.residuals(rows, "pearson"), "no variance"),
        (lambda f, rows: f.lift(rows), "no response to average"),
        (lambda f, rows: f.plot("survival", rows, "shop"), "more than 10 curves"),
        (lambda f, rows: f.subsample, "no subsample"),
        (lambda f, rows: fit(MODEL, rows, "weibull").baseline(), 'only family "cox"'),
        (lambda f, rows: fit(MODEL, rows, lasso=1).proportionality_test(), "no tests"),
        (
            lambda f, rows: fit("t ~ x", rows, "gamma").predict(rows, times=[1]),
            "no time to an event",
        ),
    ],
)
def test_what_a_survival_fit_cannot_give_is_refused(call, message):
    with pytest.raises(dsub.DsubError, match=message):
        call(fit(MODEL, rows := table("small")[:200]), rows)


def test_the_concordance_of_held_out_rows_by_group_is_that_of_all_their_pairs():
    result, held = (
        fit("Surv(entry, t, e) ~ x + z + strata(site)", table("small")),
        simulated(9_000, 9),
    )
    scores = result.evaluate(held, by="g").compute()
    for group, rows in held.groupby("g"):
        pairs = exact.concordance(result.predict(rows).to_numpy(), rows, "t", "entry", "site")
        assert scores.concordance[group] == pytest.approx(pairs, abs=5e-4)
        assert scores.actual[group] == rows.e.sum()


@both
def test_the_effect_of_a_factor_is_drawn_by_its_levels(family):
    ax = fit("Surv(t, e) ~ x + g", table("small"), family).plot("effect", table("small"), "g")
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")


@both
def test_the_plot_has_kaplan_and_meiers_curves_beside_the_models(family):
    frame = table("large")[:30_000].assign(t=lambda rows: np.ceil(rows.t))
    ax = fit("Surv(t, e) ~ x + z + g + C(site)", frame, family).plot("survival", frame, "g")
    for (_, rows), observed, model in zip(
        frame.groupby("g"), ax.lines[::2], ax.lines[1::2], strict=False
    ):
        theirs = SurvfuncRight(rows.t, rows.e)
        assert_allclose(np.interp(theirs.surv_times, *observed.get_data()), theirs.surv_prob)
        assert_allclose(
            np.interp(model.get_xdata(), *observed.get_data()), model.get_ydata(), atol=0.04
        )
    assert [x.get_text() for x in ax.get_legend().get_texts()][2:4] == ["g = c", "Kaplan–Meier"]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (f"{MODEL} + strata(g, site)", "cox:breslow"),
        ("Surv(t, e) ~ 1", "cox"),
        (MODEL, "exponential"),
        (MODEL, "lognormal"),
    ],
)
def test_a_saved_fit_does_all_that_the_first_did(formula, family, tmp_path):
    first, rows = fit(formula, table("large")[:70_000], family), table("large")[:50]
    first.save(tmp_path / "fit.json")
    again = dsub.load(tmp_path / "fit.json")
    assert again.summary() == first.summary()
    assert again.predict(rows, times=[30, 90]).equals(first.predict(rows, times=[30, 90]))
    assert again.residuals(rows, "deviance").equals(first.residuals(rows, "deviance"))
    if "cox" in family:
        assert again.baseline().equals(first.baseline())
        assert again.proportionality_test().equals(first.proportionality_test())


def test_a_stored_file_of_version_4_opens():
    stored = dsub.load(Path(__file__).parents[1] / "stored" / "fit-v4-cox.json")
    again = fit(
        "Surv(start, stop, event) ~ age + transplant + strata(surgery)", rows := table("heart")
    )
    assert_allclose(stored.predict(rows, times=[30, 90]), again.predict(rows, times=[30, 90]), 1e-7)
    pd.testing.assert_frame_equal(stored.baseline(), again.baseline())


def test_the_command_and_a_job_file_fit_predict_and_evaluate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (frame := table("small")).to_csv("rows.csv", index=False)
    formula = f"{MODEL} + strata(g)"
    expected = fit(formula, frame).predict(frame, times=[30, 90], after="entry")

    def run(*words):
        result = CliRunner().invoke(main, words)
        assert result.exit_code == 0, result.output
        return result.stdout

    shown = run(
        "fit", "rows.csv", "--formula", formula, "--family", "cox", "--out", "f.json", "--json"
    )
    assert json.loads(shown)["events"] == frame.e.sum()
    run("predict", "f.json", "rows.csv", "--times", "30,90", "--after", "entry", "--out", "p.csv")
    run("residuals", "f.json", "rows.csv", "--kind", "martingale", "--out", "r.csv")
    assert "cumulative_hazard" in run("show", "f.json", "--table", "baseline")
    assert "GLOBAL" in run("show", "f.json", "--table", "proportionality")
    assert "concordance" in run("evaluate", "f.json", "rows.csv")
    Path("job.toml").write_text(
        f'[fit]\ndata = "rows.csv"\nformula = "{formula}"\nfamily = "cox"\nout = "j.json"\n'
        '[predict]\ndata = "rows.csv"\nfit = "j.json"\ntimes = [30, 90]\n'
        'after = "entry"\nout = "j.csv"\n'
        '[evaluate]\ndata = "rows.csv"\nfit = "j.json"\nout = "e.csv"\n'
        "checks = {concordance = [0.6, 1]}\n"
    )
    run("run", "job.toml")
    for name in ("p.csv", "j.csv"):
        assert_allclose(pd.read_csv(name), expected, 1e-6)


def test_a_concordance_from_coarse_times_has_a_warning(monkeypatch):
    result = fit(MODEL, frame := table("large")[:20_000])
    monkeypatch.setattr("dsub.results.survival.times.MOST_NUMBERS", 4 * 5_000)
    with pytest.warns(UserWarning, match="may be off by more than 0.001"):
        result.evaluate(frame).compute()
    with pytest.raises(dsub.DsubError, match="so many groups and strata"):
        result.evaluate(frame, by="shop").compute()


@both
def test_a_lasso_beside_a_smooth_leaves_the_smooth_alone(family):
    frame = table("small").assign(t=lambda rows: rows.t * np.exp(np.sin(3 * rows.w)))
    lassoed = fit("Surv(t, e) ~ o + s(w)", frame, family, lasso=200.0)
    alone = fit("Surv(t, e) ~ s(w)", frame, family)
    assert lassoed.params["o"] == 0
    assert_allclose(lassoed.params.drop("o"), alone.params, atol=0.01)


@both
def test_hc1_and_driscoll_kraay_errors_follow_from_the_robust_and_the_clustered(family):
    def errors(**options):
        return fit(MODEL, table("small"), family, **options).bse

    robust = errors(cov="robust")
    assert_allclose(errors(cov="hc1"), robust * np.sqrt(3_000 / (3_000 - len(robust))))
    assert_allclose(errors(cov="driscoll-kraay", time="shop", lags=0), errors(cluster="shop"))


@pytest.mark.parametrize("family", ["cox", "weibull"])
@pytest.mark.parametrize(("censored", "event"), [(0, 1), (False, True), (1.0, 2.0), ("0", "1")])
def test_a_fit_to_events_alone_evaluates_censored_rows(family, censored, event, tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=300), "t": random.exponential(size=300)})
    dsub.fit("Surv(t, e) ~ x", frame.assign(e=event), family=family).compute().save(
        path := tmp_path / "fit.json"
    )
    # A row that is censored at 0 changes no estimate.
    both = pd.concat([frame.assign(e=event), frame[:1].assign(t=0.0, e=censored)])
    fits = dsub.load(path), dsub.fit("Surv(t, e) ~ x", both, family=family).compute()
    other = frame.assign(e=[censored, event] * 150)
    pd.testing.assert_frame_equal(*(fit.evaluate(other).compute() for fit in fits), atol=1e-4)
