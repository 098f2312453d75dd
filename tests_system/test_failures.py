import json
import multiprocessing
import os
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, get_worker

import dsub
from tests.support import simulate, write_parts
from tests_system.support import DSUB, run_here, until

JOB = """
[fit]
data = "data"
formula = "y ~ a + C(g)"
family = "binomial"
seed = "${seed}"
out = "out/fit.json"
[predict]
fit = "out/fit.json"
data = "data"
out = "out/p.parquet"
"""
FRAME = simulate(rows=300_000)


@pytest.fixture
def folder(tmp_path):
    write_parts(FRAME, tmp_path / "data", 8)
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path


def test_a_worker_killed_in_the_middle_of_each_pass_changes_nothing(folder):
    def trap(values):
        try:
            key = get_worker().get_current_task()
        except ValueError:
            return values
        if isinstance(key, tuple) and key[1:] == (0,):
            mark = folder / f"killed {key[0].rpartition('-')[0]}"
            if not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return values

    options = {"family": "binomial", "tolerance": 1e-3, "functions": {"trap": trap}}
    job = dsub.fit("y ~ a + C(trap(b))", folder / "data", **options)
    calm = job.compute(scheduler="sync")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        shaken = job.compute()
    killed = {path.name.removeprefix("killed dsub-") for path in folder.glob("killed *")}
    # The second glimpse only finds that the table is too long to keep whole, and reads no row.
    assert killed == {"glimpse-1", "glimpse-3", "scan-1", "scan-2"}
    assert shaken.passes == calm.passes == 2
    assert shaken.tidy().equals(calm.tidy())
    assert shaken.subsample.equals(calm.subsample)


def started(folder, seed):
    """A driver that has its imports behind it, so that a random moment falls in its work."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dask.dataframe", "dsub.cli", "dsub.jobs.running"])
    arguments = "run", str(folder / "job.toml"), f"--set=seed={seed}"
    driver = context.Process(target=run_here, args=arguments)
    driver.start()
    return driver


def outputs(folder):
    """The seed of the saved fit, and the predictions. Both must be whole."""
    assert dsub.load(folder / "out/fit.json").converged
    predictions = pd.read_parquet(folder / "out/p.parquet").prediction
    assert len(predictions) == len(FRAME)
    assert sorted(path.name for path in folder.glob("out/[!.]*")) == ["fit.json", "p.parquet"]
    return json.loads((folder / "out/fit.json").read_text())["seed"], predictions


def assert_consistent(folder, seeds):
    seed, predictions = outputs(folder)
    assert seed in seeds
    expected = dsub.load(folder / "out/fit.json").predict(FRAME)
    np.testing.assert_allclose(predictions, expected, rtol=1e-12)
    return predictions


def test_a_driver_killed_at_20_random_moments_leaves_whole_outputs(folder):
    started(folder, 1000).join()
    began = time.monotonic()
    started(folder, 0).join()
    duration, random = time.monotonic() - began, np.random.default_rng(0)
    before, seed, kills = assert_consistent(folder, [0]), 0, 0
    while kills < 20:
        seed += 1
        assert seed < 100
        began, driver = time.monotonic(), started(folder, seed)
        # Weighted towards the end, where the writing is.
        driver.join(duration * random.random() ** 0.4)
        if driver.exitcode == 0:  # the machine is less busy than when the run was timed
            duration = time.monotonic() - began
        driver.kill()
        driver.join()
        kills += driver.exitcode == -signal.SIGKILL
        left_seed, left = outputs(folder)
        run_here("run", str(folder / "job.toml"), f"--set=seed={seed}")
        after = assert_consistent(folder, [seed])
        assert left_seed in (seed - 1, seed)
        assert left.equals(before) or left.equals(after)
        before = after


def test_runs_at_once_do_not_mix_their_outputs(folder):
    drivers = [started(folder, seed) for seed in (1, 2, 3)]
    for driver in drivers:
        driver.join()
    assert [driver.exitcode for driver in drivers] == [0, 0, 0]
    assert_consistent(folder, [1, 2, 3])


def test_a_local_cluster_goes_with_its_driver(folder):
    (folder / "job.toml").write_text(JOB + '[cluster]\nscheduler = "local"\nworkers = 1')
    command = [*DSUB, "run", folder / "job.toml", "--set=seed=1", "--log=json"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as driver:
        assert json.loads(driver.stderr.readline())["event"] == "workers"
        children = psutil.Process(driver.pid).children(recursive=True)
        listening = [
            connection.laddr.ip
            for process in (psutil.Process(driver.pid), *children)
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
        driver.terminate()
        assert driver.wait(60) == 143
    assert set(listening) == {"127.0.0.1"}
    until(
        lambda: not any(c.is_running() and c.status() != psutil.STATUS_ZOMBIE for c in children), 20
    )
    assert not (folder / "out/fit.json").exists()
