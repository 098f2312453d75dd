import datetime
import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import dsub
from tests.support import FORMULA, SMALL, assert_close, exact, simulate, write_parts

FRAME = simulate(rows=12_000)
FRAME.loc[::11, "a"] = np.nan
FRAME.loc[::13, "g"] = None
REFERENCE = exact(FORMULA, FRAME.dropna())


def hive(folder):
    FRAME.to_parquet(folder, partition_cols=["b"])
    return folder


def csv(folder):
    FRAME.to_csv(folder / "table.csv", index=False)
    return [folder / "table.csv"]


KINDS = {
    "pandas": lambda _: FRAME,
    "nullable": lambda _: FRAME.convert_dtypes(),
    "arrow-backed": lambda _: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda _: FRAME.astype(object),
    "categories": lambda _: FRAME.astype({"g": pd.CategoricalDtype(list("zsrqp"))}),
    "duplicate index": lambda _: FRAME.set_axis(-FRAME.b),
    "nested column": lambda _: FRAME.assign(nested=[[1, 2]] * len(FRAME)),
    "polars": lambda _: pl.from_pandas(FRAME),
    "polars categories": lambda _: pl.from_pandas(FRAME).cast({"g": pl.Categorical}),
    "lazy polars": lambda _: pl.from_pandas(FRAME).lazy(),
    "arrow": lambda _: pa.concat_tables([pa.table(FRAME[:500]), pa.table(FRAME[500:])]),
    "record batch": lambda _: pa.RecordBatch.from_pandas(FRAME),
    "dataset": lambda folder: ds.dataset(hive(folder), partitioning="hive"),
    "filtered dataset": lambda _: ds.dataset(pa.table(FRAME)).filter(ds.field("b") >= 0),
    "dask": lambda _: dd.from_pandas(FRAME, npartitions=11),
    "dask categories": lambda _: dd.from_pandas(FRAME.sort_values("g"), 5, sort=False).astype(
        {"g": "category"}
    ),
    "hive folder": hive,
    "glob": lambda folder: str(write_parts(FRAME, folder, 3) / "*.parquet"),
    "csv": csv,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_fit(tmp_path, kind):
    data = KINDS[kind](tmp_path)
    fit = dsub.fit(FORMULA, data, family="binomial", **SMALL).compute()
    assert_close(fit, REFERENCE)
    assert fit.rows["dropped"] == len(FRAME) - len(FRAME.dropna())
    predicted = fit.predict(data)
    predicted = predicted.compute() if hasattr(predicted, "dask") else predicted
    assert len(predicted) == len(FRAME)
    np.testing.assert_allclose(
        np.sort(predicted.dropna()), np.sort(REFERENCE.fittedvalues), atol=5e-3
    )


def test_a_long_arrow_table_is_read_in_several_parts():
    frame = simulate(rows=300_000)
    fits = [
        dsub.fit(FORMULA, data, family="binomial").compute() for data in (frame, pa.table(frame))
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params, rtol=1e-9)
    assert fits[0].subsample.row.max() > 290_000


def test_decimals_dates_and_intervals_can_be_terms():
    frame = simulate("gaussian", 500)
    odd = frame.assign(
        a=[decimal.Decimal(f"{value:.12f}") for value in frame.a],
        day=[datetime.date(2024, 1, 1 + b // 5) for b in frame.b],
        band=pd.cut(frame.c, [0, 1, 1000]),
    )
    fit = dsub.fit("y ~ a + C(day) + band", odd).compute()
    assert list(fit.params.index[2:]) == ["C(day)[T.2024-01-02]", "band[T.(1, 1000]]"]
    np.testing.assert_allclose(
        fit.params, exact("y ~ a + I(b > 4) + I(c > 1)", frame, "gaussian").params
    )


def test_labels_that_are_not_text_can_be_named():
    frame = pd.DataFrame(FRAME[["y", "b"]].to_numpy())
    for formula in ("`0` ~ `1`", "`0` ~ .", "`0` ~ I(`1`)"):
        fit = dsub.fit(formula, frame).compute()
        np.testing.assert_allclose(fit.params, exact("y ~ b", FRAME, "gaussian").params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(a=[*f.a[:-1], "oops"]), 'column "a", whose values are not all'),
        (lambda f: f.assign(a=datetime.time(9)), 'column "a" holds no numbers'),
        (lambda f: f.assign(a=[[1]] * len(f)), 'column "a" holds no numbers'),
        (lambda f: f.rename(columns={"b": "a"}), 'two columns named "a"'),
    ],
)
def test_a_column_that_cannot_be_read_is_named(change, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit("y ~ a", change(FRAME)).compute()


def test_codes_keep_their_zeros_when_a_filter_reads_them_as_numbers(tmp_path):
    frame = FRAME[:400].assign(code=["007", "7", "012", "0"] * 100)
    frame.to_csv(tmp_path / "table.csv", index=False)
    fit = dsub.fit("y ~ C(code)", tmp_path, where="code > 0").compute()
    assert list(fit.params.index) == ["Intercept", "C(code)[T.7]", "C(code)[T.012]"]
    assert fit.nobs == 300
