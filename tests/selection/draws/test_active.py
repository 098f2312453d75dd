"""The active draw and the assisted fit, against the whole table's fit over repeated draws."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dsub
from dsub.cli import main
from tests.support import exact, write_parts

FORMULA = "y ~ a + C(g)"


def table(family="gaussian", rows=3_000):
    """The label depends on a column that the formula lacks."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, 3)), columns=["a", "other", "noise"])
    frame = frame.assign(g=random.choice(list("pqr"), rows, p=[0.6, 0.3, 0.1]), id=np.arange(rows))
    eta = 0.5 * frame.a + 0.3 * (frame.g == "q") + 2 * np.tanh(frame.other)
    y = {
        "gaussian": eta + 0.5 * random.normal(size=rows),
        "binomial": (2 * eta + random.logistic(size=rows) > 0) * 1,
        "poisson": random.poisson(np.exp(eta / 2 + 1)),
    }[family]
    return frame, pd.Series(y, name="y")


def chosen(frame, y, sizes, method="active", formula=FORMULA, **options):
    picked = None
    for n in sizes:
        job = dsub.select(formula, frame, n=n, method=method, pilot=picked, **options)
        picked = job.compute(scheduler="sync").label(lambda rows: y[rows.index])
    return picked


def test_the_probabilities_over_three_waves_weigh_up_to_the_table():
    frame, y = table("binomial", 1_500)
    totals = []
    for seed in range(12):
        record = chosen(frame, y, [60, 80, 100], family="binomial", seed=seed)._record
        assert len(set(record.places)) == 240
        totals.append(
            record.weights @ np.c_[np.ones(240), y[record.places], frame.a[record.places] ** 2]
        )
    gaps = np.mean(totals, axis=0) - [len(y), y.sum(), (frame.a**2).sum()]
    assert (np.abs(gaps) < 3 * np.std(totals, axis=0) / 12**0.5).all()
    assert abs(gaps[0]) < 0.03 * len(y)


def test_the_draw_does_not_depend_on_units_and_favours_a_rare_level():
    frame, y = table()
    rows = chosen(frame, y, [100, 100]).rows
    assert chosen(
        frame.assign(a=1e6 * frame.a, other=frame.other / 1e3), y, [100, 100]
    ).rows.index.equals(rows.index)
    assert (rows.g == "r").mean() > 0.13


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_other_columns_save_labels_and_the_intervals_cover(family):
    frame, y = table(family)
    truth, ratios, gains = exact(FORMULA, frame.assign(y=y), family).params, [], []
    for seed in range(15):
        picked = chosen(frame, y, [300], family=family, seed=seed)
        fit = picked.fit(data=frame).compute(scheduler="sync")
        ratios += [*(fit.params - truth) / fit.subsampling_error]
        gains += [*fit.subsampling_error / picked.fit().subsampling_error]
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.25
    assert np.mean(np.square(gains)) < 0.55
    assert "as precise as about" in fit.summary()
    assert fit._record.worth > 500


@pytest.mark.parametrize("family", ["binomial:probit", "poisson", "quantile:0.7", "multinomial"])
def test_any_loss_comes_nearer_to_the_whole_tables_fit(family, monkeypatch):
    monkeypatch.setattr("dsub.assisted.table_sample.SAMPLE_ROWS", 1_500)
    frame, y = table({"b": "binomial", "p": "poisson"}.get(family[0], "gaussian"), 4_000)
    y = np.digitize(y, [-1, 1]) + 0 * y if family == "multinomial" else y
    truth = dsub.fit(FORMULA, frame.assign(y=y), family=family).compute().params
    picked = chosen(frame, y, [800], family=family)
    fit = picked.fit(data=frame).compute()
    assert ((fit.params - truth).abs() < 3.3 * fit.subsampling_error).all()
    assert (fit.subsampling_error / picked.fit().subsampling_error).mean() < 0.85


