"""What every table of a job file has in common: inputs, a lazy plan, and outputs.

A stamp is what an output records of the run that made it. A rerun knows by it that the output is
current.
"""

from __future__ import annotations

import json
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from dask.delayed import Delayed
from dask.utils import format_bytes

from dsub._version import __version__
from dsub.data.files.manifest import data_files
from dsub.data.files.paths import exists, hashed, without_secrets
from dsub.data.lakes.snapshot import version_named
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.data.sql.source import Sql, is_database, shown
from dsub.data.table import Table
from dsub.errors import DsubError, plural
from dsub.jobs.logs import log
from dsub.jobs.settings import TomlKeys
from dsub.results.store.documents import to_json
from dsub.results.store.writing import Options, local_path, read_whole, write_whole

VERSION = 1

Stamp = dict[str, Any]

#: The keys that say how a stage's `data` are read.
TABLE_KEYS: dict[str, Any] = {
    "data": str | Sequence[str],
    "sql": str,
    "snapshot": int | str,
    "spark": str,
    "csv": Csv,
    "storage_options": Mapping,
}


def fingerprint(
    paths: Sequence[str], storage_options: Options, version: int | None = None
) -> dict[str, Any]:
    """From the listing alone. It is the same for a copy that keeps the files' times."""
    if is_database(paths[0]):  # nothing tells whether its rows have changed
        return {"database": without_secrets(paths[0]), "fingerprint": None}
    files, snapshot = data_files(paths, storage_options, version)
    listed = [(file.name, file.size, file.etag or file.mtime) for file in files]
    return {
        "files": len(files),
        "bytes": sum(file.size for file in files),
        # Where a store tells neither a time nor a tag, a change would not show.
        "fingerprint": hashed(listed) if all(version for _, _, version in listed) else None,
        **({"snapshot": snapshot._asdict()} if snapshot else {}),
    }


def require_unchanged(
    inputs: Mapping[str, Sequence[str]], storage_options: Options, stamp: Stamp
) -> None:
    """Each file is watched while it is read. This also finds files that came or went.

    A lake table may take commits meanwhile, since one snapshot of it is read.
    """
    for key, paths in inputs.items():
        before = stamp["inputs"][key]
        if "snapshot" not in before and fingerprint(paths, storage_options) != before:
            raise DsubError(
                f"the files of {key} changed during the run, so nothing was written.\n"
                "Wait until nothing writes to them, then run again."
            )


def stored(path: str, storage_options: Options) -> dict[str, Any]:
    """The JSON object at `path`. One that is absent or damaged is empty, and will be replaced."""
    try:
        document = json.loads(read_whole(path, storage_options) or b"{}")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


class FailedChecks(DsubError):
    """A result was made, but cannot be trusted."""


def reject(failures: Iterable[str], what: str, out: str) -> None:
    """Raise if the result has any."""
    if failed := list(failures):
        raise FailedChecks(
            f'{what} failed its checks, so "{without_secrets(out)}" was not written: '
            f"{'; '.join(failed)}.\nCorrect the data. To accept such a result, change the limit."
        )


def amount(data: Mapping[str, Any]) -> str:
    """A fingerprint in words."""
    if "database" in data:
        return "the database"
    return f"{format_bytes(data['bytes'])} in {plural(data['files'], 'file')}"


def resolved(folder: Path, path: str) -> str:
    local = local_path(path)
    return path if local is None else os.path.normpath(folder / local)


