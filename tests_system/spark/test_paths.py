"""Files that Spark's executors read with dsub's readers."""

import os
import pickle
import subprocess
import sys
from decimal import Decimal

import dask
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from dask.distributed import Client

import dsub
from dsub.engine import spark_jobs
from tests.support import FORMULA, SMALL, assert_close, exact, simulate, write_parts
from tests_system.support import DSUB, ROOT, SPARK_VARIABLES, assert_same, jobs_run, run_here

sql = pytest.importorskip("pyspark.sql.functions")
LOGIT = {"family": "binomial"}


JOB = """
[fit]
data = "table"
formula = "y ~ a + amount + C(region) + C(b)"
family = "binomial"
where = "seen >= '2025-01-05'"
out = "fit.json"
[predict]
fit = "fit.json"
data = "table"
keep = ["id", "amount", "seen", "region"]
out = "predictions.parquet"
"""


def test_what_spark_writes_is_fitted_and_spark_reads_the_predictions(spark, tmp_path):
    frame = simulate(rows=60_000).rename_axis("id").reset_index()
    frame["amount"] = frame.c.round(2)
    frame["region"] = frame.g.map({"p": "north", "q": "south east", "r": "a/b=c"})  # s is null
    frame["seconds"] = 1_735_689_600 + 60 * frame.id
    frame.to_parquet(tmp_path / "plain.parquet")
    table = spark.read.parquet(f"{tmp_path}/plain.parquet").withColumns(
        {
            "amount": sql.col("amount").cast("decimal(20,2)"),
            "seen": sql.timestamp_seconds("seconds"),
        }
    )
    table.repartition(2).write.partitionBy("region").parquet(f"{tmp_path}/table")
    names = {path.name for path in tmp_path.glob("table/**/*")}
    assert {"_SUCCESS", "._SUCCESS.crc", "region=__HIVE_DEFAULT_PARTITION__"} <= names
    stored = pq.ParquetFile(next(tmp_path.glob("table/*/part-*"))).schema
    assert {"INT96", "FIXED_LEN_BYTE_ARRAY"} <= {column.physical_type for column in stored}

    (tmp_path / "job.toml").write_text(JOB)
    run_here("run", os.fspath(tmp_path / "job.toml"))
    fit, used = dsub.load(tmp_path / "fit.json"), frame[frame.id >= 4 * 24 * 60]
    assert_close(fit, exact("y ~ a + amount + C(region) + C(b)", used.dropna()))
    assert fit.rows["dropped"] == used.region.isna().sum()

    back = spark.read.parquet(f"{tmp_path}/predictions.parquet")
    same = [back[name].eqNullSafe(table[name]) for name in ("id", "amount", "seen", "region")]
    assert back.join(table, same).count() == back.count() == len(frame)
    read = pd.Series(dict(back.select("id", "prediction").collect()), dtype=float).sort_index()
    np.testing.assert_allclose(read, fit.predict(frame), rtol=1e-12)


@pytest.mark.parametrize("options", [{"where": "id >= 20000"}, {"method": "elw"}])
def test_files_give_the_fit_that_dask_gives(spark, path, options):
    before = jobs_run(spark)
    lazy = dsub.fit(FORMULA, path, spark=spark, **LOGIT, **SMALL, **options)
    assert jobs_run(spark) == before
    assert_same(lazy.compute(), dsub.fit(FORMULA, path, **LOGIT, **SMALL, **options).compute())
    assert jobs_run(spark) > before


def test_many_parts_are_merged_in_order_and_in_a_tree(spark, path, monkeypatch):
    monkeypatch.setattr("dsub.data.holding.HELD_BYTES", 0)
    monkeypatch.setattr("dsub.data.files.manifest.SMALLEST_PART", 1)
    monkeypatch.setattr("dsub.engine.spark._MOST_GROUPED", 2)
    monkeypatch.setattr(spark_jobs, "_FAN_IN", 2)
    sizes, collected = [], spark_jobs._collected
    monkeypatch.setattr(spark_jobs, "_collected", lambda f: sizes.append(collected(f)) or sizes[-1])
    options = {"method": "uniform", "n": 500}
    fit = dsub.fit("z ~ a", path, spark=spark, **options).compute()
    assert_same(fit, other := dsub.fit("z ~ a", path, **options).compute())
    pd.testing.assert_frame_equal(fit.subsample, other.subsample)
    assert max(map(len, sizes)) == 2


