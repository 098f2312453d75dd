import json

import dask
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import chi2

import dsub
from dsub.cli import main
from dsub.data.frames import in_memory as frames
from dsub.methods import Elw, Mvrs, Scored
from dsub.samplers import smallest_size, trials

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(20_000, 2)), columns=["a", "b"])
TABLE["y"] = TABLE.a + RANDOM.normal(size=len(TABLE))
FORMULA = "y ~ a + b"


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(smallest_size, "_PILOTS", 2)
    with dask.config.set(scheduler="sync"):
        yield


def compared(table=TABLE, formula=FORMULA, **options):
    return dsub.compare(formula, table, **{"pilot": 200} | options).compute()


def sized(**options):
    return dsub.sample_size(FORMULA, TABLE, **{"pilot": 200} | options).compute()


@pytest.fixture(scope="module")
def trial():
    with dask.config.set(scheduler="sync"):
        return compared(methods=["uniform", "opt-a", "mvrs-o", "mvrs-elw"], n=400, repeats=100)


def test_stated_errors_match_the_observed_ones(trial):
    table = trial.table
    assert ((table.mse - table.estimated_mse).abs() < 3 * table.mse_error).all()
    assert table.coverage.between(0.91, 0.985).all()


def test_each_refinement_lowers_the_error_from_that_of_uniform_sampling(trial):
    table = trial.table
    assert table.estimated_mse[0] == pytest.approx(3 * (1 / 400 - 1 / 20_000), rel=0.05)
    assert table.estimated_mse.is_monotonic_decreasing


def test_a_comparison_shows_as_text_html_and_a_plot(trial):
    from matplotlib.figure import Figure

    assert f"{trial.table.mse[2]:.2e}" in repr(trial)
    assert "mvrs-elw</th>" in trial._repr_html_()
    axes = trial.plot(Figure().subplots())
    assert [bars[0].get_ydata()[0] for bars in axes.containers] == trial.table.mse.tolist()


def test_each_run_is_the_fit_with_that_seed_however_the_repeats_are_batched(monkeypatch):
    monkeypatch.setattr(trials, "_ROWS_IN_WAVE", 1)
    methods = {"auto": "auto", "o": "osumc", "u": "uniform", "m": Mvrs(), "e": Elw(["a * a"])}
    model = {"formula": "I(y > 0) ~ a + b", "family": "binomial", "pilot": 1000}
    result = compared(methods=methods, n=[3000, 1000], repeats=2, seed=5, **model)
    assert len(result.estimates) == 5 * 2 * 2 * 3
    for (label, n, seed), run in result.estimates.groupby(["method", "n", "seed"]):
        fit = dsub.fit(data=TABLE, method=methods[label], n=n, seed=seed, **model).compute()
        assert run.estimate.to_numpy() == pytest.approx(fit.params.to_numpy(), rel=1e-9)
        assert run.std_error.to_numpy() == pytest.approx(fit.bse.to_numpy())


def test_nothing_is_read_early_and_more_runs_take_no_more_reads(monkeypatch):
    part, reads = type(frames.PandasTable(TABLE).parts()[0]), []
    read = part.read
    monkeypatch.setattr(part, "read", lambda *given: reads.append(1) or read(*given))
    one = dsub.compare(FORMULA, TABLE, methods="elw", n=100, repeats=1)
    many = dsub.compare(FORMULA, TABLE, n=[100, 200], repeats=3)
    dsub.sample_size(FORMULA, TABLE, mse=1)
    assert not reads
    one.compute()
    alone = len(reads)
    many.compute()
    assert len(reads) == 2 * alone > 0


def test_failed_fits_are_counted_and_explained():
    result = compared(methods="uniform", n=[2, 50], repeats=3)
    assert result.table.failures.tolist() == [3, 0]
    assert "3 fits by uniform failed" in result.warnings[0]
    assert "too small for 3 terms" in " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 20_000}, "only 20,000 usable rows"),
        ({"n": []}, "n is empty"),
        ({"methods": []}, "methods is empty"),
        ({"methods": [Mvrs(strata=2), Mvrs(strata=3)]}, "Give each a label"),
        ({"methods": Scored(target="c"), "repeats": 1}, 'every fit failed.*names "c"'),
    ],
)
def test_a_bad_comparison_is_refused_in_words(options, message):
    with pytest.raises(dsub.DsubError, match=message):
        compared(**options)


