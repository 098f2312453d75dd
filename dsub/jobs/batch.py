"""Batch systems, through dask-jobqueue: the workers' jobs, and the driver's.

`started` uses two private parts of dask-jobqueue, so `pyproject.toml` caps its version.
"""

from __future__ import annotations

import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, closing, contextmanager
from dataclasses import replace
from typing import Any

import dask

from dsub.data.scratch import Scratch
from dsub.errors import DsubError, plural
from dsub.jobs import dialects
from dsub.jobs.cluster import Cluster
from dsub.jobs.logs import log

#: Below the working folder. dask-jobqueue quotes no path, so it gets only this relative one.
LOGS = "dsub-logs"


@contextmanager
def started(cluster: Cluster) -> Iterator[Any]:
    """A scheduler in this process, and queued workers. They share a new certificate."""
    from distributed import Security
    from distributed.deploy.spec import ProcessInterface

    kind = _kind(cluster)
    _require_command(cluster)
    refusals: list[str] = []

    class Job(kind.job_cls):  # type: ignore[misc, name-defined]
        def _job_id_from_submit_output(self, out: str) -> str:
            return dialects.job_id(cluster.scheduler, out)

        async def start(self) -> None:
            # Left to dask-jobqueue, a refusal is only logged, and the cluster cannot be closed.
            try:
                await super().start()
            except RuntimeError as error:
                refusals.append(str(error).rpartition("stderr:")[2])
                await ProcessInterface.start(self)

    with ExitStack() as stack:
        keys = stack.enter_context(closing(Scratch(".tls-", _logs_folder()))).path
        try:
            running = kind(
                job_cls=Job,
                security=Security.temporary(),
                shared_temp_directory=os.path.relpath(keys),
                scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                **_options(cluster, "dsub-worker"),
            )
        except (RuntimeError, ValueError) as error:
            raise DsubError(f"cannot start the scheduler: {error}.\nCheck [cluster].") from None
        # The key files delete themselves when closed, which must be before their folder goes.
        for name in ("ca_file", "key", "cert"):
            stack.enter_context(getattr(running, f"_job_{name}"))
        stack.enter_context(running)
        count = cluster.workers or 1
        log("queueing", f"queueing {plural(count, 'worker')} on {cluster.scheduler}")
        running.sync(_scale, running, count)
        if len(refusals) == count:
            raise _refusal(cluster, refusals[0])
        if refusals:
            message = (
                f"{len(refusals)} of {count} jobs were refused: {' '.join(refusals[0].split())}"
            )
            log("refused", message, logging.WARNING)
        yield running


async def _scale(running: Any, count: int) -> None:
    """`scale` alone returns before the jobs are submitted."""
    running.scale(count)
    await running


def worker_script(cluster: Cluster) -> str:
    job = _job(cluster, "dsub-worker", protocol="tls://")
    return str(job.job_script()).rstrip() + " --tls-ca-file CA --tls-key KEY --tls-cert CERT\n"


def driver_script(cluster: Cluster, arguments: Sequence[str]) -> str:
    """The batch script that calls `dsub run` with these arguments."""
    # Quotes hold for the shell, but SGE takes any line of the script for a directive.
    for text in (*arguments, os.getcwd()):
        if "\n" in text:
            raise DsubError(f"{text!r} holds a line break, so it cannot go into a batch script.")
    asked = {key: value for key, value in vars(cluster.driver).items() if value is not None}
    # A driver that has workers reads no rows, so it needs little.
    if cluster.workers != 0:
        asked = {"cores": 1, "memory": "4GB"} | asked
    job = _job(replace(cluster, **asked), "dsub")
    command = [cluster.python or sys.executable, "-m", "dsub", "run", *arguments]
    lines = [job.shebang, "", job.job_header, *_prologue(cluster), f"exec {shlex.join(command)}"]
    return "\n".join(lines) + "\n"


def submit(cluster: Cluster, script: str) -> str:
    """Queue the script. Returns the job's id."""
    command = _require_command(cluster)
    _logs_folder()
    # All four systems take a script on standard input.
    done = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
    if done.returncode:
        raise _refusal(cluster, done.stderr or done.stdout)
    return dialects.job_id(cluster.scheduler, done.stdout)


def _job(cluster: Cluster, name: str, **further: Any) -> Any:
    kind = _kind(cluster)
    options = _options(cluster, name) | further
    # Making a job makes its folder of logs, which a dry run must not leave behind.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        return kind.job_cls("tls://SCHEDULER", name=name, **options)


def _options(cluster: Cluster, name: str) -> dict[str, Any]:
    """What is None comes from the site's jobqueue.yaml."""
    site = dask.config.get(f"jobqueue.{cluster.scheduler}", {})
    cores = cluster.cores or site.get("cores") or 1
    return {
        "job_name": name,
        "cores": cores,
        "memory": cluster.memory or site.get("memory") or f"{2 + cores}GB",
        # The kernel frees the GIL, so one process can use all of a job's cores.
        "processes": 1,
        "walltime": cluster.walltime and dialects.walltime(cluster.scheduler, cluster.walltime),
        "queue": cluster.queue,
        "account" if cluster.scheduler in ("slurm", "pbs") else "project": cluster.account,
        "interface": cluster.interface,
        "python": shlex.quote(cluster.python or sys.executable),
        "log_directory": LOGS,
        "job_extra_directives": list(cluster.directives) or dialects.site_directives(cluster, site),
        **dialects.size(cluster, site),
        "job_script_prologue": _prologue(cluster),
        # A worker's status pages have no TLS, so they stay on loopback.
        "worker_extra_args": [
            *(site.get("worker-extra-args") or ()),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
    }


def _prologue(cluster: Cluster) -> list[str]:
    site = dask.config.get(f"jobqueue.{cluster.scheduler}.job-script-prologue", None)
    return [*(cluster.prologue or site or ()), f"cd {shlex.quote(os.getcwd())} || exit 1"]


def _kind(cluster: Cluster) -> Any:
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError:
        raise DsubError(
            f'scheduler "{cluster.scheduler}" needs two more packages.\n'
            "Install them: pip install dask-jobqueue cryptography"
        ) from None
    # Its import makes Ctrl-C exit with status 0, which a script would take for success.
    if signal.getsignal(signal.SIGINT) is not interrupt:
        signal.signal(signal.SIGINT, interrupt)
    return getattr(dask_jobqueue, f"{cluster.scheduler.upper()}Cluster")


def _require_command(cluster: Cluster) -> str:
    command = str(_kind(cluster).job_cls.submit_command)
    if shutil.which(command) is None:
        raise DsubError(
            f'scheduler "{cluster.scheduler}" needs the command {command}, which is not on PATH.\n'
            "Start from the cluster's login node, or run here with dsub run --scheduler threads."
        )
    return command


def _logs_folder() -> str:
    try:
        os.makedirs(LOGS, exist_ok=True)
    except OSError as error:
        raise DsubError(
            f'cannot make "{os.path.abspath(LOGS)}": {error.strerror}.\n'
            "Start from a folder that you can write to and that the nodes share."
        ) from None
    return LOGS


def _refusal(cluster: Cluster, said: str) -> DsubError:
    return DsubError(
        f"{cluster.scheduler} refused the job: {' '.join(said.split()).rstrip('.')}.\n"
        "Correct [cluster]. With --dry-run you see the script."
    )
