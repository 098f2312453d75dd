import dask
import dask.dataframe as dd
import formulaic
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy.special import expit, logit
from statsmodels.tools.numdiff import approx_fprime

import dsub
from dsub.cli import main
from dsub.families.custom import MEstimator
from dsub.results.predict.file import write_predictions
from tests.support import FORMULA, exact, simulate, write_parts

FRAME = simulate("binomial", 1_500)
NEW = FRAME.drop(columns="y").assign(id=2**60 + np.arange(len(FRAME)))


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def fit():
    return dsub.fit(FORMULA, FRAME, family="binomial").compute()


@pytest.fixture(scope="module")
def expected():
    return exact(FORMULA, FRAME).mu


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.files.manifest.SMALLEST_PART", 32 * 1024)
    return write_parts(NEW, tmp_path / "parts", 12)


SOURCES = {
    "pandas": lambda parts: NEW,
    "arrow": lambda parts: pa.table(NEW),
    "polars": lambda parts: pl.from_pandas(NEW),
    "dask": lambda parts: dd.from_pandas(NEW, npartitions=11),
    "files": lambda parts: parts,
    "dataset": pyarrow.dataset.dataset,
    "lazy polars": lambda parts: pl.scan_parquet(parts),
}


@pytest.mark.parametrize("source", SOURCES)
def test_kept_columns_stay_with_their_rows(fit, expected, parts, source):
    result = fit.predict(SOURCES[source](parts), keep=["id", "g"])
    assert isinstance(result, dd.DataFrame) == (source not in ("pandas", "arrow", "polars"))
    assert result["id"].dtype.kind == "i"
    (result,) = dask.compute(result)
    assert list(result.columns) == ["id", "g", "prediction"]
    assert list(result.id) == list(NEW.id)
    assert list(result.g) == list(NEW.g)
    np.testing.assert_allclose(result.prediction, expected, rtol=1e-6)


@pytest.mark.parametrize("source", ["files", "lazy polars"])
def test_a_model_of_no_column_predicts_every_row(parts, source):
    (result,) = dask.compute(dsub.fit("y ~ 1", FRAME).compute().predict(SOURCES[source](parts)))
    np.testing.assert_allclose(result, np.full(len(FRAME), FRAME.y.mean()))


def test_kept_columns_of_text_files_stay_as_written(fit, tmp_path):
    (tmp_path / "new.csv").write_text("id,a,b,c,g\n007,1.50,2,1,p\n1e3,,2,1,q\n")
    result = fit.predict(tmp_path, keep=["id", "a"]).compute()
    assert list(result.id) == ["007", "1e3"]
    assert result.a.iloc[0] == "1.50"
    first = fit.predict(pd.DataFrame({"a": [1.5], "b": 2, "c": 1, "g": "p"}))[0]
    np.testing.assert_allclose(result.prediction, [first, np.nan])


def test_whole_ids_survive_missing_ones(fit, tmp_path):
    ids = pd.array([2**60 + 1, None, None, None], "Int64")
    folder = write_parts(NEW[:4].assign(id=ids), tmp_path / "parts", 2)
    write_predictions(fit.predict(folder, keep="id"), tmp_path / "out.parquet").compute()
    assert pq.read_table(tmp_path / "out.parquet")["id"].to_pylist() == [2**60 + 1, *[None] * 3]


def test_decimal_ids_are_kept_exactly_or_refused(fit, tmp_path):
    ids = pa.array([10**15 - 1, 7, 10**15 + 1], pa.decimal128(38, 0))
    table = pa.table(NEW[:3].drop(columns="id")).append_column("id", ids)
    pq.write_table(table[:2], tmp_path / "new.parquet")
    assert pa.array(fit.predict(tmp_path, keep="id").compute().id).equals(ids[:2])
    assert pa.array(fit.predict(table, keep="id").id).equals(ids)
    # A first file with short decimals gives no notice of the long ones in another.
    short = table[:1].set_column(table.num_columns - 1, "id", pa.array([7], pa.decimal128(9, 0)))
    pq.write_table(short, tmp_path / "first.parquet")
    with pytest.raises(dsub.DsubError, match="more digits than its type"):
        fit.predict(tmp_path, keep="id").compute()


def test_folder_keys_can_be_kept(fit, tmp_path):
    NEW.to_parquet(tmp_path, partition_cols=["b", "g"])
    result = fit.predict(tmp_path, keep=["id", "b", "g"])
    assert result.dtypes.equals((found := result.compute()).dtypes)
    assert found.sort_values("id")[["b", "g"]].values.tolist() == NEW[["b", "g"]].values.tolist()


