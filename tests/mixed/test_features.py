import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dsub
from dsub.cli import main
from dsub.structures.absorbed import limits
from dsub.structures.mixed import onwards
from tests.mixed.tables import simulated
from tests.support import write_parts

TABLE = simulated()
CROSSED = "y ~ x + arm + (x | shop) + (1 | week)"
COUNTS = "count ~ x + arm + (x | shop) + (1 | week)"
POISSON = {"family": "poisson", "exposure": "w"}


def assert_same(fit, other, within=1e-4):
    np.testing.assert_allclose((fit.params - other.params) / other.bse, 0, atol=within)
    np.testing.assert_allclose(fit.bse, other.bse, rtol=within)
    np.testing.assert_allclose(
        *(x.variance_components().variance for x in (fit, other)), rtol=within
    )


@pytest.mark.parametrize(("formula", "options"), [(CROSSED, {}), (COUNTS, POISSON)])
def test_files_on_a_cluster_give_the_fit_of_a_frame(formula, options, tmp_path, client):
    table = TABLE.assign(shop="s" + TABLE.shop.astype(str))
    write_parts(table.sort_values("week"), tmp_path / "parts", 12)
    ours = client.compute(dsub.fit(formula, tmp_path / "parts", **options)).result()
    theirs = dsub.fit(formula, table, **options).compute()
    assert_same(ours, theirs, 2e-3)
    pd.testing.assert_frame_equal(*(x.random_effects()["shop"] for x in (ours, theirs)), atol=1e-3)


@pytest.mark.parametrize(("formula", "options"), [(CROSSED, {}), (COUNTS, POISSON)])
def test_frequency_weights_give_the_fit_of_the_repeated_rows(formula, options):
    table = TABLE.assign(times=TABLE.index % 3 + 1)
    fit = dsub.fit(formula, table, freq_weights="times", **options).compute()
    repeated = dsub.fit(formula, table.loc[table.index.repeat(table.times)], **options).compute()
    assert_same(fit, repeated)
    assert fit.llf == pytest.approx(repeated.llf)


def test_groups_and_several_models_have_variances_of_their_own():
    formula = "y ~ x + (1 | shop)"
    alone = dsub.fit(formula, TABLE[TABLE.arm == "b"]).compute()
    assert_same(dsub.fit_many(formula, TABLE, by="arm").compute()["b"], alone)
    several = dsub.fit_many({"one": formula, "other": CROSSED, "plain": "y ~ x"}, TABLE).compute()
    assert_same(several["other"], dsub.fit(CROSSED, TABLE).compute())
    assert "SD of x by shop" in several.summary()
    assert_same(dsub.fit("y + cost ~ x + (1 | shop)", TABLE).compute()["y"], several["one"])


def test_a_state_reads_only_the_new_files(tmp_path):
    options = {"state": tmp_path / "model.state", "weights": "w"}
    table = TABLE.sort_values("week")
    write_parts(table[:3_000], tmp_path / "days", 2)
    dsub.fit(CROSSED, tmp_path / "days", **options).compute()
    table[3_000:].to_parquet(tmp_path / "days" / "part-009.parquet", index=False)
    refit = dsub.fit(CROSSED, tmp_path / "days", **options).compute()
    assert refit.rows["reused"] == 3_000
    assert_same(refit, dsub.fit(CROSSED, TABLE, weights="w").compute())


@pytest.mark.parametrize(
    ("factor", "numbers", "names"),
    [
        ("arm || week", "I(arm == 'b') + I(arm == 'c') || week", ["arm[T.b]", "arm[T.c]"]),
        ("C(arm, Treatment('c')) | week", "I(arm == 'a') + I(arm == 'b') | week", None),
        ("C(number % 2, Sum) | week", "I(1 - 2 * (number % 2)) | week", None),
    ],
)
def test_a_slope_in_a_factor_is_one_in_each_of_its_columns(factor, numbers, names, tmp_path):
    table = TABLE.assign(y=TABLE.y + (TABLE.arm == "b") * (TABLE.week % 3))
    table.to_csv(path := tmp_path / "table.csv", index=False)
    ours, theirs = (dsub.fit(f"y ~ x + ({x})", path).compute() for x in (factor, numbers))
    assert_same(ours, theirs)
    ours.save(tmp_path / "fit.json")
    loaded = dsub.load(tmp_path / "fit.json")
    assert names is None or list(loaded.random_effects()["week"])[1:] == names
    for at in (None, {"arm": "b"} if "arm" in factor else {"number": 3}):
        np.testing.assert_allclose(*(x.predict(table, at=at) for x in (loaded, theirs)), atol=1e-4)


