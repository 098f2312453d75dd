import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import dsub
from dsub.cli import main
from dsub.jobs.settings import JobParameters
from tests.support import assert_close, exact

FIT = '[fit]\ndata = "data"\nformula = "y ~ a + C(g)"\nfamily = "binomial"\nout = "out/fit.json"\n'
PREDICT = '[predict]\nfit = "out/fit.json"\ndata = "data"\nout = "out/p.parquet"\n'


def test_the_examples_run(tmp_path):
    ignored = shutil.ignore_patterns("data", "out")
    jobs = shutil.copytree(Path(__file__).parents[2] / "jobs", tmp_path / "jobs", ignore=ignored)
    runpy.run_path(jobs / "make_data.py")
    for name, *flags in ["fit"], ["subsample"], ["select"], ["daily"]:
        result = CliRunner().invoke(main, ["run", str(jobs / f"{name}.toml"), *flags])
        assert result.exit_code == 0, result.output
    loans, fit = pd.read_parquet(jobs / "data"), dsub.load(jobs / "out/fit.json")
    assert_close(fit, exact("default ~ score + log(income) + C(purpose)", loans))
    assert len(pd.read_parquet(jobs / "out/subsample.parquet")) == 5_000
    assert len(pd.read_csv(jobs / "out/appraise.csv")) == len(dsub.load(jobs / "out/appraise.json"))

    runpy.run_path(jobs / "make_data.py")
    result = CliRunner().invoke(main, ["run", str(jobs / "daily.toml"), "--set", "day=2026-02-01"])
    assert "read 1 file, and reused 2" in result.stderr
    loans, fit = pd.read_parquet(jobs / "data"), dsub.load(jobs / "out/latest.json")
    assert_close(fit, exact("default ~ score + log(income) + C(purpose)", loans))
    scores = pd.read_parquet(jobs / "out/scores/2026-02-01.parquet")
    expected = fit.predict(loans[loans.day == "2026-02-01"])
    assert scores.prediction.to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIT + "famliy = 1", '[fit] has no key "famliy". Did you mean "family"?'),
        (FIT + "[predcit]", 'no table or key "predcit". Did you mean "predict"?'),
        (FIT + "[cluster]\nworker = 2", 'Did you mean "workers"?'),
        (FIT + '[cluster]\nscheduler = "slrum"', 'Did you mean "slurm"?'),
        (FIT + '[cluster]\nmemory = "lots"', "cluster.memory must be a size"),
        (FIT + 'csv = {delimter = ";"}', '[fit.csv] has no key "delimter"'),
        (FIT + 'n = "many"', "fit.n must be a whole number"),
        (FIT + "n = true", "fit.n must be a whole number"),
        (FIT + "n = 0", "[fit] n must be a whole number of 1 or more"),
        (FIT + 'cov = "hc0"', 'fit.cov must be "model" or "robust"'),
        (FIT + 'method = {name = "mvrs-o", stata = 3}', 'Did you mean "strata"?'),
        (FIT + 'where = "b > ${least}"', "--set least=VALUE"),
        (FIT + 'where = "${env:HOME}"', "only storage_options may"),
        (FIT + "n = ", "is not valid TOML"),
        (FIT.replace("out =", "#"), '[fit] lacks the key "out"'),
        (FIT.replace("out/", "data/"), "among the inputs of [fit]"),
        (FIT + PREDICT + 'keep = ["idd"]', '[predict] the table has no column "idd"'),
        (FIT + PREDICT.replace('"data"', '"dta"'), "[predict] there is no file or folder"),
        (FIT + PREDICT.replace("p.parquet", "p.xlsx"), "end in .parquet or .csv"),
        (PREDICT + FIT, "Move it up"),
        (2 * FIT.replace("[fit]", "[[fit]]"), "[fit 1] and [fit 2] write to one path"),
        ("version = 2\n" + FIT, "Upgrade dsub"),
        ("", "there is nothing to do"),
    ],
)
def test_a_mistake_anywhere_is_named_before_any_work(run, folder, text, message):
    assert message in run(text, status=2).stderr
    assert not (folder / "out").exists()


def test_stages_of_two_kinds_run_in_the_order_of_the_file(run):
    first = (FIT + PREDICT).replace("[fit]", "[[fit]]")
    second = '[[fit]]\ndata = "out/p.parquet"\nformula = "y ~ prediction"\nout = "out/second.json"'
    run(f'{first}keep = ["y"]\n{second}')
    assert dsub.load("out/second.json").params["prediction"] == pytest.approx(1, abs=0.1)


def test_a_parameter_may_stand_for_a_number_and_one_that_is_not_used_is_refused(run):
    text = "[parameters]\nseed = 3\n" + FIT + 'seed = "${seed}"'
    run(text, "--set", "seed=7")
    assert json.loads(Path("out/fit.json").read_text())["seed"] == 7
    assert 'Did you mean "seed"?' in run(text, "--set", "sead=7", status=2).stderr
    assert "must be a whole number" in run(text, "--set", "seed=x", status=2).stderr


@given(st.text())
def test_a_parameter_is_filled_in_as_it_is_and_only_once(value):
    assert JobParameters({"a": value}).fill("<${a}|$${a}>", "fit.where") == f"<{value}|${{a}}>"


def test_a_dry_run_gives_the_plan_and_the_bytes_and_writes_nothing(run, folder):
    size = sum(file.stat().st_size for file in (folder / "data").iterdir())
    plan = run(FIT + PREDICT + '[cluster]\nscheduler = "slurm"\ncores = 3', "--dry-run").stdout
    assert f"({size / 1024:.2f} kiB in 2 files)" in plan
    assert "[predict] runs after [fit]" in plan
    assert "#SBATCH --cpus-per-task=3" in plan
    assert sorted(path.name for path in folder.iterdir()) == ["data", "job.toml"]


def test_a_job_file_and_a_record_of_version_1_are_still_read(run, folder):
    stored = Path(__file__).parents[1] / "stored"
    (folder / "out").mkdir()
    shutil.copy(stored / "run-v1.json", folder / "out/.p.parquet.run.json")
    run((stored / "job-v1.toml").read_text())
    old, new = (
        json.loads(path.read_text())
        for path in (stored / "run-v1.json", folder / "out/.p.parquet.run.json")
    )
    assert new["run"]["settings"] == old["run"]["settings"]
    assert new.keys() >= old.keys()
