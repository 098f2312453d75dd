import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression, Ridge

import dsub
from dsub.cli import main
from dsub.core import tuning
from dsub.core.penalty import lasso_minimum
from dsub.formula.expressions.evaluate import hashed
from dsub.sampling.keys import uniforms
from dsub.structures.dense import rivals
from dsub.structures.dense.held_out import HeldOut
from tests.support import write_parts
from tests.validation.tables import FAMILIES, table

TERMS = [f"x{j}" for j in range(6)]


def simulated(rows, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 6)), columns=TERMS)
    eta = frame.x0 - 0.5 * frame.x1 + 0.02 * frame.x2
    events, shops = (random.logistic(size=rows) < eta) * 1, random.integers(0, 300, rows)
    return frame.assign(y=eta + random.normal(size=rows), event=events, shop=shops)


def formula(response):
    return f"{response} ~ {' + '.join(TERMS)}"


def by_brute_force(frame, response, size):
    """The mean held-out deviance under a ridge, with the folds that dsub deals the shops."""
    folds = (4 * uniforms(0, "folds", None, hashed(pa.array(frame.shop)).to_numpy())).astype(int)
    x, y, total = frame[TERMS].to_numpy(), frame[response].to_numpy(), 0.0
    for fold in range(4):
        held = folds == fold
        penalty = size * np.mean(~held)
        if response == "y":
            total += np.sum(
                (Ridge(penalty).fit(x[~held], y[~held]).predict(x[held]) - y[held]) ** 2
            )
            continue
        model = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-10)
        logs = model.fit(x[~held], y[~held]).predict_log_proba(x[held])
        total -= 2 * logs[np.arange(held.sum()), y[held]].sum()
    return total / len(frame)


@pytest.mark.parametrize(("rows", "within"), [(2_000, 1e-5), (60_000, 0.5)])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_the_path_has_the_held_out_deviance_of_real_fits_to_the_folds(
    response, family, rows, within
):
    frame, options = simulated(rows), {"family": family, "cluster": "shop"}
    fit = dsub.fit(formula(response), frame, ridge="cv", folds=4, **options).compute()
    path = fit.path[~fit.path.rough]
    (chosen,) = path[path.chosen].itertuples()
    assert chosen.deviance == fit.path.deviance.min()
    for point in [chosen, *path.iloc[[0, -1]].itertuples()]:
        excess = rows * (point.deviance - chosen.deviance)
        gap = rows * (point.deviance - by_brute_force(frame, response, point.penalty))
        assert abs(gap) < within * (1 + 0.01 * excess)
    exact = dsub.fit(formula(response), frame, ridge=chosen.penalty, n=rows, **options).compute()
    assert ((fit.params - exact.params) / exact.bse).abs().max() <= max(fit.error_bound, 1e-4)
    kept = fit.subsample
    np.testing.assert_array_equal(kept.x0, frame.x0[kept.row])


@pytest.mark.parametrize("name", FAMILIES)
def test_the_chosen_lasso_predicts_as_well_as_glmnets(name):
    theirs = json.loads(Path(__file__).with_name("glmnet.json").read_text())[name]
    frame = table(name)
    is_test = frame.pop("test") == 1

    def deviance(seed):
        job = dsub.fit("y ~ .", frame[~is_test], family=FAMILIES[name], lasso="cv", seed=seed)
        y, mean = frame.y[is_test], job.compute().predict(frame[is_test])
        return np.mean((y - mean) ** 2 if name == "Boston" else -2 * np.log(abs(1 - y - mean)))

    # How the folds are dealt moves either answer, Boston's by 1%.
    ours = [deviance(seed) for seed in range(10 if name == "Boston" else 1)]
    assert np.mean(ours) <= np.mean(theirs) + 2 * np.std(theirs) * np.sqrt(1 / len(ours) + 0.1)


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_a_term_in_huge_units_does_not_end_the_path_before_the_others_come_in(penalty):
    frame = simulated(1_000)
    job = dsub.fit("y ~ I(1e7 * x5) + x0 + x1", frame, folds=3, **{penalty: "cv"})
    assert job.compute().params["x1"] == pytest.approx(-0.5, abs=0.1)


