"""A real PostgreSQL server, on loopback."""

import datetime
import json
import pickle
import re
import runpy
import threading
from decimal import Decimal
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from distributed import Client

import dsub
from benchmarks import postgres
from benchmarks.postgres import PASSWORD
from dsub.cli import main
from dsub.data.sources import open_table
from dsub.data.sql.pages import Pages
from dsub.data.table import Request
from tests.data.sql.support import assert_filters_keep_their_rows
from tests.support import FORMULA, SMALL, assert_close, exact, simulate
from tests_system.support import ROOT, assert_same, until

adbc = pytest.importorskip("adbc_driver_postgresql.dbapi")
ROWS = simulate(rows=60_000).rename_axis("id").reset_index()
LOGIT = {"family": "binomial"}
OTHERS = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"


class Server:
    def __init__(self, url):
        self.url = url

    def __call__(self, *statements):
        with adbc.connect(self.url, autocommit=True) as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            return cursor.fetchall() if statement.startswith("SELECT") else None

    def load(self, name, frame):
        with adbc.connect(self.url, autocommit=True) as connection, connection.cursor() as cursor:
            cursor.adbc_ingest(name, pa.table(frame), mode="replace")
        return dsub.Sql(self.url, name)


@pytest.fixture(scope="module")
def server():
    if postgres.programs() is None:
        pytest.skip("PostgreSQL is not installed")
    with postgres.server("log_statement=all") as url:
        yield Server(url)


@pytest.fixture(scope="module")
def loans(server):
    return server.load("loans", ROWS)


@pytest.fixture(autouse=True)
def small_parts_and_no_connection_left(server, monkeypatch):
    monkeypatch.setattr("dsub.data.sql.pages.FEWEST_PAGES", 20)
    monkeypatch.setattr("dsub.data.sql.pages.WAITS", (0, 0, 0))
    yield
    until(lambda: server(f"SELECT count(*) {OTHERS}") == [(0,)], seconds=5)


def logged(server):
    """The statements that the server has had since the last call."""
    (text,) = server("SELECT pg_read_file('../log')")[0]
    seen, server.seen = getattr(server, "seen", 0), len(text)
    return text[seen:]


def test_a_table_is_read_in_ranges_of_pages_for_the_models_columns_and_rows(
    server, loans, monkeypatch
):
    monkeypatch.setattr("dsub.data.table.GLIMPSE_ROWS", 1_000)
    logged(server)
    lazy = dsub.fit(FORMULA, loans, where="b > 1 and sqrt(c) < 2", **LOGIT, **SMALL)
    assert "ctid" not in logged(server)
    assert server(f"SELECT count(*) {OTHERS}") == [(0,)]
    fit, used = lazy.compute(), ROWS.query("b > 1 and c < 4")
    assert_close(fit, exact(FORMULA, used))
    assert (fit.rows["read"], fit.rows["used"]) == (len(ROWS), len(used))
    reads = [line for line in logged(server).splitlines() if "ctid" in line]
    assert len(reads) >= 16
    assert all('"b" > 1' in line and '"w"' not in line for line in reads)


def test_every_function_reads_it(loans):
    fit = dsub.fit("y ~ a + g", ROWS, **LOGIT).compute()
    pd.testing.assert_frame_equal(
        fit.evaluate(loans).compute(), fit.evaluate(ROWS).compute(), rtol=1e-4
    )
    found = fit.predict(loans, keep="id", where="b == 3").compute()
    np.testing.assert_allclose(found.prediction, fit.predict(ROWS, where="b == 3"))
    picked = dsub.select("~ a", loans, n=4, method="iboss", id="id").compute()
    assert set(picked.rows.id) == set(ROWS.sort_values("a").id.iloc[[0, 1, -2, -1]])
    picked.check(loans).compute()
    fits = dsub.fit_many("c ~ a | b", loans, by="g").compute()
    assert_close(fits["q"], dsub.fit("c ~ a | b", ROWS[ROWS.g == "q"]).compute(), within=1e-6)


@pytest.mark.parametrize("query", ["moving", "SELECT * FROM moving"])
def test_all_parts_and_passes_see_one_moment(server, query):
    """Every state of the table has its own slope, and no error."""
    server.load("moving", pd.DataFrame({"x": np.arange(20_000.0) % 97}).eval("y = x"))
    stop = threading.Event()

    def write():
        while not stop.is_set():
            server("UPDATE moving SET y = y + x")

    (writer := threading.Thread(target=write)).start()
    try:
        lazy = dsub.fit("y ~ scale(x)", dsub.Sql(server.url, query), cluster="x")
        fits = [lazy.compute() for _ in range(4)]
    finally:
        stop.set()
        writer.join()
    assert all(fit.nobs == 20_000 and fit.rsquared > 1 - 1e-12 for fit in fits)
    assert len({round(fit.params.iloc[1]) for fit in fits}) > 1