@dataclass(frozen=True, eq=False)
class Stage(ABC):
    name: str
    #: As in the file, with their types checked.
    settings: dict[str, Any]
    #: The job file's, to which paths are relative.
    folder: Path
    storage_options: dict[str, Any] = field(repr=False)
    #: Its database, the address of its Spark, and while it runs there the session.
    database: Sql | None = None
    spark: str | None = field(default=None, repr=False)
    session: Any = None

    #: The keys that may name files.
    reads: ClassVar[tuple[str, ...]] = ("data",)
    writes: ClassVar[tuple[str, ...]] = ("out",)

    @classmethod
    @abstractmethod
    def keys(cls) -> TomlKeys: ...

    @classmethod
    def kind_for(cls, name: str, settings: Mapping[str, Any]) -> type[Stage]:
        """The class that serves a table of this kind with these keys."""
        return cls

    @abstractmethod
    def plan(self, stamp: Stamp) -> Delayed:
        """The lazy result. This checks all that can be checked without reading a row."""

    @abstractmethod
    def finish(self, result: Any, stamp: Stamp) -> str:
        """Write the outputs, unless the inputs have changed, and return what to print."""

    def check_early(self) -> None:
        """What can be checked while an input is yet to be written by an earlier stage."""
        return

    @property
    def writes_table(self) -> bool:
        """A table's stamp is in a hidden file beside it, which readers skip.

        That file is written last and holds the table's fingerprint. After a crash between the two,
        or a change to the table, the output does not pass for current.
        """
        return False

    def recorded(self) -> Any:
        """The stamp of the output that is there."""
        if not self.writes_table:
            return stored(self.out, self.storage_options).get("run")
        beside = stored(self._beside, self.storage_options)
        try:
            is_whole = beside.get("output") == fingerprint([self.out], self.storage_options)
        except DsubError:
            return None
        return beside.get("run") if is_whole else None

    def paths(self, key: str) -> list[str]:
        if key == "data" and self.database is not None:
            return [shown(self.database)]
        value = self.settings.get(key)
        texts = value if isinstance(value, list) else [value]
        return [resolved(self.folder, text) for text in texts if isinstance(text, str)]

    @property
    def inputs(self) -> dict[str, list[str]]:
        return {key: paths for key in self.reads if (paths := self.paths(key))}

    @property
    def outputs(self) -> list[str]:
        return [path for key in self.writes for path in self.paths(key)]

    @property
    def out(self) -> str:
        return self.paths("out")[0]

    def reads_from(self, other: Stage, key: str | None = None) -> bool:
        """Whether an output of the other is among the inputs, or those under `key`."""
        reads = [path for each in ([key] if key else self.reads) for path in self.paths(each)]
        return any(self._overlap(read, written) for read in reads for written in other.outputs)

    @property
    def version(self) -> int | None:
        """Of a lake table, if it is not to be the latest."""
        return version_named(self.settings["snapshot"]) if "snapshot" in self.settings else None

    def fingerprint(self, key: str) -> dict[str, Any]:
        version = self.version if key == "data" else None
        return fingerprint(self.paths(key), self.storage_options, version)

    def table(self) -> Table:
        given = self.arguments()
        return open_table(given["data"], given.get("csv"), self.storage_options, None, self.version)

    def require_columns(self, names: str | Sequence[str]) -> None:
        if (schema := self.table().peek()) is not None:
            for name in [names] if isinstance(names, str) else names:
                schema.find(name)

    def reading(self, stamp: Stamp) -> str:
        """What it is about to read, for the log."""
        return amount(stamp["inputs"]["data"]) if "data" in stamp["inputs"] else "no table"

    def stamp(self) -> Stamp:
        settings = {key: _shown(value) for key, value in sorted(self.settings.items())}
        inputs = {key: self.fingerprint(key) for key in self.inputs}
        stamp = {"version": VERSION, "dsub": __version__, "settings": settings}
        # Through JSON, so that it equals a stored one.
        return dict(json.loads(to_json(stamp | {"inputs": inputs})))

    def is_current(self, stamp: Stamp) -> bool:
        is_known = all(files["fingerprint"] for files in stamp["inputs"].values())
        return is_known and self.recorded() == stamp

    def watch(self, stamp: Stamp) -> Callable[[], None]:
        """A function that raises if the inputs are no longer those of the stamp."""
        return partial(require_unchanged, self.inputs, self.storage_options, stamp)

    def arguments(self, *others: str) -> dict[str, Any]:
        """The keywords for the public function: all but the outputs and these others."""
        left_out = (*self.writes, "sql", "checks", "model", *others)
        given = {k: v for k, v in self.settings.items() if k not in left_out}
        given |= {"spark": self.session} if self.session else {}
        data = self.database or (self.paths("data") if "data" in given else None)
        return given | {"data": data, "storage_options": self.storage_options or None}

    def log(self, event: str, message: str, level: int = logging.INFO, **fields: Any) -> None:
        log(event, f"[{self.name}] {message}", level, stage=self.name, **fields)

    def warn(self, texts: Iterable[str]) -> None:
        for text in texts:
            self.log("warning", text, logging.WARNING)

    def write_document(self, path: str, document: dict[str, Any]) -> None:
        write_whole(path, to_json(document).encode(), self.storage_options)

    def record(self, stamp: Stamp) -> None:
        output = fingerprint([self.out], self.storage_options)
        document = {"format": "dsub-run", "version": VERSION, "run": stamp, "output": output}
        self.write_document(self._beside, document)

    @property
    def _beside(self) -> str:
        folder, name = os.path.split(self.out.rstrip("/"))
        return f"{folder}/.{name}.run.json"

    def _overlap(self, read: str, written: str) -> bool:
        """Whether one path is the other or lies inside it. The first may be a pattern."""
        steps = read.rstrip("/").split("/"), written.rstrip("/").split("/")
        for count, (pattern, name) in enumerate(zip(*steps, strict=False), 1):
            if pattern == "**":
                return steps[1][-1] == steps[0][-1] or fnmatchcase(steps[1][-1], steps[0][-1])
            if pattern != name and (
                not fnmatchcase(name, pattern)
                or ("[" in pattern and exists("/".join(steps[0][:count]), self.storage_options))
            ):
                return False
        return True


def _shown(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_shown, value))
    if hasattr(value, "__dataclass_fields__"):
        return {key: item for key, item in asdict(value).items() if item is not None}
    return without_secrets(value) if isinstance(value, str) else value
