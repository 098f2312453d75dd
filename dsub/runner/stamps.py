"""What an output records of the run that made it, by which a rerun knows that it is current."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

from dsub.data.files import list_files
from dsub.errors import DsubError
from dsub.results.writing import Options, read_whole

VERSION = 1

Stamp = dict[str, Any]


def fingerprint(paths: Sequence[str], storage_options: Options) -> dict[str, Any]:
    """From the listing alone. It is the same for a copy that keeps the files' times."""
    files, _ = list_files(paths, storage_options)
    listed = [(file.name, file.size, file.etag or file.mtime) for file in files]
    digest = hashlib.sha256(ascii(listed).encode()).hexdigest()[:32]
    return {
        "files": len(files),
        "bytes": sum(file.size for file in files),
        # Where a store tells neither a time nor a tag, a change would not show.
        "fingerprint": digest if all(version for _, _, version in listed) else None,
    }


def require_unchanged(
    inputs: Mapping[str, Sequence[str]], storage_options: Options, stamp: Stamp
) -> None:
    """Each file is watched while it is read. This also finds files that came or went."""
    for key, paths in inputs.items():
        if fingerprint(paths, storage_options) != stamp["inputs"][key]:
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
