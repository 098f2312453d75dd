"""Checking a job whole, and running its stages in order."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from dsub.data.files.manifest import data_files
from dsub.data.files.paths import without_secrets
from dsub.errors import DsubError, escaped, plural
from dsub.jobs import batch, workers
from dsub.jobs.cluster import BATCH
from dsub.jobs.jobfile import Job
from dsub.jobs.locks import lock_of, locked
from dsub.jobs.saved_fit import PredictStage
from dsub.jobs.schedulers import scheduled, spark_session, stopping_on_signals
from dsub.jobs.stages import Stage, Stamp, amount


def check(job: Job, force: bool) -> str:
    """Check all that can be checked without reading a row, and return the plan in words."""
    lines: list[str] = []
    due: list[Stage] = []
    for stage in job.stages:
        with _naming(stage):
            waits = [earlier for earlier in due if stage.reads_from(earlier)]
            sizes = _check_waiting(stage, waits) if waits else {}
            state = f"runs after [{waits[-1].name}]" if waits else "runs"
            if not waits:
                stamp = stage.stamp()
                sizes = stamp["inputs"]
                if not force and stage.is_current(stamp):
                    state = "is up to date"
                else:
                    stage.plan(stamp)
        if state != "is up to date":
            due.append(stage)
        lines.append(f"[{stage.name}] {state}")
        for key, paths in stage.inputs.items():
            size = f"  ({amount(sizes[key])})" if "files" in sizes.get(key, ()) else ""
            lines.append(f"  reads   {', '.join(map(without_secrets, paths))}{size}")
        lines += ["  runs on Spark"] * (stage.spark is not None)
        lines += [f"  writes  {without_secrets(path)}" for path in stage.outputs]
    lines = list(map(escaped, lines))
    lines.append(f"scheduler: {job.cluster.scheduler}")
    if job.cluster.scheduler in BATCH and job.cluster.workers != 0:
        count = plural(job.cluster.workers or 1, "worker")
        script = batch.worker_script(job.cluster)
        lines += ["", f"The batch script of each worker ({count}):", script]
    return "\n".join(lines).rstrip()


def _check_waiting(stage: Stage, waits: list[Stage]) -> dict[str, Any]:
    """For a stage whose inputs are not all there yet. Returns the sizes of those that are."""
    sizes = {}
    for key in stage.inputs:
        if not any(stage.reads_from(earlier, key) for earlier in waits):
            sizes[key] = stage.fingerprint(key)
    if "data" in sizes:
        stage.check_early()
    return sizes


def run(job: Job, force: bool, show: Callable[[str], None]) -> None:
    check(job, force)
    with ExitStack() as stack:
        stack.enter_context(stopping_on_signals())
        # In one order, so that two jobs that share outputs cannot wait for each other.
        for path in sorted(filter(None, (lock_of(o) for s in job.stages for o in s.outputs))):
            stack.enter_context(locked(path))
        client, session, is_started = None, None, False
        done: dict[Stage, Stamp] = {}
        for stage in job.stages:
            with _naming(stage):
                stamp = stage.stamp()
                is_due = force or not stage.is_current(stamp)
            if not is_due:
                stage.log("skipped", "is up to date")
                done[stage] = stamp
                continue
            if stage.spark is None and not is_started:
                client, is_started = stack.enter_context(scheduled(job.cluster)), True
            with _naming(stage):
                if stage.spark is None:
                    done[stage] = _run_stage(stage, client, done, show)
                    continue
                session = session or stack.enter_context(spark_session(stage.spark))
                done[stage] = _run_stage(replace(stage, session=session), None, done, show)


def _run_stage(
    stage: Stage, client: Any, done: dict[Stage, Stamp], show: Callable[[str], None]
) -> Stamp:
    # The stamp is taken anew, since the job may have waited in a queue for hours.
    began, stamp = time.monotonic(), stage.stamp()
    for earlier in filter(stage.reads_from, done):
        # An object store has no locks.
        if earlier.recorded() != done[earlier]:
            raise DsubError(
                f"another run has replaced the output of [{earlier.name}].\n"
                "Let it finish, then run again; or give each run its own outputs."
            )
    plan, data = stage.plan(stamp), stamp["inputs"].get("data", {})
    if client is not None:
        lock = lock_of(stage.out) if isinstance(stage, PredictStage) else None
        paths, options = stage.paths("data"), stage.storage_options
        files = () if stage.database or not paths else data_files(paths, options, stage.version)[0]
        workers.require_sight(client, files, [lock] if lock else [])
    stage.log("started", f"reading {stage.reading(stamp)}", **data)
    show(stage.finish(plan.compute(), stamp))
    seconds, out = round(time.monotonic() - began, 2), without_secrets(stage.out)
    stage.log("finished", f"wrote {out} in {seconds:.1f} s", out=out, seconds=seconds)
    return stamp


@contextmanager
def _naming(stage: Stage) -> Iterator[None]:
    try:
        yield
    except DsubError as error:
        error.args = (f"[{stage.name}] {error}",)
        raise
