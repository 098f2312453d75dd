"""How a file is known again, and a pass that keeps a summary for each bundle of files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dsub.data.files.manifest import FileTable
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass

Item = TypeVar("Item")


class Stamp(NamedTuple):
    """A file as it was listed. It is taken to be unchanged while all three are."""

    name: str
    size: int
    #: Its tag or time; empty if the store gives neither, and the file is then read every time.
    version: str


def stamps_of(table: FileTable) -> list[Stamp]:
    return [Stamp(f.name, f.size, f.etag or repr(f.mtime) * bool(f.mtime)) for f in table.files]


@dataclass(frozen=True)
class Bundled:
    #: By the bundle's number.
    summaries: Mapping[int, Any] = field(default_factory=dict)
    #: The rows read of each file, by its number, in the order of reading.
    rows: Counter[int] = field(default_factory=Counter)


@dataclass(frozen=True)
class ByBundle(Pass[Bundled]):
    """Another pass, on some of the table's files."""

    scan: Pass[Any]
    #: The bundle of each file to read, by the file's number.
    bundles: Mapping[int, int]

    @classmethod
    def of(cls, scan: Pass[Any], files: Sequence[int], each: int = 1) -> ByBundle:
        return cls(scan, {file: k // each for k, file in enumerate(files)})

    @property
    def request(self) -> Request:
        return replace(self.scan.request, files=frozenset(self.bundles))

    def start(self) -> Bundled:
        return Bundled()

    def add(self, summary: Bundled, batch: Batch) -> Bundled:
        if (bundle := self.bundles.get(batch.file)) is None:  # another pass asked for it
            return summary
        added = self.scan.add(summary.summaries.get(bundle) or self.scan.start(), batch)
        rows = summary.rows + Counter({batch.file: batch.size})
        return Bundled({**summary.summaries, bundle: added}, rows)

    def merge(self, first: Bundled, second: Bundled) -> Bundled:
        both = dict(first.summaries)
        for bundle, summary in second.summaries.items():
            both[bundle] = self.scan.merge(both[bundle], summary) if bundle in both else summary
        return Bundled(both, first.rows + second.rows)

    def each(self, summary: Bundled, stamps: Sequence[Stamp]) -> list[tuple[dict[Stamp, int], Any]]:
        """For each bundle, the rows read of its files, and its summary."""
        files: dict[int, dict[Stamp, int]] = {}
        for file, bundle in self.bundles.items():
            files.setdefault(bundle, {})[stamps[file]] = summary.rows[file]
        return [(rows, summary.summaries.get(k) or self.scan.start()) for k, rows in files.items()]


def join_smallest(
    bundles: list[Item], files: Sequence[int], join: Callable[[Item, Item], Item]
) -> None:
    """Make one of the two neighbours that have the fewest `files` between them."""
    k = int(np.argmin(np.convolve(files, [1, 1], "valid")))
    bundles[k : k + 2] = [join(bundles[k], bundles[k + 1])]