def test_a_perfect_proxy_gives_the_tables_fit_from_the_tables_sums(monkeypatch, tmp_path):
    monkeypatch.setattr("dsub.assisted.table_sample.SAMPLE_ROWS", 300)
    frame, y = table()
    frame = frame.assign(copy=np.round(y))
    folder = write_parts(frame, tmp_path, 3)
    fit = chosen(folder, np.round(y), [500], "uniform").fit(data=folder, assist=["copy"]).compute()
    truth = exact(FORMULA, frame.assign(y=np.round(y)), "gaussian")
    assert ((fit.params - truth.params) / truth.bse).abs().max() < 0.2


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_proxy_that_matches_every_label_may_still_be_wrong_elsewhere(family):
    frame, y = table(family)
    is_labelled, is_wrong = frame.index % 20 == 0, (frame.index % 60 == 1) & (frame.a > 0.5)
    proxy = np.where(is_wrong, 1 - y if family == "binomial" else y + 3, y)
    partly = frame[["a", "g"]].assign(proxy=proxy, y=y.where(is_labelled))
    fit = dsub.fit(FORMULA, partly, family=family, assist=["proxy"]).compute()
    truth = exact(FORMULA, frame.assign(y=y), family)
    assert 0.1 < ((fit.params - truth.params) / truth.bse).abs().max() < fit.error_bound
    assert "the predictions match almost every label" in fit.warnings[0]
    assert fit._record.worth < 0.9 * len(frame)


def test_useless_helpers_cost_next_to_nothing():
    frame, y = table("binomial")
    useless = frame.drop(columns="other").assign(text=[f"note {k}" for k in frame.id], empty=None)
    ratios = []
    for seed in range(8):
        picked = chosen(useless, y, [300], "uniform", family="binomial", seed=seed)
        fit, plain = picked.fit(data=useless, assist=True).compute(), picked.fit()
        ratios += [*((fit.params - plain.params) / plain.subsampling_error) ** 2]
    assert np.mean(ratios) < 0.05


def test_the_response_in_disguise_and_a_stray_word_do_no_harm(tmp_path):
    frame, y = table("binomial")
    frame = frame.assign(verdict=np.where(y, "yes", "no"), noise=frame.noise.astype(object))
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    fit = chosen(path, y, [100, 200], family="binomial", id="id").fit(data=path).compute()
    truth = exact(FORMULA, frame.assign(y=y))
    assert fit.converged
    assert ((fit.params - truth.params) / truth.bse).abs().max() < 1.5
    frame.loc[2_900, "noise"] = "unknown"
    frame.assign(y=y.where(frame.id % 7 == 0)).to_csv(path, index=False)
    fit = dsub.fit(FORMULA, path, family="binomial", assist=True).compute()
    assert ((fit.params - truth.params) / truth.bse).abs().max() < 1.5


def test_the_table_must_be_the_same_and_the_draw_random():
    frame, y = table()
    picked = chosen(frame, y, [100])
    with pytest.raises(dsub.DsubError, match="the table has changed"):
        picked.fit(data=frame.assign(a=frame.a + 1)).compute()
    with pytest.raises(dsub.DsubError, match="needs the table"):
        picked.fit(assist=True)
    design = chosen(frame, y, [100], "exchange")
    assert "trusts the model" in " ".join(design.fit().summary().split())
    with pytest.raises(dsub.DsubError, match="is a design"):
        design.fit(data=frame, assist=True)


def test_a_changed_helper_is_noticed():
    frame, y = table()
    with pytest.raises(dsub.DsubError, match='"other" differ'):
        chosen(frame, y, [100]).fit(data=frame.assign(other=frame.other + 1)).compute()


def test_a_uniform_sample_of_a_heavy_tail_gets_a_warning():
    frame, y = table()
    heavy = frame.assign(a=np.exp(2 * frame.a))
    assert "heavy tail" in chosen(heavy, y, [200], "uniform").fit().warnings[0]
    assert not chosen(heavy, y, [200]).fit().warnings
    assert not chosen(frame, y, [200], "uniform").fit().warnings


def test_the_labels_needed_give_the_precision_asked():
    frame, y = table(rows=20_000)
    first = chosen(frame, y, [300], "uniform").fit()
    more = first.labels_needed({"a": first.subsampling_error["a"] / 3})
    reached = chosen(frame, y, [300, more], "uniform").fit().subsampling_error["a"]
    assert reached == pytest.approx(first.subsampling_error["a"] / 3, rel=0.2)


