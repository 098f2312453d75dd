import inspect
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, metrics
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

import dsub
from dsub.sklearn import Classifier, LogisticRegression, Regressor
from tests.support import write_parts

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(1_200, 3)) * [1, 5, 0.2]
ETA = 0.3 + X @ [1, -0.1, 2]
Y = (ETA + RANDOM.logistic(size=len(X)) > 0).astype(int)
LABELS = np.array(["low", "mid", "top"])[np.digitize(ETA + RANDOM.logistic(size=len(X)), [-1, 1])]
COUNTS = RANDOM.poisson(np.exp(ETA / 2))
WEIGHTS = RANDOM.integers(0, 4, len(X)).astype(float)
# Names that a formula would misread, or that the estimators use themselves.
FRAME = pd.DataFrame(X, columns=["y", "a + `b`", "weight"])


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def reference(**options):
    return linear_model.LogisticRegression(solver="newton-cg", tol=1e-10, **options)


def unknown(array, chunks):
    lazy = da.from_array(array, chunks)
    return lazy[da.ones(len(array), chunks=lazy.chunks[0], dtype=bool)]


INPUTS = {
    "pandas": lambda: (FRAME, pd.Series(Y)),
    "arrays cut unlike": lambda: (da.from_array(X, (500, 2)), da.from_array(Y, 700)),
    "unknown chunks": lambda: (unknown(X, 500), unknown(Y, 500)),
    "unknown chunks cut unlike": lambda: (unknown(X, 500), unknown(Y, 700)),
    "an empty block": lambda: (da.from_array(X, ((0, 1_200), 3)), Y),
    "frame": lambda: (dd.from_pandas(FRAME, 3), dd.from_pandas(pd.Series(Y), 3)),
    "nullable frame": lambda: (
        dd.from_pandas(FRAME.astype("Float64"), 3),
        dd.from_pandas(pd.Series(Y, dtype="Int64"), 3),
    ),
    "frame and numpy": lambda: (dd.from_pandas(FRAME, 3), Y),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_every_kind_of_input_gives_the_fit_of_scikit_learn(kind):
    x, y = INPUTS[kind]()
    ours, theirs = Classifier(ridge=10).fit(x, y), reference(C=0.1).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-5)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-5)
    for name in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
        found = getattr(ours, name)(x)
        assert isinstance(found, np.ndarray if kind == "pandas" else da.Array)
        np.testing.assert_allclose(*dask.compute(found), getattr(theirs, name)(X), atol=1e-4)
    assert ours.score(x, y) == theirs.score(X, Y)


def test_columns_of_parquet_files_keep_their_rows_together(tmp_path):
    wide = FRAME.assign(label=np.where(Y, "yes", "no"), **{f"z{k}": 0.0 for k in range(5)})
    table = dd.read_parquet(write_parts(wide, tmp_path, 12))
    ours = Classifier().fit(table[list(FRAME)], table.label)
    assert list(ours.classes_) == ["no", "yes"]
    assert list(ours.result_.params.index) == ["Intercept", *FRAME]
    np.testing.assert_allclose(ours.coef_, reference().fit(X, Y).coef_, rtol=1e-5)


@pytest.mark.parametrize("y", [Y, LABELS], ids=["two", "three"])
@pytest.mark.parametrize("options", [{"class_weight": "balanced"}, {"fit_intercept": False}])
def test_weights_and_classes_mean_what_they_do_in_scikit_learn(y, options):
    ours = Classifier(**options).fit(da.from_array(X, 500), y, WEIGHTS)
    theirs = reference(**options).fit(X, y, WEIGHTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert ours.score(X, y, WEIGHTS) == pytest.approx(theirs.score(X, y, WEIGHTS))


def test_many_numbered_classes_keep_their_order():
    y = np.digitize(ETA + np.random.default_rng(1).logistic(size=len(X)), np.linspace(-2, 2, 11))
    ours = Classifier().fit(da.from_array(X, 500), da.from_array(y, 500))
    np.testing.assert_allclose(ours.coef_, reference().fit(X, y).coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("gaussian", linear_model.Ridge(alpha=50)),
        ("poisson", linear_model.PoissonRegressor(alpha=50 / WEIGHTS.sum(), tol=1e-10)),
    ],
)
def test_the_regressor_agrees_with_scikit_learn(family, theirs):
    x = da.from_array(X, 500)
    ours = Regressor(family, ridge=50).fit(x, COUNTS, WEIGHTS)
    expected = theirs.fit(X, COUNTS, WEIGHTS).predict(X)
    np.testing.assert_allclose(ours.predict(x).compute(), expected, atol=1e-4)
    r2 = metrics.r2_score(COUNTS, expected, sample_weight=WEIGHTS)
    assert ours.score(x, COUNTS, WEIGHTS) == pytest.approx(r2, rel=1e-5)


