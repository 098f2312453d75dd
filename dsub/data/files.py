"""The files that paths, folders, globs and URLs stand for, and opening them safely."""

from __future__ import annotations

import glob
import os
import posixpath
import re
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO, Any, NamedTuple

from dsub.errors import DsubError, listing, plural, suggest

# What writers and people leave beside the data, and is certainly no part of it.
_MARKER = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|.*\.crc")
_CLUTTER = re.compile(
    rf"{_MARKER.pattern}|\..*|.*\$folder\$|__MACOSX|Thumbs\.db|desktop\.ini"
    r"|(README|LICEN[CS]E)(\.(md|rst|txt))?"
)
# These formats keep deleted rows in their Parquet files. Only their log says which count.
_LOGGED = re.compile(r"(^|/)(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json$)")
_READ_AHEAD = 5 * 1024**2


class _Entry(NamedTuple):
    path: str
    size: int
    mtime: float
    etag: str = ""


@dataclass(frozen=True)
class File:
    """One file of a data set, as it was when it was listed."""

    #: Its path below the folder that holds the whole data set.
    name: str
    size: int
    #: Seconds since 1970, or 0 where the store does not tell.
    mtime: float
    etag: str
    #: Its place among the data set's sorted names.
    number: int
    # A URL or a file system may hold secrets.
    path: str = field(repr=False)
    store: Any = field(repr=False, compare=False)

    @contextmanager
    def open(self, read_ahead: bool = False) -> Iterator[IO[bytes]]:
        """The file's bytes. It must be as it was listed, both before and after the reading."""
        self._check_unchanged()
        with _reaching(self.name, self.path):
            if self.store is None:
                stream: IO[bytes] = open(self.path, "rb")  # noqa: SIM115
            else:
                # Each read is a request. Decompressors make many small ones, in order.
                cache = "readahead" if read_ahead else "none"
                stream = self.store.open(self.path, "rb", block_size=_READ_AHEAD, cache_type=cache)
        try:
            yield stream
        finally:
            stream.close()
            self._check_unchanged()

    def unreadable(self, form: str, error: Exception) -> DsubError:
        """The error for a file on which a decoder has failed."""
        return DsubError(
            f"{self.name} cannot be read as {form}: {reason_of(error, self.path)}.\n"
            "It may be damaged or cut off. Replace it, or move it out of the data set."
        )

    def _check_unchanged(self) -> None:
        with _reaching(self.name, self.path):
            if self.store is None:
                now = _local_entry(self.path)
            else:
                self.store.invalidate_cache(self.path)
                now = _remote_entry(self.path, self.store.info(self.path))
        # A store may round the time in one reply and not in another, but not the tag.
        same = now.etag == self.etag if now.etag and self.etag else now.mtime == self.mtime
        if not same or now.size != self.size:
            raise DsubError(
                f"{self.name} changed after it was listed.\n"
                "Wait until nothing writes to the data set, then start again."
            )


def list_files(
    paths: Sequence[str], storage_options: Mapping[str, Any] | None
) -> tuple[list[File], list[str]]:
    """The data files in sorted order, and notes on any others that might have been data."""
    if not paths:
        raise DsubError("the list of files is empty. Give at least one file or folder.")
    found: list[tuple[str, _Entry, Any]] = []
    roots, set_aside = [], []
    # A shell turns data/* into a list that has _SUCCESS in it.
    for given in [path for path in paths if not _MARKER.fullmatch(os.path.basename(path))] or paths:
        shown = without_secrets(given)
        with _reaching(shown, given):
            store, root, entries = _expand(given, storage_options or {})
        roots.append(_place(root))
        before = len(found)
        for entry in entries:
            place = _place(entry.path)
            below = place.removeprefix(roots[-1]).lstrip("/")
            # A file that the user names is data, whatever it is called.
            steps = [] if given.endswith(below) and len(entries) == 1 else below.split("/")
            if _LOGGED.search(below):
                raise DsubError(
                    f"{shown} is a Delta, Hudi or Iceberg table, whose files may hold deleted "
                    "rows.\nLoad it with that format's own library, and pass the Arrow dataset."
                )
            if any(_CLUTTER.fullmatch(step) for step in steps):
                continue
            if any(step.startswith("_") and "=" not in step for step in steps):
                set_aside.append(below)
            else:
                found.append((place, entry, store))
        if len(found) == before:
            raise DsubError(f"there are no data files in {shown}. Check the path.")

    top = posixpath.commonpath(roots)
    files: list[File] = []
    for place, entry, store in sorted(found, key=lambda item: item[0]):
        name = place.removeprefix(top).lstrip("/")
        if files and files[-1].path == entry.path:
            raise DsubError(f"{name} is given twice, so its rows would count twice. Give it once.")
        files.append(File(name, entry.size, entry.mtime, entry.etag, len(files), entry.path, store))
    note = (
        f'Left out {plural(len(set_aside), "file")} under a name that starts with "_", as Spark '
        f"and Arrow do: {listing(sorted(set_aside), 3)}. Name a file itself to read it."
    )
    return files, [note] if set_aside else []