def test_a_cluster_and_other_processes_give_the_fit_of_threads(loans):
    lazy = dsub.fit(FORMULA, loans, **LOGIT, **SMALL)
    query = dsub.fit("c ~ a", dsub.Sql(loans.url, "SELECT a, c FROM loans"))
    expected = lazy.compute(), query.compute()
    assert_same(lazy.compute(scheduler="processes", num_workers=2), expected[0])
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", **options):
        assert_same(lazy.compute(), expected[0])
        for fit, other in zip(dask.compute(lazy, query), expected, strict=True):
            assert_close(fit, other)  # a worker cuts the table, and into larger parts
        assert len(expected[1].predict(loans).compute()) == len(ROWS)


def test_partitions_views_and_awkward_names(server, loans):
    server(
        'CREATE SCHEMA "a.b"',
        'CREATE TABLE "a.b"."it\'s ""x""; --" (LIKE loans) PARTITION BY RANGE (b)',
        'CREATE TABLE low PARTITION OF "a.b"."it\'s ""x""; --" FOR VALUES FROM (0) TO (1)',
        'CREATE TABLE high PARTITION OF "a.b"."it\'s ""x""; --" DEFAULT',
        'INSERT INTO "a.b"."it\'s ""x""; --" SELECT * FROM loans',
        'CREATE VIEW "My View" AS SELECT * FROM loans',
        "CREATE MATERIALIZED VIEW stored AS SELECT * FROM loans",
    )
    expected = exact("c ~ a", ROWS, "gaussian")
    names = '"a.b"."it\'s ""x""; --"', "PUBLIC.Stored", "My View", "select * from loans; -- all"
    for name, is_split in zip(names, [True, True, False, False], strict=True):
        logged(server)
        fit = dsub.fit("c ~ a", dsub.Sql(server.url, name)).compute()
        assert ("ctid" in logged(server)) == is_split
        assert_close(fit, expected, within=1e-6)


@pytest.mark.parametrize(
    "query",
    [
        "loans; DROP TABLE loans",
        "DELETE FROM loans RETURNING *",
        "WITH gone AS (DELETE FROM loans RETURNING *) SELECT * FROM gone",
        "SELECT * FROM loans) AS q; COMMIT; DROP TABLE loans; SELECT * FROM (SELECT 1",
        "SELECT a, nextval('counter') AS c FROM loans",
    ],
)
def test_nothing_is_written(server, loans, query):
    server("CREATE SEQUENCE IF NOT EXISTS counter")
    with pytest.raises(dsub.DsubError, match="cannot read"):
        dsub.fit("c ~ a", dsub.Sql(server.url, query)).compute()
    assert server("SELECT count(*), (SELECT is_called FROM counter) FROM loans") == [
        (len(ROWS), False)
    ]


