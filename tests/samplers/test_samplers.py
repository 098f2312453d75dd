"""The published methods, through `dsub.fit`."""

import numpy as np
import pandas as pd
import pytest

import dsub
from dsub.data.table import Batch
from dsub.methods import Elw, Mvrs, Scored
from dsub.sampling.keys import uniforms
from tests.sampled import ROWS, TABLE, fitted, poisson

NAMES = [
    *["uniform", "opt-a", "opt-l", "lcc", "leverage", "slev"],
    *["mvrs-u", "mvrs-o", "optmvrs-u", "optmvrs-o", "elw", "elwai", "mvrs-elw"],
]


@pytest.fixture(scope="module")
def full():
    return poisson(TABLE)


@pytest.fixture(scope="module")
def pilot():
    """The pilot of seed 0, refitted by statsmodels: its rows, X, residuals and inverse Hessian."""
    numbers = uniforms(0, "pilot", Batch({}, ROWS, 0, 0, str), np.arange(ROWS))
    rows = np.argsort(numbers)[:300]
    fit, design = poisson(TABLE.iloc[rows]), poisson(TABLE).model.exog
    residuals = np.exp(design @ fit.params.to_numpy()) - TABLE.y.to_numpy()
    return rows, design, residuals, fit.cov_params().to_numpy()


@pytest.mark.parametrize("name", NAMES)
def test_the_estimate_is_the_weighted_fit_of_the_subsample(name, full):
    fit = fitted(name)
    rows = fit.subsample
    assert fit.converged
    assert fit.warnings == []
    assert fit.passes == (1 if name == "uniform" else 2)
    assert f"{name}: " in fit.summary()
    assert rows.a.tolist() == TABLE.a[rows.row].tolist()
    assert rows.row.is_unique
    expected = poisson(rows, rows.weight).params[fit.params.index]
    assert fit.params.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-7)
    assert ((fit.params - full.params).abs() < 4 * fit.subsampling_error).all()
    own = np.sqrt(fit.bse**2 - fit.subsampling_error**2)
    assert own.to_numpy() == pytest.approx(full.bse[own.index].to_numpy(), rel=0.25)


@pytest.mark.parametrize(
    "method",
    [
        *(Scored(name, floor=0) for name in ["opt-a", "opt-l", "lcc", "leverage"]),
        Scored("slev"),
        Scored(floor=0, target={"a": 1, "C(g)[T.r]": -2}),
    ],
    ids=repr,
)
def test_probabilities_follow_the_published_scores(method, pilot):
    rows, design, residuals, bread = pilot
    leverage = np.einsum(
        "ij,jk,ik->i", design, np.linalg.inv(design[rows].T @ design[rows]), design
    )
    scores = {
        "opt-a": np.abs(residuals) * np.linalg.norm(design @ bread, axis=1),
        "opt-l": np.abs(residuals) * np.linalg.norm(design, axis=1),
        "lcc": np.abs(residuals),
        "leverage": leverage,
        "slev": 0.9 * leverage / leverage[rows].mean() + 0.1,
    }[method.name]
    if method.target:
        scores = np.abs(residuals * (design @ bread @ [0, 0, -2, 1, 0]))
    drawn = fitted(method, n=100).subsample
    expected = 100 * scores[drawn.row] / scores.sum()
    assert drawn.inclusion_probability.to_numpy() == pytest.approx(expected, rel=1e-3)


def test_a_target_may_be_names_a_matrix_or_a_frame():
    terms = list(fitted("uniform").params.index)
    targets = ["a", ["a"], [float(term == "a") for term in terms], pd.DataFrame({"a": [1]})]
    fits = [fitted(Scored(target=target)) for target in targets]
    assert all(fit.params.equals(fits[0].params) for fit in fits)
    assert fits[0].subsampling_error["a"] < 0.8 * fitted("opt-a").subsampling_error["a"]


def leading_variable(pilot):
    rows, design, residuals, bread = pilot
    influence = residuals[:, None] * design @ bread
    axis = np.linalg.eigh(influence[rows].T @ influence[rows])[1][:, -1]
    return influence @ axis * np.sign(axis[np.abs(axis).argmax()])


