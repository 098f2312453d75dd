"""Two-stage least squares against plain algebra. tests/fixest holds it to fixest too."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.cli import main
from dsub.structures.absorbed import limits
from tests.exact import assert_exact, exact_fit
from tests.structures.absorbed.panels import informative, panel
from tests.support import write_parts

PLAIN, ABSORBED = "y ~ x | d ~ z + v", "y ~ x | worker + firm | d ~ z + v"


def market(**sizes):
    frame = panel(**sizes)
    v, u, shock = np.random.default_rng(1).normal(size=(3, len(frame)))
    d = frame.z + v + shock
    return frame.assign(v=v, u=u, d=d, y=frame.y + d + shock, size=frame.firm**2)


FRAME = market()


def fitted(formula, data=FRAME, **options):
    return dsub.fit(formula, data, **options).compute(scheduler="sync")


def assert_same(one, other, within=1e-8):
    pd.testing.assert_frame_equal(one.tidy(), other.tidy(), rtol=within)
    pd.testing.assert_frame_equal(one.instrument_tests(), other.instrument_tests(), rtol=within)
    assert one.rsquared == pytest.approx(other.rsquared, within)
    for name, stage in one.first_stage.items():
        pd.testing.assert_frame_equal(stage.tidy(), other.first_stage[name].tidy(), rtol=within)
        assert stage.rsquared == pytest.approx(other.first_stage[name].rsquared, within)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(["model", "robust", "hc2", "hc3"]), st.booleans())
def test_the_estimates_and_errors_are_those_of_two_explicit_stages(seed, cov, is_weighted):
    frame, options = (
        market(rows=60, seed=seed),
        {"cov": cov, "weights": "w" if is_weighted else None},
    )
    fit = fitted(PLAIN, frame, **options)
    assert_exact(fit, exact_fit(PLAIN, frame, **options), errors=1e-7)
    first = fitted("d ~ x + z + v", frame, **options)
    pd.testing.assert_frame_equal(fit.first_stage["d"].cov_params(), first.cov_params())


@pytest.mark.parametrize("options", [{"cov": "hc1"}, {"cluster": "worker"}])
def test_the_robust_tests_are_hansens_and_a_control_functions(options):
    tests = fitted(PLAIN, **options).instrument_tests().set_index("test")
    x, z = (np.c_[np.ones(len(FRAME)), FRAME[names]] for names in (["x", "d"], ["x", "z", "v"]))
    y, groups = FRAME.y.to_numpy(), FRAME.get(options.get("cluster"), FRAME.index)

    def residual(weight):
        return y - x @ np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)

    scores = pd.DataFrame(z * residual(np.linalg.inv(z.T @ z))[:, None]).groupby(groups).sum()
    moments = z.T @ residual(weight := np.linalg.inv(scores.T @ scores))
    assert tests.statistic["overidentification"] == pytest.approx(moments @ weight @ moments)

    controlled = FRAME.assign(control=smf.ols("d ~ x + z + v", FRAME).fit().resid)
    errors = ("cluster", {"groups": groups}) if "cluster" in options else ("HC1", {})
    model = smf.ols("y ~ x + d + control", controlled).fit("qr", *errors, use_t=True)
    expected = model.tvalues.control**2, model.pvalues.control
    np.testing.assert_allclose(
        tests.loc["endogeneity", ["statistic", "p_value"]].tolist(), expected, 1e-6
    )


def test_both_spellings_take_the_passes_of_least_squares():
    for options, passes in (({}, 1), ({"cluster": "worker"}, 2)):
        fit = fitted(ABSORBED, **options)
        assert (fit.passes, list(fit.params.index)) == (passes, ["x", "d"])
        assert_same(fit, fitted("y ~ [d ~ z + v] + x | worker + firm", **options))
    assert_same(fitted(PLAIN), fitted("y ~ x | 0 | (d ~ z + v)"))
    assert_same(fitted(PLAIN), fitted("y ~ . + [d ~ z + v]", FRAME[["y", "x", "d", "z", "v"]]))


def test_further_passes_give_the_same_stages(monkeypatch, tmp_path):
    frame = market(workers=500)
    whole = fitted(ABSORBED, frame, cov="robust", weights="w", offset="u")
    assert whole.rows["singletons"]
    assert_same(
        whole,
        fitted(
            ABSORBED,
            informative(frame, ["worker", "firm"], "gaussian").assign(y=frame.y - frame.u),
            cov="robust",
            weights="w",
        ),
    )
    monkeypatch.setattr(limits, "FEW_DIGITS", 2)
    write_parts(frame, tmp_path, 3)
    again = fitted(ABSORBED, tmp_path, cov="robust", weights="w", offset="u")
    assert again.passes == 3
    assert_same(whole, again)
    monkeypatch.setattr(limits, "PAIR_BYTES", 0)
    assert_same(
        whole,
        fitted(ABSORBED, tmp_path, cov="robust", weights="w", offset="u", max_passes=60),
        1e-3,
    )


def test_an_endogenous_factor_has_a_first_stage_for_each_column(tmp_path):
    frame = FRAME.assign(band=np.where(FRAME.d > 1, "high", np.where(FRAME.d > -1, "mid", "low")))
    fit = fitted("y ~ x | band ~ z + v + I(z * v) + square(v)", frame)
    plain = frame.assign(low=1.0 * (frame.band == "low"), mid=1.0 * (frame.band == "mid"))
    other = fitted("y ~ x | low + mid ~ z + v + I(z * v) + square(v)", plain)
    np.testing.assert_allclose(fit.cov_params(), other.cov_params())
    fit.first_stage["band[T.low]"].save(tmp_path / "first.json")
    predicted = dsub.load(tmp_path / "first.json").predict(frame)
    np.testing.assert_allclose(predicted, other.first_stage["low"].predict(frame))


def test_a_weak_instrument_is_warned_of():
    assert not fitted(ABSORBED).warnings
    weak = fitted("y ~ x | firm | d ~ u")
    assert 'weak for "d"' in weak.warnings[0]
    assert "First-stage F" in weak.summary()


def test_a_factors_column_that_adds_nothing_is_left_out():
    fit = fitted("y ~ x + v | firm | d ~ i(shift, v) + z")
    assert fit.instrument_tests().df.tolist() == [3, 2, 1]
    assert 'left out: "shift::c:v"' in fit.warnings[0]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 | d + x ~ z", {}, r'too few.*\("d", "x"\) and 1 instrument \("z"\)'),
        ("y ~ x | firm | d ~ z + size", {}, '"size" is explained by the absorbed factors'),
        ("y ~ x | d ~ z + I(2 * x)", {}, r'"I\(2 \* x\)" is collinear'),
        ("y ~ x | d ~ z + I(0 * x)", {}, "is constant"),
        ("y ~ x | firm | size ~ z", {}, 'endogenous term "size" is explained'),
        ("y ~ 1 | d + apart ~ z + v", {}, "not identified"),
        ("y ~ d | d ~ z", {}, '"d" is endogenous'),
        ("y ~ x | d ~ x + z", {}, '"x" is both a term and an instrument'),
        ("y ~ x | d ~ 1", {}, "name an endogenous term and an instrument"),
        ("y ~ [x ~ v] | d ~ z", {}, "instruments once"),
        (PLAIN, {"family": "poisson"}, "does not go with instruments"),
    ],
)
def test_a_model_that_is_not_identified_is_refused_by_name(formula, options, message):
    apart = smf.ols("u ~ z + v", FRAME).fit().resid
    with pytest.raises(dsub.DsubError, match=message):
        fitted(formula, FRAME.assign(apart=apart), **options)


def test_what_needs_instruments_or_a_likelihood_says_so():
    fits = dsub.fit_many([PLAIN, "y ~ x + u | d ~ z + v", "y ~ x"], FRAME).compute()
    assert not hasattr(fits["y ~ x"], "first_stage")
    with pytest.raises(dsub.DsubError, match="has no instruments"):
        fits["y ~ x"].instrument_tests()
    with pytest.raises(dsub.DsubError, match="no likelihood"):
        fits.anova()


@pytest.mark.parametrize("formula", [PLAIN, ABSORBED])
def test_a_saved_fit_predicts_without_its_instruments(formula, tmp_path):
    fit = fitted(formula, cluster="worker")
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    loaded = dsub.load(tmp_path / "fit.json")
    assert_same(fit, loaded)
    assert loaded.summary() == fit.summary()
    residuals = FRAME.y - loaded.predict(FRAME[["x", "d", "worker", "firm"]], unseen="missing")
    assert (residuals**2).sum() == pytest.approx(fit.deviance)
    assert loaded.margins(FRAME[residuals.notna()].drop(columns="z"), "d").compute().estimate.iloc[
        0
    ] == pytest.approx(fit.params.d)


def test_a_fit_stored_in_format_3_opens_and_predicts():
    frame, loaded = market(rows=300), dsub.load(Path(__file__).parents[2] / "stored/fit-v3.json")
    formula = "y ~ sunab(I(2002 + firm % 3 * 2), year) | firm[x] + year | d ~ z + v"
    fit = fitted(formula, frame, cov="driscoll-kraay", time="year")
    assert_same(fit, loaded, 1e-6)
    pd.testing.assert_frame_equal(fit.event_study(), loaded.event_study())
    np.testing.assert_allclose(fit.predict(frame), loaded.predict(frame))


@pytest.mark.parametrize(
    "damage",
    [
        {"first_stage": {}},
        {"first_stage": {"d": {}}},
        {"clusters": {}},
        {"term_sums": [1]},
        {"instrument_tests": [{}]},
    ],
)
def test_a_damaged_fit_of_format_3_is_refused(damage, tmp_path):
    document = json.loads((Path(__file__).parents[2] / "stored/fit-v3.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(document | damage))
    with pytest.raises(dsub.DsubError, match="damaged"):
        dsub.load(tmp_path / "fit.json")


def test_a_job_on_a_cluster_and_the_command_give_the_same_table(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "parts").mkdir()
    write_parts(FRAME, folder, 3)
    formula = "y + u ~ i(year, x, ref=2002) | firm[w] | d ~ z + v"
    options = {"cov": "driscoll-kraay", "time": "year", "lags": 1}
    keys = options | {"data": "parts", "formula": formula, "out": "job.json"}
    Path("job.toml").write_text("[fit]\n" + "".join(f"{k} = {x!r}\n" for k, x in keys.items()))
    flags = [f"--{name}={value}" for name, value in options.items()]

    def run(*arguments):
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, result.output
        return result.stdout

    run("run", "job.toml", "--scheduler", client.scheduler.address)
    run("fit", "parts", "--formula", formula, *flags, "--out", "command.json")
    fits = fitted(formula, **options)
    for name in ("job.json", "command.json"):
        assert_same(dsub.load(name)["y"], fits["y"], 1e-6)
    run("show", "job.json", "--drop=::", "--labels=d=Price", "--digits=2", "--out=table.tex")
    table = fits.summary("latex", drop="::", labels={"d": "Price"}, digits=2)
    assert Path("table.tex").read_text(encoding="utf-8").strip() == table.strip()
    assert "overidentification" in run("show", "job.json", "--model=y", "--table=instruments")
    assert "2002" in run("show", "job.json", "--model=y", "--table=event-study")
    refused = CliRunner().invoke(main, ["show", "job.json", "--model=y", "--digits=2"])
    assert "serves the summary of several fits" in refused.output
