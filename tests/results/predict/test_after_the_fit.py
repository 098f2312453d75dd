"""Margins, evaluations, residuals, relativities, R² and the plots, against other libraries."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from matplotlib.figure import Figure
from sklearn import metrics
from statsmodels.genmod.families import NegativeBinomial

import dsub
from dsub.cli import main
from dsub.results.predict import sums
from dsub.structures.grouped import by_group
from tests.support import FORMULA, SMALL, exact, simulate, write_parts


@pytest.fixture(scope="module")
def frame():
    return simulate(rows=4_000)


@pytest.fixture(scope="module")
def fit(frame):
    return dsub.fit(FORMULA, frame, family="binomial").compute()


@pytest.mark.parametrize("rows", [2_000, 30_000], ids=["whole", "subsampled"])
@pytest.mark.parametrize("offset", [None, "w"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_the_null_model_is_statsmodels(family, offset, rows):
    frame = simulate(family, rows)
    fit = dsub.fit(FORMULA, frame, family=family, offset=offset, **SMALL).compute()
    reference = exact(FORMULA, frame, family, offset=offset and frame.w)
    assert fit.null_deviance == pytest.approx(reference.null_deviance, abs=0.05)
    assert fit.pseudo_rsquared == pytest.approx(reference.pseudo_rsquared("mcf"), rel=2e-3)
    assert fit.bic + 2 * fit.llf == pytest.approx(reference.bic_llf + 2 * reference.llf)


@pytest.mark.parametrize("rows", [2_000, 30_000], ids=["whole", "subsampled"])
def test_the_null_model_has_the_fits_alpha(rows):
    frame = simulate("poisson", rows)
    frame["y"] *= np.random.default_rng(0).poisson(2, rows)
    fit = dsub.fit("y ~ a", frame, family="negative-binomial", **SMALL).compute()
    family = NegativeBinomial(alpha=fit.family_parameters["alpha"])
    reference = smf.glm("y ~ a", frame, family=family).fit()
    assert fit.null_deviance == pytest.approx(reference.null_deviance, rel=2e-4)


@pytest.mark.parametrize("terms", ["a + b", "0 + a + b", "0 + a + C(g)"])
def test_r_squared_is_statsmodels(terms):
    frame = simulate("gaussian")
    fit = dsub.fit(f"y ~ {terms}", frame, weights="w", **SMALL).compute()
    reference = smf.wls(f"y ~ {terms}", frame, weights=frame.w).fit()
    assert [fit.rsquared, fit.rsquared_adj] == pytest.approx(
        [reference.rsquared, reference.rsquared_adj]
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_shared_sums_groups_and_states_know_the_null_deviance(family, tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.holding.HELD_BYTES", 0)
    monkeypatch.setattr("dsub.data.table.GLIMPSE_ROWS", 1_000)
    monkeypatch.setattr(by_group, "_FEW_SMALL", 1)
    frame, options = simulate(family, 36_000), {"family": family}
    folder = write_parts(frame, tmp_path / "parts", 12)
    dsub.fit("y ~ a", sorted(folder.iterdir())[:11], state=tmp_path / "s", **options).compute()
    for fit in (
        dsub.fit_many(["y ~ a", "y ~ b"], folder, **options).compute()["y ~ b"],
        dsub.fit("y ~ a", folder, state=tmp_path / "s", **options).compute(),
    ):
        assert fit.null_deviance == pytest.approx(exact("y ~ 1", frame, family).deviance, abs=0.05)
    own = dsub.fit_many("y ~ a", folder, by="b", **options).compute()[9]
    assert own.null_deviance == pytest.approx(exact("y ~ 1", frame[frame.b == 9], family).deviance)


@pytest.mark.parametrize(("family", "model"), [("binomial", smf.logit), ("poisson", smf.poisson)])
def test_margins_are_statsmodels(family, model):
    frame = simulate(family, 3_000).assign(late=lambda f: f.w > 1)
    reference = model("y ~ a + c + late", frame).fit(disp=0).get_margeff(dummy=True).summary_frame()
    found = dsub.fit("y ~ late + a + c", frame, family=family).compute().margins(frame).compute()
    assert found.contrast.tolist() == ["True - False", "dY/dX", "dY/dX"]
    assert found.estimate.tolist() == pytest.approx(reference.iloc[:, 0].tolist(), rel=1e-5)
    assert found.std_error.tolist() == pytest.approx(reference.iloc[:, 1].tolist(), rel=1e-4)


def by_brute_force(fit, low, high, step=1.0):
    """The mean difference of predictions, and its error by numerical derivatives."""

    def effect(coefficients):
        moved = dsub.Fit(
            fit._record.__class__(**vars(fit._record) | {"coefficients": coefficients})
        )
        return (moved.predict(high) - moved.predict(low)).mean() / step

    at, axes = fit.params.to_numpy(), 1e-4 * np.eye(len(fit.params))
    gradient = np.array([(effect(at + axis) - effect(at - axis)) / 2e-4 for axis in axes])
    return [effect(at), np.sqrt(gradient @ fit.cov_params() @ gradient)]


@pytest.mark.parametrize("terms", ["a + w", "a + log(w)"])
def test_a_slope_goes_through_the_exposure(terms):
    frame = simulate("poisson", 2_000)
    fit = dsub.fit(f"y ~ {terms}", frame, family="poisson", exposure="w").compute()
    found = fit.margins(frame, "w").compute().loc[0, ["estimate", "std_error"]]
    expected = by_brute_force(fit, frame, frame.assign(w=frame.w + 1e-6), 1e-6)
    assert found.tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", ["frame", "csv"])
def test_a_part_of_a_date_is_a_variable_of_its_own(frame, tmp_path, kind):
    at = pd.Series(pd.date_range("2026-01-01", periods=len(frame), freq="7h", tz="Asia/Tokyo"))
    plain = frame.assign(at=at, h=at.dt.hour, m=at.dt.month)
    plain.to_csv(tmp_path / "table.csv", index=False)
    data = plain if kind == "frame" else tmp_path / "table.csv"
    own = dsub.fit("y ~ at + a * month(at) + bs(hour(at), df=4)", data, family="binomial").compute()
    other = dsub.fit("y ~ at + a * m + bs(h, df=4)", plain, family="binomial").compute()
    for point, same in [
        ({}, {}),
        ({"month(at)": 3}, {"m": 3}),
        ({"at": 20_573.875}, {"at": pd.Timestamp("2026-05-01 06:00"), "m": 5, "h": 6}),
        ({"at": "2026-05-01 06:00"}, {"at": "2026-04-30 21:00Z", "m": 5, "h": 6}),
    ]:
        found = own.margins(data, at=point).compute()
        expected = other.margins(plain, at=same).compute()
        assert found.variable.tolist() == ["at", "a", "month(at)", "hour(at)"]
        assert found.estimate.tolist() == pytest.approx(expected.estimate.tolist(), rel=1e-3)
    with pytest.raises(dsub.DsubError, match="no date"):
        own.margins(data, at={"at": "soon"}).compute()


@pytest.mark.parametrize("variables", [3, [["a"]]])
def test_a_variable_is_named_by_text(fit, frame, variables):
    with pytest.raises(dsub.DsubError, match="has no variable"):
        fit.margins(frame, variables)


def test_the_command_takes_bands_as_values(frame, tmp_path):
    frame.to_parquet(data := tmp_path / "table.parquet")
    fit = dsub.fit("y ~ a * band", frame, columns={"band": "cut(b, [3])"}).compute()
    fit.save(saved := tmp_path / "fit.json")
    flags = ["--variables", "a", "--at", "band=(-inf, 3],(3, inf]", "--json"]
    found = json.loads(CliRunner().invoke(main, ["margins", str(saved), str(data), *flags]).stdout)
    slopes = fit.params.iloc[[1, 3]].cumsum().tolist()
    assert [row["estimate"] for row in found["rows"]] == pytest.approx(slopes)


def test_the_command_refuses_a_set_of_fits(frame, tmp_path):
    dsub.fit_many("y ~ a", frame, by="g").compute().save(saved := tmp_path / "fits.json")
    assert "a set of fits" in CliRunner().invoke(main, ["margins", str(saved), "any.csv"]).output


def test_margins_go_through_interactions_transforms_and_splines(frame, tmp_path):
    formula = "y ~ bs(w, df=4) + log(c) * C(g) + I(a * (g == 'q')) + I(b > 4) + b + cut(a, [0])"
    fit = dsub.fit(formula, frame, family="binomial", link="probit").compute()
    table = fit.margins(write_parts(frame, tmp_path, 3), by="b > 6").compute()
    found = table[table["b > 6"]].set_index(["variable", "contrast"])[["estimate", "std_error"]]
    own, step = frame[frame.b > 6], 1e-6
    inwards = own.assign(w=own.w + step * np.sign(1 - own.w))
    for key, expected in {
        ("c", "dY/dX"): by_brute_force(fit, own, own.assign(c=own.c + step), step),
        ("a", "dY/dX"): by_brute_force(fit, own, own.assign(a=own.a + step), step),
        ("b", "dY/dX"): by_brute_force(fit, own, own.assign(b=own.b + step), step),
        ("g", "q - p"): by_brute_force(fit, own.assign(g="p"), own.assign(g="q")),
    }.items():
        assert found.loc[key].tolist() == pytest.approx(expected, rel=1e-3)
    slope = ((fit.predict(inwards) - fit.predict(own)) / (inwards.w - own.w)).mean()
    assert found.loc["w", "dY/dX"].estimate == pytest.approx(slope, rel=1e-3)
    assert ("cut(a, [0])", "(0, inf] - (-inf, 0]") in found.index
    # The jump at b = 4 is no part of the slope there.
    at_jump = fit.margins(frame, "b", at={"b": [4], "g": ["p", "s"]}).compute()
    there = frame.assign(b=4, g="s")
    expected = by_brute_force(fit, there.assign(b=4 - step), there, step)
    assert at_jump.iloc[1][["estimate", "std_error"]].tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("most", [2**17, 300], ids=["exact", "binned"])
def test_an_evaluation_is_scikit_learns(fit, tmp_path, most, monkeypatch):
    monkeypatch.setattr(sums, "_MOST_CELLS", most)
    new = simulate(rows=5_000, seed=1)
    new.loc[:9, "a"] = np.nan
    table = fit.evaluate(write_parts(new, tmp_path, 3), by="g", where="b > 0").compute()
    own = new[(new.g == "q") & (new.b > 0)].dropna()
    mean = fit.predict(own)
    assert table.loc["q"].to_dict() == pytest.approx(
        {
            "rows": len(own),
            "actual": own.y.sum(),
            "expected": mean.sum(),
            "ratio": own.y.sum() / mean.sum(),
            "mean_deviance": 2 * metrics.log_loss(own.y, mean),
            "log_loss": metrics.log_loss(own.y, mean),
            "brier": metrics.brier_score_loss(own.y, mean),
            "pseudo_rsquared": metrics.d2_log_loss_score(own.y, mean),
            "gini": pytest.approx(
                (2 * metrics.roc_auc_score(own.y, mean) - 1) * (1 - own.y.mean()), abs=1e-3
            ),
            "auc": pytest.approx(
                metrics.roc_auc_score(own.y, mean), abs=1e-3 * (most < 999) + 1e-12
            ),
        }
    )
    assert "dropped for missing values" in table.attrs["notes"][0]


def test_weights_and_quantiles_are_evaluated():
    frame = simulate("poisson", 3_000)
    fit = dsub.fit("y ~ a", frame, family="poisson", weights="w", exposure="c").compute()
    expected = metrics.mean_poisson_deviance(frame.y, fit.predict(frame), sample_weight=frame.w)
    assert fit.evaluate(frame).compute().mean_deviance.tolist() == pytest.approx([expected])
    fit = dsub.fit("c ~ a", frame, family="quantile:0.8").compute()
    (found,) = fit.evaluate(frame).compute().itertuples()
    assert found.loss == pytest.approx(
        metrics.mean_pinball_loss(frame.c, fit.predict(frame), alpha=0.8)
    )
    assert found.coverage == pytest.approx(0.8, abs=0.001)


def test_a_level_that_the_fit_lacks_is_refused(fit, frame):
    with pytest.raises(dsub.DsubError, match="Leave them out with where="):
        fit.evaluate(frame.assign(g="new")).compute()


@pytest.mark.parametrize("family", ["binomial", "gamma"])
@pytest.mark.parametrize("kind", ["response", "pearson", "deviance"])
def test_residuals_are_statsmodels(family, kind, tmp_path):
    frame = simulate(family, 1_000)
    fit = dsub.fit(FORMULA, frame, family=family, weights="w").compute()
    expected = getattr(exact(FORMULA, frame, family, var_weights=frame.w), f"resid_{kind}")
    found = fit.residuals(write_parts(frame, tmp_path, 2), kind).compute()
    assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-5)


def test_a_prediction_takes_a_filter_and_the_links_scale(fit, frame, tmp_path):
    own = frame.set_axis(frame.index[::-1])
    found = fit.predict(own, where="b > 6", scale="link", keep="a", interval="confidence")
    expected = exact(FORMULA, frame).predict(exact(FORMULA, frame).model.exog, which="linear")
    assert found.index.equals(own.index[own.b > 6])
    assert found.prediction.tolist() == pytest.approx(expected[frame.b > 6].tolist())
    ends = fit.predict(own[own.b > 6], interval="confidence").upper
    assert (1 / (1 + np.exp(-found.upper))).tolist() == pytest.approx(ends.tolist())
    lazy = fit.predict(write_parts(frame, tmp_path, 2), where="b > 6", keep="a").compute()
    assert lazy.a.tolist() == found.a.tolist()


def test_relativities_list_every_level(frame):
    fit = dsub.fit(
        "y ~ a + C(g, Treatment('q')) + C(b > 4, Sum)", frame, family="binomial"
    ).compute()
    table, ratios = fit.relativities(), fit.ratios()
    assert table.level.tolist() == [*"pqrs", False, True]
    assert table.iloc[1, 2:].tolist() == [0, 1, 1, 1]
    assert table.iloc[2, 3:].tolist() == pytest.approx(ratios.iloc[3, :3].tolist())
    assert table.estimate[4] == -table.estimate[5]


def test_the_plots_hold_the_binned_sums(fit, frame):
    def drawn(*arguments):
        return fit.plot(*arguments, ax=Figure().subplots())

    deciles = frame.y.groupby(pd.qcut(fit.predict(frame), 10), observed=True).mean()
    assert drawn("lift", frame).containers[0][0].get_ydata().tolist() == pytest.approx(
        deciles.tolist()
    )
    by_level = drawn("actual", frame, "g").containers[0][0].get_ydata()
    assert by_level.tolist() == pytest.approx(frame.groupby("g").y.mean().tolist())
    x, y = drawn("effect", frame, "a").lines[0].get_data()
    assert y[3] == pytest.approx(fit.predict(frame.assign(a=x[3])).mean())
    assert drawn("calibration", frame).containers[0][0].get_xdata().mean() == pytest.approx(
        frame.y.mean()
    )
    assert drawn("residuals", frame).containers[0][0].get_ydata().mean() == pytest.approx(
        fit.residuals(frame, "pearson").mean()
    )
    with pytest.raises(dsub.DsubError, match="needs data"):
        fit.plot("lift")


def test_the_commands_and_a_job_give_the_methods_tables(fit, frame, tmp_path, client):
    frame.to_parquet(data := str(tmp_path / "table.parquet"))
    fit.save(saved := str(tmp_path / "fit.json"))

    def printed(*arguments):
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, result.output
        return result.stdout

    assert printed("show", saved) == fit.summary() + "\n"
    assert json.loads(printed("show", saved, "--json"))["null_deviance"] == fit.null_deviance
    csv = printed("show", saved, "--table", "relativities", "--format", "csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(csv)), fit.relativities(), check_dtype=False
    )
    assert "C(g)" in printed("show", saved, "--table", "terms")
    found = printed("margins", saved, data, "--variables", "a", "--at", "g=p,q", "--json")
    expected = fit.margins(frame, "a", at={"g": ["p", "q"]}).compute()
    assert [row["estimate"] for row in json.loads(found)["rows"]] == expected.estimate.tolist()
    assert f"{fit.evaluate(frame).compute().auc[0]:.5g}" in printed("evaluate", saved, data)
    job = '[evaluate]\nfit = "fit.json"\ndata = "table.parquet"\nby = "g"\nout = "checked.csv"'
    (tmp_path / "job.toml").write_text(job)
    printed("run", str(tmp_path / "job.toml"), "--scheduler", client.scheduler.address)
    assert pd.read_csv(tmp_path / "checked.csv").rows.tolist() == frame.groupby("g").size().tolist()