def test_mvrs_strata_are_quantiles_of_the_leading_influence(pilot):
    drawn = fitted("mvrs-u").subsample
    ranks = pd.Series(leading_variable(pilot)).rank(pct=True)[drawn.row].to_numpy()
    assert np.abs(30 * ranks - (drawn.stratum + 0.5)).max() < 0.6
    assert drawn.groupby("stratum").weight.sum().to_numpy() == pytest.approx(ROWS / 30, rel=0.05)
    assert drawn.weight.sum() == pytest.approx(ROWS)


def test_mvrs_variance_is_the_papers():
    fit = fitted(Mvrs("uniform", strata=10))
    drawn = fit.subsample
    repeats = (drawn.weight / drawn.groupby("stratum").weight.transform("min")).round()
    draws = drawn.assign(weight=drawn.weight / repeats).loc[drawn.index.repeat(repeats)]
    refit = poisson(draws, draws.weight)
    terms = pd.DataFrame(refit.model.score_obs(refit.params.to_numpy()))
    noise = sum(len(own) * own.cov() for _, own in terms.groupby(draws.stratum.to_numpy()))
    bread = refit.cov_params().to_numpy()
    expected = pd.Series(np.sqrt(np.diag(bread @ noise.to_numpy() @ bread)), refit.params.index)
    assert len(draws) == 600
    assert (fit.subsampling_error / expected).to_numpy() == pytest.approx(1, rel=1e-4)


def test_optimal_stratification_draws_one_row_from_nearly_every_stratum():
    assert fitted("optmvrs-u").subsample.stratum.nunique() > 590


def test_any_scored_sampler_can_be_stratified():
    stratified, plain = fitted(Mvrs("leverage")), fitted("leverage")
    assert "mvrs-leverage" in stratified.summary()
    assert (stratified.subsampling_error**2).sum() < 0.6 * (plain.subsampling_error**2).sum()


@pytest.mark.parametrize("response", [False, True])
def test_elw_follows_the_nearly_optimal_plan_and_keeps_the_pilot(response, pilot):
    rows, design, residuals, bread = pilot
    influence = residuals[:, None] * design @ bread
    known = np.c_[np.ones(ROWS), TABLE.y][:, : 1 + response]
    slopes = np.linalg.lstsq(known[rows], influence[rows])[0]
    scores = np.linalg.norm(influence - known @ slopes, axis=1)
    drawn = fitted(Elw(response=response)).subsample
    rate = np.median((drawn.inclusion_probability / scores[drawn.row])[lambda r: r < r.median()])
    chances = np.clip(rate * scores, 300 / ROWS, 1)
    assert set(rows) <= set(drawn.row)
    assert drawn.inclusion_probability.to_numpy() == pytest.approx(chances[drawn.row], rel=1e-3)
    assert chances.sum() == pytest.approx(300 + 600 * (1 - 300 / ROWS), rel=0.005)
    assert drawn.weight @ drawn.inclusion_probability == pytest.approx(chances.sum(), rel=1e-4)
    assert drawn.weight.sum() == pytest.approx(ROWS)


def test_elw_matches_the_means_of_any_columns_and_expressions():
    fit = fitted(Elw(["z", "a * b", "0 * a + 0.1"], response=True))
    drawn = fit.subsample
    assert fit.warnings == []
    for expression in ["z", "a * b", "y"]:
        total = drawn.weight @ drawn.eval(expression)
        assert total == pytest.approx(TABLE.eval(expression).sum(), rel=1e-7)


def test_a_mean_that_the_user_gives_is_followed_and_checked():
    mean = TABLE.z.mean()
    assert fitted(Elw({"z": mean})).warnings == []
    fit = fitted(Elw({"z": mean + 0.1}))
    assert fit.subsample.weight @ fit.subsample.z / ROWS == pytest.approx(mean + 0.1)
    assert f"in the rows used it is {mean:g}" in fit.warnings[0]


def test_elw_falls_back_outside_the_hull_and_says_so(full):
    fit = fitted(Elw({"b": 25.0}))
    assert any("convex hull" in warning for warning in fit.warnings)
    assert fit.subsample.weight.sum() == pytest.approx(ROWS)
    assert ((fit.params - full.params).abs() < 4 * fit.subsampling_error).all()


