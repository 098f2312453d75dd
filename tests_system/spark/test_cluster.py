"""Spark's local-cluster: two executors, each a process of its own."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsub
from tests.support import exact, simulate, write_parts
from tests_system.support import DSUB, FORMULA, SPARK_SETTINGS, SPARK_VARIABLES

pyspark = pytest.importorskip("pyspark")

# The function changes nothing, but the first scan of the table's last file ends its own executor.
KILLING = """
import os, sys, psutil, dsub
from pyspark.sql import SparkSession
path, mark, out = sys.argv[1:]

def same(values):
    if len(values) == 15_000 and values[-1] == 59_999 and not os.path.exists(mark):
        parents = psutil.Process().parents()
        name = "org.apache.spark.executor.CoarseGrainedExecutorBackend"
        executor = next(parent for parent in parents if name in parent.cmdline())
        open(mark, "w").write(str(executor.pid))
        executor.kill()
        os._exit(1)
    return values

with SparkSession.builder.getOrCreate() as spark:
    options = {"family": "binomial", "functions": {"same": same}, "n": 3000, "pilot": 3000}
    dsub.fit("y ~ a + same(id)", spark.read.parquet(path), **options).compute().save(out)
"""


def submit(master, *arguments, **settings):
    home = Path(pyspark.__file__).parent
    options = [w for k, v in (SPARK_SETTINGS | settings).items() for w in ("--conf", f"{k}={v}")]
    variables = SPARK_VARIABLES | {"SPARK_HOME": str(home), "SPARK_SCALA_VERSION": "2.13"}
    command = [home / "bin/spark-submit", "--master", master, *options, *arguments]
    subprocess.run(command, env=os.environ | variables, check=True, timeout=300)


def test_an_executor_that_dies_during_a_pass_changes_nothing(tmp_path):
    rows = simulate(rows=60_000).rename_axis("id").reset_index()
    path, mark, out = write_parts(rows, tmp_path / "t", 4), tmp_path / "mark", tmp_path / "fit.json"
    (tmp_path / "killing.py").write_text(KILLING)
    settings = {"spark.sql.files.minPartitionNum": 4, "spark.test.home": tmp_path}
    submit("local-cluster[2,1,1024]", tmp_path / "killing.py", path, mark, out, **settings)
    assert mark.exists()
    fit = dsub.load(out, functions={"same": np.asarray})
    assert fit.rows["read"] == len(rows)
    reference = exact("y ~ a + id", rows)
    assert np.abs((fit.params.values - reference.params) / reference.bse).max() < 0.1


def test_the_example_for_spark_submit(project, local_fit, tmp_path):
    submit("local[1]", project / "deploy/spark/fit.py", project / "jobs/data", tmp_path / "f.json")
    np.testing.assert_allclose(dsub.load(tmp_path / "f.json").params, local_fit.params, rtol=1e-9)


def test_a_job_file_under_spark_submit(project):
    submit("local[1]", project / "deploy/spark/job.py", project / "jobs/daily.toml")
    assert dsub.load(project / "jobs/out/latest.json").nobs == 200_000
    assert len(pd.read_parquet(project / "jobs/out/scores/2026-01-30.parquet")) == 100_000


def test_the_command_starts_a_session_of_its_own(project, local_fit, tmp_path):
    command = [*DSUB, "fit", project / "jobs/data", "--formula", FORMULA, "--family", "binomial"]
    options = {"env": os.environ | SPARK_VARIABLES, "capture_output": True, "timeout": 200}
    subprocess.run(
        [*command, "--spark=local[1]", "--out", tmp_path / "f.json"], check=True, **options
    )
    np.testing.assert_allclose(dsub.load(tmp_path / "f.json").params, local_fit.params, rtol=1e-9)
    done = subprocess.run([*command, "--spark=locale"], **options)
    assert (done.returncode, b"cannot start Spark at locale" in done.stderr) == (2, True)
