from itertools import combinations

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dsub
from tests.support import simulate, write_parts

METHODS = ["exchange", "odb", "iboss", "osumc", "leverage", "uniform"]
DESIGNS = METHODS[:3]


def cube(rows=5000, columns=3, seed=0):
    values = np.random.default_rng(seed).uniform(0, 1, (rows, columns))
    return pd.DataFrame(values, columns=list("abcdef")[:columns])


def select(formula, data, **options):
    return dsub.select(formula, data, **options).compute(scheduler="sync")


def efficiency(*arguments, **options):
    return dsub.efficiency(*arguments, **options).compute(scheduler="sync")


def unit(rows, table):
    return (2 * (rows - table.min()) / (table.max() - table.min()) - 1).to_numpy()


def value(matrix, criterion="D"):
    information = matrix.T @ matrix / len(matrix)
    if criterion == "D":
        return max(np.linalg.det(information), 0) ** (1 / len(information))
    return len(information) / np.trace(np.linalg.pinv(information) + 1e9 * (value(matrix) < 1e-6))


def test_nothing_is_computed_before_compute():
    def refuse(*_, **__):
        raise AssertionError("computed early")

    with dask.config.set(scheduler=refuse):
        jobs = dsub.select("~ a", cube(), n=5), dsub.efficiency("~ a", cube())
    assert all(map(dask.is_dask_collection, jobs))


@pytest.mark.parametrize("method", METHODS)
def test_rows_are_distinct_whole_and_the_same_on_any_scheduler(method, tmp_path):
    table = simulate(rows=6000).drop(columns="y").assign(note="text")
    table.loc[::7, "a"] = np.nan
    options = {"n": 60, "method": method, "where": "b > 0"}
    job = dsub.select("~ a + log(c) + g", write_parts(table, tmp_path, 5), **options)
    rows = job.compute(scheduler="threads").rows
    pd.testing.assert_frame_equal(rows, table.loc[rows.index], check_dtype=False)
    pd.testing.assert_frame_equal(rows, job.compute(scheduler="sync").rows)
    assert rows.index.nunique() == 60
    assert rows.a.notna().all()
    assert (rows.b > 0).all()


def test_a_dask_frame_and_a_text_file_give_the_frames_design(tmp_path):
    import dask.dataframe as dd

    table = cube().assign(key=range(5000))
    table.to_csv(tmp_path / "table.csv", index=False)
    expected = select("~ a + b", table, n=12).rows
    for data in (dd.from_pandas(table, npartitions=4), tmp_path / "table.csv"):
        pd.testing.assert_frame_equal(select("~ a + b", data, n=12, id="key").rows, expected)


def test_rows_keep_the_index_of_a_pandas_table():
    table = cube().query("a > 0.5")
    rows = select("~ a + b", table, n=9).rows
    pd.testing.assert_frame_equal(rows, table.loc[rows.index])


def test_a_dot_takes_in_neither_the_response_nor_the_id():
    table = cube().assign(y=np.nan, key=range(5000))
    picked = select("y ~ .", table, n=20, id="key")
    assert list(picked.fit("y ~ .", picked.rows.a).params.index) == ["Intercept", "a", "b", "c"]


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_efficiency_is_that_of_covariates_scaled_to_the_square(criterion):
    table = cube(columns=2) * [1e-6, 50] + [0, 2000]
    sample = table[:40]

    def quadratic(rows):
        a, b = unit(rows, table).T
        return np.c_[a**0, a, b, a * a, b * b, a * b]

    best = {"D": 0.47459, "A": 6 / 17.892}[criterion]  # the classical designs on the 3 × 3 grid
    found = efficiency("~ a * b + I(a**2) + I(b**2)", table, sample, criterion=criterion)
    assert found == pytest.approx(value(quadratic(sample), criterion) / best, rel=2e-3)
    linear = value(quadratic(table)[:, :3], criterion)
    assert efficiency("~ a + b", table, criterion=criterion) == pytest.approx(linear, rel=1e-3)


def test_a_factorial_is_fully_efficient_and_a_singular_sample_not_at_all():
    table = simulate(rows=3000)[["a", "g"]].assign(flag=lambda t: t.a > 0.3)
    ends = [table.a.min(), table.a.max()]
    factorial = pd.MultiIndex.from_product([ends, list("pqrs"), [False, True]], names=table.columns)
    factorial = factorial.to_frame(index=False)
    assert efficiency("~ a * g + flag", table, factorial) == pytest.approx(1, abs=1e-3)
    assert efficiency("~ a * g + flag", table, factorial.query("g != 's'")) == 0


def test_a_term_that_is_undefined_in_part_of_the_box_is_left_out_there():
    table = cube().query("a > b + 0.01")
    assert 0.3 < efficiency("~ sqrt(a - b)", table) < 1


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_the_bound_of_exchange_holds_against_brute_force(criterion):
    table = cube(rows=13, columns=2, seed=3)
    points = np.c_[np.ones(13), unit(table, table)]
    picked = select("~ a + b", table, n=5, criterion=criterion)
    best = max(value(points[list(rows)], criterion) for rows in combinations(range(13), 5))
    assert 0.85 < picked.efficiency_bound <= value(points[picked.rows.index], criterion) / best


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_designs_come_in_the_papers_order(criterion):
    table, formula = cube(20_000, 6), "~ a + b + c + d + e + f"
    chosen = [select(formula, table, n=96, method=m, criterion=criterion) for m in METHODS]
    found = [value(sm.add_constant(unit(picked.rows, table)), criterion) for picked in chosen]
    assert found[0] > found[1] > found[2] > found[5]
    assert chosen[0].efficiency_bound > 0.99
    assert [any("outliers" in w for w in p.warnings) for p in chosen] == [True] * 3 + [False] * 3


