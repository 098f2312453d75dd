"""The tariff, the scores of a rating model, and a new book."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

import dsub
from dsub.cli import main

POISSON = {"family": "poisson", "exposure": "years"}


def policies(rows=3_000, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "area": random.choice(["a", "b", "=c"], rows, p=[0.5, 0.3, 0.2]),
            "fuel": random.choice(["gas", "oil"], rows),
            "power": random.integers(1, 5, rows),
            "x": random.normal(size=rows),
            "size": random.uniform(1, 3, rows),
        }
    )
    table["years"] = random.uniform(0.1, 1, rows) * (1 + 2 * (table.area == "b"))
    rate = np.exp(0.3 * table.x + 0.2 * table.power * (table.fuel == "oil") - 0.5)
    return table.assign(claims=random.poisson(rate * table.years))


TABLE, NEW = policies(), policies(2_000, 1)
VALUES = {
    "area": TABLE.area,
    "C(fuel, Treatment('oil'))": TABLE.fuel,
    "C(power, Sum)": TABLE.power,
    "x": TABLE.x,
    "log(size)": np.log(TABLE["size"]),
}


@pytest.fixture(scope="module")
def fit():
    return dsub.fit("claims ~ area + fuel * C(power) + x + log(size)", TABLE, **POISSON).compute()


def multiplied(tariff, values):
    rate = tariff.multiplier[0]
    for factor, rows in tariff[1:].groupby("factor"):
        parts = [values[name] for name in factor.split(":")]
        levels = [x.astype(str) if x.dtype != float else ["per unit"] * len(x) for x in parts]
        by_level = dict(zip(rows.level.astype(str), rows.multiplier, strict=True))
        units = np.prod([x for x in parts if x.dtype == float], axis=0)
        rate = (
            rate
            * np.array([by_level[":".join(cell)] for cell in zip(*levels, strict=True)]) ** units
        )
    return rate


terms = st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=3, unique=True).map(":".join)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(terms, min_size=1, max_size=4), st.booleans())
def test_the_rows_of_a_tariff_multiply_to_the_prediction(terms, intercept):
    fit = dsub.fit(f"claims ~ {int(intercept)} + {' + '.join(terms)}", TABLE, **POISSON).compute()
    assert np.allclose(multiplied(fit.tariff(), VALUES) * TABLE.years, fit.predict(TABLE))


def test_absorbed_levels_are_in_the_tariff():
    fit = dsub.fit("claims ~ x | area + fuel^power", TABLE, **POISSON).compute()
    tariff = fit.tariff(TABLE).compute()
    assert np.allclose(multiplied(tariff, TABLE) * TABLE.years, fit.predict(TABLE))
    assert np.allclose(tariff.groupby("factor").exposure.sum(), TABLE.years.sum())


def test_a_tariff_has_statsmodels_intervals_and_each_cells_exposure(fit):
    formula = "claims ~ area + fuel * C(power) + x + np.log(size)"
    theirs = smf.glm(formula, TABLE, family=sm.families.Poisson(), exposure=TABLE.years).fit()
    tariff = fit.tariff(NEW.drop(columns="claims"), where="x > 0").compute()
    cell = tariff.set_index(["factor", "level"]).loc["fuel:C(power)", "oil:3"]
    limits = np.exp(theirs.conf_int().loc["fuel[T.oil]:C(power)[T.3]"])
    assert [cell.conf_low, cell.conf_high] == pytest.approx(limits.tolist(), rel=1e-5)
    assert cell.exposure == pytest.approx(
        NEW.query("x > 0 & fuel == 'oil' & power == 3").years.sum()
    )
    assert len(tariff) == 1 + 3 + 2 + 4 + 8 + 2
    bars = fit.plot("tariff", NEW, "area").patches
    heights = np.array([bar.get_height() for bar in bars])
    exposures = NEW.groupby("area").years.sum()
    assert np.allclose(heights / heights.sum(), exposures / exposures.sum())
    assert [bar.get_height() for bar in fit.plot("actual", NEW, "area").patches] == pytest.approx(
        heights
    )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("claims ~ area * bs(x, df=4)", "poisson", r'"bs\(x, df=4\)" is a curve.*Band it'),
        ("claims ~ poly(x, 2)", "poisson", "is a curve"),
        ("claims ~ x", "gaussian", "needs a log link"),
    ],
)
def test_what_no_multiplier_can_state_is_refused(formula, family, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(formula, TABLE, family=family).compute().tariff()


def test_a_tariff_tells_what_its_rows_leave_out():
    formula = "claims ~ scale(x) + size + I(2 * size) + offset(log(years))"
    with pytest.warns(UserWarning, match="leaves out the offset|count from|could not") as caught:
        dsub.fit(formula, TABLE, family="poisson").compute().tariff()
    assert len(caught) == 3


def test_the_reference_and_the_lumps_can_go_by_exposure(tmp_path):
    TABLE.to_csv(path := tmp_path / "t.csv", index=False)
    exposures = TABLE.groupby("area").years.sum()
    assert (exposures.idxmax(), TABLE.area.mode()[0]) == ("b", "a")
    formula = "claims ~ C(area, Treatment(largest)) + C(power, Treatment(largest))"
    dsub.fit(formula, path, **POISSON).compute().save(tmp_path / "fit.json")
    fit = dsub.load(tmp_path / "fit.json")
    references = fit.tariff().query("conf_low == conf_high").level.tolist()
    assert references == ["b", TABLE.groupby("power").years.sum().idxmax()]
    assert fit.margins(TABLE, "area").compute().contrast.tolist() == ["=c - b", "a - b"]
    formula = (
        f"I(claims / years) ~ C(lump(area, min_exposure={exposures['a'] + 1}), Treatment(largest))"
    )
    tariff = dsub.fit(formula, path, family="poisson", weights="years").compute().tariff()
    assert tariff.level.tolist() == ["", "b", "other"]
    with pytest.raises(dsub.DsubError, match="either min_count or min_exposure"):
        dsub.fit("claims ~ lump(area, 5, min_exposure=5)", TABLE)


def lorenz_gini(actual, rates, exposure):
    cells = pd.DataFrame({"actual": actual, "exposure": exposure}).groupby(rates.round(9)).sum()
    x, y = (np.r_[0, cells[name].cumsum() / cells[name].sum()] for name in ("exposure", "actual"))
    return 1 - 2 * metrics.auc(x, y)


@pytest.mark.parametrize("formula", ["claims ~ x + fuel", "claims ~ fuel"])
@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("poisson", sm.families.Poisson()),
        ("tweedie:1.5", sm.families.Tweedie(var_power=1.5)),
        ("negative-binomial:0.5", sm.families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_the_gini_index_and_the_deviance_explained_on_new_rows(formula, family, theirs):
    fit = dsub.fit(formula, TABLE, family=family, exposure="years").compute()
    for area, scores in fit.evaluate(NEW, by="area").compute().iterrows():
        rows = NEW[NEW.area == area]
        mean, null = (
            fit.predict(rows),
            smf.glm("claims ~ 1", rows, family=theirs, exposure=rows.years),
        )
        explained = 1 - theirs.deviance(rows.claims, mean) / null.fit().deviance
        assert scores.pseudo_rsquared == pytest.approx(explained, abs=1e-5)
        gini = lorenz_gini(rows.claims, mean / rows.years, rows.years)
        assert scores.gini == pytest.approx(gini, abs=1e-4)


def test_without_an_offset_the_share_explained_is_scikit_learns():
    def scores(formula, **options):
        fit = dsub.fit(formula, TABLE, **options).compute()
        return fit.evaluate(NEW).compute().iloc[0], fit.predict(NEW)

    linear, mean = scores("I(claims - 1) ~ x", weights="size")
    assert linear.pseudo_rsquared == pytest.approx(
        metrics.r2_score(NEW.claims - 1, mean, sample_weight=NEW["size"])
    )
    assert np.isnan(linear.gini)
    assert np.isnan(scores("I(claims + 1e8) ~ x")[0].pseudo_rsquared)
    labels, chances = scores("fuel ~ claims + power", family="multinomial")
    assert labels.pseudo_rsquared == pytest.approx(metrics.d2_log_loss_score(NEW.fuel, chances))


def test_a_set_of_fits_is_evaluated_model_by_model(tmp_path):
    NEW.to_csv(path := tmp_path / "t.csv", index=False)
    fits = dsub.fit_many(["claims ~ power", "claims ~ C(power) + x"], TABLE, **POISSON).compute()
    table = fits.evaluate(path).compute()
    for name, fit in fits.items():
        assert table.loc[name].tolist() == pytest.approx(
            fit.evaluate(NEW).compute().iloc[0].tolist()
        )
    assert fits.evaluate(NEW, by="fuel").compute().index.names == ["model", "fuel"]
    with pytest.warns(UserWarning, match="use different rows"):
        fits.evaluate(NEW.assign(x=NEW.x.where(NEW.x > 0))).compute()
    groups = dsub.fit_many("claims ~ x", TABLE, by="area", **POISSON).compute()
    with pytest.warns(UserWarning, match="a is left out"):
        table = groups.evaluate(path, where="area != 'a'").compute()
    rows = NEW[NEW.area == "b"]
    assert table.expected["claims ~ x", "b"] == pytest.approx(groups["b"].predict(rows).sum())


@pytest.mark.parametrize("is_double", [False, True])
def test_a_lift_table_is_that_of_the_sorted_rows(fit, is_double, tmp_path):
    rows = NEW.assign(x=NEW.x.where(NEW.index > 9))
    rows.to_csv(path := tmp_path / "t.csv", index=False)
    other = dsub.fit("claims ~ power", TABLE, **POISSON).compute() if is_double else None
    table, rows = fit.lift(path, against=other, bins=5).compute(), rows.dropna()
    rows = rows.assign(
        expected=fit.predict(rows), against=other.predict(rows) if other else rows.years
    )
    rows = rows.iloc[np.argsort(rows.expected / rows.against)]
    bins = ((rows.years.cumsum() - rows.years / 2) / rows.years.sum() * 5).astype(int)
    columns = {"years": "exposure", "claims": "actual", "expected": "expected"}
    columns |= {"against": "against"} if is_double else {}
    assert np.allclose(table[list(columns.values())], rows.groupby(bins)[list(columns)].sum())
    assert "10 rows dropped" in table.attrs["notes"][0]
    assert len(fit.plot("lift", NEW, against=other).get_legend().get_texts()) == 3 + is_double


def test_a_double_lift_needs_two_positive_fits_of_one_response(fit):
    for formula, message in (("x ~ power", "one response"), ("claims ~ 0 + x", "0 or less")):
        with pytest.raises(dsub.DsubError, match=message):
            fit.lift(NEW, against=dsub.fit(formula, TABLE).compute()).compute()


def test_at_stands_in_for_a_column(fit, tmp_path):
    book = NEW.drop(columns=["years", "claims", "fuel"])
    book.to_csv(path := tmp_path / "book.csv", index=False)
    at = {"years": 1, "fuel": "oil", "power": 2, "size": 1.5}
    expected = fit.predict(NEW.assign(**at))
    assert np.allclose(fit.predict(book, at=at), expected)
    assert np.allclose(
        fit.predict(path, at=at, where="power == 1").compute(), expected[NEW.power == 1]
    )
    dated = TABLE.assign(day=pd.Timestamp("2026-01-01") + pd.to_timedelta(TABLE.index % 90, "D"))
    timed = dsub.fit("claims ~ day + C(month(day))", dated).compute()
    assert np.allclose(timed.predict(book, at={"day": "2026-02-10"}), timed.predict(dated)[40])
    for wrong, message in (({"year": 1}, "years"), ({"years": [1, 2]}, "one value")):
        with pytest.raises(dsub.DsubError, match=message):
            fit.predict(book, at=wrong)


@pytest.mark.parametrize("wrong", [{"size": 0.0}, {"years": 0.0}, {"x": 99.0}])
def test_a_row_that_cannot_be_scored_can_be_left_missing(wrong):
    fit = dsub.fit("claims ~ log(size) + bs(x, df=4)", TABLE, **POISSON).compute()
    book = pd.concat([TABLE[:5], TABLE[5:6].assign(**wrong)])
    with pytest.raises(dsub.DsubError, match='unseen="missing"'):
        fit.predict(book)
    predicted = fit.predict(book, unseen="missing")
    assert predicted.isna().tolist() == [False] * 5 + [True]
    assert np.allclose(predicted[:5], fit.predict(book[:5]))


def test_the_commands_and_a_job_price_a_book_with_one_model_of_a_set(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    named = {"band": "cut(x, [0])", "zone": "lump(area, 800)", "big": "size > 2", "twice": "2 * x"}
    models = {"old": "claims ~ area", "new": "claims ~ band + zone + log(size)"}
    fits = dsub.fit_many(models, TABLE, columns=named, **POISSON).compute()
    fits.save("fits.json")
    NEW.to_parquet("new.parquet")
    book = NEW.drop(columns="years").assign(size=NEW["size"] * (NEW.index > 2))
    book[:999].to_parquet("book-0.parquet")
    book[999:].to_parquet("book-1.parquet")

    def run(line, status=0):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == status, result.output
        return result.output

    flags = "--at years=1 --unseen missing --keep band,fuel,big,twice"
    told = run(f"predict fits.json book-0.parquet book-1.parquet --model new {flags} --out p.csv")
    assert "no prediction for 3 rows" in told
    assert f"{(NEW.area[3:] == '=c').sum()} rows with a rare or new level" in told
    written = pd.read_csv("p.csv")
    assert list(written) == ["band", "fuel", "big", "twice", "prediction"]
    assert (written.band == "(0, inf]").equals(NEW.x > 0)
    assert written.big.equals(book["size"] > 2)
    with pytest.warns(UserWarning, match='which "zone" takes for "other"'):
        at_once = fits["new"].predict(book, at={"years": 1}, unseen="missing", keep="twice")
    assert np.allclose(written[["twice", "prediction"]], at_once.astype(float), equal_nan=True)

    assert "'old', 'new'" in run("tariff fits.json", 2)
    assert 'no model "nwe"' in run("show fits.json --model nwe", 2)
    assert "base rate" in run("show fits.json --model old --table tariff")
    run("tariff fits.json new.parquet --model old --out command.xlsx")
    run("lift fits.json new.parquet --model new --against old --out command-lift.csv")
    run("evaluate fits.json new.parquet --out command-scores.csv")
    common = 'fit = "fits.json"\ndata = "new.parquet"\n'
    (tmp_path / "job.toml").write_text(
        '[tariff]\nfit = "fits.json"\nmodel = "old"\nout = "job.csv"\n'
        f'[lift]\n{common}model = "new"\nagainst = "old"\nout = "job-lift.csv"\n'
        f'[evaluate]\n{common}out = "job-scores.csv"\n'
        f'[predict]\n{common}model = "old"\nat = {{years = 1}}\nout = "job-rates.csv"\n'
    )
    run("run job.toml")
    for name in ("lift", "scores"):
        assert pd.read_csv(f"job-{name}.csv").equals(pd.read_csv(f"command-{name}.csv"))
    assert pd.read_csv("job-scores.csv").model.tolist() == ["old", "new"]
    assert np.allclose(pd.read_csv("job.csv").multiplier, fits["old"].tariff().multiplier)
    assert pd.read_csv("job-rates.csv").prediction.nunique() == 3
    fits["old"].save("python.xlsx", table=fits["old"].tariff())
    for name in ("command.xlsx", "python.xlsx"):
        cell = openpyxl.load_workbook(name).active["B3"]
        assert (cell.value, cell.data_type) == ("=c", "s")