def test_the_sparser_rule_and_a_saved_path(tmp_path):
    simulated(30_000).to_parquet(data := tmp_path / "table.parquet")
    words = ["fit", str(data), "--formula", formula("y"), "--lasso", "cv-1se", "--folds", "5"]
    assert CliRunner().invoke(main, [*words, "--out", str(tmp_path / "fit.json")]).exit_code == 0
    fit = dsub.load(tmp_path / "fit.json")
    best = fit.path.loc[fit.path.deviance.idxmin()]
    near = fit.path[fit.path.deviance <= best.deviance + best.std_error]
    assert list(near.chosen) == [True] + [False] * (len(near) - 1)
    assert (fit.passes, near.terms.iloc[0]) == (1, np.count_nonzero(fit.params))
    assert not fit.params[["x3", "x4", "x5"]].any()
    assert "Held out" in fit.summary()
    assert fit.plot("path", ax=Figure().subplots()).get_xscale() == "log"


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("I(event + (x3 > 1))", {"family": "multinomial"}),
        ("y", {"family": "quantile:0.5", "weights": "1 + event"}),
        ("y", {"freq_weights": "1 + event", "where": "x5 > -1", "ridge": 3.0}),
    ],
)
def test_the_fit_is_that_at_the_chosen_lasso(response, options):
    frame, model = simulated(500), f"{response} ~ x0 + x3 + x4"
    fit = dsub.fit(model, frame, lasso="cv", folds=3, **options).compute()
    size = fit.path.penalty[fit.path.chosen].item()
    given = dsub.fit(model, frame, lasso=size, **options).compute()
    np.testing.assert_allclose(fit.params, given.params, atol=1e-6)
    assert fit.path.chosen.argmax() > 0