def test_a_subsampled_fit_is_within_the_tolerance():
    x, y = np.tile(X, (25, 1)), np.tile(Y, 25)
    ours = Classifier(ridge=0, n=2_000, pilot=2_000).fit(da.from_array(x, (8_000, 3)), y)
    assert ours.result_.rows["subsample"] < 3_000
    gaps = ours.coef_[0] - reference(C=np.inf).fit(X, Y).coef_[0]
    assert np.abs(gaps / ours.result_.bse[1:]).max() < 0.1


def test_a_fit_that_fails_its_checks_warns():
    x, y = np.tile(X, (25, 1)), np.tile(Y, 25)
    with pytest.warns(ConvergenceWarning):
        Classifier(n=500, pilot=500, tolerance=1e-300).fit(x, y)


@pytest.mark.parametrize(
    ("estimator", "x", "y", "message"),
    [
        (Classifier(), da.from_array(np.where(X > 14, np.nan, X), 500), Y, "NaN"),
        (Classifier(), unknown(X, 500), unknown(Y, 450), "compute_chunk_sizes"),
        (Classifier(), da.from_array(X), Y[1:], "inconsistent"),
        (Classifier(), dd.from_pandas(FRAME.assign(g="p")), Y, "columns do not: g"),
        (Classifier(), da.from_array(X), ETA, "continuous"),
        (Classifier(class_weight={7: 2}), X, Y, "class_weight"),
        (Regressor("poison"), X, Y, "poisson"),
        (LogisticRegression(penalty="l0"), X, Y, 'penalty must be "l2"'),
        (LogisticRegression(solver_kwargs={"lamduh": 3}), X, Y, "Use C"),
    ],
)
def test_bad_input_is_an_error_of_both_libraries(estimator, x, y, message):
    with pytest.raises(dsub.DsubError, match=message) as caught:
        estimator.fit(x, y)
    assert isinstance(caught.value, ValueError)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [Classifier(), Regressor(), LogisticRegression()], ids=repr)
def test_the_estimator_checks_of_scikit_learn_pass(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 50
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_importing_dsub_loads_neither_library():
    code = "import dsub, sys; dsub.fit, dsub.Fit; print({'sklearn', 'dask_ml'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_logistic_regression_stands_in_for_that_of_dask_ml():
    from dask_ml.linear_model import LogisticRegression as Theirs

    wanted = list(inspect.signature(Theirs).parameters.values())
    taken = list(inspect.signature(LogisticRegression).parameters.values())[: len(wanted)]
    assert [(p.name, p.default) for p in taken] == [(p.name, p.default) for p in wanted]
    x, y = da.from_array(X, (600, 3)), da.from_array(Y, 600)
    ours, theirs = (kind(solver="newton").fit(x, y) for kind in (LogisticRegression, Theirs))
    for use in (
        lambda model: model.coef_,
        lambda model: model.intercept_,
        lambda model: model.predict(x).compute(),
        lambda model: model.predict_proba(x).compute(),
        lambda model: model.decision_function(x).compute(),
        lambda model: model.score(x, y).compute(),
    ):
        assert np.shape(use(ours)) == np.shape(use(theirs))
        np.testing.assert_allclose(use(ours), use(theirs), atol=1e-4)


def test_it_works_with_the_scalers_search_and_wrappers_of_dask_ml():
    from dask_ml.model_selection import GridSearchCV
    from dask_ml.preprocessing import StandardScaler
    from dask_ml.wrappers import ParallelPostFit
    from sklearn.pipeline import make_pipeline

    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    expected = reference().fit(scaled, Y).predict_proba(scaled)
    for x, y in (INPUTS["frame"](), (da.from_array(X, (600, 3)), da.from_array(Y, 600))):
        pipeline = make_pipeline(StandardScaler(), LogisticRegression()).fit(x, y)
        np.testing.assert_allclose(pipeline.predict_proba(x).compute(), expected, atol=1e-3)

    grid = {"logisticregression__C": [1e-6, 1]}
    search = GridSearchCV(pipeline, grid, cv=2, scheduler="threading").fit(x, y)
    assert search.best_params_ == {"logisticregression__C": 1}

    wrapped = ParallelPostFit(Classifier()).fit(scaled, Y)
    lazy = da.from_array(scaled, (600, 3))
    np.testing.assert_allclose(wrapped.predict_proba(lazy).compute(), expected, atol=1e-5)
    assert list(wrapped.predict(lazy).compute()) == list(expected.argmax(axis=1))
