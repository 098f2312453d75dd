"""Each arm's mean, its lift, and what holds a share of the users out."""

import json
import sqlite3

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy.stats import norm

import dsub
from dsub.cli import main
from tests.results.predict.experiment import FIGURES, FORMULA, experiment

TABLE = experiment().assign(treated=lambda table: (table.arm == "b").astype(int))


@pytest.fixture(scope="module")
def fit():
    return dsub.fit(FORMULA, TABLE, family="binomial", cluster="user").compute()


@pytest.mark.parametrize(
    "case", [name for name in json.loads(FIGURES.read_text()) if name != "version"]
)
def test_margins_are_those_of_marginaleffects(fit, case):
    compare, _, groups = case.partition(" ")
    asked = {"by": "device", "between": groups == "between"} if groups else {}
    table = fit.margins(TABLE, "arm", compare=compare, **asked).compute()
    expected = pd.DataFrame(json.loads(FIGURES.read_text())[case])
    half = norm.ppf(0.975) * expected.std_error  # its own intervals are by Student's t
    expected = expected.assign(
        conf_low=expected.estimate - half, conf_high=expected.estimate + half
    )
    if compare == "ratio":
        expected = np.exp(expected).assign(std_error=np.exp(expected.estimate) * expected.std_error)
    pd.testing.assert_frame_equal(table[list(expected)], expected, rtol=1e-4, atol=1e-5)
    sign = "/" if compare == "ratio" else "-"
    assert table.contrast.iloc[-1] == ("c" if compare == "none" else f"c {sign} a")
    assert not groups or table.device.iloc[-1] == "phone" + f" {sign} desk" * asked["between"]


def test_with_compare_a_column_of_0_and_1_is_a_factor():
    as_number, as_factor = (
        dsub.fit(f"bought ~ {term} + before + log(user + 1)", TABLE, family="binomial").compute()
        for term in ("treated", "C(treated)")
    )
    table = as_number.margins(TABLE, compare="ratio").compute()
    assert table[["variable", "contrast"]].values.tolist() == [["treated", "1 / 0"]]
    pd.testing.assert_frame_equal(table, as_factor.margins(TABLE, compare="ratio").compute())
    means = [as_number.predict(TABLE.assign(treated=x)).mean() for x in (0, 1)]
    assert table.estimate[0] == pytest.approx(means[1] / means[0])
    assert not table.attrs["notes"]


@pytest.mark.parametrize(
    ("formula", "asked", "message"),
    [
        (FORMULA, {"variables": "before", "compare": "ratio"}, "a column of 0 and 1"),
        ("bought ~ before", {"compare": "none"}, "a column of 0 and 1"),
        (FORMULA, {"compare": "lift"}, "compare"),
        (FORMULA, {"between": True}, "compares the groups"),
        (FORMULA, {"between": True, "by": "user < 0"}, "needs two groups"),
        ("I(bought - 1) ~ arm", {"compare": "ratio"}, "needs it above 0"),
        ("bought ~ before + treated | device", {"compare": "none"}, "absorbed effects"),
    ],
)
def test_a_comparison_that_has_no_meaning_is_refused(formula, asked, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(formula, TABLE).compute().margins(TABLE, **asked).compute()


def test_a_ratio_metric_has_the_error_of_the_delta_method():
    table = TABLE.assign(views=1 + TABLE.index % 7)
    fit = dsub.fit("bought ~ treated", table, family="poisson", exposure="views", cluster="user")
    lift = fit.compute().margins(table, "treated", compare="ratio").compute().iloc[0]
    rates, variance = [], 0
    for _, arm in table.groupby("treated"):
        users = arm.groupby("user")[["bought", "views"]].sum()
        rates.append(users.bought.sum() / users.views.sum())
        variance += ((users.bought - rates[-1] * users.views) ** 2).sum() / users.bought.sum() ** 2
    small_sample = 600 / 599 * 2_399 / 2_398
    assert lift.estimate == pytest.approx(rates[1] / rates[0], rel=1e-6)
    assert lift.std_error == pytest.approx(lift.estimate * (small_sample * variance) ** 0.5, 1e-5)


def test_the_summary_counts_the_clusters_after_a_load_too(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert "600 of user" in dsub.load(tmp_path / "fit.json").summary()
    absorbed = dsub.fit("bought ~ before | device", TABLE, cluster=["user", "arm"]).compute()
    assert "600 of user; 3 of arm" in absorbed.summary()


def test_the_effect_plot_has_two_points_for_each_group():
    formula = "bought ~ treated * device"
    ax = dsub.fit(formula, TABLE).compute().plot("effect", TABLE, "treated", by="device")
    drawn = [bars.lines[0].get_ydata().tolist() for bars in ax.containers]
    means = smf.ols(formula, TABLE).fit().fittedvalues.groupby([TABLE.device, TABLE.treated]).mean()
    assert np.allclose(drawn, means.unstack())
    assert [text.get_text() for text in ax.get_legend().get_texts()][1] == "device = phone"


def test_the_command_and_a_job_give_the_lift(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.json")
    TABLE.to_csv("t.csv", index=False)
    (tmp_path / "job.toml").write_text(
        '[margins]\nfit = "fit.json"\ndata = "t.csv"\nout = "job.csv"\nvariables = "arm"\n'
        'compare = "ratio"\nby = "device"\nbetween = true\n'
    )
    flags = "--variables arm --compare ratio --by device --between --out command.csv"
    for line in ("run job.toml", f"margins fit.json t.csv {flags}"):
        assert CliRunner().invoke(main, line.split()).exit_code == 0
    expected = fit.margins(TABLE, "arm", compare="ratio", by="device", between=True).compute()
    for name in ("job.csv", "command.csv"):
        assert np.allclose(pd.read_csv(name).conf_low, expected.conf_low)


def passing(data, where):
    return sorted(dsub.fit("row ~ 1", data, where=where).compute().subsample.iloc[:, -1])


@pytest.mark.parametrize(
    "ids",
    [[f"u{k}" for k in range(2_000)], [f"{k:05}" for k in range(2_000)], 2**60 + np.arange(2_000)],
)
def test_a_hash_holds_out_the_same_share_whatever_holds_the_ids(ids, tmp_path):
    table = pd.DataFrame({"id": ids, "row": np.arange(2_000.0)})
    table.to_csv(tmp_path / "t.csv", index=False)
    table[::-1].to_parquet(tmp_path / "t.parquet")
    with sqlite3.connect(tmp_path / "t.db") as connection:
        table.to_sql("t", connection)
    held = passing(table, "hash(id) % 10 == 0")
    assert 160 < len(held) < 240
    others = [table.astype({"id": str}), table.astype({"id": "category"}), tmp_path / "t.csv"]
    for data in (*others, tmp_path / "t.parquet", dsub.Sql(f"sqlite:///{tmp_path}/t.db", "t")):
        assert passing(data, "hash(id) % 10 == 0") == held


def test_a_hash_never_changes_and_a_missing_id_has_none():
    table = pd.DataFrame({"id": [7, None, 8], "name": ["7", None, "ann"], "row": [0.0, 1, 2]})
    assert passing(table, "hash(id) == hash(name)") == [0]
    assert passing(table, "isna(hash(id)) and isna(hash(name))") == [1]
    assert passing(table, "hash(name) == 7423789270515581") == [2]