@pytest.fixture(scope="module")
def typed(server):
    """A table in PostgreSQL, and as Parquet would hold it."""
    server(
        "CREATE TYPE size AS ENUM ('small', 'large')",
        "ALTER TYPE size ADD VALUE 'medium' BEFORE 'large'",
        "CREATE DOMAIN sized AS size",
        "CREATE TYPE pair AS (a int, b point)",
        """CREATE TABLE typed AS SELECT sin(k) + k % 3 AS y,
            CASE WHEN k % 11 = 0 THEN 'NaN' WHEN k % 13 > 0 THEN cos(k) END AS "x.1",
            NULLIF(k % 5, 4)::int2 AS n, (k % 3 / 10.0)::real AS f,
            (k % 9 / 10.0)::numeric(9, 2) AS price, (1e19 + k % 4)::numeric(22) AS code,
            k / 7.0 AS ratio, 9007199254740992::numeric + k % 2 AS whole,
            (ARRAY['small', 'medium', 'large'])[k / 7 % 3 + 1]::sized AS size,
            (ARRAY['a', 'B', 'it''s \\', NULL])[k / 2 % 4 + 1] AS s, k % 7 < 3 AS flag,
            date '2025-03-01' + k / 24 AS day, timestamp '2025-03-01' + k * interval '1h' AS clock,
            timestamptz '2025-03-01 09:00+09' + k * interval '1h' AS instant,
            k % 11 * interval '1h' AS wait, point(k, k) AS place, ARRAY[point(k, k)] AS places,
            (k, point(k, k))::pair AS pair, '{}'::jsonb AS notes, int4range(1, 2) AS span,
            'a'::tsvector AS words, 'infinity'::date AS forever, 1e30 + k AS huge
        FROM generate_series(0, 299) AS k""",
    )
    k = np.arange(300)
    times = pa.array(np.datetime64("2025-03-01", "us") + k * np.timedelta64(1, "h"))
    table = {
        "y": np.sin(k) + k % 3,
        "x.1": pa.array(np.where(k % 11 == 0, np.nan, np.cos(k)), mask=k % 13 == 0),
        "n": pa.array(k % 5, pa.int16(), mask=k % 5 == 4),
        "f": pa.array(k % 3 / 10, pa.float32()),
        "price": pa.array([Decimal(int(j % 9)) / 10 for j in k], pa.decimal128(9, 2)),
        "code": pa.array([Decimal(10**19 + int(j % 4)) for j in k], pa.decimal128(22, 0)),
        "ratio": k / 7,
        "whole": 2**53 + k % 2,
        "size": pd.Categorical.from_codes(k // 7 % 3, ["small", "medium", "large"], ordered=True),
        "s": pa.array(np.array(["a", "B", "it's \\", None])[k // 2 % 4]),
        "flag": k % 7 < 3,
        "day": times.cast(pa.date32()),
        "clock": times,
        "instant": times.cast(pa.timestamp("us", "UTC")),
        "wait": [datetime.timedelta(hours=int(j % 11)) for j in k],
    }
    return pa.table(table)


@pytest.mark.parametrize("query", ["typed", "TABLE typed"])
def test_types_arrive_as_from_parquet(server, typed, query):
    source = dsub.Sql(server.url, query)
    for terms in (
        "`x.1` + n + I(price == 0.3) + size + s + flag + wait + ratio",
        "C(f) + C(code) + I(size > 'small') + I(clock > '2025-03-09 02:30')",
        "C(whole) + I(hour(instant) < 7) + day",
    ):
        fit, other = (dsub.fit(f"y ~ {terms}", data).compute() for data in (source, typed))
        assert list(fit.params.index) == list(other.params.index)
        assert_same(fit, other)
    keep = ["price", "code", "day", "instant"]
    assert pa.table(fit.predict(source, keep=keep).compute()[keep]).select(keep) == typed.select(
        keep
    )
    for name, message in ("places", "no numbers"), ("forever", "infinite"), ("huge", "too long"):
        with pytest.raises(dsub.DsubError, match=message):
            dsub.fit(f"y ~ {name}", source).compute()


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamptz"])
def test_infinite_times_compare_as_such(server, kind):
    ends = f"CAST(ARRAY['infinity', '-infinity', '2025-01-01', NULL] AS {kind}[])"
    source = dsub.Sql(server.url, f"SELECT unnest({ends}) AS at, unnest(ARRAY[1, 2, 4, 8]) AS y")
    fit = dsub.fit("y ~ 1", source).compute()
    for where, total in ("at == 'infinity'", 1), ("at == '-infinity'", 2), ("at > '2020-01-01'", 5):
        assert fit.evaluate(source, where=where).compute().actual.item() == total


def test_a_filter_keeps_the_rows_that_it_keeps_of_parquet(server, typed):
    pushed = ["price == 0.3", "ratio > 20.1", "size != 'small'", "s == 'it\\'s \\\\'"]
    pushed += ["clock <= '2025-03-04 02:00'", "instant >= '2025-03-08T23:00+09:00'"]
    kept = ["f == 0.1", "size > 'small'", "wait > 0.1"]
    assert_filters_keep_their_rows(dsub.Sql(server.url, "typed"), typed, pushed, kept)


def test_a_read_that_breaks_goes_on_in_the_snapshot_or_fails(server, monkeypatch):
    monkeypatch.setattr("dsub.data.sql.pages.FEWEST_PAGES", 10**6)
    server("CREATE TABLE long AS SELECT k, repeat('x', 400) AS s FROM generate_series(1, 150000) k")
    live = open_table(dsub.Sql(server.url, "long"))
    request = Request(live.peek(), ("k", "s"))
    with live.opened() as table:
        (part,) = table.parts()
        batches = [next(reading := part.read(request))]
        server("DELETE FROM long WHERE k % 2 = 0")
        assert server(f"SELECT pg_terminate_backend(pid) {OTHERS} AND query LIKE '%ctid%'") == [
            (True,)
        ]
        batches += reading
        assert np.concatenate([b.columns["k"] for b in batches]).tolist() == list(range(1, 150_001))
        assert all(b.columns["k"][0].as_py() == b.first + 1 for b in batches)

        next(reading := part.read(request))
        server(f"SELECT pg_terminate_backend(pid, 5000) {OTHERS}")
        with pytest.raises(dsub.DsubError, match=r"snapshot of .* is gone"):
            list(reading)


def test_a_query_that_breaks_off_is_never_fitted(server, loans):
    ending = "CASE WHEN id = 59000 THEN pg_terminate_backend(pg_backend_pid()) END IS NULL"
    with pytest.raises(dsub.DsubError, match="cannot read the query"):
        dsub.fit("c ~ a", dsub.Sql(server.url, f"SELECT * FROM loans WHERE {ending}")).compute()


@pytest.mark.parametrize("error", [KeyboardInterrupt, dsub.DsubError])
def test_a_fit_that_is_stopped_closes_its_connections(server, loans, error, monkeypatch):
    read = Pages.read

    def stopped(part, request):
        next(read(part, request))
        raise error

    monkeypatch.setattr(Pages, "read", stopped)
    with pytest.raises(error) as kept:
        dsub.fit("c ~ a", loans).compute()
    until(lambda: server(f"SELECT count(*) {OTHERS}") == [(0,)], seconds=5)
    assert kept.traceback


def test_the_password_may_come_from_elsewhere_and_is_shown_nowhere(
    server, loans, tmp_path, monkeypatch
):
    lazy = dsub.fit("c ~ a", loans, state=tmp_path / "state")
    assert PASSWORD not in f"{loans} {lazy} {dict(lazy.dask)} {pickle.dumps(lazy.compute())}"
    for wrong in (f"{PASSWORD}!", f"{PASSWORD}%zz", f"a@{PASSWORD}", f"a/{PASSWORD}"):
        with pytest.raises(dsub.DsubError) as raised:
            dsub.fit("c ~ a", dsub.Sql(server.url.replace(PASSWORD, wrong), "loans"))
        assert PASSWORD not in str(raised.value)
        assert raised.value.__context__ is None or raised.value.__suppress_context__
    bare = dsub.Sql(server.url.replace(f":{PASSWORD}", ""), "loans")
    monkeypatch.setenv("PGPASSFILE", str(file := tmp_path / "pgpass"))
    with pytest.raises(dsub.DsubError, match="no password"):
        dsub.fit("c ~ a", bare)
    with monkeypatch.context() as patch:
        patch.setenv("PGPASSWORD", PASSWORD)
        assert dsub.fit("c ~ a", bare).compute().nobs == len(ROWS)
    file.write_text(f"127.0.0.1:*:*:owner:{PASSWORD}\n")
    file.chmod(0o600)
    assert dsub.fit("c ~ a", bare).compute().nobs == len(ROWS)


def test_the_how_to_runs_night_after_night(server, tmp_path, monkeypatch):
    page = (ROOT / "docs/how-to/fit-from-postgresql.md").read_text()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DATABASE_URL", server.url)
    Path("nightly.toml").write_text(re.search(r"```toml.*?\n(.*?)```", page, re.DOTALL)[1])
    random, size = np.random.default_rng(0), 60_000
    table = pd.DataFrame({"id": range(size), "score": random.normal(700, 50, size)})
    table["purpose"] = random.choice(["car", "house"], size)
    table["defaulted"] = random.random(size) < 1 / (1 + np.exp((table.score - 500) / 100))
    table["day"] = [datetime.date(2026, 2, 1 + k % 3) for k in range(size)]
    table.loc[2::6, "defaulted"] = False
    server.load("lending", table)
    example = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    Path("example.py").write_text(re.sub(r"postgresql://[^\"]*", server.url, example))
    assert runpy.run_path("example.py")["fit"].nobs == size
    Path("example.py").unlink()

    said = ""
    for day, status in (1, 0), (2, 0), (3, 3):
        before = {path: path.read_bytes() for path in tmp_path.glob("out/*.*")}
        done = CliRunner().invoke(main, ["run", "nightly.toml", f"--set=day=2026-02-0{day}"])
        assert done.exit_code == status, done.output
        said += done.output
    assert "drift from the last fit" in done.output
    assert before == {path: path.read_bytes() for path in tmp_path.glob("out/*.*")}
    assert [len(pd.read_parquet(path)) for path in Path("out/scores").glob("2*")] == [20_000] * 2
    assert json.loads(Path("out/model.json").read_text())["rows"]["used"] == 40_000
    files = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(PASSWORD.encode() in content for content in [said.encode(), *files])
