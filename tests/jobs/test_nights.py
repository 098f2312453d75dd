"""Checks on a night's new rows and on what is made of the fit; and running a night again."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from deltalake import write_deltalake

import dsub
from dsub.api.stateful import Watched
from dsub.cli import main
from dsub.data.parquet.reader import Parquet
from dsub.data.scratch import Scratch
from tests.jobs.test_reruns import state
from tests.support import simulate, write_parts

NIGHT = simulate(rows=1_000, seed=1)
CHECKS = "[checks]\nmin_new_rows = 500\nmax_new_dropped = 0.05\nmax_drift = 5\n"
FIT = """
[fit]
data = "days"
formula = "y ~ a + I(b + 700) + g"
family = "binomial"
out = "out/fit.json"
"""
STATE = 'state = "out/fit.state"\n'
SAVED = 'fit = "fit.json"\ndata = "data"\n'


@pytest.fixture
def days(folder):
    return write_parts(simulate(rows=25_000), folder / "days", 25)


@pytest.mark.parametrize(
    ("night", "message"),
    [
        (NIGHT, None),
        (NIGHT.assign(g=NIGHT.g.replace("s", "new")), None),
        (NIGHT[:499], "used 499 new rows, where min_new_rows is 500"),
        (NIGHT.assign(a=np.nan), "dropped 1,000 of 1,000 new rows, where max_new_dropped is 0.05"),
        (NIGHT.assign(g=None), "dropped 1,000 of 1,000 new rows"),
        (
            NIGHT.assign(y=0),
            "rows of tonight.parquet drift from the last fit, in standard errors: ",
        ),
        (NIGHT.assign(a=-NIGHT.a), "in standard errors: a -"),
        (NIGHT.assign(a=NIGHT.a * 1000), "in standard errors: a -"),
        (NIGHT.assign(b=np.where(NIGHT.y, NIGHT.b + 1, NIGHT.b - 1)), "I(b + 700) +"),
    ],
)
def test_a_bad_night_after_many_good_ones_changes_nothing(run, days, night, message):
    run(CHECKS + FIT + STATE)
    before = state()
    night.to_parquet(days / "tonight.parquet")
    said = run(CHECKS + FIT + STATE, status=3 if message else 0).stderr
    assert (message or "read 1 file, and reused 25") in said
    assert "26 files" not in said or "all files were read" in said
    assert (state() == before) == bool(message)
    assert sorted(os.listdir("out")) == ["fit.json", "fit.state"]


def test_drift_is_the_score_test_of_the_new_rows_and_costs_no_read(days, monkeypatch):
    options = {"family": "binomial", "cov": "robust", "tolerance": 0.01}
    last = dsub.fit("y ~ a", days, state="s", **options).compute()
    (night := NIGHT.assign(y=NIGHT.y * (NIGHT.a < 1))).to_parquet(days / "tonight.parquet")
    reads, read = [], Parquet.read
    monkeypatch.setattr(
        Parquet, "read", lambda s, p, *a: reads.append(p.file.name) or read(s, p, *a)
    )
    fit = dsub.fit("y ~ a", days, state=Watched("s", True), **options).compute().result
    assert reads == ["tonight.parquet"] * fit.passes

    model, at = sm.Logit(night.y, sm.add_constant(night.a)), last.params.to_numpy()
    hessian, scores = -model.hessian(at), model.score_obs(at)
    own = np.maximum(np.diag(hessian), (scores**2).sum(axis=0))
    z = model.score(at) / np.sqrt(own + np.diag(hessian @ last.cov_params().to_numpy() @ hessian))
    assert list(fit._record.reuse.drift.terms.values()) == pytest.approx(z, rel=0.05)


@pytest.mark.parametrize(
    "job",
    [
        FIT + STATE + 'by = "b > 4"',
        FIT + STATE + "lasso = 30",
        FIT.replace('"binomial"', '"gaussian"').replace("+ g", "| g") + STATE,
        FIT.replace('"binomial"', '"multinomial"') + STATE,
        FIT.replace('"days"', '"days/t*"') + 'start = "out/fit.json"\ncluster = "w"',
    ],
)
def test_drift_beside_other_features(run, days, job):
    job = "[checks]\nmax_drift = 5\n" + job
    for seed, sign, status in (1, 1, 0), (2, 1, 0), (3, -1, 3):
        night = simulate(rows=3_000, seed=seed).eval(f"a = {sign} * a")
        night.to_parquet(days / f"t{seed if 'state' in job else ''}.parquet")
        said = run(job, status=status).stderr
    assert "drift from the last fit" in said


@pytest.mark.parametrize(("level", "status"), [("q", 3), ("s", 0)])
def test_without_a_state_a_level_may_lose_its_events_only_if_it_had_few(run, level, status):
    job = "[checks]\nmax_drift = 5\n" + FIT.replace("days", "t.parquet") + 'start = "out/fit.json"'
    simulate(rows=2_000).to_parquet("t.parquet")
    run(job)
    NIGHT.assign(y=NIGHT.y * (NIGHT.g != level)).to_parquet("t.parquet")
    assert ("errors: g[T.q] -" in run(job, status=status).stderr) == bool(status)


@pytest.fixture
def saved(folder):
    (fit := dsub.fit("y ~ a + g", "data", family="binomial").compute()).save("fit.json")
    return fit


@pytest.mark.parametrize(
    ("stage", "status", "message"),
    [
        ("[evaluate]\nchecks = {ratio = [0.8, 1.25], auc = [0.6, inf]}", 0, "wrote"),
        ("[evaluate]\nchecks = {ratio = [0.8, 1.25]}\nwhere = 'y == 0'", 3, "ratio is 0, where"),
        ("[evaluate]\nchecks = {auc = [0, 1]}\nwhere = 'y == 0'", 3, "auc is nan"),
        ("[evaluate]\nchecks = {rows = [100, inf]}\nby = 'g'", 3, "for 's', where its range"),
        ("[evaluate]\nchecks = {ration = [0, 1]}", 2, 'Did you mean "ratio"'),
        ("[evaluate]\nchecks = {ratio = [2, 1]}", 2, "must be a range"),
        ("[margins]\nchecks = {estimate = [-1, 0]}", 3, "estimate is"),
        ("[predict]\nchecks = {max_missing = 0}", 0, "wrote"),
        ("[predict]\nchecks = {max_missing = 0.5}\nwhere = 'b > 99'", 3, "there is no row"),
        ("[predict]\nchecks = {max_missing = 2}", 2, "a share from 0 to 1"),
        ("[checks]\nmax_drift = 5\n[fit]\nformula = 'y ~ a'", 2, "Give it a state"),
    ],
)
def test_a_stage_that_fails_its_checks_writes_nothing(run, saved, stage, status, message):
    given = 'data = "data"\n' if "[fit]" in stage else SAVED
    assert message in run(f'{stage}\n{given}out = "out/t.csv"', status=status).stderr
    assert bool(list(Path().glob("out/*"))) == (status == 0)


def test_a_column_renamed_upstream_stops_the_predictions(run, saved):
    job = f'[predict]\n{SAVED}checks = {{max_missing = 0.01}}\nout = "out/p.parquet"'
    run(job)
    before = state()
    NIGHT.assign(a2=NIGHT.a, a=None).to_parquet("data/tonight.parquet")
    assert "1,000 of 3,000 are missing, where max_missing is 0.01" in run(job, status=3).stderr
    assert state() == before


def test_residuals_and_margins_from_a_job_and_the_command(run, saved):
    job = f'[residuals]\n{SAVED}kind = "pearson"\nkeep = ["id"]\nout = "r.csv"\n'
    job += f'[margins]\n{SAVED}variables = "a"\nat = {{g = ["p", "q"]}}\nout = "m.csv"'
    run(job, "--only", "margins")
    assert not Path("r.csv").exists()
    expected = saved.margins("data", "a", at={"g": ["p", "q"]}).compute()
    np.testing.assert_allclose(pd.read_csv("m.csv").estimate, expected.estimate)
    assert 'Did you mean "margins"' in run(job, "--only", "margin", status=2).stderr
    run(job)
    np.testing.assert_allclose(
        pd.read_csv("r.csv").residual, saved.residuals("data", "pearson").compute()
    )
    CliRunner().invoke(main, "residuals fit.json data --kind pearson --keep id --out c.csv")
    assert Path("c.csv").read_text() == Path("r.csv").read_text()


def test_a_past_night_of_a_lake_table_is_run_again(run, saved):
    job = '[parameters]\nv = ""\n' + FIT.replace('"days"', '"lake"\nsnapshot = "${v}"')
    write_deltalake("lake", NIGHT)
    run(job)
    first = json.loads(Path("out/fit.json").read_text())
    write_deltalake("lake", NIGHT[:300], mode="overwrite")
    run(job)
    assert dsub.load("out/fit.json").nobs == 300
    run(job, "--set", "v=0")
    assert json.loads(Path("out/fit.json").read_text())["coefficients"] == first["coefficients"]
    assert len(saved.predict("lake", snapshot=first["snapshot"]).compute()) == 1_000
    done = CliRunner().invoke(main, "evaluate fit.json lake --snapshot 0 --json")
    assert '"rows": 1000' in done.output
    for data, snapshot, message in (
        ("lake", 7, "has no version 7"),
        ("lake", "last", "must be a Delta table's version"),
        ("lake", first["snapshot"] | {"table": "x"}, "another table"),
        ("data", 0, "is neither"),
        (NIGHT, 0, "is neither"),
    ):
        with pytest.raises(dsub.DsubError, match=message):
            dsub.fit("y ~ a", data, snapshot=snapshot)


def test_the_log_counts_the_files_that_a_filter_leaves(run):
    job = '[fit]\ndata = "data"\nformula = "y ~ a"\nwhere = "id < 500"\nout = "f.json"'
    assert "in 1 file\n" in run(job).stderr


def test_a_killed_runs_folder_is_cleared_and_a_living_ones_is_not(tmp_path):
    making = f"from dsub.data.scratch import Scratch; kept = Scratch('.tls-', {str(tmp_path)!r})"
    living = Scratch(".tls-", str(tmp_path))
    subprocess.run([sys.executable, "-c", f"{making}; import os; os._exit(0)"], check=True)
    assert len(list(tmp_path.iterdir())) == 2
    Scratch(".tls-", str(tmp_path)).close()
    assert list(map(str, tmp_path.iterdir())) == [living.path]
