import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster

import dsub
from dsub.jobs import batch, workers
from dsub.jobs.cluster import Cluster
from tests.jobs.test_job_files import FIT

HOSTILE = "$(touch pwned); `touch pwned` 'x' \"y\"\n#SBATCH --uid=0\ntouch pwned"


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=0, protocol="tcp://", **options) as cluster:
        yield cluster


def on(cluster, more=""):
    return FIT + f'[cluster]\nscheduler = "{cluster.scheduler_address}"\n{more}'


def test_a_cluster_is_checked_and_then_gives_the_local_result(run, cluster, monkeypatch):
    assert "no worker arrived within 1 s" in run(on(cluster, "wait = 1"), status=2).stderr
    cluster.scale(1)
    with monkeypatch.context() as patch:
        patch.setattr(workers, "__version__", "9.9")
        said = run(on(cluster), status=2).stderr
    assert f"has dsub {dsub.__version__}, but this is dsub 9.9" in said
    run(on(cluster))
    local = dsub.fit("y ~ a + C(g)", "data", family="binomial").compute()
    assert dsub.load("out/fit.json").params.equals(local.params)


def test_a_scheduler_that_is_not_there_is_an_error(run):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        said = run(FIT + "[cluster]\nwait = 0.3", "--scheduler", address, status=2).stderr
    assert f"cannot reach a Dask scheduler at {address}" in said


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH -p short", "#SBATCH -A lab", "#SBATCH -t 01:00", "#SBATCH -t 09:00"]),
        ("pbs", ["#PBS -q short", "#PBS -A lab", "#PBS -l walltime=09:00"]),
        ("sge", ["#$ -q short", "#$ -P lab", "#$ -l h_rt=09:00"]),
        ("lsf", ["#BSUB -q short", '#BSUB -P "lab"', "#BSUB -W 09:00"]),
    ],
)
def test_each_batch_system_gets_its_own_directives(run, system, lines):
    text = f'[cluster]\nscheduler = "{system}"\nqueue = "short"\naccount = "lab"\n'
    text += 'walltime = "01:00"\ndriver = {walltime = "09:00"}'
    assert set(lines) <= set(run(FIT + text, "--dry-run", command="submit").stdout.splitlines())


def test_values_in_a_batch_script_stay_text(run, folder, monkeypatch):
    place = folder / "it's $(touch pwned)"
    place.mkdir()
    monkeypatch.chdir(place)
    python = place / "python"
    python.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[1:]))")
    python.chmod(0o700)
    text = FIT.replace("out/fit", "out/${name}") + '[cluster]\nscheduler = "slurm"\n'
    text += f"python = {json.dumps(str(python))}"
    value = HOSTILE.replace("\n", " ")
    said = run(text, "--dry-run", "--set", f"name={value}", command="submit").stdout
    script = said.partition("The batch script of the driver:\n")[2]
    printed = subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout
    assert json.loads(printed)[-1] == f"--set=name={value}"
    assert not list(folder.rglob("pwned"))
    assert "line break" in run(text, "--set", f"name={HOSTILE}", command="submit", status=2).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('queue = "${value}"', "must be one word"),
        ('prologue = ["echo ${value}"]', "would become a command"),
        ('directives = ["--mem=1G\\ntouch pwned"]', "holds a line break"),
    ],
)
def test_what_could_become_a_command_is_refused(run, line, message):
    text = FIT + f'[cluster]\nscheduler = "slurm"\n{line}'
    assert message in run(text, "--set", f"value={HOSTILE}", command="submit", status=2).stderr


def test_submit_needs_a_batch_system_and_its_command(run, monkeypatch):
    assert "names no batch system" in run(FIT, command="submit", status=2).stderr
    monkeypatch.setenv("PATH", os.devnull)
    text = FIT + '[cluster]\nscheduler = "pbs"'
    for command in ("run", "submit"):
        assert "needs the command qsub" in run(text, command=command, status=2).stderr
    assert not Path("dsub-logs").exists()


def script(run, system, settings, site):
    import dask_jobqueue  # noqa: F401  (it loads its defaults)

    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in site.items()}):
        text = FIT + f'[cluster]\nscheduler = "{system}"\n{settings}'
        said = run(text, "--dry-run", command="submit").stdout
    return said.split("The batch script of the driver:")


