import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import fsspec
import locket
import pandas as pd
import pytest

import dsub
from dsub.data.files.manifest import FilePart
from dsub.jobs.fitting import FitStage
from tests.jobs.test_job_files import FIT, PREDICT
from tests.support import simulate

SELECT = '[select]\ndata = "data"\nformula = "z ~ a"\nn = 9\nout = "s.json"\nsheet = "s.csv"\n'


def state(folder="out"):
    files = [path for path in Path(folder).iterdir() if path.suffix != ".lock"]
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def events(result):
    lines = map(json.loads, result.stderr.splitlines())
    return [(line["event"], line.get("stage")) for line in lines]


def test_a_rerun_reads_no_row_starts_no_cluster_and_touches_nothing(run, monkeypatch):
    run(FIT + PREDICT)
    before = state()
    monkeypatch.delattr(FilePart, "_read")
    result = run(FIT + PREDICT + '[cluster]\nscheduler = "slurm"', "--log", "json")
    assert events(result) == [("skipped", "fit"), ("skipped", "predict")]
    assert state() == before


@pytest.mark.parametrize(
    ("change", "flags", "again"),
    [
        (lambda: None, ["--force"], ["fit", "predict"]),
        (lambda: None, ["--set", "seed=1"], ["fit", "predict"]),
        (lambda: Path("data/part-001.parquet").unlink(), [], ["fit", "predict"]),
        (lambda: Path("data/part-001.parquet").touch(), [], ["fit", "predict"]),
        (lambda: Path("out/fit.json").write_text("{"), [], ["fit", "predict"]),
        (lambda: Path("out/p.parquet").write_text("cut"), [], ["predict"]),
        (lambda: Path("out/p.parquet").unlink(), [], ["predict"]),
    ],
)
def test_a_change_reruns_the_stages_that_it_touches(run, change, flags, again):
    text = "[parameters]\nseed = 0\n" + FIT + 'seed = "${seed}"\n' + PREDICT
    run(text)
    change()
    logged = events(run(text, "--log", "json", *flags))
    assert [stage for event, stage in logged if event == "finished"] == again


def test_a_result_records_its_inputs_settings_seed_and_version(run):
    run(FIT + "seed = 5")
    saved = json.loads(Path("out/fit.json").read_text())
    assert (saved["seed"], saved["run"]["dsub"]) == (5, dsub.__version__)
    assert saved["run"]["settings"]["formula"] == "y ~ a + C(g)"
    assert saved["run"]["inputs"]["data"]["files"] == 2


@pytest.mark.parametrize("text", [FIT, PREDICT])
def test_a_file_that_arrives_during_a_run_is_an_error_and_the_last_output_stays(
    run, monkeypatch, text
):
    run(FIT + PREDICT)
    before, read = state(), FilePart.read

    def arriving(part, request):
        shutil.copy("data/part-000.parquet", "data/part-009.parquet")
        return read(part, request)

    monkeypatch.setattr(FilePart, "read", arriving)
    assert "changed during the run" in run(text, "--force", status=2).stderr
    assert state() == before


def test_a_fit_that_fails_its_checks_leaves_the_last_output_and_stops_the_job(run):
    run(FIT + PREDICT)
    before = state()
    result = run(
        FIT + "n = 200\npilot = 100\nmax_passes = 1\ntolerance = 1e-9\n" + PREDICT, status=3
    )
    assert "failed its checks" in result.stderr
    assert state() == before


def test_moves_are_differences_in_the_new_standard_errors(run):
    text = FIT + 'start = "out/fit.json"'
    assert "no earlier fit" in run(text).stderr
    old = dsub.load("out/fit.json")
    newer = simulate(rows=2_000, seed=1)
    newer.assign(a=-newer.a, g=newer.g.replace("s", "t")).to_parquet("data/part-000.parquet")
    assert "standard errors: a -" in run(text).stderr
    new, moved = dsub.load("out/fit.json"), json.loads(Path("out/fit.json").read_text())["moved"]
    assert moved["std_errors"]["a"] == pytest.approx((new.params.a - old.params.a) / new.bse.a)
    assert (moved["new"], moved["gone"]) == (["C(g)[T.t]"], [])


def test_a_second_run_waits_for_the_first(run, folder):
    (folder / "out").mkdir()
    lock, seen = locket.lock_file(str(folder / "out/.fit.json.lock")), []
    lock.acquire()
    timer = threading.Timer(0.5, lambda: (seen.append(state()), lock.release()))
    timer.start()
    run(FIT)
    timer.join()
    assert seen == [{}]
    assert dsub.load("out/fit.json").converged


def test_a_fit_that_a_rival_replaced_is_not_used_for_predictions(run, monkeypatch):
    write = FitStage.write_document
    monkeypatch.setattr(
        FitStage, "write_document", lambda self, path, doc: write(self, path, doc | {"run": {}})
    )
    assert "another run has replaced" in run(FIT + PREDICT, status=2).stderr
    assert not Path("out/p.parquet").exists()


def test_a_sheet_that_may_hold_labels_is_replaced_only_on_request(run):
    run(SELECT)
    pd.read_csv("s.csv").assign(z=1.5).to_csv("s.csv", index=False)
    run(SELECT, "--force")
    other = SELECT.replace("n = 9", "n = 12")
    assert "labels may depend on it" in run(other, status=2).stderr
    assert list(pd.read_csv("s.csv").z) == [1.5] * 9
    run(other + "overwrite = true")
    assert len(pd.read_csv("s.csv")) == 12


def test_a_store_is_read_and_written_and_no_secret_is_recorded(run, folder, monkeypatch):
    store, root = fsspec.filesystem("memory"), f"memory://{folder.name}"
    store.put("data", f"{root}/data", recursive=True)
    monkeypatch.setenv("STORE_TOKEN", "correct-horse")
    text = (FIT + PREDICT).replace('"data"', f'"{root}/data"').replace('"out/', f'"{root}/out/')
    text += '[storage_options]\ntoken = "${env:STORE_TOKEN}"'
    said = run(text, "--dry-run").output + run(text).output
    assert events(run(text, "--log", "json")) == [("skipped", "fit"), ("skipped", "predict")]
    assert len(pd.read_parquet(f"{root}/out/p.parquet")) == 2_000

    def leaking(*_):
        raise RuntimeError("bad token correct-horse")

    monkeypatch.setattr(FitStage, "finish", leaking)
    said += run(text, "--force", status=1).output
    assert "bad token ..." in said
    assert b"correct-horse" not in b"".join(store.cat(store.find(root)).values()) + said.encode()


def test_runs_that_remove_their_lock_files_still_take_turns(tmp_path):
    program = (
        "import os, pathlib, sys, time\n"
        "from dsub.jobs.locks import locked\n"
        "sys.stdout.write('.'); sys.stdout.flush(); sys.stdin.read()\n"
        "for _ in range(50):\n"
        "    with locked(pathlib.Path('.lock')):\n"
        "        os.mkdir('inside'); time.sleep(0.002); os.rmdir('inside')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": tmp_path}
    runs = [subprocess.Popen([sys.executable, "-c", program], **pipes) for _ in range(2)]
    assert [each.stdout.read(1) for each in runs] == [b"."] * 2
    for each in runs:
        each.stdin.close()
    assert [each.wait() for each in runs] == [0, 0]
    assert not list(tmp_path.iterdir())
