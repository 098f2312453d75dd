"""The files that paths, folders, globs and URLs stand for, and opening them safely."""

from __future__ import annotations

import hashlib
import os
import posixpath
import re
import stat
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import IO, Any, NamedTuple, TypeVar, cast

import pyarrow as pa

from dsub.data.files import names
from dsub.data.files.folders import Folders, LocalFolders, StoreFolders, is_on_the_web, table_of_log
from dsub.data.files.hive import keys_of
from dsub.data.files.retrying import Resuming, retried
from dsub.errors import DsubError, listing, plural, suggest

T = TypeVar("T")
#: What the user gives for fsspec.
Options = Mapping[str, Any] | None
Faults = type[Exception] | tuple[type[Exception], ...]

_BLOCK = 5 * 1024**2
_REQUESTS_AT_ONCE = 16
_ARROW_FAULTS = pa.ArrowException, OSError, UnicodeError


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
    #: Its number of rows, where that is known without opening it.
    rows: int | None = None

    @property
    def keys(self) -> Mapping[str, Any]:
        """The columns that have one value throughout the file, which is stored outside it."""
        return keys_of(self.name)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file's bytes. It must be as it was listed, both before and after the reading."""
        self._check_unchanged()
        with _reaching(self.name, self.path):
            if self.store is None:
                stream: IO[bytes] = open(self.path, "rb")  # noqa: SIM115
            else:
                options: dict[str, Any] = {"block_size": _BLOCK, "cache_type": "none"}
                # These would otherwise ask the store for the size again.
                if type(self.store).__name__ in ("HTTPFileSystem", "S3FileSystem"):
                    options["size"] = self.size
                opener = partial(self.store.open, self.path, "rb", **options)
                explained = partial(_reaching, self.name, self.path)
                stream = cast(IO[bytes], Resuming(opener, self.size, explained))
        try:
            yield stream
        finally:
            stream.close()
            self._check_unchanged()

    def fetch(self, start: int, stop: int) -> bytes:
        """Bytes of a remote file that is open, by one request. Any thread may call it."""

        def request() -> bytes:
            data: bytes = self.store.cat_file(self.path, start=start, end=stop)
            # A plain web server answers with the whole file.
            data = data[start:stop] if len(data) == self.size else data
            if len(data) != stop - start:
                raise ConnectionError(f"the store's reply ended at byte {start + len(data):,}")
            return data

        with _reaching(self.name, self.path):
            return retried(request)

    def decoding(self, form: str, faults: Faults = _ARROW_FAULTS) -> AbstractContextManager[None]:
        """Within this, a decoder's fault is an error that names the file."""
        fix = "\nIt may be damaged or cut off. Replace it, or move it out of the data set."
        return reported(f"{self.name} cannot be read as {form}", fix, self.path, faults)

    def _check_unchanged(self) -> None:
        with _reaching(self.name, self.path):
            if self.store is None:
                now = _local_entry(self.path)
            else:
                self.store.invalidate_cache(self.path)
                now = _remote_entry(self.path, retried(self.store.info, self.path))
        # A store may round the time in one reply and not in another, but not the tag.
        same = now.etag == self.etag if now.etag and self.etag else now.mtime == self.mtime
        if not same or now.size != self.size:
            raise DsubError(
                f"{self.name} changed after it was listed.\n"
                "Wait until nothing writes to the data set, then start again."
            )


class LoggedTable(DsubError):
    """The paths lead into a table whose log alone says which rows count."""


def hashed(state: object) -> str:
    return hashlib.sha256(ascii(state).encode()).hexdigest()[:32]


class Stores:
    """Finds the store of each of many URLs, and its path there."""

    def __init__(self, storage_options: Options) -> None:
        self._options, self._known = storage_options, dict[str, Any]()

    def find(self, url: str) -> tuple[Any, str]:
        if url.startswith("file:") or "://" not in url:
            return None, os.path.abspath(re.sub(r"^file:(//)?", "", url))
        if (host := "/".join(url.split("/")[:3])) not in self._known:
            with _reaching(without_secrets(url), url):
                self._known[host] = _folders_of(url, self._options, {})[0].store
        return self._known[host], self._known[host]._strip_protocol(url)