@pytest.mark.parametrize("method", ["exchange", "odb"])
def test_a_design_finds_rare_levels_and_balances_them(method):
    table = cube(60_000).assign(g="common")
    table.loc[59_970:, "g"] = np.repeat(["rare", "rarer"], [20, 10])
    assert select("~ g", table, n=30, method=method).rows.g.value_counts().tolist() == [10] * 3
    assert select("~ .", table, n=30, method=method).rows.g.value_counts().min() >= 5


@pytest.mark.parametrize("method", DESIGNS)
def test_among_equal_rows_the_first_are_not_favoured(method):
    table = pd.DataFrame({"a": np.arange(40_000) % 2})
    assert select("~ a", table, n=60, method=method).rows.index.to_series().median() > 10_000


@pytest.mark.parametrize("distance", ["euclidean", "mahalanobis"])
def test_odb_takes_the_rows_nearest_to_each_corner(distance):
    table = cube(columns=2).assign(b=lambda t: t.a + t.b)
    points, expected = unit(table, table), set()
    metric = np.eye(2) if distance == "euclidean" else np.linalg.inv(np.cov(points.T))
    for corner in [(-1, -1), (-1, 1), (1, -1), (1, 1)]:
        gaps = points - corner
        expected |= set(np.argsort(np.sum(gaps @ metric * gaps, axis=1))[:5])
    assert (
        set(select("~ a + b", table, n=20, method="odb", distance=distance).rows.index) == expected
    )


def test_odb_gives_distinct_rows_when_many_targets_share_their_nearest():
    table = cube(300, 6).mul(0.01).add(np.linspace(0, 1, 300), axis=0)
    assert select("~ .", table, n=200, method="odb").rows.index.nunique() == 200


def test_iboss_takes_each_covariates_extremes_in_turn():
    left = table = cube()
    for name in table:
        left = left.sort_values(name)[4:-4]
    assert set(select("~ .", table, n=24, method="iboss").rows.index) == {*table.index} - {
        *left.index
    }


@pytest.mark.parametrize("method", ["exchange", "odb"])
def test_a_logistic_design_lies_at_the_two_classical_points(method):
    table = pd.DataFrame({"x": np.linspace(0, 20, 5000)})
    options = {"family": "binomial", "coefficients": {"Intercept": -8, "x": 1}}
    eta = select("~ x", table, n=20, method=method, **options).rows.x - 8
    assert eta.to_numpy() == pytest.approx(np.repeat([-1.5434, 1.5434], 10), abs=0.1)


def test_a_choice_without_coefficients_says_what_it_assumed():
    assert "as if all were 0" in select("~ a", cube(), n=9, family="poisson").warnings[0]


def test_a_level_without_a_usable_row_is_no_term():
    table = simulate(rows=2000)
    table.loc[table.g == "p", "a"] = np.nan
    assert set(select("~ a + g", table, n=12).rows.g) == set("qrs")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ a", {"n": 501}, "only 500 rows"),
        ("~ a + b", {"n": 2}, "singular for a model of 3 terms"),
        ("~ 1", {"method": "odb"}, "has none"),
        ("~ a + same", {}, '"same" is constant'),
        ("~ a + C(same)", {}, "is constant"),
        ("~ a + b + I(a - b)", {}, r'"I\(a - b\)" is collinear with "a", "b"'),
        ("~ a", {"method": "obd"}, 'Did you mean "odb"'),
        ("~ a", {"criterion": "E"}, "criterion must be"),
        ("~ a", {"replace": True}, "distinct rows"),
        ("~ a", {"id": "name"}, 'no column "name"'),
        ("~ a", {"id": "same"}, "has duplicates"),
        ("~ a", {"id": "gaps"}, "is empty in row"),
        ("~ a", {"family": "poisson", "coefficients": [1]}, "2 terms"),
        ("~ a", {"family": "poisson", "coefficients": {"A": 1}}, 'Did you mean "a"'),
        ("~ a", {"family": "poisson", "coefficients": "high"}, "finite numbers"),
        ("~ a", {"family": "poisson", "coefficients": [0, 1e4]}, "not finite"),
        ("~ a", {"family": "poisson", "pilot": 100}, "must be labelled rows"),
        ("~ a", {"family": "poisson", "pilot": cube(9)}, "needs a response"),
        ("same ~ a", {"family": "poisson", "pilot": cube(9).assign(same=1)}, "are the same"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(formula, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        select(formula, cube(500).assign(same=3.0, gaps=np.nan), **{"n": 10, **options})


def test_the_plot_shows_the_chosen_rows_over_the_data():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    picked = select("~ a + c + g", simulate(rows=3000), n=20)
    data, chosen = picked.plot(ax=figure.subplots()).collections
    assert len(data.get_offsets()) == 1000
    assert np.array_equal(chosen.get_offsets(), picked.rows[["a", "c"]])
    ticks = picked.plot("g", ax=figure.subplots()).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == list("pqrs")


def test_a_number_whose_square_overflows_is_named():
    table = cube()
    table.loc[5, "b"] = -1e200
    with pytest.raises(dsub.DsubError, match=r'"b" reaches 1e\+200'):
        select("~ a + b", table, n=10)