def test_a_partly_labelled_table_is_as_good_as_ppi(monkeypatch, tmp_path):
    """PPI++ with its best weight is the regression estimator of the influences."""
    monkeypatch.setattr("dsub.assisted.table_sample.SAMPLE_ROWS", 2_000)
    frame, y = table(rows=6_000)
    frame = frame[["a", "g"]].assign(proxy=0.7 * y + 1 + 0.5 * frame.noise)
    partly = frame.assign(y=y.where(frame.index % 10 == 0))
    fit = dsub.fit(FORMULA, write_parts(partly, tmp_path, 3), assist=["proxy"]).compute()
    truth, proxy = (exact(f"{v} ~ a + C(g)", frame.assign(y=y), "gaussian") for v in ("y", "proxy"))
    left = 1 - np.corrcoef(truth.resid_response, proxy.resid_response)[0, 1] ** 2
    assert (fit.subsampling_error / (truth.bse * np.sqrt(9 * left))).tolist() == pytest.approx(
        [1] * 4, abs=0.15
    )
    assert ((fit.params - truth.params).abs() < 3 * fit.subsampling_error).all()
    assert (fit.nobs, fit.rows["subsample"]) == (6_000, 600)
    assert (
        "nothing to add" in dsub.fit(FORMULA, frame.assign(y=y), assist=True).compute().warnings[0]
    )
    with pytest.raises(dsub.DsubError, match="assist= does not go with cluster="):
        dsub.fit(FORMULA, partly, assist=True, cluster="g")


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_active_selection_keeps_its_probabilities_and_can_be_the_pilot(version):
    stored, frame = Path(__file__).parents[2] / "stored", pd.DataFrame({"x": np.arange(200.0)})
    pilot = dsub.load(path := stored / f"selection-v{version}.json")
    written = json.loads(path.read_text())
    assert written["version"] == version
    assert pilot.probabilities.tolist() == written["probabilities"][-len(pilot) :]
    assert len(pilot._record.waves) == 2
    more = dsub.select("y ~ x", frame, n=20, method="active", pilot=pilot).compute()
    fit = more.fit(labelled=2 * more.rows.x + np.sin(more.rows.x), data=frame).compute()
    assert fit.params["x"] == pytest.approx(2, abs=0.01)


def test_the_command_and_a_job_go_from_sheet_to_sheet(tmp_path, monkeypatch, client):
    frame, y = table("binomial")
    frame.to_parquet(tmp_path / "table.parquet")
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, result.output
        return result

    def fill_in(name):
        sheet = pd.read_csv(name)
        sheet.assign(y=y[sheet.id].to_numpy()).to_csv(name, index=False)

    model = ["--formula", FORMULA, "--family", "binomial", "--id", "id", "--method", "active"]
    assert (
        "--data table.parquet"
        in run("select", "table.parquet", *model, "--n", "100", "--sheet", "1.csv").stderr
    )
    fill_in("1.csv")
    Path("wave.toml").write_text(
        f'[select]\ndata = "table.parquet"\nformula = "{FORMULA}"\nfamily = "binomial"\nn = 200\n'
        'method = "active"\npilot = "1.selection.json"\nlabels = "1.csv"\n'
        'sheet = "2.csv"\nout = "2.json"\n'
    )
    run("run", "wave.toml")
    fill_in("2.csv")
    Path("label.toml").write_text(
        '[label]\nselection = "2.json"\nlabels = "2.csv"\ndata = "table.parquet"\n'
        'assist = true\nout = "fit.json"\n'
    )
    run("run", "label.toml", "--scheduler", client.scheduler.address)
    printed = json.loads(
        run("label", "2.json", "2.csv", "--data", "table.parquet", "--json").stdout
    )
    expected = chosen(frame, y, [100, 200], family="binomial", id="id").fit(data=frame).compute()
    assert [row["estimate"] for row in printed["coefficients"]] == pytest.approx(
        expected.params.tolist()
    )
    assert dsub.load("fit.json").params.tolist() == pytest.approx(expected.params.tolist())
    assert "Assisted" in dsub.load("fit.json").summary()