def test_a_slope_in_a_factor_has_margins_and_a_state_and_refuses_a_new_level(tmp_path):
    formula, state = "y ~ arm + (arm | week)", tmp_path / "model.state"
    table = TABLE.assign(y=TABLE.y + (TABLE.arm == "b") * (TABLE.week % 3))
    write_parts(table[table.arm != "c"][:1_000], tmp_path / "days", 2)
    for number, rows in enumerate([table[table.arm != "c"][1_000:], table[table.arm == "c"]]):
        dsub.fit(formula, tmp_path / "days", state=state).compute()
        rows.to_parquet(tmp_path / "days" / f"part-10{number}.parquet", index=False)
    fit = dsub.fit(formula, tmp_path / "days", state=state).compute()
    assert_same(fit, dsub.fit(formula, table).compute())
    b, a = (fit.predict(table, at={"arm": arm}).mean() for arm in "ba")
    assert fit.margins(table).compute().estimate.iloc[0] == pytest.approx(b - a)
    with pytest.raises(dsub.DsubError, match='"arm" has the level "d"'):
        fit.predict(table.assign(arm="d"))


def test_a_prediction_adds_the_effects_and_a_new_level_has_none():
    fit = dsub.fit("y ~ x + (x | shop) + (1 | week)", TABLE).compute()
    rows = pd.DataFrame({"x": 2.0, "shop": [7, 7, -1], "week": [3, 99, 99]})
    effects, plain = fit.random_effects(), fit.params @ [1, 2]
    own = effects["shop"].loc[7] @ [1, 2]
    with pytest.warns(UserWarning, match="new level"):
        predicted = fit.predict(rows)
    expected = [plain + own + effects["week"].Intercept[3], plain + own, plain]
    np.testing.assert_allclose(predicted, expected)
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(TABLE) ** 2))
    with pytest.raises(dsub.DsubError, match="interval="):
        fit.predict(rows, interval="confidence")


def test_margins_evaluations_and_the_tariff_hold_the_effects():
    fit = dsub.fit(COUNTS, TABLE, **POISSON).compute()
    margins = fit.margins(TABLE).compute().set_index("contrast").estimate
    above, below = (fit.predict(TABLE.assign(x=TABLE.x + h)) for h in (1e-5, -1e-5))
    assert margins["dY/dX"] == pytest.approx((above - below).mean() / 2e-5, rel=1e-4)
    b, a = (fit.predict(TABLE.assign(arm=arm)).mean() for arm in "ba")
    assert margins["b - a"] == pytest.approx(b - a)
    assert 4_000 * fit.evaluate(TABLE).compute().mean_deviance.item() == pytest.approx(
        fit.deviance, rel=1e-4
    )
    rates, row = fit.tariff().set_index(["factor", "level"]).multiplier, TABLE.iloc[0]
    cells = (
        rates.iloc[0] * rates["arm", row.arm] * rates["shop", row.shop] * rates["week", row.week]
    )
    per_unit = rates["x"].item() * rates["shop:x"].iloc[row.shop]
    assert row.w * cells * per_unit**row.x == pytest.approx(fit.predict(TABLE[:1]).item())


def test_likelihoods_are_compared_only_where_they_can_be():
    models = ["count ~ (1 | shop)", "count ~ x + (1 | shop)"]
    fits = dsub.fit_many(models, TABLE, family="poisson").compute()
    ratio = 2 * (fits[models[1]].llf - fits[models[0]].llf)
    assert fits.anova().statistic[1] == pytest.approx(ratio)
    with pytest.raises(dsub.DsubError, match="no test by their likelihoods"):
        dsub.fit_many(models, TABLE).compute().anova()


def test_the_command_a_job_and_a_saved_fit_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_parquet("rows.parquet")
    fit = dsub.fit(CROSSED, "rows.parquet").compute()
    done = CliRunner().invoke(
        main, ["fit", "rows.parquet", "--formula", CROSSED, "--json", "--out", "fit.json"]
    )
    printed = json.loads(done.stdout)["variance_components"]
    np.testing.assert_allclose([x["variance"] for x in printed], fit.variance_components().variance)
    job = f'version = 1\n[fit]\nformula = "{CROSSED}"\ndata = "rows.parquet"\nout = "job.json"\n'
    Path("job.toml").write_text(job)
    assert CliRunner().invoke(main, ["run", "job.toml"]).exit_code == 0
    for loaded in map(dsub.load, ["fit.json", "job.json"]):
        assert loaded.summary() == fit.summary()
        pd.testing.assert_frame_equal(*(x.random_effects(True)["shop"] for x in (loaded, fit)))
        np.testing.assert_allclose(loaded.predict(TABLE), fit.predict(TABLE))


