"""Finding files by name or by pattern, alike on this machine and in a store.

fsspec's own `glob` takes every bracket for a pattern, and its `find` passes over a folder that
fails to be listed. Either would change the rows in silence.
"""

from __future__ import annotations

import glob
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any, Literal

from dsub.data.files.retrying import retried

Sort = Literal["file", "folder"]
Info = Mapping[str, Any]

# These formats keep deleted rows in their Parquet files. Only their log says which count.
_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi", "metadata": "an Iceberg"}
_ICEBERG_LOG = re.compile(r".*\.metadata\.json(\.gz)?")
_IN_LOG = re.compile(
    r"(?:^|/)(?:(_delta_log|\.hoodie)/|(metadata)/[^/]*\.metadata\.json(?:\.gz)?$)"
)


class Folders(ABC):
    """The folders of one store, for the time of one listing."""

    #: The fsspec file system, or None for this machine's.
    store: Any = None

    def __init__(self) -> None:
        self._listed: dict[str, dict[str, Sort]] = {}
        self._tables: dict[str, str | None] = {}

    @abstractmethod
    def sort_of(self, path: str) -> Sort | None:
        """What has exactly this name, if anything."""

    @abstractmethod
    def files(self, path: str) -> Iterator[str]:
        """The file itself, or every file below the folder."""

    @abstractmethod
    def _list(self, folder: str) -> dict[str, Sort]: ...

    def inside(self, folder: str) -> dict[str, Sort]:
        if folder not in self._listed:
            self._listed[folder] = self._list(folder)
        return self._listed[folder]

    def search(self, pattern: str) -> tuple[str, list[str]] | None:
        """The folder where a pattern begins, and its matches; or None if this is no pattern.

        A step that is the name of something stands for that alone.
        """
        steps = pattern.split("/")
        for count, step in enumerate([] if is_on_the_web(pattern) else steps):
            if glob.has_magic(step) and not self.sort_of("/".join(steps[: count + 1])):
                root = "/".join(steps[:count]) or "/" * bool(count)
                is_there = self.sort_of(root) == "folder"
                return root, list(self._matches(root, steps[count:])) if is_there else []
        return None

    def _matches(self, folder: str, steps: list[str], above: tuple[str, ...] = ()) -> Iterator[str]:
        step, rest = steps[0], steps[1:]
        if step == "**":
            if (real := self.real(folder)) not in above:  # A link may lead back up.
                yield from self._matches(folder, rest, above) if rest else [folder]
                for name, sort in self.inside(folder).items() if rest else ():
                    if sort == "folder" and not name.startswith("."):
                        yield from self._matches(_join(folder, name), steps, (*above, real))
            return
        inside = self.inside(folder)
        for name in [step] if step in inside else inside:
            if name == step or (fnmatchcase(name, step) and not name.startswith(".")):
                if not rest:
                    yield _join(folder, name)
                elif inside[name] == "folder":
                    yield from self._matches(_join(folder, name), rest, above)

    def real(self, path: str) -> str:
        """The path without links."""
        return path

    def table_around(self, path: str) -> tuple[str, str] | None:
        """The kind and folder of a table with a log, such as "a Delta", that holds this path."""
        folder = self.real(path)
        while folder := folder.rpartition("/")[0]:
            if folder not in self._tables:
                self._tables[folder] = self._table_at(folder)
            if kind := self._tables[folder]:
                return kind, folder
        return None

    def _table_at(self, folder: str) -> str | None:
        listed = self._listed.get(folder)
        for name, kind in _LOGS.items():
            log = _join(folder, name)
            # The right to read a folder need not reach to those above it.
            with suppress(PermissionError):
                is_there = (self.sort_of(log) if listed is None else listed.get(name)) == "folder"
                if is_there and (
                    name != "metadata" or any(map(_ICEBERG_LOG.fullmatch, self.inside(log)))
                ):
                    return kind
        return None


def table_of_log(path: str) -> str | None:
    """The kind of table, such as "a Delta", of whose log this file is a part."""
    log = _IN_LOG.search(path)
    return _LOGS[log[1] or log[2]] if log else None


class LocalFolders(Folders):
    def sort_of(self, path: str) -> Sort | None:
        return "folder" if os.path.isdir(path) else "file" if os.path.exists(path) else None

    def files(self, path: str, above: tuple[str, ...] = ()) -> Iterator[str]:
        if not os.path.isdir(path):
            yield path
        elif (real := self.real(path)) not in above:  # A link may lead back up.
            for name, sort in self.inside(path).items():
                if not name.startswith(".") or name == ".hoodie":
                    below = _join(path, name)
                    yield from [below] if sort == "file" else self.files(below, (*above, real))

    def real(self, path: str) -> str:
        return os.path.realpath(path).replace(os.sep, "/")

    def _list(self, folder: str) -> dict[str, Sort]:
        with os.scandir(folder) as entries:
            return {entry.name: "folder" if entry.is_dir() else "file" for entry in entries}


class StoreFolders(Folders):
    def __init__(self, store: Any) -> None:
        super().__init__()
        self.store = store
        store.invalidate_cache()
        #: What the store has told of each file.
        self.infos: dict[str, Info] = {}

    def sort_of(self, path: str) -> Sort | None:
        if path in self.infos:
            return "file"
        try:
            info = retried(self.store.info, path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        # In an object store, an empty key may mark the folder of the same name.
        if info["type"] == "directory" or (info.get("size") == 0 and self._holds_more(path)):
            return "folder"
        self.infos[path] = info
        return "file"

    def files(self, path: str) -> Iterator[str]:
        if path in self.infos:
            yield path
        elif self._lists_at_once():
            infos = retried(self.store.find, path, detail=True)
            marked = {path, *(folder for name in infos for folder in _folders_above(name))}
            for name, info in infos.items():
                is_mark = name.endswith("/") or (name in marked and not info.get("size"))
                if info["type"] != "directory" and not is_mark:
                    self.infos[name] = info
                    yield name
        else:
            for name in self.inside(path):
                yield from self.files(_join(path, name))

    def table_around(self, path: str) -> tuple[str, str] | None:
        return None if is_on_the_web(path) else super().table_around(path)

    def _holds_more(self, path: str) -> bool:
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            return not is_on_the_web(path) and bool(self.inside(path))
        return False

    def _lists_at_once(self) -> bool:
        """Whether it has a `find` of its own, as S3 has, which needs no request for each folder."""
        find = getattr(type(self.store), "_find" if self.store.async_impl else "find")
        return not find.__module__.startswith("fsspec.")

    def _list(self, folder: str) -> dict[str, Sort]:
        inside: dict[str, Sort] = {}
        infos = retried(self.store.ls, folder, detail=True)
        # Folders come last, so that they win over the empty keys that mark them.
        for info in sorted(infos, key=lambda info: info["type"] == "directory"):
            if info["name"].strip("/") == folder.strip("/"):
                continue
            name = info["name"].rstrip("/").rpartition("/")[2]
            if info["type"] == "directory" or info["name"].endswith("/"):
                inside[name] = "folder"
                self.infos.pop(_join(folder, name), None)
            else:
                inside[name] = "file"
                self.infos[_join(folder, name)] = info
        return inside


def is_on_the_web(path: str) -> bool:
    """A web server has no folders to search, and a ? in its address begins a query."""
    return path.startswith(("http://", "https://"))


def _join(folder: str, name: str) -> str:
    """In some stores, such as an archive, the top folder has the empty name."""
    return f"{folder.rstrip('/')}/{name}" if folder else name


def _folders_above(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path
