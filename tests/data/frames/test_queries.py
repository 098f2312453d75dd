"""A query or a stream is run once, for the model's columns, and leaves no file."""

import gc
import shutil
import tempfile
from datetime import timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import dsub
from dsub.data.sources import open_table
from dsub.data.table import Request
from tests.data.support import shipped

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"id": range(3000), "x": RANDOM.normal(size=3000)})
FRAME["k"] = np.repeat(list("abc"), 1000)
FRAME["y"] = FRAME.x + (FRAME.k == "b") + RANDOM.normal(size=3000)
TABLE, EXPECTED = pa.table(FRAME), smf.ols("y ~ x + k", FRAME).fit()
SOURCES = {
    "duckdb": lambda: duckdb.connect().from_arrow(TABLE),
    "polars": lambda: pl.from_arrow(TABLE).lazy(),
    "stream": lambda: TABLE.to_reader(77),
}


@pytest.fixture(autouse=True)
def spools(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.frames.spool.CHUNK_ROWS", 250)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: list(tmp_path.glob("dsub-spool-*"))


def column(table, name, parts=None):
    request = Request(table.peek(), (name,))
    batches = (batch for part in parts or table.parts() for batch in part.read(request))
    return [value for batch in batches for value in batch.columns[name].to_pylist()]


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_every_function_reads_it_and_no_file_is_left(source, spools):
    lazy = dsub.fit("y ~ x + k", source())
    assert not spools()
    fit = lazy.compute()
    assert len(spools()) == 1
    np.testing.assert_allclose(lazy.compute().params[EXPECTED.params.index], EXPECTED.params)
    predicted = fit.predict(source(), keep="id").compute()
    assert predicted.id.tolist() == FRAME.id.tolist()
    np.testing.assert_allclose(predicted.iloc[:, -1], EXPECTED.fittedvalues)
    fits = dsub.fit_many(["y ~ x", "y ~ id"], source(), by="k").compute()
    assert [fit.nobs for fit in fits.values()] == [1000] * 6
    chosen = dsub.select("y ~ x", source(), n=20, id="id").compute().rows
    assert chosen.k.tolist() == FRAME.k[chosen.id].tolist()
    del lazy
    gc.collect()
    assert not spools()


def test_all_draw_the_same_rows_here_and_on_a_cluster(client):
    def drawn(source, scheduler):
        lazy = dsub.fit("y ~ x", source(), method="uniform", n=200)
        return lazy.compute(scheduler=scheduler).params.tolist()

    here = drawn(SOURCES["stream"], "threads")
    assert [drawn(source, client) for source in SOURCES.values()] == [here] * 3


def test_only_the_models_columns_are_computed():
    relation = SOURCES["duckdb"]().project('y, x as "a"";b", k::int as bad')
    frame = SOURCES["polars"]().select("y", **{'a";b': "x"}, bad=pl.col("k").cast(int))
    for data in (relation, frame):
        assert dsub.fit('y ~ `a";b`', data).compute().nobs == 3000
        with pytest.raises(dsub.DsubError, match=r"(relation|LazyFrame) failed: .*[Cc]onver"):
            dsub.fit("y ~ bad", data).compute()


def test_a_query_that_is_random_is_run_once():
    table = open_table(duckdb.sql("select random() as x from range(3000)"))
    assert column(table, "x") == column(table, "x")


def test_duckdbs_intervals_are_durations():
    spans = "(interval '1 month 2 days 3 seconds'), (null), (interval '-5 hours')"
    found = column(open_table(duckdb.sql(f"from (values {spans}) t(wait)")), "wait")
    assert found == [timedelta(32, 3), None, timedelta(hours=-5)]


def test_a_stream_that_was_read_or_broke_off_is_never_fitted(spools):
    dsub.fit("y ~ x", stream := SOURCES["stream"]()).compute()
    with pytest.raises(dsub.DsubError, match="has been read before"):
        dsub.fit("y ~ x", stream).compute()

    def batches():
        yield from TABLE.to_batches(500)[:2]
        raise ConnectionError("the line went dead")

    lazy = dsub.fit("y ~ x", pa.RecordBatchReader.from_batches(TABLE.schema, batches()))
    for _ in range(2):
        with pytest.raises(dsub.DsubError, match="the line went dead"):
            lazy.compute()
    gc.collect()
    assert not spools()


def test_a_worker_elsewhere_runs_a_lazy_frame_again_if_its_rows_are_the_same(spools):
    shuffled = SOURCES["polars"]().select(pl.col("id").shuffle())
    tables = [open_table(data) for data in (SOURCES["polars"](), shuffled, SOURCES["duckdb"]())]
    sent = [shipped(table.parts()) for table in tables]
    for folder in spools():
        shutil.rmtree(folder)
    assert column(tables[0], "id", sent[0]) == FRAME.id.tolist()
    for table, parts, cause in zip(tables[1:], sent[1:], ["order", "query"], strict=True):
        with pytest.raises(dsub.DsubError, match=f"{cause}.\nSet TMPDIR"):
            column(table, "id", parts)
