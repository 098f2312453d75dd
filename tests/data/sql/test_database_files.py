"""SQLite and DuckDB. PostgreSQL is in tests_system/."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dsub
from dsub.cli import main
from tests.data.sql.support import assert_filters_keep_their_rows
from tests.support import assert_close, exact

K = np.arange(300)
TYPED = pd.DataFrame(
    {
        "y": np.sin(K) + K % 3,
        "x.1": np.where(K % 11 == 0, np.nan, np.round(np.cos(K), 1)),
        "n": K % 5,
        "s": np.array(["a", "A", "B", None])[K // 2 % 4],
        "flag": K % 7 < 3,
        "day": (pd.Timestamp("2025-03-01") + pd.to_timedelta(K // 24, "D")).date,
    }
)
DECLARED = 'y double, "x.1" double, n bigint, s text COLLATE NOCASE, flag boolean, day date'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("dsub.data.sql.sqlite._BATCH_ROWS", 50)
    monkeypatch.setattr("dsub.data.sql.sqlite._FIRST_ROWS", 20)


def database(system, declared, rows, name="typed"):
    connect = {"sqlite": sqlite3.connect, "duckdb": duckdb.connect}[system]
    with closing(connect("a b?.db")) as connection:
        connection.execute(f"CREATE TABLE {name} ({declared})")
        marks = ", ".join(["(" + ", ".join("?" * len(rows[0])) + ")"] * len(rows))
        connection.execute(f"INSERT INTO {name} VALUES {marks}", [x for row in rows for x in row])
        connection.commit()
    return f"{system}:///a b?.db"


@pytest.fixture(params=["sqlite", "duckdb"])
def url(request):
    rows = TYPED.astype({"day": str}).astype(object).where(TYPED.notna(), None)
    return database(request.param, DECLARED, rows.to_numpy().tolist())


@pytest.mark.parametrize(
    "query", ["main.Typed", "WITH t AS (SELECT * FROM typed) SELECT * FROM t;"]
)
def test_a_table_or_a_query_gives_the_fit_of_its_rows_and_leaves_no_file(url, query):
    formula, before = "y ~ `x.1` + C(n) + s + flag + day", Path("a b?.db").read_bytes()
    lazy = dsub.fit(formula, dsub.Sql(url, query))
    fit, other = lazy.compute(), dsub.fit(formula, TYPED).compute()
    assert_close(fit, other, within=1e-8)
    assert fit.rows == other.rows
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
    np.testing.assert_allclose(fit.predict(dsub.Sql(url, query)).compute(), fit.predict(TYPED))


def test_a_filter_keeps_the_rows_that_it_keeps_of_a_frame(url):
    assert_filters_keep_their_rows(dsub.Sql(url, "typed"), TYPED, ["`x.1` == 0.3"])


@pytest.mark.parametrize(
    "query",
    [
        "typed; DROP TABLE typed",
        "DELETE FROM typed",
        "SELECT 1) AS q; COPY typed TO 'x.csv'; SELECT * FROM (SELECT * FROM typed",
        "typd",
    ],
)
def test_what_is_no_table_and_no_select_is_refused(url, query):
    with pytest.raises(dsub.DsubError):
        dsub.fit("y ~ n", dsub.Sql(url, query)).compute()
    assert dsub.fit("y ~ n", dsub.Sql(url, "typed")).compute().nobs == 300
    assert not Path("x.csv").exists()


def test_sqlites_values_may_change_type_from_row_to_row():
    x = [None] * 60 + list(range(100)) + [0.5, "2.25", " 7 ", "", "NA", 1 / 3] * 5
    labels, y = ["a"] * 100 + [1, 2.5, "a"] * 30, np.sin(np.arange(190)).tolist()
    rows = [(*row, b"\xff") for row in zip(x, labels, y, strict=True)]
    source = dsub.Sql(database("sqlite", 'x, "g""", y, odd', rows, '"it\'s"'), "it's")
    same = pd.DataFrame({"x": pd.to_numeric(x, errors="coerce"), "g": map(str, labels), "y": y})
    fit = dsub.fit('y ~ x + `g"`', source, where="x < 50").compute()
    np.testing.assert_allclose(
        fit.params, exact("y ~ x + g", same[same.x < 50], "gaussian").params.iloc[[0, 1, 2, 3]]
    )


@pytest.mark.parametrize(
    ("declared", "first", "last"),
    [("real", 1.5, "oops"), ("boolean", 1, 2), ("date", "2025-01-01", "soon"), ("int", 1, b"1")],
)
def test_a_value_of_sqlite_that_suits_no_kind_is_refused(declared, first, last):
    url = database("sqlite", f"x {declared}, y", [(first, k) for k in range(99)] + [(last, 0)])
    with pytest.raises(dsub.DsubError, match='column "x"'):
        dsub.fit("y ~ x", dsub.Sql(url, "typed")).compute()


def test_an_enum_of_duckdb_keeps_its_order():
    rows = [(["low", "high"][k % 2], k % 2 + k / 50) for k in range(20)]
    source = dsub.Sql(database("duckdb", "g ENUM('low', 'high'), y double", rows), "typed")
    assert list(dsub.fit("y ~ g", source).compute().params.index) == ["Intercept", "g[T.high]"]
    assert dsub.fit("y ~ 1", source, where="g == 'low'").compute().nobs == 10


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("mysql://me:s3cret@127.0.0.1/db", "must be one of"),
        ("postgresql://me:s3cret@x@127.0.0.1/db", "%40"),
        ("postgresql://me:s3cret/db", "not of the form"),
        ("sqlite://s3cret", "must name a file"),
        ("duckdb:///absent.db", "no database file"),
    ],
)
def test_a_bad_url_is_refused_and_not_shown(url, message):
    with pytest.raises(dsub.DsubError, match=message) as raised:
        dsub.fit("y ~ x", dsub.Sql(url, "t"))
    assert "s3cret" not in str(raised.value)
    assert not list(Path().iterdir())


def test_the_command_and_a_job_file_take_a_database(url, monkeypatch):
    def command(*words, status=0):
        done = CliRunner().invoke(main, words)
        assert done.exit_code == status, done.output
        return done.output

    fitting = "fit", url, "--formula", "y ~ n"
    assert json.loads(command(*fitting, "--sql", "typed", "--json"))["nobs"] == 300
    assert "--sql" in command(*fitting, status=2)
    assert "among the data" in command(*fitting, "--sql", "typed", "--out", "a b?.db", status=2)
    stage = 'data = "${env:DB}"\nsql = "typed"\n'
    Path("job.toml").write_text(
        f'[fit]\n{stage}formula = "y ~ n"\nout = "f.json"\n'
        f'[predict]\n{stage}fit = "f.json"\nwhere = "n == 1"\nout = "p.csv"\n'
    )
    monkeypatch.setenv("DB", url)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert not any("up to date" in command("run", "../job.toml") for _ in range(2))
    assert len(pd.read_csv("../p.csv")) == 60