def test_each_group_chooses_its_own_penalty():
    fits = dsub.fit_many("y ~ x0 + x3", simulated(600), by="event", lasso="cv", folds=3).compute()
    assert [fit.path.chosen.sum() for fit in fits.values()] == [1, 1]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y ~ x0", {"lasso": "cv", "ridge": "cv"}, "a second penalty"),
        ("y ~ x0 | shop", {"lasso": "cv", "max_passes": 1}, "two passes or more"),
        ("y ~ 1 | x0 ~ x1", {"ridge": "cv"}, "instruments"),
        ("y ~ s(x0)", {"lasso": "cv"}, "no term to penalise"),
        ("y ~ x0", {"ridge": "cv", "method": "uniform"}, "a sampler"),
        ("y ~ x0", {"lasso": "best"}, '"cv" or "cv-1se"'),
        ("y ~ 1", {"lasso": "cv"}, "no term to penalise"),
        ("y ~ x0", {"lasso": "cv", "cluster": "shop < 0"}, "one fold"),
    ],
)
def test_what_cannot_be_validated_is_refused_by_name(model, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(model, simulated(200), **options).compute()


@pytest.mark.parametrize("name", ["ridge", "lasso"])
@pytest.mark.parametrize("more", ["| shop", "+ (1 | shop)", "+ s(wave)", "+ s(wave) + (1 | shop)"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_beside_levels_and_smooths_the_fit_is_that_at_the_penalty_chosen(
    response, family, more, name
):
    frame = simulated(3_000).assign(wave=np.arange(3_000) % 97, shop=lambda x: x.shop % 10)
    model = f"{formula(response)} {more}"
    fit = dsub.fit(model, frame, family=family, folds=4, **{name: "cv"}).compute()
    (chosen,) = fit.path[fit.path.chosen].itertuples()
    fixed = dsub.fit(model, frame, family=family, **{name: chosen.penalty}).compute()
    assert fit.converged
    np.testing.assert_allclose(fit.params, fixed.params, atol=4e-3)
    # The shops and the wave have no effect, so the choice is about as good for the plain model.
    path = dsub.fit(formula(response), frame, family=family, folds=4, **{name: "cv"}).compute().path
    held_out = np.interp(chosen.penalty, path.penalty[::-1], path.deviance[::-1])
    assert len(frame) * (held_out - path.deviance.min()) < 0.5


def test_beside_an_absorbed_factor_the_path_is_that_of_the_columns_less_their_means():
    frame = simulated(3_000)
    frame["y"] += frame.shop % 7
    columns = [*TERMS, "y"]
    within = frame[columns] - frame.groupby("shop")[columns].transform("mean")
    ours = dsub.fit(f"{formula('y')} | shop", frame, lasso="cv").compute()
    theirs = dsub.fit(f"{formula('y')} - 1", within, lasso="cv").compute()
    both = ours.path.merge(theirs.path, on="penalty")
    assert (ours.passes, len(both) > 10) == (2, True)
    np.testing.assert_allclose(both.deviance_x, both.deviance_y, rtol=1e-7)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-7)


def test_the_bound_covers_the_choice_of_the_penalty():
    moved = []
    for seed in range(4):
        frame, options = simulated(60_000, seed), {"family": "binomial", "lasso": "cv"}
        fit = dsub.fit(formula("event"), frame, **options).compute()
        exact = dsub.fit(formula("event"), frame, n=60_000, **options).compute()
        errors = dsub.fit(formula("event"), frame, family="binomial").compute().bse
        moved.append(((fit.params - exact.params) / errors).abs().max() / fit.error_bound)
    assert 0 < max(moved) < 1


@pytest.mark.parametrize("share", [1.0, 0.1])
def test_a_lassos_path_starts_where_no_fold_has_a_term(share, monkeypatch):
    ends, frame = HeldOut.ends, simulated(2_000)
    monkeypatch.setattr(HeldOut, "ends", lambda held: (share * ends(held)[0], ends(held)[1]))
    path = dsub.fit("y ~ x0", frame, lasso="cv", folds=4, cluster="shop").compute().path
    assert path.deviance[0] == pytest.approx(by_brute_force(frame, "y", 1e15), rel=1e-9)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_a_state_keeps_the_folds_and_chooses_again(response, family, tmp_path):
    frame = simulated(90_000).assign(x3=lambda x: x.x3 + (x.index >= 60_000) * 0.1 * x[response])
    options = {"family": family, "lasso": "cv", "state": tmp_path / "model.state"}
    write_parts(frame[:60_000], tmp_path / "days", 2)
    first = dsub.fit(formula(response), tmp_path / "days", **options).compute()
    frame[60_000:].to_parquet(tmp_path / "days" / "part-009.parquet", index=False)
    refit = dsub.fit(formula(response), tmp_path / "days", **options).compute()
    (chosen,) = refit.path[refit.path.chosen].itertuples()
    exact = dsub.fit(
        formula(response), frame, family=family, lasso=chosen.penalty, n=90_000
    ).compute()
    plain = dsub.fit(formula(response), frame, family=family).compute()
    assert (refit.rows["reused"], refit.warnings) == (60_000, [])
    assert ((refit.params - exact.params) / plain.bse).abs().max() <= max(refit.error_bound, 1e-6)
    # A held-out deviance is that of the fit, plus about twice its terms' dispersion.
    excess = (90_000 * chosen.deviance - exact.deviance) / exact.dispersion
    assert 0.5 * chosen.terms < excess < 4 * chosen.terms
    assert chosen.deviance != first.path.deviance.min()
    again = dsub.fit(formula(response), tmp_path / "days", **options).compute()
    np.testing.assert_allclose(again.params, refit.params, atol=1e-4)
    other = dsub.fit(formula(response), tmp_path / "days", folds=5, **options).compute()
    assert "another cross-validation" in other.warnings[0]


def with_doubt(rule, error, heavier_by, monkeypatch):
    """The fit; that if the held-out deviances were so uncertain; and the distance to a rival."""
    frame, options = simulated(60_000), {"family": "binomial", "lasso": rule}
    fit = dsub.fit(formula("event"), frame, **options).compute()
    errors = dsub.fit(formula("event"), frame, family="binomial").compute().bse
    monkeypatch.setattr(tuning, "QUADRATIC_ERROR", error)
    doubted = dsub.fit(formula("event"), frame, **options).compute()
    rival = doubted.path.penalty[doubted.path.chosen.argmax() - heavier_by]
    other = dsub.fit(formula("event"), frame, family="binomial", lasso=rival).compute()
    return fit, doubted, ((other.params - fit.params) / errors).abs().max()


def test_a_penalty_that_is_all_but_as_good_is_within_the_bound(monkeypatch):
    fit, doubted, distance = with_doubt("cv", 1.0, 2, monkeypatch)
    assert fit.error_bound < distance < doubted.error_bound
    assert (fit.passes, doubted.passes) == (1, 2)
    assert "all but as good" in doubted.warnings[0]


def test_a_penalty_at_the_sparser_rules_limit_is_within_the_bound(monkeypatch):
    fit, doubted, distance = with_doubt("cv-1se", 8.0, 1, monkeypatch)
    assert fit.error_bound < 0.1 < distance < 1.2 * doubted.error_bound
    assert "all but as good" in doubted.warnings[0]


def test_the_noise_of_a_far_penalty_is_about_its_distance_from_the_exact_path(monkeypatch):
    measure, noises, sizes = rivals._noise, [], []
    monkeypatch.setattr(rivals, "_noise", lambda *x: noises.append(measure(*x)) or noises[-1])
    for seed in range(3):
        frame, options = simulated(40_000, seed), {"family": "binomial", "lasso": "cv-1se"}
        path = dsub.fit(formula("event"), frame, **options).compute().path.assign(noise=noises[-1])
        exact = dsub.fit(formula("event"), frame, n=40_000, **options).compute().path
        far = path.merge(exact, on="penalty").query("noise > 0.2")
        sizes += list(40_000 * (far.deviance_x - far.deviance_y).abs() / far.noise)
    assert len(sizes) > 6
    assert 0.1 < max(sizes) < tuning.ERROR_DEVIATIONS


def with_rare_levels():
    random, rows = np.random.default_rng(0), 40_000
    shop = random.integers(0, 60, rows) * (random.random(rows) < 0.015)
    claims = random.poisson(np.exp(0.4 * random.normal(size=60)[shop] - 0.5))
    return pd.DataFrame({"claims": claims, "shop": shop})


def test_the_path_holds_where_a_fold_moves_a_few_rare_levels_far():
    frame, options = with_rare_levels(), {"family": "poisson", "lasso": "cv", "folds": 5}
    fit = dsub.fit("claims ~ C(shop)", frame, **options).compute()
    exact = dsub.fit("claims ~ C(shop)", frame, n=len(frame), **options).compute()
    both = fit.path.merge(exact.path, on="penalty").query("1.5 < penalty < 10")
    assert fit._record.subsample_size < len(frame)
    assert len(both) > 3
    assert len(frame) * (both.deviance_x - both.deviance_y).abs().max() < 0.5


def test_a_path_that_ends_for_want_of_fits_while_it_falls_is_a_failure(monkeypatch):
    trial = HeldOut.trial
    monkeypatch.setattr(HeldOut, "trial", lambda held, x: trial(held, x) if x > 500 else None)
    fit = dsub.fit(formula("event"), simulated(60_000), family="binomial", lasso="cv").compute()
    assert not fit.converged
    assert "too small to try lighter penalties" in fit.warnings[0]


@pytest.mark.parametrize("hessian", [[[1.0, 0], [0, -3]], [[1.0, 1.01], [1.01, 1]]])
def test_a_lasso_on_a_quadratic_that_curves_down_is_soon_given_up(hessian, monkeypatch):
    solve, calls = np.linalg.solve, []
    monkeypatch.setattr(np.linalg, "solve", lambda *x: calls.append(1) or solve(*x))
    end = lasso_minimum(np.array(hessian), np.array([-5, 2.7]), np.array([2, -2.0]), np.ones(2))
    assert np.isnan(end).all()
    assert len(calls) < 20


def test_a_term_that_the_absorbed_factor_explains_is_left_out_of_the_path():
    frame = simulated(3_000).assign(size=lambda x: np.sqrt(x.shop))
    fit = dsub.fit(f"{formula('y')} + size | shop", frame, ridge="cv").compute()
    without = dsub.fit(f"{formula('y')} | shop", frame, ridge="cv").compute()
    np.testing.assert_allclose(fit.params.dropna(), without.params)
    np.testing.assert_allclose(fit.path.deviance, without.path.deviance)
