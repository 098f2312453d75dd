import os
import signal
import socket
import tempfile
from pathlib import Path

import pytest

import dsub
from tests_system.support import DSUB, until

CONFIGURATION = """
ClusterName=test
SlurmctldHost={name}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={name} NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=open Nodes=ALL Default=YES State=UP
PartitionName=stalled Nodes=ALL State=DOWN
"""


@pytest.fixture(scope="module")
def slurm(new_host):
    host = new_host()
    # A short path, since it holds sockets.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "spool").mkdir()
        (folder / "munge.key").write_bytes(os.urandom(64))
        (folder / "munge.key").chmod(0o600)
        node = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(name=node, folder=folder))
        host.env["SLURM_CONF"] = str(folder / "slurm.conf")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        host.start("munged", "munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        until((folder / "munge.socket").exists, 20)
        host.start("slurmctld", "slurmctld", "-D")
        host.start("slurmd", "slurmd", "-D")
        until(lambda: "idle" in host.run("sinfo", "-h", "-p", "open", status=None).stdout, 60)
        yield host


def job(project, queue="open", name="job.toml"):
    return project / "deploy/slurm" / name, "--set", f"queue={queue}", "--set", "interface=eth0"


def queued(slurm):
    return slurm.run("squeue", "-h", "-o", "%j %T").stdout.splitlines()


def test_a_submitted_job_gives_the_local_coefficients(slurm, project, local_fit):
    number = slurm.run(*DSUB, "submit", *job(project), cwd=project).stdout.strip()
    until(lambda: not queued(slurm), 200)
    log = (project / f"dsub-logs/dsub-{number}.err").read_text()
    assert "ExitCode=0:0" in slurm.run("scontrol", "show", "job", number).stdout, log
    assert f"2 workers at tls://{slurm.address}" in log
    assert "warning" not in log and "error" not in log  # noqa: PT018
    assert dsub.load(project / "jobs/out/slurm.json").params.equals(local_fit.params)
    assert not list(project.glob("dsub-logs/.tls-*"))


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 1)])
def test_a_signal_cancels_the_workers(slurm, project, number, status):
    before = set(slurm.listening())
    # A shell that starts the tests in the background has Ctrl-C ignored.
    command = "env", "--default-signal", *DSUB, "run", *job(project, "stalled"), "--force"
    driver = slurm.start("driver", *command, cwd=project)
    until(lambda: queued(slurm) == ["dsub-worker PENDING"] * 2)
    opened = {port for port in set(slurm.listening()) - before if not port.startswith("127.")}
    driver.send_signal(number)
    assert driver.wait(60) == status, slurm.said("driver")
    assert len(opened) == 1  # the scheduler's, with TLS: no status page listens beyond loopback
    assert not queued(slurm)
    assert not list(project.glob("dsub-logs/.tls-*"))


@pytest.mark.parametrize(
    ("queue", "message"),
    [("stalled", "no worker arrived within 2 s"), ("absent", "invalid partition")],
)
def test_workers_that_cannot_come_are_an_error_and_leave_no_job(slurm, project, queue, message):
    text = job(project)[0].read_text().replace("workers = 2", "workers = 2\nwait = 2")
    job(project, name="short.toml")[0].write_text(text)
    done = slurm.run(
        *DSUB, "run", *job(project, queue, "short.toml"), "--force", status=2, cwd=project
    )
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not queued(slurm)
