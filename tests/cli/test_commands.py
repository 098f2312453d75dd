import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

import dsub
from benchmarks.accuracy import real_tables
from dsub.cli import main
from tests.support import FORMULA, exact, simulate


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "table.parquet"
    simulate().to_parquet(path)
    return path


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_the_claims_table_is_fitted_from_the_command_line(real_data):
    expected = real_tables.reference("claims")
    options = ["--family", "poisson", "--exposure", "Exposure", "--formula", expected["formula"]]
    result = run("fit", real_data / "freMTPL2freq.parquet", *options, "--json")
    assert (result.exit_code, result.stderr) == (0, "")
    for row in json.loads(result.stdout)["coefficients"]:
        error = expected["std_error"][row["term"]]
        assert row["estimate"] == pytest.approx(expected["estimate"][row["term"]], abs=0.1 * error)
        assert row["std_error"] == pytest.approx(error, rel=0.02)


def test_results_go_to_stdout_and_warnings_to_stderr(table, tmp_path):
    outputs = ["--out", tmp_path / "fit.json", "--subsample", tmp_path / "rows.parquet"]
    formula = ["--formula", FORMULA + " + I(2 * a)", "--family", "binomial", "--where", "b > 0"]
    result = run("fit", table, *formula, "--json", *outputs)
    report, frame = json.loads(result.stdout), simulate().query("b > 0")
    assert result.exit_code == 0
    assert result.stderr.startswith('warning: "I(2 * a)" is collinear with "a"')
    assert report["coefficients"][-1]["estimate"] is None
    assert report["rows"]["used"] == len(frame) == 30_000 - report["rows"]["filtered"]
    assert len(pd.read_parquet(tmp_path / "rows.parquet")) == report["rows"]["subsample"]
    saved = dsub.load(tmp_path / "fit.json").params.dropna()
    pd.testing.assert_series_equal(saved, exact(FORMULA, frame).params, atol=1e-3)


def test_a_fit_that_fails_its_checks_exits_3_and_is_not_saved(table, tmp_path):
    options = ["--family", "binomial", "--tolerance", "1e-9", "--max-passes", "1"]
    result = run("fit", table, "--formula", FORMULA, *options, "--out", tmp_path / "fit.json")
    assert result.exit_code == 3
    assert "did not reach the tolerance" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--formula", "y ~ aa"], 'Did you mean "a"'),
        (["--formula", "y ~ a", "--scheduler", "thread"], 'Did you mean "threads"'),
        (["--formula", "y ~ a", "absent.csv"], "absent.csv"),
        (["--formula", "y ~ a", "--n", "many"], "--n"),
        ([], "--formula"),
    ],
)
def test_bad_input_exits_2_without_a_trace(table, arguments, message):
    result = run("fit", table, *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_any_other_error_exits_1_and_debug_shows_where(table, monkeypatch):
    monkeypatch.setattr("dsub.api.fitting.pipeline", lambda *_, **__: 1 / 0)
    result = run("fit", table, "--formula", "y ~ a")
    assert result.exit_code == 1
    assert "--debug" in result.stderr
    assert isinstance(
        run("fit", table, "--formula", "y ~ a", "--debug").exception, ZeroDivisionError
    )


def test_the_demo_measures_its_distance_from_the_exact_fit():
    result = run("demo", "--rows", 60_000)
    assert result.exit_code == 0
    assert 0 < float(re.search(r"furthest estimate is ([\d.]+)", result.stdout)[1]) < 0.1


@pytest.mark.parametrize(
    ("words", "heavy"),
    [([], "numpy|dask|pandas|pyarrow"), (["fit"], "numba|dask|pandas|pyarrow")],
)
def test_help_loads_no_heavy_library(words, heavy):
    command = [sys.executable, "-X", "importtime", "-m", "dsub", *words, "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Usage:" in result.stdout
    assert not re.search(rf"\| +({heavy})\b", result.stderr)


@pytest.mark.skipif(os.name != "posix", reason="it needs a pseudo-terminal")
def test_a_terminal_shows_progress(table):
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "dsub", "fit", table, "--formula", FORMULA, "--json"]
    command += ["--n", "5000"]  # or so short a table would need no scan
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as child:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # the child closed the terminal
            os.close(ours)
        assert json.load(child.stdout)["converged"]
    assert b"scan 1" in shown
