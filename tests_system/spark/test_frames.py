"""Spark DataFrames, which Spark reads and cuts."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dsub
from dsub.data.sources import open_table
from dsub.data.table import Request
from dsub.formula.conditions import Where
from dsub.formula.model import Specification
from tests.support import FORMULA, SMALL, assert_close, exact
from tests_system.support import assert_same, jobs_run

sql = pytest.importorskip("pyspark.sql.functions")
LOGIT = {"family": "binomial"}


@pytest.mark.parametrize(("zone", "hour"), [("Z", 12), ("+08", 20), ("GMT+8", 20), ("PST", 4)])
def test_sparks_names_for_zones_give_sparks_clock(spark, zone, hour):
    noon = "timestamp_seconds(1704110400 + 3600 * (id % 2)) AS at"
    frame = spark.range(0, 40, 1, 1).selectExpr(noon, "id % 2 + sin(id) AS y")
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        assert frame.where(f"hour(at) = {hour}").count() == 20
        fit = dsub.fit("y ~ C(at)", frame, where=f"hour(at) in [{hour}, {hour + 1}]").compute()
        assert fit.predict(frame, keep="at").where(f"hour(at) = {hour}").count() == 20
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    assert fit.nobs == 40
    assert fit.params.index[1].startswith(f"C(at)[T.2024-01-01 {hour + 1:02}:00")


def test_a_shuffled_frame_is_fitted_lazily_from_the_models_columns(spark, frame, rows):
    odd = frame.select("*", sql.raise_error("read").cast("int").alias("A")).repartition(3)
    before = jobs_run(spark)
    lazy = dsub.fit(FORMULA, odd, where="b > 1 and sqrt(w) < 1.4", **LOGIT, **SMALL)
    assert jobs_run(spark) == before
    fit, used = lazy.compute(), rows[(rows.b > 1) & (np.sqrt(rows.w) < 1.4)]
    assert_close(fit, exact(FORMULA, used))
    assert (fit.rows["read"], fit.rows["filtered"]) == (len(rows), len(rows) - len(used))
    assert not spark.sparkContext._jsc.getPersistentRDDs()


def test_a_glimpse_of_a_sorted_frame_is_a_small_random_share(frame, rows, monkeypatch):
    monkeypatch.setattr("dsub.data.table.GLIMPSE_ROWS", 10_000)
    fit = dsub.fit("y ~ a + b", frame.orderBy("y", "a"), **LOGIT, tolerance=0.5).compute()
    assert_close(fit, exact("y ~ a + b", rows), within=0.5)
    assert fit.passes == 1


def test_equal_rows_are_drawn_apart(spark):
    twins = spark.range(0, 40_000, 1, 2).selectExpr("id % 2 as x", "id % 4 as y")
    drawn = dsub.fit("y ~ x", twins, method="uniform", n=400).compute().subsample
    assert drawn.y.value_counts().between(60, 140).sum() == 4


def test_every_sampler_runs_on_a_frame(frame, rows):
    methods = ["uniform", "opt-a", "mvrs-o", "elw", "mvrs-elw"]
    models = {name: {"formula": "y ~ a + b", "method": name} for name in methods}
    fits = dsub.fit_many(models, frame, **LOGIT, n=4_000).compute()
    reference = exact("y ~ a + b", rows)
    for name in methods:
        assert ((fits[name].params - reference.params).abs() < 4 * fits[name].bse).all()


def test_groups_absorbed_factors_and_sizes_on_a_frame(frame, rows):
    fits = dsub.fit_many("z ~ a", frame, by="g").compute()
    assert_close(fits["q"], exact("z ~ a", rows[rows.g == "q"], "gaussian"))
    formula, options = "z ~ a | firm + b", {"cluster": "firm"}
    fit, other = (dsub.fit(formula, data, **options).compute() for data in (frame, rows))
    assert_close(fit, other, within=0.01)
    sizes = [dsub.sample_size("z ~ a", data, mse=0.01).compute().n for data in (frame, rows)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.25)


def test_random_effects_smooths_and_a_chosen_penalty_on_a_frame(frame, rows):
    for formula, options in [
        ("y ~ s(a) + (1 | firm)", {"family": "binomial"}),
        ("z ~ a + (b | firm)", {}),
    ]:
        fit, other = (dsub.fit(formula, data, **options).compute() for data in (frame, rows))
        assert_close(fit, other)
        np.testing.assert_allclose(
            *(x.variance_components().variance for x in (fit, other)), rtol=0.02, atol=1e-6
        )
    assert dsub.fit("z ~ a + b", frame, lasso="cv").compute().path.chosen.sum() == 1


def test_a_panels_instruments_slopes_and_errors_on_a_frame(frame, rows):
    formula = "z + y ~ i(g, a, ref='q') | firm[w] | b ~ c + I(a * c)"
    options = {"cov": "driscoll-kraay", "time": "id % 40"}
    fits, others = (dsub.fit(formula, data, **options).compute() for data in (frame, rows))
    pd.testing.assert_frame_equal(fits.tidy(), others.tidy())
    pd.testing.assert_frame_equal(fits["z"].instrument_tests(), others["z"].instrument_tests())


@pytest.mark.parametrize(("family", "more"), [("cox", " + strata(g)"), ("weibull", "")])
def test_a_time_to_an_event_on_a_frame_and_on_files(spark, frame, path, rows, family, more):
    formula, options = f"Surv(exp(z / 4), y) ~ a + b{more}", {"family": family, "cluster": "firm"}
    other = dsub.fit(formula, rows, **options).compute()
    for data, engine in ((frame, {}), (path, {"spark": spark})):
        assert_close(fit := dsub.fit(formula, data, **options, **engine).compute(), other)
    chances = fit.predict(frame, times=[2, 4], keep="id").toPandas().sort_values("id")
    np.testing.assert_allclose(chances.iloc[:, 1:], fit.predict(rows, times=[2, 4]))
    scores = [fit.evaluate(data).compute().concordance[0] for data in (frame, rows)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)


def test_rows_are_chosen_from_a_frame(frame, rows):
    picked = dsub.select("~ a", frame, n=4, method="iboss", id="id").compute().rows
    expected = rows.sort_values("a").iloc[[0, 1, -2, -1]]
    pd.testing.assert_frame_equal(
        picked.sort_values("a")[["id", "a", "w"]].reset_index(drop=True),
        expected[["id", "a", "w"]].reset_index(drop=True),
    )


def by_chance(frame, change):
    """The frame, changed in another way each time that Spark computes it."""

    def changed(batches):
        yield from change(
            pa.Table.from_batches(list(batches)), np.random.default_rng()
        ).to_batches()

    return frame.mapInArrow(changed, frame.schema)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, r: t.filter(r.random(len(t)) < r.random()), "it had [0-9,]+ rows, and then"),
        (lambda t, r: t.set_column(0, "a", pa.array(r.random(len(t)))), 'the values of "a" differ'),
        (lambda t, r: t.take(r.permutation(len(t))), "another order"),
    ],
)
def test_a_frame_that_changes_is_noticed(frame, change, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.select("~ a", by_chance(frame.select("a"), change), n=4, method="iboss").compute()


def test_a_fit_needs_no_order(frame, rows):
    few = frame.where("id < 15000").select("y", "a", "g").coalesce(1)
    mixed = by_chance(few, lambda t, r: t.take(r.permutation(len(t))))
    formula = "y ~ center(a) + g"  # a survey reads the column before the scan does
    fit = dsub.fit(formula, mixed, **LOGIT).compute()
    assert_close(fit, exact(formula, rows[:15_000]), within=0.001)


@pytest.fixture(scope="module")
def typed(spark):
    """A table in Arrow and in Spark, whose zone is New York's."""
    from pyspark.sql.pandas.types import from_arrow_schema

    random, size = np.random.default_rng(1), 300
    k = np.arange(size)
    times = (np.datetime64("2025-03-01", "us") + k * np.timedelta64(1, "h")).tolist()
    x = np.where(k % 11 == 0, np.nan, random.normal(size=size))
    table = pa.table(
        {
            "y": random.normal(size=size),
            "x.1": pa.array(x, mask=k % 13 == 0),
            "n": pa.array(k % 5, pa.int32(), mask=k % 17 == 0),
            "f": pa.array(k % 3 / 10, pa.float32()),
            "price": pa.array([Decimal(int(j % 9)) / 10 for j in k], pa.decimal128(9, 2)),
            "code": pa.array([Decimal(10**19 + int(j % 3)) for j in k], pa.decimal128(22, 0)),
            "s": pa.array(np.array(["a", "B", "it's", "a "])[k % 4], mask=k % 19 == 0),
            "flag": pa.array(k % 7 < 3, mask=k % 23 == 0),
            "day": pa.array([time.date() for time in times]),
            "clock": pa.array(times),
            "instant": pa.array(times, pa.timestamp("us", "UTC")).cast(
                pa.timestamp("us", "America/New_York")
            ),
            "wait": pa.array([datetime.timedelta(hours=int(j % 8)) for j in k]),
            "tags": pa.array([[1]] * size),
        }
    )
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    frame = spark.createDataFrame(table, from_arrow_schema(table.schema, prefer_timestamp_ntz=True))
    yield table, frame.coalesce(1)
    spark.conf.set("spark.sql.session.timeZone", "UTC")