def test_the_driver_of_many_cores_collects_few_summaries(spark, path, monkeypatch):
    monkeypatch.setattr("dsub.data.holding.HELD_BYTES", 0)
    monkeypatch.setattr("dsub.data.files.manifest.SMALLEST_PART", 1)
    sizes, collected = [], spark_jobs._collected
    monkeypatch.setattr(spark_jobs, "_collected", lambda f: sizes.append(collected(f)) or sizes[-1])
    options = {"method": "uniform", "n": 500}
    spark.conf.set("spark.sql.leafNodeDefaultParallelism", 32)
    try:
        fit = dsub.fit("z ~ a", path, spark=spark, **options).compute()
    finally:
        spark.conf.unset("spark.sql.leafNodeDefaultParallelism")
    assert_same(fit, dsub.fit("z ~ a", path, **options).compute())
    assert max(map(len, sizes)) <= 8


def test_a_state_spares_the_executors_the_old_files(spark, rows, tmp_path):
    folder, options = write_parts(rows[:60_000], tmp_path / "t", 2), {"state": tmp_path / "m.state"}
    dsub.fit("z ~ a", folder, **options).compute()
    rows[60_000:].to_parquet(folder / "part-999.parquet", index=False)
    before = jobs_run(spark)
    fit = dsub.fit("z ~ a", folder, spark=spark, **options).compute()
    assert fit.rows["reused"] == 60_000
    assert jobs_run(spark) > before
    assert_close(fit, exact("z ~ a", rows, "gaussian"))


def test_a_saved_fit_works_on_the_executors_as_on_dask(spark, path, rows, monkeypatch):
    monkeypatch.setattr("dsub.data.files.manifest.SMALLEST_PART", 1)
    fit = dsub.fit("y ~ a + g", rows, **LOGIT).compute()
    for method, options in ("predict", {"interval": "confidence"}), ("residuals", {}):
        options |= {"keep": ["id", "g"], "where": "b > 2"}
        before = jobs_run(spark)
        lazy = getattr(fit, method)(path, spark=spark, **options)
        assert jobs_run(spark) == before
        expected = getattr(fit, method)(rows, **options).reset_index(drop=True)
        pd.testing.assert_frame_equal(lazy.toPandas(), expected, check_dtype=False)
    for method in (fit.evaluate, fit.margins):
        before, expected = jobs_run(spark), method(path, by="b").compute()
        pd.testing.assert_frame_equal(method(path, by="b", spark=spark).compute(), expected)
        assert jobs_run(spark) > before


def test_kept_columns_of_files_come_in_sparks_types(spark, tmp_path):
    at = pd.date_range("2025-03-01", periods=6, freq="h", unit="ns")
    table = pd.DataFrame({"x": [1, 2, None, 4, 5, 6], "y": [1, 3, 2, 5, 4, 7], "at": at})
    table = table.assign(zoned=at.tz_localize("Asia/Tokyo"), code=np.arange(6, dtype="uint16"))
    table = table.assign(price=Decimal("1.50"), day=at.date, kind=pd.Categorical(list("ababab")))
    table.to_parquet(tmp_path / "t.parquet")
    table.to_csv(tmp_path / "t.csv", index=False)
    fit, keep = dsub.fit("y ~ x", table).compute(), ["at", "zoned", "code", "price", "day", "kind"]
    found = fit.predict(tmp_path / "t.parquet", keep=keep, spark=spark).toArrow()
    assert found.select(keep).to_pydict() == table[keep].to_dict("list")
    assert found["prediction"].null_count == 1
    texts = fit.predict(tmp_path / "t.csv", keep="price", spark=spark).toArrow()
    assert texts["price"].to_pylist() == ["1.50"] * 6


