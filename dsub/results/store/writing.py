"""Small files, written whole or not at all, on this machine or wherever fsspec reaches."""

from __future__ import annotations

import os
import re
import time
import uuid
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from dsub.data.files.paths import modified, reported, without_secrets
from dsub.data.files.retrying import retried

Place = str | os.PathLike[str]
Options = Mapping[str, Any] | None

# An unfinished file that has not changed for so many seconds is taken for a killed run's. A nightly
# job so clears up after the night before, and a slow rival or a wrong clock has hours to spare.
_ABANDONED_AFTER = 12 * 3_600


def write_whole(path: Place, content: bytes, storage_options: Options = None) -> None:
    """A reader sees the old file or the new, even if this process is killed or has a rival."""
    with explained("write", path):
        if (local := local_path(path)) is not None:
            _write_local(local, content)
            return
        store, target = store_of(path, storage_options)
        # An object store shows an upload only when it is complete.
        if store.async_impl:
            retried(store.pipe_file, target, content)
            return
        folder, _, name = target.rpartition("/")
        retried(store.makedirs, folder, exist_ok=True)
        partial = f"{folder}/{_partial(name)}"
        try:
            retried(store.pipe_file, partial, content)
            move(store, partial, target)
        except BaseException:
            with suppress(Exception):
                store.rm_file(partial)
            raise
        with suppress(Exception):
            for entry in store.ls(folder or "/", detail=True):
                if is_partial(entry["name"], name) and is_abandoned(modified(entry)):
                    store.rm_file(entry["name"])


def move(store: Any, source: str, target: str) -> None:
    """Move one file. fsspec's own `mv` would take brackets in its name for a pattern."""
    if not store.async_impl and type(store).mv.__module__ != "fsspec.spec":
        # This store has a renaming of its own.
        retried(store.mv, source, target)
        return
    retried(store.cp_file, source, target)
    # A try that seemed to fail may have removed the file already.
    with suppress(FileNotFoundError):
        retried(store.rm_file, source)


def has_ending(path: Place, *endings: str) -> bool:
    """In any letter case, and before a URL's query."""
    return without_secrets(os.fspath(path)).lower().endswith(endings)


def read_whole(path: Place, storage_options: Options = None) -> bytes | None:
    """The file's bytes, or None if there is no such file."""
    with explained("read", path), suppress(FileNotFoundError):
        if (local := local_path(path)) is not None:
            return local.read_bytes()
        store, source = store_of(path, storage_options)
        return bytes(retried(store.cat_file, source))
    return None


def local_path(path: Place) -> Path | None:
    """The path on this machine, or None for a URL."""
    text = os.fspath(path).removeprefix("file://")
    return None if "://" in text else Path(text).expanduser()


def real_place(path: Place) -> str:
    """One spelling for all the paths that lead to a file."""
    local = local_path(path)
    return without_secrets(os.fspath(path)) if local is None else os.path.realpath(local)


def _write_local(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.parent / _partial(target.name)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):
        for name in os.listdir(target.parent):
            if is_partial(name, target.name) and is_abandoned(
                (leftover := target.parent / name).stat().st_mtime
            ):
                leftover.unlink()


def _partial(name: str) -> str:
    return f".{name}.{uuid.uuid4().hex[:8]}.partial"


def is_partial(path: str, name: str) -> bool:
    """Whether `path` is some run's unfinished copy of the file called `name`."""
    pattern = rf"(^|/)\.{re.escape(name)}\.[0-9a-f]{{8}}\.partial/?$"
    return ".partial" in path and re.search(pattern, path) is not None


def is_abandoned(changed: float) -> bool:
    """Of an unfinished file, by the time of its last change. That is 0 if it is unknown."""
    return 0 < changed < time.time() - _ABANDONED_AFTER


def store_of(path: Place, storage_options: Options) -> tuple[Any, str]:
    import fsspec

    # In a local name, fsspec would read "::" as a chain of stores.
    if (local := local_path(path)) is not None:
        return fsspec.filesystem("file"), local.absolute().as_posix()
    store, inside = retried(fsspec.core.url_to_fs, os.fspath(path), **(storage_options or {}))
    store.invalidate_cache()
    return store, inside


def explained(verb: str, path: Place) -> AbstractContextManager[None]:
    text, fix = os.fspath(path), "Check the URL and storage_options"
    if local_path(path) is not None:
        fix = "Choose another path" if verb == "write" else "Check the path"
    return reported(f'cannot {verb} "{without_secrets(text)}"', f" {fix}.", text)
