"""Real Spark in local mode, which also serves Spark Connect. One session serves a whole file."""

import os
import shutil

import pytest

from tests.support import simulate, write_parts
from tests_system.support import free_port, spark_session


@pytest.fixture(scope="module", autouse=True)
def java():
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("Spark needs Java")


@pytest.fixture(scope="module")
def spark():
    settings = {
        "spark.sql.parquet.outputTimestampType": "INT96",
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": free_port(),
    }
    with spark_session("local[2]", settings) as session:
        yield session


@pytest.fixture(scope="module")
def rows():
    frame = simulate(rows=80_000).rename_axis("id").reset_index()
    return frame.assign(firm=frame.id % 500, z=frame.a + frame.id % 7 + frame.w)


@pytest.fixture(scope="module")
def path(rows, tmp_path_factory):
    return str(write_parts(rows, tmp_path_factory.mktemp("spark") / "table", 4))


@pytest.fixture(scope="module")
def frame(spark, path):
    return spark.read.parquet(path)
