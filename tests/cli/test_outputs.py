"""Outputs hold what their names say, wherever they go."""

import json
from pathlib import Path

import fsspec
import pandas as pd
import pytest

import dsub
from dsub.results.store.writing import read_whole
from tests.cli.test_commands import run
from tests.support import simulate

MODEL = "t.csv", "--formula", "b ~ a"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(rows=300).to_csv("t.csv", index=False)


def test_a_csv_output_holds_the_coefficients():
    for out in ("coef.CSV", "fit.txt"):
        assert run("fit", *MODEL, "--out", out).exit_code == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("coef.CSV"), dsub.load("fit.txt").tidy(), check_dtype=False
    )
    with pytest.raises(dsub.DsubError, match="is a table, and no saved result"):
        dsub.load("coef.CSV")


def test_a_job_writes_the_coefficients_and_knows_them_again():
    Path("j.toml").write_text('[fit]\ndata = "t.csv"\nformula = "b ~ a"\nout = "coef.csv"\n')
    assert run("run", "j.toml").exit_code == 0
    assert list(pd.read_csv("coef.csv").term) == ["Intercept", "a"]
    assert "up to date" in run("run", "j.toml").stderr
    Path("j.toml").write_text(Path("j.toml").read_text() + 'start = "coef.csv"')
    assert "start is a saved fit" in run("run", "j.toml").stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", *MODEL, "--out", "t.csv"], "among the data"),
        (["fit", *MODEL, "--subsample", "rows.csv"], "written as Parquet"),
        (["select", *MODEL, "--n", 9, "--out", "rows.csv"], "use --sheet"),
        (["select", *MODEL, "--n", 9, "--sheet", "t.csv", "--overwrite"], "among the data"),
        (["label", "t.csv", "t.csv", "--out", "t.csv"], None),
    ],
)
def test_an_output_that_would_mislead_or_destroy_is_refused(words, message):
    if message is None:
        run("select", *MODEL, "--n", 9, "--out", "s.json")
        words, message = ["label", "s.json", *words[2:]], "among the data"
    before = Path("t.csv").read_bytes()
    result = run(*words)
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert Path("t.csv").read_bytes() == before


@pytest.mark.parametrize("store", ["", "memory://"])
def test_brackets_in_outputs_and_in_a_jobs_folder_are_no_pattern(store):
    (job := Path("job [1]")).mkdir()
    Path("t.csv").rename(job / "t[12].csv")
    top = f"{store}out[1]"
    (job / "j.toml").write_text(
        f'[fit]\ndata = "t*2].csv"\nformula = "b ~ a"\nout = "{top}/f[1].json"\n'
        f'[[predict]]\ndata = "t[12].csv"\nfit = "{top}/f[1].json"\nout = "{top}/p[1].csv"\n'
        f'[[predict]]\ndata = "t[12].csv"\nfit = "{top}/f[1].json"\nout = "t1.csv"\n'
    )
    result = run("run", job / "j.toml")
    assert result.exit_code == 0, result.output
    top = top if store else f"{job}/{top}"
    assert json.loads(read_whole(f"{top}/f[1].json"))["rows"]["used"] == 300
    assert read_whole(f"{top}/p[1].csv") == (job / "t1.csv").read_bytes()
    assert run("run", job / "j.toml").stderr.count("up to date") == 3
    files, inside = fsspec.url_to_fs(top)
    assert not [name for name in files.ls(inside, detail=False) if "partial" in name]
