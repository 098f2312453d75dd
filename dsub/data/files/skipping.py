"""Which files and row groups a filter leaves to be read, going by folder keys and footers."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from dsub.data.files.hive import key_column
from dsub.data.files.paths import File, for_each
from dsub.data.files.pieces import Format, Piece, RowGroups, joined, sampled
from dsub.data.table import Filter, Request, Skipped
from dsub.errors import DsubError

# Of more files than this, all footers are read only if a few of them show that it pays.
_FEW_FILES = 64


def by_keys(files: Sequence[File], where: Filter, keys: frozenset[str]) -> list[File]:
    """The files whose folders do not rule them out."""
    if keys.isdisjoint(where.request.columns):
        return list(files)
    folders = {_folder(file): file for file in files}
    holds = {
        folder: where.may_hold(1, _keys(file, where.request, keys, 1), {})[0]
        for folder, file in folders.items()
    }
    return [file for file in files if holds[_folder(file)]]


def by_footers(
    files: Sequence[File], form: Format, where: Filter, keys: frozenset[str], stored: Request
) -> tuple[list[Piece], Skipped] | None:
    """The pieces that may hold a row, and the rows between them; None if no row is ruled out.

    `stored` asks for the filter's columns that are not keys.
    """
    left = set(by_keys(files, where, keys))
    judge = partial(_judged, form, where, keys, stored, left)
    if len(left) == len(files):
        if not stored.columns:
            return None
        if len(files) > _FEW_FILES and all(all(h) for _, h in for_each(judge, sampled(files))):
            return None
    judged = for_each(judge, files)
    if all(all(holds) for _, holds in judged):
        return None
    pieces, gaps, read = [], dict[int, int](), 0
    for groups, holds in judged:
        for piece, rows, is_kept in zip(groups.pieces, groups.rows, holds, strict=True):
            if is_kept:
                pieces.append(piece)
                read += rows
            else:
                gaps[read] = gaps.get(read, 0) + rows
    return joined(pieces), Skipped(tuple(gaps), tuple(gaps.values()))


def _judged(
    form: Format, where: Filter, keys: frozenset[str], stored: Request, left: set[File], file: File
) -> tuple[RowGroups, list[bool]]:
    """A file's row groups, and whether each may hold a row."""
    groups = None
    if file not in left and file.rows is not None:
        return RowGroups([Piece(file, 0, file.size)], [file.rows], {}), [False]
    # A damaged file is reported by the pass that reads it, if any does.
    with suppress(DsubError):
        groups = form.groups(file, stored if file in left else replace(stored, columns=()))
    if groups is None:
        return RowGroups([Piece(file, 0, file.size)], [0], {}), [file in left]
    size = len(groups.pieces)
    if file not in left or not size or not groups.ranges:
        return groups, np.full(size, file in left).tolist()
    values = _keys(file, where.request, keys, size)
    return groups, where.may_hold(size, values, groups.ranges).tolist()


def _folder(file: File) -> Hashable:
    """Equal for files with equal keys. A lake table's folders need not tell them."""
    return tuple(file.keys.items())


def _keys(file: File, request: Request, keys: frozenset[str], size: int) -> dict[str, pa.Array]:
    return {
        name: key_column(value, name, request, size)
        for name, value in file.keys.items()
        if name in keys and name in request.columns
    }
