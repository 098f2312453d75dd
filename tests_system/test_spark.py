import os
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pyspark.sql import SparkSession
from pyspark.sql import functions as sql

import dsub
from tests.support import assert_close, exact, simulate
from tests_system.support import run_here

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


@pytest.fixture
def spark(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    settings = {
        "spark.ui.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.parquet.outputTimestampType": "INT96",
    }
    with SparkSession.builder.master("local[1]").config(map=settings).getOrCreate() as session:
        yield session


def test_what_spark_writes_is_fitted_and_spark_reads_the_predictions(spark, tmp_path):
    frame = simulate(rows=60_000).rename_axis("id").reset_index()
    frame["amount"] = frame.c.round(2)
    frame["region"] = frame.g.map({"p": "north", "q": "south east", "r": "a/b=c"})  # s is null
    frame["seconds"] = 1_735_689_600 + 60 * frame.id
    frame.to_parquet("plain.parquet")
    table = spark.read.parquet("plain.parquet").withColumns(
        {
            "amount": sql.col("amount").cast("decimal(20,2)"),
            "seen": sql.timestamp_seconds("seconds"),
        }
    )
    table.repartition(2).write.partitionBy("region").parquet("table")
    names = {path.name for path in tmp_path.glob("table/**/*")}
    assert {"_SUCCESS", "._SUCCESS.crc", "region=__HIVE_DEFAULT_PARTITION__"} <= names
    stored = pq.ParquetFile(next(tmp_path.glob("table/*/part-*"))).schema
    assert {"INT96", "FIXED_LEN_BYTE_ARRAY"} <= {column.physical_type for column in stored}

    (tmp_path / "job.toml").write_text(JOB)
    run_here("run", os.fspath(tmp_path / "job.toml"))
    fit, used = dsub.load("fit.json"), frame[frame.id >= 4 * 24 * 60]
    assert_close(fit, exact("y ~ a + amount + C(region) + C(b)", used.dropna()))
    assert fit.rows["dropped"] == used.region.isna().sum()

    back = spark.read.parquet("predictions.parquet")
    same = [back[name].eqNullSafe(table[name]) for name in ("id", "amount", "seen", "region")]
    assert back.join(table, same).count() == back.count() == len(frame)
    read = pd.Series(dict(back.select("id", "prediction").collect()), dtype=float).sort_index()
    np.testing.assert_allclose(read, fit.predict(frame), rtol=1e-12)
