"""A table is written in the format that its name says, and its cautions are told."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dsub
from tests.cli import test_commands

TABLE = pd.DataFrame({"x": np.arange(60) % 2, "g": ["=1+1", "b", "c"] * 20})
TABLE["y"] = np.random.default_rng(0).normal(size=60)
READERS = {"xlsx": pd.read_excel, "parquet": pd.read_parquet}


@pytest.fixture(autouse=True)
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_parquet("data.parquet")
    (fit := dsub.fit("y ~ g * x", TABLE, where="y > -9").compute()).save("fit.json")
    return fit


def run(line):
    return test_commands.run(*line.split())


def run_job(stage, **keys):
    with open("job.toml", "w") as file:
        file.write("\n".join([f"[{stage}]", *(f'{key} = "{x}"' for key, x in keys.items())]))
    return run("run job.toml")


@pytest.mark.parametrize("ending", READERS)
def test_every_table_is_written_as_its_ending_says(ending, fit):
    read = READERS[ending]
    run(f"show fit.json --out 1.{ending}")
    run(f"fit data.parquet --formula y~g*x --out 2.{ending}")
    run_job("fit", formula="y ~ g * x", data="data.parquet", out=f"3.{ending}")
    for number in (1, 2, 3):
        np.testing.assert_allclose(read(f"{number}.{ending}").estimate, fit.params)
    run(f"fit data.parquet --formula y~x --by g --out 4.{ending}")
    run(f"margins fit.json data.parquet --variables x --by g --out 5.{ending}")
    run_job("evaluate", fit="fit.json", data="data.parquet", by="g", out=f"6.{ending}")
    for number in (4, 5, 6):
        assert read(f"{number}.{ending}").g.unique().tolist() == ["=1+1", "b", "c"]


def test_text_in_a_workbook_is_no_formula():
    done = run("show fit.json --table relativities --out t.xlsx")
    cell = openpyxl.load_workbook("t.xlsx").active["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert done.stderr.count("leave out the interaction") == 1


@pytest.mark.parametrize(
    "line",
    [
        "show fit.json --out t.xls",
        "show fit.json --format csv --out t.xlsx",
        "fit data.parquet --formula y~x --subsample t.xlsx",
        "select data.parquet --formula y~x --n 9 --out t.parquet",
        "predict fit.json data.parquet --out t.xlsx",
    ],
)
def test_an_ending_that_would_mislead_is_refused(line, tmp_path):
    assert run(line).exit_code == 2
    assert not list(tmp_path.glob("t.*"))


def test_the_command_tells_each_caution_of_margins_once(recwarn):
    told = run("margins fit.json data.parquet").stderr
    assert told.count("filter does not apply") == told.count("is only 0 and 1") == 1
    assert not recwarn.list


@pytest.mark.parametrize(
    ("where", "text"), [("y < 9", "That is every row"), ("y > 9", "no row to predict")]
)
def test_a_job_that_predicts_nothing_logs_a_warning(where, text):
    TABLE.assign(x=np.nan).to_parquet("empty.parquet")
    done = run_job("predict", fit="fit.json", data="empty.parquet", where=where, out="p.csv")
    assert any(x.startswith("warning:") and text in x for x in done.stderr.splitlines())