def test_an_unseen_level_is_named_unless_a_missing_value_is_asked_for(fit, expected):
    new = NEW.assign(g=NEW.g.mask(NEW.index == 7, "novel"))
    with pytest.raises(dsub.DsubError, match=r'(?s)"novel" \(row 8\).*unseen="missing"'):
        fit.predict(new)
    wanted = np.where(NEW.index == 7, np.nan, expected)
    np.testing.assert_allclose(fit.predict(new, unseen="missing"), wanted, rtol=1e-6)
    assert fit.predict(NEW.assign(g="novel"), unseen="missing").isna().all()


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_confidence_intervals_match_statsmodels(family):
    frame, formula = simulate(family, 1_500), "y ~ a + g + C(b % 3)"
    ours = dsub.fit(formula, frame, family=family).compute()
    theirs = exact(formula, frame, family).get_prediction().summary_frame(alpha=0.1)
    np.testing.assert_allclose(
        ours.predict(frame, interval="confidence", alpha=0.1),
        theirs[["mean", "mean_ci_lower", "mean_ci_upper"]],
        rtol=1e-4,
    )


@pytest.mark.parametrize(("interval", "kind"), [("confidence", "mean"), ("prediction", "obs")])
def test_least_squares_intervals_match_statsmodels_with_many_levels(interval, kind):
    frame, formula = simulate("gaussian", 400), "y ~ a * C(k) + g"
    frame["k"] = np.arange(len(frame)) % 30
    ours = dsub.fit(formula, frame).compute().predict(frame, interval=interval)
    theirs = smf.ols(formula, frame).fit().get_prediction().summary_frame()
    columns = ["mean", f"{kind}_ci_lower", f"{kind}_ci_upper"]
    np.testing.assert_allclose(ours, theirs[columns], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("labels", [2, 4])
def test_a_multinomial_fit_gives_each_label_a_probability_and_an_interval(labels):
    frame = FRAME.assign(y=np.array(list("klmn"))[(FRAME.y + (FRAME.b > 6) * 2) % labels])
    fit = dsub.fit("y ~ g + a", frame, family="multinomial").compute()
    x = formulaic.model_matrix("g + a", frame).to_numpy()
    theirs = sm.MNLogit(frame.y, x).fit(disp=False)
    probabilities = fit.predict(dd.from_pandas(frame, 2)).compute()
    assert list(probabilities.columns) == list("klmn"[:labels])
    np.testing.assert_allclose(probabilities, theirs.predict(x), rtol=1e-5)

    def log_odds(stacked):
        return logit(theirs.model.predict(stacked.reshape(labels - 1, -1).T, x[:1])[0])

    stacked = np.ravel(theirs.params, "F")
    slopes = approx_fprime(stacked, log_odds, centered=True)
    half = 1.959964 * np.sqrt(np.diag(slopes @ np.array(theirs.cov_params()) @ slopes.T))
    found = fit.predict(frame[:1], interval="confidence").iloc[0]
    np.testing.assert_allclose(found.filter(like="lower"), expit(log_odds(stacked) - half), 1e-4)
    np.testing.assert_allclose(found.filter(like="upper"), expit(log_odds(stacked) + half), 1e-4)


def test_an_interval_that_reaches_the_pole_of_an_inverse_link_has_no_upper_end():
    frame = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [1, 2, 3, 0.01, 0.02, 30]})
    fit = dsub.fit("y ~ x", frame, family="gamma", link="inverse").compute()
    last = fit.predict(frame, interval="confidence").iloc[-1]
    assert 0 < last.lower < last.prediction < last.upper == np.inf


def test_a_general_loss_is_tested_by_parameter_and_cannot_predict():
    loss = MEstimator(lambda p, x, y: (y - p[0]) ** 2, lambda p, x, y: 2 * (p - y[:, None]), [0.0])
    fit = dsub.fit("y ~ a", FRAME, family=loss).compute()
    np.testing.assert_allclose(fit.wald_test_terms().statistic, fit.tvalues**2)
    with pytest.raises(dsub.DsubError, match="cannot predict"):
        fit.predict(FRAME)


def test_an_aliased_term_changes_no_interval():
    frame = FRAME.assign(twice=2 * FRAME.a)
    fits = [dsub.fit(f, frame, family="binomial").compute() for f in ("y ~ a", "y ~ a + twice")]
    np.testing.assert_allclose(*(f.predict(frame, interval="confidence") for f in fits), rtol=1e-6)