def for_each(ask: Callable[[File], T], files: Sequence[File]) -> list[T]:
    """The answer for each file. A store is slow to reply, so it is asked about several at once."""
    if all(file.store is None for file in files):
        return list(map(ask, files))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(ask, files))


class _Listed(NamedTuple):
    place: str
    entry: _Entry
    store: Any


def list_files(paths: Sequence[str], storage_options: Options) -> tuple[list[File], list[str]]:
    """The data files in sorted order, and notes on any others that might have been data."""
    if not paths:
        raise DsubError("the list of files is empty. Give at least one file or folder.")
    # A shell turns data/* into a list that has _SUCCESS in it.
    paths = [path for path in paths if not names.MARKER.fullmatch(os.path.basename(path))] or paths
    known: dict[int, Folders] = {}
    listed: list[_Listed] = []
    roots, set_aside = [], []
    for given in paths:
        with _reaching(without_secrets(given), given):
            root, data, others = _expand(given, *_folders_of(given, storage_options, known))
        roots.append(_place(root))
        listed += data
        set_aside += others

    top = posixpath.commonpath(roots)
    places = {item.place for item in listed}
    files: list[File] = []
    notes, copies = [], []
    for place, entry, store in sorted(listed, key=lambda item: item.place):
        name = place.removeprefix(top).lstrip("/")
        if files and files[-1].path == entry.path:
            raise DsubError(f"{name} is given twice, so its rows would count twice. Give it once.")
        original, is_certain = names.original_of(place, places) or (None, False)
        if is_certain:
            set_aside.append(name)
            continue
        if original:
            copies.append(f"{name} (beside {posixpath.basename(original)})")
        elif len(paths) > 1 and any(map(names.is_set_aside, name.split("/"))):
            copies.append(name)
        files.append(File(name, entry.size, entry.mtime, entry.etag, len(files), entry.path, store))
    if set_aside:
        notes.append(
            f"Left out {plural(len(set_aside), 'file')} with the name of a backup or a temporary "
            f'file, or one that starts with "_": {listing(sorted(set_aside), 3)}. '
            "To read such a file, rename it or give it alone."
        )
    if copies:
        notes.append(
            f"Read {plural(len(copies), 'file')} with the name of a copy or a temporary file: "
            f"{listing(copies, 3)}. If it repeats rows, leave it out."
        )
    return files, notes


def exists(given: str, storage_options: Options) -> bool:
    """Whether a file or folder has exactly this name, which is then no pattern."""
    with _reaching(without_secrets(given), given):
        folders, path = _folders_of(given, storage_options, {})
        return folders.sort_of(path) is not None


def _folders_of(
    given: str, storage_options: Options, known: dict[int, Folders]
) -> tuple[Folders, str]:
    """The store of a path, and the path inside it. Paths share what is `known` of a store."""
    if "://" not in given or given.startswith("file://"):
        path = os.path.abspath(os.path.expanduser(given.removeprefix("file://")))
        return known.setdefault(0, LocalFolders()), path.replace(os.sep, "/")

    import fsspec

    store, path = retried(fsspec.core.url_to_fs, given, **(storage_options or {}))
    path = path if is_on_the_web(path) else path.rstrip("/") or path
    return known.setdefault(id(store), StoreFolders(store)), path