def _expand(given: str, storage_options: Mapping[str, Any]) -> tuple[Any, str, list[_Entry]]:
    """The file system (None for this machine's), the folder searched, and every file found."""
    if "://" not in given or given.startswith("file://"):
        path = os.path.abspath(os.path.expanduser(given.removeprefix("file://")))
        return None, *_expand_local(path, given)

    import fsspec

    store, path = fsspec.core.url_to_fs(given, **storage_options)
    store.invalidate_cache()
    on_the_web = path.startswith(("http://", "https://"))
    if glob.has_magic(path) and not on_the_web:
        root, infos = _fixed_folder(path), store.glob(path, detail=True)
        for folder in [name for name, info in infos.items() if info["type"] == "directory"]:
            infos.update(store.find(folder, detail=True))
    elif (info := store.info(path))["type"] == "directory":
        root, infos = path, store.find(path, detail=True)
    else:
        root, infos = posixpath.dirname(path.partition("?")[0]), {path: info}
    files = {name: info for name, info in infos.items() if info["type"] != "directory"}
    return store, root, [_remote_entry(name, files[name]) for name in files if name[-1] != "/"]


def _expand_local(path: str, given: str) -> tuple[str, list[_Entry]]:
    # A name such as "sales [2024].csv" is no pattern if it exists.
    if os.path.exists(path):
        root, matches = path if os.path.isdir(path) else os.path.dirname(path), [path]
    elif glob.has_magic(given):
        # The working folder's own name is no part of the pattern.
        pattern = os.path.expanduser(given.removeprefix("file://"))
        matches = [os.path.abspath(match) for match in glob.glob(pattern, recursive=True)]
        root = os.path.abspath(_fixed_folder(pattern))
    else:
        folder, name = os.path.split(path)
        near = suggest(name, os.listdir(folder)) if os.path.isdir(folder) else ""
        raise DsubError(f"there is no file or folder {given}.{near}")
    inside = {file: None for match in matches for file in _walk(match, frozenset())}
    return root, [_local_entry(file) for file in inside]


def _walk(path: str, above: frozenset[str]) -> Iterator[str]:
    if not os.path.isdir(path):
        yield path
    elif (real := os.path.realpath(path)) not in above:  # A link may lead back up.
        for name in os.listdir(path):
            if not name.startswith(".") or name == ".hoodie":
                yield from _walk(os.path.join(path, name), above | {real})


def _fixed_folder(pattern: str) -> str:
    return os.path.dirname(re.split(r"[*?\[]", pattern)[0])


def _local_entry(path: str) -> _Entry:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise DsubError(
            f"{path} is a pipe or a device, and a table is read more than once. Save it to a file."
        )
    return _Entry(path, status.st_size, status.st_mtime)


def _remote_entry(path: str, info: Mapping[str, Any]) -> _Entry:
    if info.get("size") is None:
        raise DsubError(f"the server gives no size for {without_secrets(path)}. Download it.")
    times = (info.get(key) for key in ("mtime", "LastModified", "last_modified", "created"))
    time = next(filter(None, times), 0)
    seconds = time.timestamp() if isinstance(time, datetime) else time
    etag = str(info.get("ETag") or info.get("etag") or "").strip('"')
    return _Entry(path, info["size"], seconds if isinstance(seconds, int | float) else 0, etag)


def _place(path: str) -> str:
    """A path of any store in one form, from which names are cut."""
    plain = without_secrets(path).rpartition("://")[2].replace(os.sep, "/")
    return "/" + plain.strip("/")


def without_secrets(path: str) -> str:
    """A URL without its password and its query, which may hold a signature."""
    if "://" not in path:
        return path
    return re.sub(r"(?<=://)[^/]*@", "", re.sub(r"\?[^/]*=.*", "", path))


def reason_of(error: Exception, path: str) -> str:
    reason = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    reason = re.sub(r"\S+://\S+", lambda url: without_secrets(url[0]), reason)
    for password in re.findall(r"://[^/:]*:([^/]+)@", path):
        reason = reason.replace(password, "...")
    return reason.splitlines()[0].rstrip(".")


@contextmanager
def _reaching(name: str, path: str) -> Iterator[None]:
    """Every store has exceptions of its own. Their chain is cut, since it may show secrets."""
    try:
        yield
    except DsubError:
        raise
    except FileNotFoundError as error:
        raise DsubError(
            f"there is no file or folder {without_secrets(str(error.filename or path))}.\n"
            "Check the path, that every worker can see it, and that nothing moves the files."
        ) from None
    except Exception as error:
        fix = "the permissions" if isinstance(error, OSError) else "the URL and storage_options"
        raise DsubError(f"cannot open {name}: {reason_of(error, path)}.\nCheck {fix}.") from None