def test_a_stored_fit_with_random_effects_still_opens():
    path = Path(__file__).parents[1] / "stored" / "fit-v4-random.json"
    stored, fit = dsub.load(path), dsub.fit("y ~ x + (x | region)", TABLE).compute()
    assert json.loads(path.read_text())["version"] == 4
    assert_same(stored, fit, 1e-3)
    np.testing.assert_allclose(stored.predict(TABLE), fit.predict(TABLE), atol=1e-3)


def test_a_variance_of_zero_is_said_and_gives_the_plain_fit():
    table = TABLE.assign(y=TABLE.y - TABLE.groupby("week").y.transform("mean"))
    fit, plain = (dsub.fit(x, table).compute() for x in ("y ~ z + (1 | week)", "y ~ z"))
    assert fit.converged
    assert fit.variance_components().variance[0] == 0
    assert not fit.random_effects()["week"].Intercept.any()
    assert 'the variance of "Intercept" by "week" is 0' in fit.warnings[0]
    np.testing.assert_allclose([fit.params, fit.bse], [plain.params, plain.bse], rtol=1e-6)


def test_effects_that_go_together_and_factors_that_are_alike_are_warned_of():
    table = TABLE.assign(store=TABLE.shop)
    table["y"] = np.sin(table.shop) * (1 + table.z) + 0.1 * (-1) ** np.arange(len(table))
    twice = pd.concat([table, table.assign(y=2 * np.sin(table.shop) * (1 + table.z) - table.y)])
    assert "perfectly correlated" in dsub.fit("y ~ (z | shop)", twice).compute().warnings[0]
    fit = dsub.fit("y ~ (1 | shop) + (1 | store)", table).compute()
    assert "cannot tell some of the variances apart" in fit.warnings[0]


def test_the_units_and_the_origins_of_the_columns_do_not_matter():
    fit = dsub.fit("y ~ x + (x | shop)", TABLE).compute()
    moved = TABLE.assign(y=1e-6 * (TABLE.y + 1e7 * TABLE.z + 1e8), x=2_000 + 5 * TABLE.x)
    far = dsub.fit("y ~ x + z + (x | shop)", moved).compute()
    near = dsub.fit("y ~ x + z + (x | shop)", TABLE).compute()
    assert (far.converged, far.passes, fit.passes) == (True, 2, 1)
    ours, theirs = (x.variance_components().std_dev for x in (far, near))
    np.testing.assert_allclose(ours[1:] * [5e6, 1e6], theirs[1:], rtol=1e-3)
    exact = dsub.fit("y ~ x + (1 | shop)", TABLE.assign(y=TABLE.x + np.sin(TABLE.shop))).compute()
    assert not exact.converged
    assert "lost in the rounding" in exact.warnings[0]


def test_a_slope_may_be_in_a_scaled_column(tmp_path):
    scaled = TABLE.assign(z=(TABLE.z - TABLE.z.mean()) / TABLE.z.std())
    dsub.fit("y ~ x + (scale(z) || week)", TABLE).compute().save(tmp_path / "fit.json")
    fit, theirs = (
        dsub.load(tmp_path / "fit.json"),
        dsub.fit("y ~ x + (z || week)", scaled).compute(),
    )
    assert_same(fit, theirs, 1e-3)
    np.testing.assert_allclose(fit.predict(TABLE[:9]), theirs.predict(scaled[:9]), atol=1e-4)


def test_a_collinear_term_and_a_separated_one_are_not_estimated():
    table = TABLE.assign(double=2 * TABLE.x, count=TABLE["count"] * (TABLE.arm != "c"))
    fit = dsub.fit("count ~ x + double + arm + (1 | shop)", table, family="poisson").compute()
    assert fit.converged
    assert set(fit.params.index[fit.params.isna()]) == {"double", "arm[T.c]"}
    rest = dsub.fit(
        "count ~ x + arm + (1 | shop)", table[table.arm != "c"], family="poisson"
    ).compute()
    np.testing.assert_allclose((fit.params.dropna() - rest.params) / rest.bse, 0, atol=0.1)
    assert ["collinear" in fit.warnings[0], "separation" in fit.warnings[1]] == [True, True]


