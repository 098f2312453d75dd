"""Rows that steer a fit, a mean alone, and a fit to labels within groups and clusters."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

import dsub
from dsub.assisted import table_sample
from dsub.cli import main

ROWS, WILD = 6_000, 4_321


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    x, z, noise = random.normal(size=(3, ROWS))
    firm, area = random.integers(60, size=ROWS), random.choice(["a", "b", "it's"], ROWS)
    y = 1 + x * (1 + (area == "b")) + z + noise + 2 * random.normal(size=60)[firm]
    wild = np.where(np.arange(ROWS) == WILD, 40.0, x)
    columns = {"x": x, "z": z, "wild": wild, "firm": firm, "area": area, "y": y}
    return pd.DataFrame(columns).assign(sick=(z + 0.3 * noise > 1).astype(int))


def hidden(table):
    return table.drop(columns=["y", "sick"])


def chosen(table, formula, n=200, method="active", **options):
    job = dsub.select(formula, hidden(table), n=n, method=method, **options)
    response = table[formula.split()[0]]
    return job.compute(scheduler="sync").label(lambda rows: response[rows.index])


def weighted(formula, table, picked):
    rows = table.loc[picked.rows.index].assign(w=picked.weights)
    return smf.wls(formula, rows, weights=rows.w)


def test_a_row_with_a_wild_covariate_is_certain_to_be_drawn(table):
    picked = chosen(table, "y ~ wild + z")
    assert picked.probabilities[WILD] == 1
    assert not picked.fit().warnings


@pytest.mark.parametrize("assisted", [False, True])
def test_a_steering_row_without_a_label_is_named_with_its_term(table, tmp_path, assisted):
    for k in range(3):
        hidden(table)[k * 2_000 : (k + 1) * 2_000].to_parquet(tmp_path / f"{k}.parquet")
    data = str(tmp_path / "*.parquet")
    dsub.select("y ~ wild + z", data, n=200, method="active").compute().save(tmp_path / "s.json")
    picked = dsub.load(tmp_path / "s.json").label(
        lambda rows: table.y.drop(WILD).reindex(rows.index)
    )
    fit = picked.fit(data=data).compute() if assisted else picked.fit()
    (warning,) = (text for text in fit.warnings if "steer" in text)
    assert 'intervals of "wild" may be too short: 1 row, at 4321 from' in warning


def test_a_draw_that_misses_a_steering_row_is_warned_of(table):
    fits = [chosen(table, "y ~ wild", 30, "osumc", seed=seed) for seed in range(4)]
    missed = [WILD not in picked.rows.index for picked in fits]
    assert any(missed)
    assert ["steer" in str(picked.fit().warnings) for picked in fits] == missed


def test_a_prevalence_is_guided_and_assisted_by_the_other_columns(table):
    first = dsub.select("sick ~ 1", hidden(table), n=150, family="binomial").compute()
    first = first.label(lambda rows: table.sick[rows.index])
    assert first.fit().params.iloc[0] == pytest.approx(
        smf.logit("sick ~ 1", table.loc[first.rows.index]).fit(disp=0).params.iloc[0], abs=1e-5
    )
    second = chosen(table, "sick ~ 1", 300, family="binomial", pilot=first)
    is_doubtful = (second.rows.z - 1).abs() < 0.4
    assert (
        second.probabilities[is_doubtful].mean() > 1.2 * second.probabilities[~is_doubtful].mean()
    )
    plain, helped = second.fit(), second.fit(data=hidden(table)).compute()
    assert helped.subsampling_error.iloc[0] < 0.75 * plain.subsampling_error.iloc[0]
    truth = np.log(table.sick.mean() / (1 - table.sick.mean()))
    assert abs(helped.params.iloc[0] - truth) < 2.5 * helped.subsampling_error.iloc[0]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_mean_is_chosen_from_files(table, tmp_path, ending):
    getattr(hidden(table), f"to_{ending}")(path := str(tmp_path / f"t.{ending}"), index=False)
    dsub.select("y ~ 1", path, n=100).compute().save(tmp_path / "s.json")
    picked = dsub.load(tmp_path / "s.json").label(lambda rows: table.y[rows.index])
    assert picked.fit().params.iloc[0] == pytest.approx(table.y[picked.rows.index].mean())
    assert picked.fit(data=path).compute().nobs == ROWS
    assert "y ~ 1" in picked.summary()
    with pytest.raises(dsub.DsubError, match='use method "active"'):
        dsub.select("y ~ 1", path, n=100, method="iboss").compute()


@pytest.mark.parametrize("method", ["active", "uniform"])
def test_a_filter_gives_the_weighted_fit_of_the_rows_that_pass(table, method):
    picked = chosen(table, "y ~ x + area", 400, method)
    fit, rows = (
        picked.fit(where="area != 'a' and z > 0"),
        weighted("y ~ 1", table, picked).data.frame,
    )
    rows = rows.query("area != 'a' and z > 0")
    expected = smf.wls("y ~ x + area", rows, weights=rows.w).fit(cov_type="HC3")
    pd.testing.assert_series_equal(fit.params, expected.params[fit.params.index])
    assert np.allclose(fit.subsampling_error, expected.bse[fit.params.index], rtol=0.15)
    assert fit.nobs == round(rows.w.sum())


def test_each_group_has_the_fit_of_its_filter(table, tmp_path):
    picked, data = chosen(table, "y ~ x", 600, where="z > -1"), hidden(table)
    fits, helped = picked.fit(by="area"), picked.fit(by="area", data=data).compute()
    helped.save(tmp_path / "fits.json")
    assert list(fits) == list(dsub.load(tmp_path / "fits.json")) == ["a", "b", "it's"]
    for area, rows in table.query("z > -1").groupby("area"):
        assert fits[area].params.equals(picked.fit(where=f"area == {area!r}").params)
        gaps = helped[area].params - smf.ols("y ~ x", rows).fit().params
        assert (gaps.abs() < 3 * helped[area].subsampling_error).all()
        assert helped[area].nobs == len(rows)
    pairs = picked.fit(by=["z > 0", "cut(x, [0])"])
    assert next(iter(pairs)) == (False, "(-inf, 0]")
    assert len(pairs) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "x > 99"}, "no rows are left|leaves none"),
        ({"by": "nowhere"}, "nowhere"),
        ({"by": "x"}, "no group could be fitted"),
        ({"where": "y > 0", "data": True}, 'cannot read the label "y"'),
    ],
)
def test_a_filter_or_group_that_cannot_serve_is_refused(table, options, message):
    options = options | {"data": hidden(table)} if "data" in options else options
    with pytest.raises(dsub.DsubError, match=message):
        chosen(table, "y ~ x", 20).fit(**options)


@pytest.mark.parametrize(("method", "within"), [("active", 0.15), ("exchange", 1e-8)])
def test_clustered_errors_are_those_of_the_weighted_rows(table, method, within):
    picked = chosen(table, "y ~ x + z", 1_000, method)
    rows = table.loc[picked.rows.index]
    model = smf.wls("y ~ x + z", rows, weights=1 if picked.weights is None else picked.weights)
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": rows.firm})
    fit = picked.fit(cluster="firm")
    # A random draw's own variance is taken with more caution than the plain sandwich has.
    assert (fit.bse / expected.bse).between(1 - within / 10, 1 + within).all()
    assert fit.bse["Intercept"] > 2.5 * picked.fit().bse["Intercept"]
    assert "60 of firm" in fit.summary()


def test_with_every_label_clustered_errors_are_the_tables(table):
    few = table[:500]
    fit = chosen(few, "y ~ x + area", 500).fit(cluster=["firm", "floor(10 * z)"])
    whole = dsub.fit("y ~ x + area", few, cluster=["firm", "floor(10 * z)"]).compute()
    assert np.allclose(fit.cov_params(), whole.cov_params())


def test_an_assisted_fit_estimates_the_tables_clustered_error(table):
    fit = chosen(table, "y ~ x", 1_000).fit(cluster="firm", data=hidden(table)).compute()
    whole = smf.ols("y ~ x", table).fit(cov_type="cluster", cov_kwds={"groups": table.firm})
    assert fit.bse["Intercept"] == pytest.approx(whole.bse["Intercept"], rel=0.15)


def test_the_command_and_a_job_take_groups_clusters_and_a_pilot(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hidden(table).to_parquet("t.parquet")
    picked = dsub.select("y ~ x", "t.parquet", n=300, method="active").compute()
    picked.save("s.json")
    picked.write_sheet("sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(y=table.y[sheet.dsub_row].to_numpy()).to_csv("sheet.csv", index=False)
    (tmp_path / "job.toml").write_text(
        '[label]\nselection = "s.json"\nlabels = "sheet.csv"\nout = "job.json"\n'
        'by = "area"\nwhere = "z > 0"\ncluster = "firm"\n'
        '[size]\ndata = "t.parquet"\nformula = "y ~ x"\npilot = "s.json"\nlabels = "sheet.csv"\n'
        'mse = 0.01\nout = "size.json"\n'
    )
    for line in (
        "run job.toml",
        "label s.json sheet.csv --by area --where z>0 --cluster firm --out command.json",
        "size t.parquet --formula y~x --pilot s.json --labels sheet.csv --mse 0.01 --json",
    ):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 0, result.output
    picked = picked.label("sheet.csv")
    expected = picked.fit(by="area", where="z > 0", cluster="firm").tidy()
    for name in ("job.json", "command.json"):
        pd.testing.assert_frame_equal(dsub.load(name).tidy(), expected)
    size = dsub.sample_size("y ~ x", "t.parquet", mse=0.01, pilot=picked).compute()
    stored = json.loads((tmp_path / "size.json").read_text())
    assert json.loads(result.stdout)["n"] == stored["n"] == size.n


def test_a_budget_for_a_mean_is_the_textbooks(table):
    goal = {"error": 0.1, "about": "table", "dispersion": 4.0}
    size = dsub.sample_size("y ~ 1", hidden(table), **goal).compute()
    assert size.n == pytest.approx(1 / (0.1**2 / (1.96**2 * 4) + 1 / ROWS), rel=0.01)


def test_a_budget_from_guessed_coefficients_reaches_its_precision(table):
    guess = {"family": "binomial", "coefficients": {"Intercept": -1, "x": 1}}
    size = dsub.sample_size("sick ~ x", hidden(table), mse=0.03, about="table", **guess).compute()
    sick = np.random.default_rng(1).random(ROWS) < 1 / (1 + np.exp(1 - table.x))
    table = table.assign(sick=sick.astype(int))
    whole = smf.logit("sick ~ x", table).fit(disp=0).params
    fits = (chosen(table, "sick ~ x", size.n, seed=k, **guess).fit() for k in range(80))
    assert 0.02 < np.mean([((fit.params - whole) ** 2).sum() for fit in fits]) < 0.036


def test_a_pilot_gives_the_dispersion_and_counts_towards_the_budget(table):
    goal = {"mse": 0.01, "about": "table"}
    scale = smf.ols("y ~ x", table).fit().scale
    known = dsub.sample_size("y ~ x", hidden(table), dispersion=scale, **goal).compute()
    size = dsub.sample_size("y ~ x", hidden(table), pilot=chosen(table, "y ~ x", 400), **goal)
    size = size.compute()
    assert size.pilot == 400
    assert 0.95 < (size.n + 400) / known.n < 1.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "active"}, "how far the responses scatter"),
        ({"method": "active", "family": "poisson"}, "depends on the coefficients"),
        ({"dispersion": 1, "method": "opt-a"}, "must be one of"),
        ({"dispersion": 1, "weights": "z"}, "takes no weights"),
        ({"dispersion": 1, "family": "quantile"}, "states no variance"),
        ({"dispersion": 1, "pilot": 100}, "a labelled selection"),
    ],
)
def test_a_budget_without_a_guess_is_refused(table, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.sample_size("y ~ x", hidden(table), mse=0.01, **options)


def test_compare_shows_the_active_draw_ahead_where_a_row_steers(table):
    trial = dsub.compare("y ~ wild", table, methods=["uniform", "active"], n=200, repeats=20)
    errors = trial.compute().table.set_index("method")
    assert errors.rows["active"] == 200
    assert errors.mse["active"] < 0.6 * errors.mse["uniform"]


def test_a_binary_fit_has_sandwich_errors_but_none_below_the_models_own(table):
    picked = chosen(table, "sick ~ x + z + area", family="binomial")
    fit, rows, chances = picked.fit(), table.loc[picked.rows.index], picked.probabilities.to_numpy()
    x = smf.ols("sick ~ x + z + area", rows).data.orig_exog[fit.params.index].to_numpy()
    mean = fit.predict(rows).to_numpy()
    variances = mean * (1 - mean)
    moves = x @ np.linalg.inv(x.T * (variances / chances) @ x)
    seen, expected = (
        ((1 - chances) / chances**2 * squares) @ moves**2
        for squares in ((rows.sick.to_numpy() - mean) ** 2, variances)
    )
    assert (expected > seen).any()
    assert np.allclose(fit.subsampling_error**2, np.maximum(seen, expected), rtol=1e-3)


def test_least_squares_has_hc2_errors_where_the_scatter_grows_with_a_term(table):
    table = pd.concat([table] * 20, ignore_index=True).eval("y = z * x**2")
    picked = chosen(table, "y ~ x", 60)
    expected = weighted("y ~ x", table, picked).fit(cov_type="HC2").bse["x"]
    assert picked.fit().subsampling_error["x"] == pytest.approx(expected, rel=0.003)


@pytest.mark.parametrize("family", ["gaussian", "expectile"])
def test_with_every_label_an_assisted_fit_is_the_tables(table, family):
    """A row's pooled prediction differs from its held-out one, and neither may leave a trace."""
    few = table[:300]
    fit = chosen(few, "y ~ x + area", 300, family=family).fit(data=hidden(few)).compute()
    whole = dsub.fit("y ~ x + area", few, family=family).compute()
    assert np.allclose(fit.params, whole.params, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_level_that_the_tables_uniform_sample_lacks_keeps_its_error(table, family, monkeypatch):
    table = table.assign(area=table.area.where(table.index % 250 > 0, "rare"))
    picked, data = chosen(table, "sick ~ x + area", family=family), hidden(table)
    expected = picked.fit(data=data).compute()
    monkeypatch.setattr(table_sample, "SAMPLE_ROWS", 100)
    fit = picked.fit(data=data).compute()
    assert np.allclose(fit.subsampling_error, expected.subsampling_error, rtol=0.02)
    assert np.allclose(fit.params, expected.params, atol=0.03)


def test_a_shrunk_fits_intervals_allow_for_its_bias_and_its_lesser_variance():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=4_000), "g": random.integers(14, size=4_000)})
    y = pd.Series(random.poisson(np.exp(data.x - 3)))
    options, gaps, errors = {"family": "poisson", "method": "active", "n": 150}, [], []
    whole = smf.poisson("y ~ x + C(g)", data.assign(y=y)).fit(disp=0).params
    for seed in range(30):
        picked = dsub.select("y ~ x + C(g)", data, seed=seed, **options).compute(scheduler="sync")
        picked = picked.label(lambda rows: y[rows.index])
        fit = picked.fit(data=data, assist=["x"]).compute(scheduler="sync")
        gaps.append(fit.params - whole)
        errors.append(fit.subsampling_error)
    ratios = (pd.DataFrame(gaps) ** 2).mean() / (pd.DataFrame(errors) ** 2).mean()
    assert ratios["x"] < 1.2
    assert 0.4 < ratios.filter(like="C(g)").mean() < 0.7, ratios


def test_a_rare_prevalence_is_not_shrunk_and_keeps_its_whole_variance(table):
    table = table.assign(sick=(table.index % 50 == 0).astype(int), area="a")
    picked = chosen(table, "sick ~ 1", family="binomial", method="uniform", seed=1)
    fit = picked.fit(data=hidden(table), assist=["area"]).compute()
    events = table.sick[picked.rows.index].sum()
    assert 3 <= events <= 10
    variance = (1 - 200 / ROWS) * (1 / events + 1 / (200 - events))
    assert fit.subsampling_error.iloc[0] ** 2 == pytest.approx(variance, rel=0.02)


def test_a_certain_rows_wild_residual_does_not_widen_the_errors(table):
    tame = table.assign(y=table.y.where(table.index != WILD, 54.0))  # on the other rows' line
    errors = [chosen(each, "y ~ wild + z").fit().subsampling_error["z"] for each in (tame, table)]
    assert errors[1] < 1.2 * errors[0]