SAVED = """
[fit]
data = "${data}"
formula = "y ~ a + g"
family = "binomial"
out = "fit.json"
[predict]
fit = "fit.json"
data = "${data}"
keep = ["id"]
where = "b > 2"
checks = {max_missing = 0}
out = "p.parquet"
[margins]
fit = "fit.json"
data = "${data}"
out = "m.csv"
"""


def test_the_command_and_a_job_file_take_spark(spark, path, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dsub.data.files.manifest.SMALLEST_PART", 1)
    (tmp_path / "job.toml").write_text(SAVED)
    job = ["run", "job.toml", "--set", f"data={path}", "--only"]
    for command in (
        *([*job, stage] for stage in ("fit", "predict", "margins")),
        ["fit", path, "--formula", "z ~ a"],
        ["evaluate", "fit.json", path],
        ["residuals", "fit.json", path, "--out", "r.csv"],
    ):
        before = jobs_run(spark)
        run_here(*command, "--spark", "local[2]")
        assert jobs_run(spark) > before, command
    fit = dsub.load("fit.json")
    expected = fit.predict(rows, keep="id", where="b > 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet("p.parquet"), expected, check_dtype=False)
    np.testing.assert_allclose(pd.read_csv("r.csv").residual, fit.residuals(rows))

    rows.assign(a=np.nan).to_parquet("bad.parquet")
    command = [*DSUB, "run", "job.toml", "--set=data=bad.parquet", "--only=predict"]
    address = f"sc://127.0.0.1:{spark.conf.get('spark.connect.grpc.binding.port')}"
    options = {"env": os.environ | SPARK_VARIABLES, "capture_output": True, "timeout": 200}
    done = subprocess.run([*command, "--spark", address], **options)
    assert done.returncode == 3, done.stderr
    assert len(pd.read_parquet("p.parquet")) == len(expected)
    assert not list(tmp_path.glob(".*.partial"))


def test_a_dask_cluster_leaves_the_work_to_the_driver(spark, path, rows):
    lazy = dsub.fit("z ~ a", path, spark=spark)
    with Client(processes=False, dashboard_address="127.0.0.1:0", n_workers=1):
        assert_close(lazy.compute(), exact("z ~ a", rows, "gaussian"))
        with pytest.raises(dsub.DsubError, match="cannot be sent to a Dask worker"):
            dask.compute(lazy)


CLIENT = """
import pickle, sys, dsub
from pyspark.sql import SparkSession
address, path, formula, out = sys.argv[1:]
spark = SparkSession.builder.remote(address).getOrCreate()
frame = spark.read.parquet(path)
assert "connect" in type(frame).__module__
options = {"family": "binomial", "where": "b > 0", "n": 3000, "pilot": 3000}
fits = [dsub.fit(formula, data, spark=spark, **options).compute() for data in (path, frame)]
assert fits[0].predict(frame).count() == 80_000
with open(out, "wb") as file:
    pickle.dump(fits, file)
spark.stop()
"""


def test_spark_connect(spark, path, rows, tmp_path):
    address = f"sc://127.0.0.1:{spark.conf.get('spark.connect.grpc.binding.port')}"
    command = [sys.executable, "-c", CLIENT, address, path, FORMULA, tmp_path / "out"]
    subprocess.run(command, check=True, timeout=200, cwd=ROOT)
    by_path, by_frame = pickle.loads((tmp_path / "out").read_bytes())
    assert_same(by_path, dsub.fit(FORMULA, path, where="b > 0", **LOGIT, **SMALL).compute())
    assert_close(by_frame, exact(FORMULA, rows[rows.b > 0]))


def test_an_executor_without_dsub_says_what_to_install(spark, path, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(spark_jobs, "__version__", "0.0")
        with pytest.raises(dsub.DsubError, match=r"has dsub .*, and the driver has 0\.0\. Install"):
            dsub.fit("z ~ a", path, spark=spark).compute()
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['dsub'] = None")
    monkeypatch.setitem(spark.sparkContext.environment, "PYTHONPATH", str(tmp_path))
    with pytest.raises(dsub.DsubError, match=r'cannot import dsub.*install "dask-dsub\[spark\]=='):
        dsub.fit("z ~ a", path, spark=spark).compute()
