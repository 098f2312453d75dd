"""Reading a job file. `docs/reference/job-files.md` describes it."""

from __future__ import annotations

import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dsub._version import __version__
from dsub.data.sql.source import Sql, file_of, passwords, shown, source_of
from dsub.errors import DsubError, listing, suggest
from dsub.jobs.acceptance import Checks
from dsub.jobs.cluster import Cluster, Tls
from dsub.jobs.fitting import FitStage
from dsub.jobs.kinds import KINDS
from dsub.jobs.settings import JobParameters, TomlKeys
from dsub.jobs.stages import Stage, resolved
from dsub.results.store.writing import real_place

VERSION = 1

_TABLES = ("version", "parameters", "cluster", "storage_options", "checks", *KINDS)
_HEADER = re.compile(rf"^[ \t]*\[\[?[ \t]*({'|'.join(KINDS)})[ \t]*\]", re.MULTILINE)
_SECRET_KEY = re.compile(r"(?i)key|secret|token|pass|credential|auth|connection_string")


@dataclass(frozen=True)
class Job:
    stages: tuple[Stage, ...]
    cluster: Cluster
    secrets: frozenset[str]


def read_job(
    path: Path,
    given: Mapping[str, str],
    scheduler: str | None = None,
    spark: str | None = None,
    only: Sequence[str] = (),
) -> Job:
    """The job, with the `given` parameters filled in and every key and type checked.

    The other arguments are the command's flags, which win over the file.
    """
    try:
        text = path.read_text("utf-8-sig")
        job = _job(tomllib.loads(text), _HEADER.findall(text), path.absolute().parent, given)
        stages = [_placed(stage, spark, job.cluster) for stage in _chosen(job.stages, only)]
        if len({stage.spark for stage in stages} - {None}) > 1:
            raise DsubError("a process has one Spark session. Give all stages the same spark.")
        job = replace(job, stages=tuple(stages))
    except OSError as error:
        raise DsubError(f'cannot read "{path}": {error.strerror}. Check the path.') from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise DsubError(f"{path} is not valid TOML: {error}. Correct it.") from None
    except DsubError as error:
        raise DsubError(f"{path}: {error}") from None
    if scheduler is None:
        return job
    # The file's numbers of workers and cores were meant for its own scheduler.
    same = scheduler == job.cluster.scheduler
    tls = job.cluster.tls if scheduler.startswith("tls://") else None
    return job if same else replace(job, cluster=Cluster(scheduler, wait=job.cluster.wait, tls=tls))


def _chosen(stages: Sequence[Stage], only: Sequence[str]) -> Sequence[Stage]:
    """Those that are named, as "fit 2", or whose kind is."""
    names = {stage: {stage.name, stage.name.split()[0]} for stage in stages}
    for name in set(only).difference(*names.values()):
        known = [stage.name for stage in stages]
        raise DsubError(
            f'--only names "{name}", which is no stage of the job.{suggest(name, known)}\n'
            f"Its stages are {listing(known)}."
        )
    return [stage for stage in stages if not only or names[stage].intersection(only)]


def _placed(stage: Stage, flag: str | None, cluster: Cluster) -> Stage:
    """With the Spark on which it runs, if any."""
    spark = (flag or stage.spark or cluster.spark) if "spark" in stage.keys().hints else None
    if spark and stage.database is not None:
        raise DsubError(
            f"[{stage.name}] reads a database, and spark serves files and lake tables. Drop it."
        )
    return replace(stage, spark=spark)


def _stage(kind: str, name: str, settings: dict[str, Any], folder: Path, options: Any) -> Stage:
    """Where it runs is no setting, since the result does not depend on it."""
    spark, database = settings.pop("spark", None), None
    if settings.get("snapshot") == "":  # a parameter's default, for the latest
        del settings["snapshot"]
    try:
        data = settings.get("data", [])
        source = source_of(data if isinstance(data, list) else [data], settings.get("sql"), folder)
    except DsubError as error:
        raise DsubError(f"[{name}] {error}") from None
    if isinstance(source, Sql):
        database, settings["data"] = source, data if file_of(source) else shown(source)
    return KINDS[kind].kind_for(name, settings)(name, settings, folder, options, database, spark)