@pytest.mark.parametrize("error", [40.0, 2_000.0])
def test_a_step_that_overshoots_is_shortened(error, monkeypatch):
    usual, errors = dsub.fit(COUNTS, TABLE, **POISSON).compute(), iter([error])
    bend = onwards._bend
    monkeypatch.setattr(onwards, "_bend", lambda move: bend(move) + next(errors, 0.0))
    fit = dsub.fit(COUNTS, TABLE, **POISSON).compute()
    assert fit.converged
    np.testing.assert_allclose((fit.params - usual.params) / usual.bse, 0, atol=0.1)


def test_too_few_passes_are_a_failure():
    fit = dsub.fit(COUNTS, TABLE, max_passes=3, **POISSON).compute()
    assert (fit.converged, fit.error_bound) == (False, np.inf)
    assert "did not converge in 3 passes" in fit.warnings[0]


@pytest.mark.parametrize(
    "family", ["quasipoisson", "tweedie:1.5", "inverse-gaussian:log", "binomial:cloglog"]
)
def test_every_family_finds_the_spread_of_the_levels(family):
    random, shop = np.random.default_rng(0), np.arange(20_000) % 200
    mean = np.exp((effects := 0.5 * random.normal(size=200))[shop])
    y = {
        "quasipoisson": 3 * random.poisson(mean / 3),
        "tweedie:1.5": random.gamma(random.poisson(mean**0.5) + 1e-300, mean**0.5),
        "inverse-gaussian:log": random.wald(mean, 2),
        "binomial:cloglog": random.poisson(mean).clip(0, 1),
    }[family]
    fit = dsub.fit("y ~ (1 | shop)", pd.DataFrame({"y": y, "shop": shop}), family=family).compute()
    assert fit.converged
    assert fit.variance_components().std_dev[0] == pytest.approx(effects.std(), rel=0.06)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("y ~ (1 | region/number) + x", "y ~ x + (1 | number:region) + (1 | region)"),
        ("y ~ x + (x - 1 | shop) - 1", "y ~ 0 + x + (0 + x | shop)"),
        ("y ~ (1|`shop`) + x + offset(z)", "I(y - z) ~ x + (1 | I(shop + 1))"),
        ("y ~ x + (1 + x || shop)", "y ~ x + (1 | shop) + (0 + x | shop)"),
    ],
)
def test_spellings_of_one_model_agree(one, other):
    assert_same(dsub.fit(one, TABLE).compute(), dsub.fit(other, TABLE).compute())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | shop) | week", {}, "absorbed factors: their likelihood"),
        ("y ~ (1 | shop) | x ~ z", {}, "instruments"),
        ("y ~ (1 | shop)", {"cov": "robust"}, "rows of a level are dependent"),
        ("y ~ (1 | shop)", {"cluster": "week"}, '"shop" has rows in several clusters'),
        ("y ~ (1 | shop)", {"method": "uniform"}, "does not go with random effects"),
        ("y ~ (1 | shop)", {"assist": True}, "random effects"),
        ("y ~ (1 | shop)", {"family": "quantile:0.5"}, "take them as random"),
        ("y ~ (1 | shop) + (x | shop)", {}, '"Intercept" twice'),
        ("y ~ (i(arm) | shop)", {}, "a random slope is in one number"),
        ("y ~ (q | shop)", {"columns": {"q": "bs(x, df=4)"}}, "a random slope is in one number"),
        ("y ~ (0 + x || shop) + (arm || week)", {"where": "arm == 'a'"}, '"arm" has one level'),
        ("y ~ (x * z | shop)", {}, r"I\(x \* z\)"),
        ("y ~ (0 | shop)", {}, "has no effect"),
        ("y ~ (1 | shop | week)", {}, "too many"),
        ("y ~ (I(0 * x + 2) | shop)", {}, "follows from the other effects"),
        ("y ~ arm + (1 | arm)", {}, "as a term or as random"),
        ("y ~ (1 | arm)", {"where": "arm == 'a'"}, "has one level"),
        ("y ~ (1 | I(1e9 * z // 1))", {}, "cannot be told from the residuals"),
    ],
)
def test_what_cannot_be_random_is_refused_by_name(formula, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(formula, TABLE, **options).compute()


@pytest.mark.parametrize(
    ("name", "message"), [("MOST_OTHER_EFFECTS", "25 effects"), ("PAIR_BYTES", "too many pairs")]
)
def test_factors_beyond_the_limits_are_refused(name, message, monkeypatch):
    monkeypatch.setattr(limits, name, 10)
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(CROSSED, TABLE).compute()