def test_uniform_sizes_are_those_of_the_textbook():
    # Three uncorrelated coefficients, each with the variance 1 / n about the population value.
    assert sized(method="uniform", mse=0.003).n == pytest.approx(1000, rel=0.05)
    expected = chi2.ppf(0.9, 3) / 0.1**2
    assert sized(method="uniform", error=0.1, confidence=0.9).n == pytest.approx(expected, rel=0.05)
    expected = 1 / (0.0001 + 1 / 20_000)
    assert sized(method="uniform", mse=0.0003, about="table").n == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("method", ["elw", "mvrs-o", "mvrs-elw", Scored(draw="replacement")])
def test_fits_of_the_size_found_have_the_error_asked_for(method):
    size = sized(method=method, mse=0.002, about="table")
    assert 0.99 * 0.002 < size.mse <= 0.002
    table = compared(methods=method, n=size.n, repeats=12).table
    assert table.estimated_mse[0] == pytest.approx(0.002, rel=0.12)


def test_a_target_beyond_the_full_data_fit_says_what_can_be_reached():
    with pytest.raises(dsub.DsubError, match=r"all 20,000 rows has about 0\.0001[45]"):
        sized(mse=1e-4)
    size = sized(mse=1e-12, about="table", method="uniform")
    assert size.n == 20_000
    assert "needs every row" in size.warnings[0]


def test_a_loose_target_gets_the_least_size_for_which_the_formula_holds():
    size = sized(error=100)
    assert size.n == 60
    assert "fewer rows might do" in repr(size)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give one target"),
        ({"mse": 1, "error": 1}, "give one target"),
        ({"mse": -1}, "mse must be a number above 0"),
        ({"error": 1, "confidence": 95}, "between 0 and 1"),
        ({"mse": 1, "method": "auto"}, "no formula for its size"),
    ],
)
def test_a_bad_size_request_is_refused_in_words(options, message):
    with pytest.raises(dsub.DsubError, match=message):
        sized(**options)


@pytest.fixture
def size_command(tmp_path):
    TABLE.to_parquet(path := tmp_path / "table.parquet")
    fixed = ["size", str(path), "--formula", FORMULA, "--scheduler", "sync"]
    return lambda flags: CliRunner().invoke(main, [*fixed, *flags.split()]), path


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("", "elw"),
        ("--method mvrs-o --strata 4 --floor 0.5", Mvrs(Scored(floor=0.5), strata=4)),
        ("--method opt-a --target a --floor 0", Scored(target="a", floor=0)),
        ("--method elwai --auxiliary b --criterion L", Elw(["b"], response=True, criterion="L")),
    ],
)
def test_the_command_gives_the_functions_size(flags, method, size_command):
    run, path = size_command
    printed = json.loads(run(f"--mse 0.002 --json {flags}").stdout)
    assert printed["n"] == dsub.sample_size(FORMULA, path, mse=0.002, method=method).compute().n


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mse 1e-9", "cannot be reached"),
        ("--mse 1 --method lcc --strata 3", '"lcc" does not take --strata'),
        ("--mse 1 --floor 0.2", "Name one with --method"),
    ],
)
def test_the_command_refuses_with_status_2(flags, message, size_command):
    result = size_command[0](flags)
    assert result.exit_code == 2
    assert message in result.stderr


def test_methods_that_fit_their_pilot_are_compared_at_equal_rows():
    options = {"formula": "I(y > 0) ~ a", "family": "binomial", "n": [300, 1200], "repeats": 1}
    result = compared(methods=["uniform", "elw", "osumc"], pilot=None, **options)
    assert (result.table.rows / result.table.n).between(0.85, 1.15).all()
    assert not result.warnings
    given = compared(methods=["uniform", "elw"], pilot=300, **options)
    assert "more than n rows were fitted by elw" in given.warnings[-1]
