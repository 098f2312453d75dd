"""What is checked of a cluster before it reads a row."""

from __future__ import annotations

import hashlib
import logging
import os
import pkgutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dsub._version import __version__
from dsub.data.files.paths import File
from dsub.errors import DsubError, plural
from dsub.jobs.batch import LOGS
from dsub.jobs.cluster import BATCH, Cluster
from dsub.jobs.logs import log

if TYPE_CHECKING:
    from distributed import Client

# Once one worker is there, it idles no longer than this for the others. They join as they come.
_GRACE_SECONDS = 30
_FILES_TRIED = 8


def await_arrival(client: Client, cluster: Cluster) -> None:
    address = client.scheduler_info()["address"]
    wanted, deadline = cluster.workers or 1, time.monotonic() + cluster.patience
    while (count := len(client.nthreads())) < wanted and time.monotonic() < deadline:
        if count:
            deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        time.sleep(0.2)
    if not count:
        fix = f"Start some, as in: dask worker {address}"
        if cluster.scheduler in BATCH:
            fix = (
                f'If their jobs ran, "{LOGS}" holds the reason: often the wrong cluster.interface, '
                "or a module missing from cluster.prologue. If they were still queued, raise "
                "cluster.wait or ask for less."
            )
        raise DsubError(f"no worker arrived within {cluster.patience:g} s.\n{fix}")
    if count < wanted:
        message = f"only {count} of {wanted} workers have arrived. The others join as they come."
        log("workers", message, logging.WARNING, workers=count)
    else:
        log("workers", f"{plural(count, 'worker')} at {address}", workers=count)


def require_same_dsub(client: Client) -> None:
    """The scheduler needs it too, since it unpacks the tasks."""
    # First with a function of the standard library, which a worker without dsub can load.
    questions = [
        ((pkgutil.resolve_name, "dsub:__version__"), __version__),
        ((_source_digest,), _source_digest()),
    ]
    for question, ours in questions:
        answers = client.run(*question, on_error="return")
        theirs = {f"worker {address}": answer for address, answer in answers.items()}
        try:
            theirs["the scheduler"] = client.run_on_scheduler(*question)
        except (ImportError, AttributeError) as error:
            theirs["the scheduler"] = error
        for who, answer in theirs.items():
            if answer != ours:
                has = "other source code under the same version"
                if ours == __version__:
                    has = "no dsub" if isinstance(answer, Exception) else f"dsub {answer}"
                raise DsubError(
                    f"{who} has {has}, but this is dsub {__version__}.\n"
                    "Install the same dsub there and restart it, or use one environment for all."
                )


def require_sight(client: Client, files: Sequence[File], shared: Sequence[Path]) -> None:
    """Every worker can open some of the files, spread over the table, and sees `shared`."""
    tried = [*files[:: len(files) // _FILES_TRIED + 1], *files[-1:]]
    for address, error in client.run(_look, tried, shared, on_error="return").items():
        if error is not None:
            reason = str(error).splitlines()[0].rstrip(".")
            raise DsubError(
                f"worker {address} does not see the files as this machine does: {reason}.\n"
                "Put them on a file system that every worker mounts at the same path, or on an "
                "object store for which the workers have credentials."
            )


def _look(files: Sequence[File], shared: Sequence[Path]) -> str | None:
    try:
        for file in files:
            with file.open():
                pass
    except DsubError as error:
        return str(error)
    unseen = [path for path in shared if not os.path.exists(path)]
    return f"it has no folder {unseen[0].parent} to write to" if unseen else None


def _source_digest() -> str:
    """dsub is installed from git, where two commits may have one version number."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text("utf-8").encode())
    return digest.hexdigest()