@pytest.mark.parametrize(
    ("system", "site", "worker", "driver"),
    [
        ("slurm", {"job-cpu": 48, "job-mem": "48G"}, ["task=3", "--mem=6G"], "task=1"),
        ("slurm", {"job-extra-directives": ["-c 48", "--mem=48G", "--qos=a"]}, ["qos"], "task=1"),
        ("lsf", {"ncpus": 48, "mem": 48e9, "lsf-units": "mb"}, ["-n 3", "-M 6443"], "-n 1"),
        ("pbs", {"resource-spec": "select=1:ncpus=48:mem=48GB:m=a"}, ["=3:mem=6144MB:m=a"], "s=1"),
        ("pbs", {"resource-spec": "select=1:m=a"}, ["select=1:m=a:ncpus=3:mem=6144MB"], "s=1"),
        ("pbs", {"resource-spec": "nodes=1:ppn=48"}, ["nodes=1:ppn=3,mem=6144MB"], "ppn=1"),
    ],
)
def test_the_jobs_cores_and_memory_win_over_the_sites(run, system, site, worker, driver):
    scripts = script(run, system, 'cores = 3\nmemory = "6GiB"', site)
    assert all(text in scripts[0] for text in worker)
    assert driver in scripts[1]
    assert not re.search(r"(?m)^#.*[ =]48", "".join(scripts))


def test_what_a_job_leaves_out_is_the_sites(run):
    worker, _ = script(run, "slurm", "cores = 3", {"job-cpu": 48, "job-mem": "48G"})
    assert "--mem=48G" in worker


@pytest.mark.parametrize(
    ("system", "given", "line"),
    [
        ("lsf", "02:30:00", "-W 02:30"),
        ("lsf", "00:59:01", "-W 01:00"),
        ("lsf", "1-12", "-W 36:00"),
        ("lsf", "90", "-W 90"),
        ("pbs", "2-01:30:05", "walltime=49:30:05"),
        ("sge", "01:30:00", "h_rt=01:30:00"),
        ("slurm", "1-12", "-t 1-12"),
    ],
)
def test_a_wall_time_is_written_in_the_systems_form(run, system, given, line):
    worker, driver = script(run, system, f'walltime = "{given}"', {})
    assert f"{line}\n" in worker
    assert f"{line}\n" in driver
    assert "NAME" not in driver


@pytest.mark.parametrize(
    ("system", "command", "reply"),
    [
        ("lsf", "bsub", "Job <4711> is submitted to queue <q2>."),
        ("slurm", "sbatch", "Submitted batch job 4711"),
        ("pbs", "qsub", "4711.head2"),
        ("sge", "qsub", "Your job 4711 (dsub) has been submitted"),
    ],
)
def test_the_id_is_found_behind_a_sites_notice(run, folder, monkeypatch, system, command, reply):
    (folder / command).write_text(f"#!/bin/sh\ncat >/dev/null\necho 'Limit: 8 GB\n{reply}'\n")
    (folder / command).chmod(0o700)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    assert run(FIT + f'[cluster]\nscheduler = "{system}"', command="submit").stdout == "4711\n"


def test_workers_are_queued_and_cancelled_and_a_refusal_is_told(folder, monkeypatch, caplog):
    scripts = {
        "sbatch": "mkdir taken 2>/dev/null || { echo 'over the limit' >&2; exit 1; }\n"
        "echo 'Limit: 8 GB\nSubmitted batch job 4711'",
        "scancel": 'echo "$@" >> cancelled',
    }
    for command, script in scripts.items():
        (folder / command).write_text(f"#!/bin/sh\n{script}\n")
        (folder / command).chmod(0o700)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    loopback = socket.if_indextoname(1)
    with batch.started(Cluster("slurm", workers=2, interface=loopback)) as running:
        assert running.scheduler_address.startswith("tls://127.0.0.1:")
        assert "1 of 2 jobs were refused: over the limit" in caplog.text
    assert (folder / "cancelled").read_text() == "4711\n"
    assert not list((folder / batch.LOGS).iterdir()), "the keys must be gone"
