"""Logistic regression on a table in a database: dsub, the driver's own read, and pandas with glum.

    python -m benchmarks.speed.databases [--rows 10000000] [--system postgresql] [--url URL]

It starts a PostgreSQL server on loopback, unless --url names a database that holds the table
already. The floor reads the model's columns as Arrow batches and does nothing; in PostgreSQL it
reads a range of pages on each thread.
"""

from __future__ import annotations

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks import postgres
from benchmarks.measuring import THREADS, measure
from benchmarks.reporting import markdown

COLUMNS = [f"x{k}" for k in range(10)]
SELECT = f"SELECT y, {', '.join(COLUMNS)} FROM bench"
FLOOR = "the driver's read"


@contextmanager
def cursor_at(url):
    system, _, path = url.partition(":///")
    if system == "duckdb":
        import duckdb

        with duckdb.connect(path) as connection:
            yield connection
        return
    if system == "sqlite":
        from adbc_driver_sqlite import dbapi
    else:
        from adbc_driver_postgresql import dbapi
    with dbapi.connect(path or url, autocommit=True) as connection, connection.cursor() as cursor:
        yield cursor


def load(url: str, rows: int) -> None:
    random = np.random.default_rng(0)
    with cursor_at(url) as cursor:
        cursor.execute(f"CREATE TABLE bench (y bigint, {' float8, '.join(COLUMNS)} float8)")
        for start in range(0, rows, 1_000_000):
            x = random.normal(size=(len(COLUMNS), min(rows - start, 1_000_000)))
            y = (random.logistic(size=x.shape[1]) < 0.2 * x.sum(axis=0) - 1).astype(int)
            batch = pa.table([y, *x], ["y", *COLUMNS])
            if url.startswith("duckdb"):
                cursor.from_arrow(batch).insert_into("bench")
            else:
                cursor.adbc_ingest("bench", batch, mode="append")
        if url.startswith("postgresql"):
            cursor.execute("VACUUM ANALYZE bench")


def floor(url: str) -> None:
    def read(statement: str) -> None:
        with cursor_at(url) as cursor:
            is_duckdb = url.startswith("duckdb")
            run = cursor.sql if is_duckdb else cursor.execute
            result = run(statement)
            for _ in result.to_arrow_reader(2**17) if is_duckdb else cursor.fetch_record_batch():
                pass

    if not url.startswith("postgresql"):
        return read(SELECT)
    with cursor_at(url) as cursor:
        cursor.execute("SELECT pg_relation_size('bench') / 8192 / $1 + 1", (THREADS,))
        (pages,) = cursor.fetchone()
    ranges = (
        f"ctid >= '({k * pages},0)' AND ctid < '({(k + 1) * pages},0)'" for k in range(THREADS)
    )
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(read, [f"{SELECT} WHERE {where}" for where in ranges]))
    return None


def with_dsub(url: str) -> tuple[np.ndarray, np.ndarray]:
    import dsub

    formula = f"y ~ {' + '.join(COLUMNS)}"
    fit = dsub.fit(formula, dsub.Sql(url, "bench"), family="binomial").compute()
    return fit.params.to_numpy(), fit.bse.to_numpy()


def with_glum(url: str, through_adbc: bool) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    if through_adbc:
        with cursor_at(url) as cursor:
            frame = pd.read_sql(SELECT, cursor.connection)
    else:
        frame = pd.read_sql(SELECT, url.replace("postgresql:", "postgresql+psycopg:"))
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=1e-6)
    model.fit(frame[COLUMNS], frame["y"])
    return np.r_[model.intercept_, model.coef_]


PEERS = {
    "pandas.read_sql on ADBC, and glum": partial(with_glum, through_adbc=True),
    "pandas.read_sql on SQLAlchemy, and glum": partial(with_glum, through_adbc=False),
}


def measured(url: str, peers: list[int], repeats: int) -> pd.DataFrame:
    results = measure({FLOOR: partial(floor, url), "dsub": partial(with_dsub, url)}, repeats)
    for name in (list(PEERS)[number] for number in peers if not url.startswith("duckdb")):
        results |= measure({name: partial(PEERS[name], url)}, 1, warm_up=False)
    (estimates, errors), rows = results["dsub"].result, []
    for name, found in results.items():
        distance = (
            np.abs((found.result - estimates) / errors).max()
            if name in PEERS and not found.failure
            else np.nan
        )
        rows.append(
            {
                "": name,
                "seconds": found.failure or f"{found.seconds:.1f}",
                "× the read": f"{found.seconds / results[FLOOR].seconds:.2f}",
                "peak GB": f"{found.gigabytes:.2f}",
                "distance from dsub, in standard errors": f"{distance:.3f}".replace("nan", ""),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument(
        "--system", choices=["postgresql", "sqlite", "duckdb"], default="postgresql"
    )
    parser.add_argument("--url")
    parser.add_argument("--peers", type=int, nargs="*", default=[0, 1], help="0 ADBC, 1 SQLAlchemy")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        if (url := arguments.url) is None:
            if arguments.system == "postgresql":
                url = stack.enter_context(postgres.server("max_wal_size=8GB"))
            else:
                url = f"{arguments.system}:///{stack.enter_context(tempfile.TemporaryDirectory())}/t.db"
            load(url, arguments.rows)
        print(markdown(measured(url, arguments.peers, arguments.repeats)))
