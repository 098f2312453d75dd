"""What a killed run leaves is removed, a live rival's is not, and no two outputs share a path."""

import os
import socket
import time
from datetime import UTC, datetime, timedelta

import fsspec
import pandas as pd
import pytest
from click.testing import CliRunner

import dsub
from dsub.cli import main
from dsub.results.predict.file import write_predictions
from dsub.results.store.writing import write_whole

FRAME = pd.DataFrame({"x": range(30), "y": [k * k % 7 for k in range(30)]})
YESTERDAY = (time.time() - 86_000,) * 2


def test_a_write_removes_only_old_unfinished_copies_of_its_file(tmp_path):
    killed, rival = ".a[1].json.0123abcd.partial", ".a[1].json.4567abcd.partial"
    others = [".b.json.0123abcd.partial", ".a[1].json.notes.partial"]
    for name in [killed, rival, *others]:
        (tmp_path / name).write_text("half")
        os.utime(tmp_path / name, None if name == rival else YESTERDAY)
    write_whole(tmp_path / "a[1].json", b"{}")
    assert set(os.listdir(tmp_path)) == {"a[1].json", rival, *others}


def test_a_store_loses_its_old_unfinished_copies_too(tmp_path):
    store, folder = fsspec.filesystem("memory"), f"/{tmp_path.name}"
    killed, rival = (f"{folder}/.a.{token}.partial" for token in ("0123abcd", "4567abcd"))
    store.pipe({killed: b"half", rival: b"half"})
    store.store[killed].created = datetime.now(UTC) - timedelta(days=1)
    write_whole(f"memory:/{folder}/a", b"{}")
    assert set(store.ls(folder, detail=False)) == {f"{folder}/a", rival}


def test_pieces_of_predictions_stay_while_their_run_may_be_alive(tmp_path):
    here = socket.gethostname()
    planners = {
        "a": f"{here} {os.getpid()}",
        "b": "elsewhere 1",
        "c": f"{here} {2**30}",  # no process has so high a number
        "d": "elsewhere 1",
    }
    folders = {key: tmp_path / f".p.csv.0000000{key}.partial" for key in planners}
    for key, planner in planners.items():
        folders[key].mkdir()
        (folders[key] / "open").write_text(planner)
    os.utime(folders["d"], YESTERDAY)
    FRAME.to_parquet(data := tmp_path / "t.parquet")
    fit = dsub.fit("y ~ x", FRAME).compute()
    write_predictions(fit.predict(data), tmp_path / "p.csv").compute()
    assert [key for key, folder in folders.items() if folder.exists()] == ["a", "b"]


FIT = '[fit]\nformula = "y ~ x"\ndata = "t.parquet"\n'
TWO = FIT.replace("[fit]", "[[fit]]")


@pytest.mark.parametrize(
    "given",
    [
        "fit t.parquet --formula y~x --out new.json --state link/new.json",
        "fit t.parquet --formula y~x --out new.parquet --subsample ./new.parquet",
        "select t.parquet --formula y~x --n 9 --sheet new.parquet --out new.parquet",
        "select t.parquet --formula y~x --n 9 --coefficients fit.json --out fit.json --overwrite",
        FIT + 'out = "new.json"\nstate = "link/new.json"',
        FIT + 'out = "new.json"\nstart = "fit.json"\nstate = "fit.json"',
        f'{TWO}out = "a.json"\nstate = "s"\n{TWO}out = "b.json"\nstate = "s"',
    ],
)
def test_an_output_on_anothers_path_is_refused_before_any_work(tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    FRAME.to_parquet("t.parquet")
    (tmp_path / "fit.json").write_text("kept")
    (tmp_path / "job.toml").write_text(given)
    (tmp_path / "link").symlink_to(tmp_path)
    result = CliRunner().invoke(main, ["run", "job.toml"] if "=" in given else given.split())
    assert result.exit_code == 2
    assert "its own" in result.stderr or "would be replaced" in result.stderr
    assert set(os.listdir()) == {"t.parquet", "fit.json", "job.toml", "link"}
    assert (tmp_path / "fit.json").read_text() == "kept"