def test_sparks_types_mean_what_arrows_do(typed):
    formula = "y ~ `x.1` + n + C(f) + I(price == 0.3) + C(code) + s + flag + wait"
    formula += " + I(clock > '2025-03-09 02:30') + I(instant > '2025-03-05 02:30')"
    other, fit = (dsub.fit(formula, data).compute() for data in typed)
    assert list(fit.params.index) == list(other.params.index)
    assert_same(fit, other)
    with pytest.raises(dsub.DsubError, match='"tags" holds no numbers'):
        dsub.fit("y ~ tags", typed[1])


def test_spark_filters_out_no_row_that_dsub_would_keep(typed):
    from dsub.data.spark.filters import as_column

    pushed = [
        "`x.1` > 0",
        "not `x.1` > 0",
        "`x.1` != 0 and log(y + 9) > 2",
        "not (n == 1 or -0.5 <= `x.1` < 1)",
        "n in [1, 2, 3, 4, 9]",
        "n not in [1, 2]",
        "2.5 > n or flag",
        "not flag",
        """s in ["it's", "a"]""",
        "day >= '2025-03-05'",
        "day < '2025-03-05 12:00'",
        "clock <= '2025-03-09 02:00'",
        "instant < '2025-03-05 23:00'",
        "instant >= '2025-03-08T23:00+09:00'",
    ]
    kept = ["f == 0.1", "price == 0.3", "s > 'a'", "n > 1 or log(y + 9) > 2", "wait > 0.1"]
    table, frame = typed
    source, columns = open_table(frame), {}
    for text in pushed + kept:
        condition = Where(Specification("~ 1", {"where": text})).on(source.peek()).condition()
        columns[text] = as_column(condition, source._fields)
    assert [text for text, column in columns.items() if column is None] == kept
    passes = np.array(source._all.select(*map(columns.get, pushed)).collect(), dtype=object)
    for text, own in zip(pushed, passes.T.astype(bool), strict=True):
        fits = [dsub.fit("y ~ 1", rows, where=text) for rows in (table, table.filter(own))]
        assert len({fit.compute().rows["used"] for fit in fits}) == 1, text
        assert not own.all(), text