def _job(
    document: dict[str, Any], headers: list[str], folder: Path, given: Mapping[str, str]
) -> Job:
    if document.get("version", VERSION) not in range(1, VERSION + 1):
        raise DsubError(
            f"it has version {document['version']!r}, but this dsub ({__version__}) reads job "
            f"files up to version {VERSION}. Upgrade dsub."
        )
    for key in document:
        if key not in _TABLES:
            raise DsubError(
                f'a job has no table or key "{key}".{suggest(key, _TABLES)}\n'
                f"It may have {listing(_TABLES)}. Other keys go below a table's name."
            )
    for key in ("parameters", "storage_options"):
        if not isinstance(document.setdefault(key, {}), dict):
            raise DsubError(f"{key} must be a table. Write [{key}] on a line above its keys.")
    defaults = {name: _text(name, value) for name, value in document["parameters"].items()}
    parameters = JobParameters(defaults | dict(given))
    shared = parameters.fill(document["storage_options"], "storage_options")
    checks = TomlKeys.of(Checks).check(
        parameters.fill(document.get("checks", {}), "checks"), "checks"
    )

    stages = []
    for kind, name, table in _in_order(document, headers):
        settings = KINDS[kind].keys().check(parameters.fill(table, name), name)
        options = shared | settings.pop("storage_options", {})
        if checks and issubclass(KINDS[kind], FitStage):
            limits = vars(settings.get("checks", Checks()))
            settings["checks"] = Checks(
                **checks | {k: v for k, v in limits.items() if v is not None}
            )
        stages.append(_stage(kind, name, settings, folder, _plain(options)))
    if not stages:
        raise DsubError(f"there is nothing to do. Add one of {listing(f'[{k}]' for k in KINDS)}.")
    _check_order(stages)
    _require_use_of_checks(stages, bool(checks))

    table = parameters.fill(document.get("cluster", {}), "cluster")
    cluster = Cluster(**TomlKeys.of(Cluster).check(table, "cluster"))
    if cluster.tls is not None:
        paths = (resolved(folder, path) for path in vars(cluster.tls).values())
        cluster = replace(cluster, tls=Tls(*paths))
    for name in given.keys() - parameters.used:
        raise DsubError(
            f'--set gives "{name}", which the job does not use.{suggest(name, parameters.used)}\n'
            f"Write ${{{name}}} where its value belongs, or leave it out."
        )
    stored = {secret for stage in stages for secret in _secrets(stage.storage_options)}
    stored = stored.union(*(passwords(stage.database) for stage in stages if stage.database))
    # To blank out a very short text would garble the messages, and so give it away.
    secrets = frozenset(secret for secret in stored | parameters.secrets if len(secret) > 3)
    return Job(tuple(stages), cluster, secrets)


def _text(name: str, value: Any) -> str:
    if isinstance(value, dict | list):
        raise DsubError(f"parameters.{name} must be text, a number or a date.")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return str(value) if isinstance(value, str) else value


def _in_order(document: dict[str, Any], headers: list[str]) -> Iterator[tuple[str, str, Any]]:
    """Each stage's kind, name and table. TOML groups them by kind, but the headers do not."""
    tables = {
        kind: value if isinstance(value, list) else [value]
        for kind, value in document.items()
        if kind in KINDS
    }
    grouped = [kind for kind in tables for _ in tables[kind]]
    counts: Counter[str] = Counter()
    for kind in headers if sorted(headers) == sorted(grouped) else grouped:
        counts[kind] += 1
        name = f"{kind} {counts[kind]}" if len(tables[kind]) > 1 else kind
        yield kind, name, tables[kind][counts[kind] - 1]


def _check_paths(stages: list[Stage]) -> None:
    """No two outputs have one path, and a state is no stage's input."""
    writers: dict[str, Stage] = {}
    inputs = {real_place(p) for s in stages for key in (*s.reads, "start") for p in s.paths(key)}
    databases = {real_place(file) for s in stages if s.database and (file := file_of(s.database))}
    for stage in stages:
        for place in map(real_place, [*stage.outputs, *stage.paths("state")]):
            if place in databases:
                raise DsubError(f"[{stage.name}] would replace a database. Write elsewhere.")
            if (first := writers.get(place)) is stage:
                raise DsubError(f"[{stage.name}] writes two files to one path. Give each its own.")
            if first is not None:
                raise DsubError(
                    f"[{first.name}] and [{stage.name}] write to one path. Give each its own."
                )
            writers[place] = stage
    for stage in stages:
        if inputs.intersection(map(real_place, stage.paths("state"))):
            raise DsubError(
                f"the state of [{stage.name}] would replace an input. Give it a path of its own."
            )


def _check_order(stages: list[Stage]) -> None:
    _check_paths(stages)
    for number, stage in enumerate(stages):
        for later in stages[number:]:
            if stage.reads_from(later):
                fix = "Write it elsewhere" if later is stage else "Move it up, or write elsewhere"
                raise DsubError(
                    f"[{later.name}] writes its output among the inputs of [{stage.name}], so "
                    f"each run would change the next. {fix}."
                )


def _require_use_of_checks(stages: list[Stage], is_given: bool) -> None:
    """A check that can never fail would give false comfort."""
    checked = [stage for stage in stages if isinstance(stage.settings.get("checks"), Checks)]
    if is_given and not checked:
        raise DsubError(
            "[checks] holds for [fit] and [subsample], and the job has neither. Drop it."
        )
    moving = [stage for stage in checked if stage.settings["checks"].max_moved is not None]
    if moving and not any("start" in stage.settings for stage in moving):
        raise DsubError(
            f"max_moved is measured from start, which [{moving[0].name}] lacks. "
            "Set start to the last result."
        )
    drifting = [stage for stage in checked if stage.settings["checks"].max_drift is not None]
    if drifting and not any(stage.settings.keys() & {"state", "start"} for stage in drifting):
        raise DsubError(
            f"max_drift is measured from the last fit, of which [{drifting[0].name}] has none. "
            "Give it a state, or set start to the last result."
        )


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for key, value in options.items():
        if isinstance(value, dict):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_KEY.search(key):
            yield value