def test_the_pilots_score_brings_elw_near_the_full_data_fit(full):
    near, plain = fitted(Elw(pilot_score=True)), fitted("elw")
    assert (near.subsampling_error < plain.subsampling_error / 3).all()
    assert ((near.params - full.params).abs() < 4 * near.subsampling_error).all()


def test_mvrs_elw_matches_each_stratums_exact_number_of_rows(pilot):
    drawn, leading = fitted("mvrs-elw").subsample, leading_variable(pilot)
    strata = drawn.assign(leading=leading[drawn.row]).groupby("stratum")
    below = strata.weight.sum().cumsum()
    assert len(below) > 5
    assert below.to_numpy() == pytest.approx(below.round().to_numpy(), abs=1e-5)
    edges = np.sort(leading)[below.round().astype(int) - 1]
    assert (strata.leading.max() <= edges).all()
    assert (strata.leading.min()[1:] > edges[:-1]).all()


@pytest.mark.parametrize("name", ["opt-a", "mvrs-o", "mvrs-elw"])
def test_rows_of_partitioned_files_are_drawn_as_often_as_stated(name, tmp_path):
    table = TABLE[:400].sort_values("y", ignore_index=True)
    for number, rows in enumerate([slice(0, 0), slice(0, 390), slice(0, 0), slice(390, 400)]):
        table[rows].to_parquet(tmp_path / f"{number}.parquet")
    fits = [fitted(name, tmp_path, "y ~ a", n=120, pilot=60, seed=seed) for seed in range(25)]
    drawn = pd.concat(fit.subsample for fit in fits)
    assert drawn.a.tolist() == table.a[drawn.row].tolist()
    # If the probabilities are right, their inverses add up to the rows of any group.
    odds = (1 / drawn.inclusion_probability).groupby(drawn.row // 100)
    error = np.sqrt(odds.apply(lambda own: (own * (own - 1)).sum()))
    assert ((odds.sum() - 25 * 100).abs() < 3.5 * error).all()


@pytest.mark.parametrize("name", ["uniform", "opt-l", "mvrs-u", "mvrs-elw"])
def test_a_table_no_larger_than_n_is_fitted_exactly(name):
    fit = fitted(name, TABLE[:500])
    assert (fit.params - poisson(TABLE[:500]).params).abs().max() < 1e-8
    assert not fit.subsampling_error.any()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "gamma"])
@pytest.mark.parametrize("name", ["opt-a", "mvrs-o", "mvrs-elw"])
def test_other_families_with_weights_offsets_and_gaps_meet_the_full_data_fit(name, family):
    table = TABLE.assign(y=TABLE.y > 2 if family == "binomial" else TABLE.y + 1)
    table.loc[::7, "a"] = np.nan
    options = {"family": family, "weights": "b / 10", "offset": "a / 4", "where": "b < 19"}
    whole, fit = (fitted(m, table, **options, n=n) for m, n in [("auto", ROWS), (name, 600)])
    assert fit.rows | {"subsample": 0} == whole.rows | {"subsample": 0}
    assert ((fit.params - whole.params).abs() < 4 * fit.subsampling_error).all()


def test_a_dask_frame_keeps_its_auxiliary_column_and_the_fit_can_be_saved(tmp_path):
    import dask.dataframe as dd

    fit = fitted(Elw(["z"], strata=5), dd.from_pandas(TABLE, npartitions=3))
    assert fit.subsample.weight @ fit.subsample.z == pytest.approx(TABLE.z.sum())
    fit.save(tmp_path / "fit.json")
    rows = TABLE[:5].drop(columns="z")
    assert dsub.load(tmp_path / "fit.json").predict(rows).equals(fit.predict(rows))


def test_a_model_of_factors_alone_has_only_tied_rows_and_still_gains_from_strata():
    stratified, plain = (fitted(name, formula="y ~ C(g) - 1") for name in ["mvrs-u", "uniform"])
    means = np.log(TABLE.groupby("g").y.mean()).to_numpy()
    assert (np.abs(stratified.params - means) < 4 * stratified.subsampling_error).all()
    assert (stratified.subsampling_error**2).sum() < (plain.subsampling_error**2).sum()