def _expand(given: str, folders: Folders, path: str) -> tuple[str, list[_Listed], list[str]]:
    """The folder searched, the data files found, and the names of those set aside."""
    shown, sort = without_secrets(given), folders.sort_of(path)
    if sort is not None:
        root, matches = path if sort == "folder" else posixpath.dirname(_place(path)), [path]
    elif searched := folders.search(path):
        root, matches = searched
    else:
        folder, name = posixpath.split(path)
        is_near = folders.store is None and folders.sort_of(folder) == "folder"
        near = suggest(name, folders.inside(folder)) if is_near else ""
        raise DsubError(f"there is no file or folder {shown}.{near}")

    top = _place(root)
    # A pattern such as *.bak asks for what would be set aside.
    is_asked_for = sort is None and names.is_set_aside(posixpath.basename(path))
    data, set_aside, tried = [], [], set()
    for match in matches:
        for file in folders.files(match):
            below = (place := _place(file)).removeprefix(top).lstrip("/")
            # A file that the user names is data, whatever it is called.
            steps = [] if sort == "file" else below.split("/")
            if kind := table_of_log(below):
                raise _logged(shown, f"holds {kind} table")
            if any(map(names.CLUTTER.fullmatch, steps)):
                continue
            entry = _entry(folders, file)
            # An empty key with no ending marks a folder, which may hold nothing.
            if steps and folders.store and not entry.size and re.search(r"=|^[^.]*$", steps[-1]):
                continue
            if any(map(names.is_set_aside, steps[: -1 if is_asked_for else None])):
                set_aside.append(below)
                continue
            data.append(_Listed(place, entry, folders.store))
            # A log below a matched folder is among its files. Here one above it is looked for.
            start = f"{match}/" if folders.store and file != match else file
            if (folder := start.rpartition("/")[0]) not in tried and not names.is_text(below):
                tried.add(folder)
                if table := folders.table_around(start):
                    raise _logged(shown, f"is part of {table[0]} table, {table[1]}")
    if not data:
        but = f" but {listing(sorted(set_aside), 3)}" if set_aside else ""
        fix = "To read such a file, rename it or give it alone" if but else "Check the path"
        raise DsubError(f"there are no data files in {shown}{but}. {fix}.")
    # With ** a pattern can match both a folder and what is in it.
    return root, list({item.place: item for item in data}.values()), sorted(set(set_aside))


def _logged(shown: str, relation: str) -> DsubError:
    fix = "Load the table with that format's own library, and pass the Arrow dataset"
    if "a Delta" in relation:
        fix = "Give the table's own folder alone, and choose its rows with where="
    if "an Iceberg" in relation:
        fix = "Give the table from its catalog with pyiceberg, or its current .metadata.json file"
    return LoggedTable(f"{shown} {relation}, whose files may hold deleted rows.\n{fix}.")


def _entry(folders: Folders, path: str) -> _Entry:
    if isinstance(folders, StoreFolders):
        return _remote_entry(path, folders.infos[path])
    return _local_entry(path)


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
    etag = str(info.get("ETag") or info.get("etag") or "").strip('"')
    return _Entry(path, info["size"], modified(info), etag)


def modified(info: Mapping[str, Any]) -> float:
    """When a store's file was written, in seconds since 1970, or 0 if the store does not tell."""
    times = (info.get(key) for key in ("mtime", "LastModified", "last_modified", "created"))
    time = next(filter(None, times), 0)
    seconds = time.timestamp() if isinstance(time, datetime) else time
    return seconds if isinstance(seconds, int | float) else 0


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
def reported(
    failure: str, fix: str, path: str | None = None, faults: Faults = Exception
) -> Iterator[None]:
    """Turn a library's exception into an error: what failed, the library's reason, and the fix.

    The chain of exceptions is cut, since it may show a password of `path` or of any URL in it.
    """
    try:
        yield
    except (DsubError, MemoryError):
        raise
    except faults as error:
        raise DsubError(f"{failure}: {reason_of(error, path or str(error))}.{fix}") from None


@contextmanager
def _reaching(name: str, path: str) -> Iterator[None]:
    """As `reported`, with the fix that suits a store's kind of exception."""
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
        fix = "the URL and storage_options, and that the store is up"
        if isinstance(error, PermissionError) or os.path.exists(path):
            fix = "the permissions"
        raise DsubError(f"cannot open {name}: {reason_of(error, path)}.\nCheck {fix}.") from None
