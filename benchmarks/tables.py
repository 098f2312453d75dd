"""The tables that the benchmarks time. Each is written once, from fixed seeds."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

FOLDER = Path(__file__).parent / "tables"
REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
FILE_ROWS = 1_000_000


def main_table(folder: Path = FOLDER, rows: int = 20_000_000) -> Path:
    """x0 to x19, correlated, and a response of each kind: `y` (binary), `count` and `amount`."""
    return _written(folder / f"main-{rows}", rows, FILE_ROWS, lambda r, n: _numeric(r, n, 20))


def wide_table(folder: Path = FOLDER, rows: int = 2_000_000) -> Path:
    return _written(folder / f"wide-{rows}", rows, 100_000, lambda r, n: _numeric(r, n, 200))


def factor_table(folder: Path = FOLDER, rows: int = 10_000_000, *, zipf: bool = False) -> Path:
    """x0 to x9, and factors `shop` and `region` whose 500 and 50 levels differ widely in size.

    With `zipf` there are only x0 to x3, the kth level has 1 / k of the first one's rows, and the
    factors are stored as dictionaries.
    """

    def make(random: np.random.Generator, size: int) -> pd.DataFrame:
        factors, effect = {}, np.zeros(size)
        for name, levels in (("shop", 500), ("region", 50)):
            shares = 1 / (np.arange(levels) + (1 if zipf else 5))
            codes = random.choice(levels, size, p=shares / shares.sum())
            effect += np.random.default_rng(levels).normal(0, 0.3, levels)[codes]
            names = np.array([f"{name}-{k:03}" for k in range(levels)])
            factors[name] = pd.Categorical.from_codes(codes, names) if zipf else names[codes]
        return _numeric(random, size, 4 if zipf else 10, effect).assign(**factors)

    return _written(folder / f"{'zipf' if zipf else 'factors'}-{rows}", rows, FILE_ROWS, make)


def penalty_table(folder: Path = FOLDER, rows: int = 10_000_000, columns: int = 100) -> Path:
    """Independent columns, and a `y` that bends with the first two and follows the next two."""

    def make(random: np.random.Generator, size: int) -> pd.DataFrame:
        x = random.normal(size=(columns, size))
        eta = np.sin(x[0]) + np.tanh(x[1]) ** 2 + 0.5 * x[2] + 0.02 * x[3] - 1
        frame = pd.DataFrame({f"x{j}": column for j, column in enumerate(x)})
        return frame.assign(y=(random.logistic(size=size) < eta).astype(np.int8))

    return _written(folder / f"penalties-{rows}-{columns}", rows, FILE_ROWS // 4, make)


def mixed_table(folder: Path = FOLDER, rows: int = 10_000_000) -> Path:
    """x0 to x3; `y` by a `shop` to 100 rows and 500 of `item`; `count` by a `store` to 200 rows."""
    sizes = {"shop": rows // 100, "item": 500, "store": rows // 200}
    effects = {name: np.random.default_rng(n).normal(0, 0.5, n) for name, n in sizes.items()}

    def make(random: np.random.Generator, size: int) -> pd.DataFrame:
        frame = pd.DataFrame(x := random.normal(size=(size, 4)), columns=["x0", "x1", "x2", "x3"])
        levels = {name: random.integers(n, size=size, dtype=np.int32) for name, n in sizes.items()}
        shop, item, store = (effects[name][codes] for name, codes in levels.items())
        eta = x @ [0.3, -0.2, 0.1, 0]
        y, counts = (
            eta + shop + item + random.normal(size=size),
            random.poisson(np.exp(eta + store - 1)),
        )
        return frame.assign(**levels, y=y, count=counts)

    return _written(folder / f"mixed-{rows}", rows, FILE_ROWS, make)


def classes_table(folder: Path = FOLDER, rows: int = 5_000_000) -> Path:
    """The main table's columns, and a `label` from 0 to 4 that follows a softmax model."""

    def make(random: np.random.Generator, size: int) -> pd.DataFrame:
        frame, slopes = _numeric(random, size, 20), np.random.default_rng(5).normal(0, 0.2, (20, 5))
        utilities = frame.filter(like="x").to_numpy() @ slopes + random.gumbel(size=(size, 5))
        return frame.assign(label=utilities.argmax(axis=1).astype(np.int8))

    return _written(folder / f"classes-{rows}", rows, FILE_ROWS, make)