def test_a_level_with_no_event_has_no_interval():
    frame = FRAME.assign(y=FRAME.y * (FRAME.g != "s"))
    fit = dsub.fit("y ~ a + g", frame, family="binomial").compute()
    assert fit.predict(frame, interval="confidence").upper.isna().equals(frame.g == "s")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "idd"}, 'Did you mean "id"'),
        ({"keep": "prediction"}, "has a column of that name"),
        ({"unseen": "skip"}, "unseen must be"),
        ({"interval": True}, "interval must be"),
        ({"interval": "prediction"}, "needs least squares"),
        ({"interval": "confidence", "alpha": 95}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused_before_a_row_is_read(fit, parts, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        fit.predict(parts, **options)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("source", ["files", "dask"])
def test_the_written_file_holds_every_row_in_order(fit, expected, parts, tmp_path, name, source):
    out = tmp_path / "new" / name
    frame = fit.predict(SOURCES[source](parts), keep="id")
    assert frame.npartitions > 10
    job = write_predictions(frame, out)
    assert not out.parent.exists()
    assert job.compute(scheduler="threads").rows == len(NEW)
    assert list(out.parent.iterdir()) == [out]
    found = pd.read_csv(out) if name.endswith("csv") else pd.read_parquet(out)
    assert list(found.id) == list(NEW.id)
    np.testing.assert_allclose(found.prediction, expected, rtol=1e-6)


def test_a_missing_prediction_alone_on_its_line_keeps_its_place(fit, tmp_path):
    new = dd.from_pandas(NEW[:3].assign(a=[1, np.nan, 2]))
    write_predictions(fit.predict(new), tmp_path / "out.csv").compute()
    assert list(pd.read_csv(tmp_path / "out.csv").prediction.isna()) == [False, True, False]


def test_times_are_written_in_microseconds_for_spark(fit, tmp_path):
    new = dd.from_pandas(NEW.assign(day=pd.Timestamp("2024-03-01").as_unit("ns")))
    write_predictions(fit.predict(new, keep="day"), tmp_path / "out.parquet").compute()
    assert pq.read_schema(tmp_path / "out.parquet").field("day").type == pa.timestamp("us")


def test_predictions_are_written_to_a_url(fit, expected, parts):
    write_predictions(fit.predict(parts), "memory://scores/out.parquet").compute()
    store = fsspec.filesystem("memory")
    assert store.find("/scores") == ["/scores/out.parquet"]
    found = pd.read_parquet("memory://scores/out.parquet")
    store.rm("/scores", recursive=True)
    np.testing.assert_allclose(found.prediction, expected, rtol=1e-6)


def refuse(written):
    raise dsub.DsubError("refused")


@pytest.mark.parametrize("cause", ["novel", "refused"])
def test_a_failure_leaves_the_old_file_and_nothing_else(fit, parts, tmp_path, cause):
    out = tmp_path / "new" / "out.parquet"
    out.parent.mkdir()
    out.write_text("old")
    if cause == "novel":
        NEW[:5].assign(g="novel").to_parquet(parts / "part-005.parquet")
    with pytest.raises(dsub.DsubError, match=cause):
        write_predictions(fit.predict(parts), out, check=refuse).compute()
    assert [path.read_text() for path in out.parent.iterdir()] == ["old"]


def test_what_a_killed_run_left_is_cleared_by_the_next(fit, parts, tmp_path):
    left = tmp_path / ".out.csv.0123abcd.partial"
    left.mkdir()
    (left / "0").write_text("piece")
    write_predictions(fit.predict(parts), tmp_path / "out.csv").compute()
    assert not left.exists()


def test_the_command_writes_predictions_and_counts_the_missing(fit, parts, tmp_path):
    fit.save(saved := tmp_path / "fit.json")
    NEW[:2].assign(g="novel").to_parquet(last := parts / "part-099.parquet")

    def run(out, *flags):
        arguments = ["predict", saved, parts, "--out", out, "--scheduler", "sync", *flags]
        return CliRunner().invoke(main, list(map(str, arguments)))

    out = tmp_path / "out.csv"
    for result, message in [
        (run(out), '"novel" (part-099.parquet, row 1)'),
        (run(tmp_path / "out.xlsx"), "end in .parquet or .csv"),
        (run(last), "is among the data"),
    ]:
        assert result.exit_code == 2
        assert message in result.stderr
    result = run(out, "--keep", "id,g", "--unseen", "missing", "--interval", "confidence")
    assert result.exit_code == 0
    assert "1,502 rows" in result.stdout
    assert "no prediction for 2 rows" in result.stderr
    assert list(pd.read_csv(out).columns) == ["id", "g", "prediction", "lower", "upper"]