def test_predictions_are_a_lazy_frame_that_keeps_sparks_types(spark, typed):
    table, frame = typed
    fit = dsub.fit("y ~ `x.1` + s + price", table).compute()
    keep, options = ["clock", "instant", "code", "x.1", "tags"], {"interval": "confidence"}
    before = jobs_run(spark)
    lazy = fit.predict(frame, keep=keep, where="n > 0 and sqrt(n) < 2", **options)
    assert jobs_run(spark) == before
    assert lazy.dtypes[:5] == [(name, dict(frame.dtypes)[name]) for name in keep]
    found, passing = lazy.toArrow(), table.to_pandas().n.between(1, 3).to_numpy()
    assert found["code"].to_pylist() == table["code"].filter(passing).to_pylist()
    assert found["instant"].to_pylist() == table["instant"].filter(passing).to_pylist()
    expected = fit.predict(table, **options)[passing]
    np.testing.assert_allclose(found.select(list(expected)).to_pandas(), expected, rtol=1e-12)
    assert found["prediction"].null_count == expected.prediction.isna().sum() > 0
    constant = dsub.fit("y ~ 1", table).compute().predict(frame).toArrow()["prediction"]
    assert constant.to_pylist() == pytest.approx([table.to_pandas().y.mean()] * len(table))


def test_a_fit_is_evaluated_on_a_frame(frame, rows):
    fit = dsub.fit("y ~ a + g", rows, **LOGIT).compute()
    found, expected = (fit.evaluate(data, by="g").compute() for data in (frame, rows))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_a_partition_that_is_read_twice_is_summed_once(monkeypatch, tmp_path):
    from dsub.data.spark.parts import SparkPartition

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    table = pa.table({"x": range(50)})
    request = Request(open_table(table).peek(), ("x",), most_rows=10)
    part = SparkPartition(iter(table.to_batches(5)), request, 0, False, read_again=True)
    assert next(part.read(request)).size == 10
    again = [value for batch in part.read(request) for value in batch.columns["x"].to_pylist()]
    assert again == list(range(50))
    assert part.finish().rows == 50
    part.close()
    assert not list(tmp_path.iterdir())


def test_a_filter_reaches_the_files(frame):
    table = open_table(frame).restricted(Where(Specification("y ~ a", {"where": "b > 7"})))
    plan = table.selected(["a"])._jdf.queryExecution().executedPlan().toString()
    assert "GreaterThan(b,7)" in plan
    assert "ReadSchema: struct<a:double,b:bigint>" in plan


def test_bad_input_gets_dsubs_own_error(spark, frame, path, rows):
    with pytest.raises(dsub.DsubError, match=r"partition \d, row \d+"):
        dsub.fit("b ~ a", frame, **LOGIT, method="uniform", n=100).compute()
    with pytest.raises(dsub.DsubError, match="no rows"):
        dsub.fit("y ~ a", frame, where="b > 99").compute()
    with pytest.raises(dsub.DsubError, match="streaming"):
        dsub.fit("value ~ 1", spark.readStream.format("rate").load())
    with pytest.raises(dsub.DsubError, match="serves files and lake tables"):
        dsub.fit("y ~ a", rows, spark=spark)
    with pytest.raises(dsub.DsubError, match="toPandas"):
        dsub.efficiency("~ a", rows, frame).compute()