def survival_table(folder: Path = FOLDER, rows: int = 10_000_000) -> Path:
    """The main table's x0 to x19, a Weibull `time` and its whole `days`, and an `event` in half.

    A `customer` has 10 rows, in no order.
    """

    def make(random: np.random.Generator, size: int) -> pd.DataFrame:
        frame, slopes = _numeric(random, size, 20), np.random.default_rng(6).normal(0, 0.15, 20)
        risks = np.exp((frame := frame.filter(like="x")).to_numpy() @ slopes)
        time, end = 500 * random.weibull(1.3, size) / risks, random.uniform(0, 1_200, size)
        frame = frame.assign(time=np.minimum(time, end), event=(time <= end).astype(np.int8))
        return frame.assign(days=np.ceil(frame.time), customer=random.integers(0, rows // 10, size))

    return _written(folder / f"survival-{rows}", rows, FILE_ROWS, make)


def panel_table(
    folder: Path = FOLDER, rows: int = 10_000_000, *, mixing: str = "easy", dated: bool = False
) -> Path:
    """x0 to x4, `y` and `count`, for a `worker` to 20 rows and a `firm` to 500, in no order.

    A worker has one firm. In the "easy" table 8% of the rows are at any other. In the "slow" one
    the firms stand in a ring, and 1% of the rows are at one of the next five. If it is
    `dated` it has 20 values of `year`, a flag for the `treated` workers, and `d`, which x3 and
    x4 move.
    """
    workers, firms = rows // 20, rows // 500
    ability, pay = (np.random.default_rng(n).normal(0, 0.5, n) for n in (workers, firms))

    def make(random: np.random.Generator, size: int) -> pd.DataFrame:
        share, reach = {"easy": (0.08, firms), "slow": (0.01, 6)}[mixing]
        worker = random.integers(0, workers, size)
        firm = (worker + (random.random(size) < share) * random.integers(1, reach, size)) % firms
        effects = ability[worker] + pay[firm]
        x = random.normal(size=(5, size)) + effects / 2
        eta = np.array([0.3, -0.2, 0.1, 0.05, -0.25]) @ x + effects
        responses = {"y": eta + random.normal(size=size), "count": random.poisson(np.exp(eta))}
        if dated:
            responses["d"] = x[3] + x[4] + responses["y"] - eta + random.normal(size=size)
            responses |= {"year": random.integers(2001, 2021, size), "treated": worker % 3 // 2}
        return pd.DataFrame({f"x{j}": x[j] for j in range(5)} | responses).assign(
            worker=worker, firm=firm
        )

    return _written(folder / f"panel-{mixing}-{rows}{'-dated' * dated}", rows, FILE_ROWS, make)


def claims_table(folder: Path = FOLDER, rows: int = 20_000_000) -> Path:
    """The French motor claims, drawn with replacement."""

    def make(random: np.random.Generator, size: int) -> pd.DataFrame:
        claims = pd.read_parquet(REAL_DATA / "freMTPL2freq.parquet")
        return claims.sample(size, replace=True, random_state=random)

    return _written(folder / f"claims-{rows}", rows, FILE_ROWS, make)


def sorted_table(folder: Path = FOLDER, rows: int = 20_000_000) -> Path:
    """The main table with all its zeros before all its ones."""

    def write(partial: Path) -> None:
        for value in (0, 1):
            for file in sorted(main_table(folder, rows).iterdir()):
                kept = pq.read_table(file, filters=[("y", "=", value)])
                pq.write_table(kept, partial / f"{value}-{file.name}")

    return _once(folder / f"sorted-{rows}", write)


def repeated_table(folder: Path = FOLDER, times: int = 5) -> Path:
    """The main table several times over, as links that take no space."""

    def write(partial: Path) -> None:
        for copy in range(times):
            for file in main_table(folder).iterdir():
                (partial / f"{copy}-{file.name}").hardlink_to(file)

    return _once(folder / f"repeated-{times}", write)


def csv_table(folder: Path = FOLDER, rows: int = 5_000_000) -> Path:
    """One file of `y` and x0 to x19, to six decimals."""

    def write(partial: Path) -> None:
        frame = _numeric(np.random.default_rng(0), rows, 20).drop(columns=["count", "amount"])
        pyarrow.csv.write_csv(pa.table(frame.round(6)), partial / "table.csv")

    return _once(folder / f"csv-{rows}", write)


def _numeric(random: np.random.Generator, rows: int, columns: int, effect=0.0) -> pd.DataFrame:
    x = 0.8 * random.normal(size=(columns, rows)) + 0.6 * random.normal(size=rows)
    eta = -1 + np.linspace(-2, 2, columns) @ x / np.sqrt(columns) + effect
    responses = {
        "y": (random.random(rows) < 1 / (1 + np.exp(-eta))).astype(np.int8),
        "count": random.poisson(np.exp(eta / 2)).astype(np.int32),
        "amount": eta + random.normal(size=rows),
    }
    return pd.DataFrame(responses | {f"x{j}": column for j, column in enumerate(x)})


def _written(target: Path, rows: int, file_rows: int, make: Callable) -> Path:
    def write(partial: Path) -> None:
        def write_file(start: int) -> None:
            frame = make(np.random.default_rng(start), min(file_rows, rows - start))
            frame.to_parquet(partial / f"part-{start // file_rows:04}.parquet", index=False)

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write_file, range(0, rows, file_rows)))

    return _once(target, write)


def _once(target: Path, write: Callable[[Path], None]) -> Path:
    if not target.exists():
        partial = target.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        write(partial)
        partial.rename(target)
    return target
