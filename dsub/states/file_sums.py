"""A scan of some of a table's files. It keeps one subsample, but sums for each bundle of files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dsub.data.files.manifest import FilePart
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import Pass
from dsub.sampling.reservoir import Reservoir
from dsub.structures.dense.scan import Scan, ScanSummary


@dataclass(frozen=True)
class FileSums:
    reservoir: Reservoir
    #: By bundle. Their own reservoirs are empty.
    bundles: Mapping[int, ScanSummary] = field(default_factory=dict)
    #: The rows read of each file, by its number, in the order of reading.
    rows: Mapping[int, int] = field(default_factory=dict)

    def by_file(self) -> Reservoir:
        """With each row's file as its "cell", and its place in that file as its "row"."""
        reservoir = self.reservoir.thinned()
        files, starts = np.array(list(self.rows), int), np.cumsum([0, *self.rows.values()])
        entries = reservoir.entries.copy()
        places = np.searchsorted(starts, entries["row"], side="right") - 1
        entries["cell"], entries["row"] = files[places], entries["row"] - starts[places]
        return replace(reservoir, entries=entries, read=0)


@dataclass(frozen=True)
class FileScan(Pass[FileSums]):
    scan: Scan
    #: The bundle of each file to read, by the file's number.
    bundles: Mapping[int, int]

    @property
    def request(self) -> Request:
        return self.scan.request

    def start(self) -> FileSums:
        return FileSums(self.scan.empty_reservoir())

    def run(self, part: Part) -> FileSums:
        assert isinstance(part, FilePart)
        pieces = tuple(piece for piece in part.pieces if piece.file.number in self.bundles)
        return super().run(replace(part, pieces=pieces)) if pieces else self.start()

    def add(self, summary: FileSums, batch: Batch) -> FileSums:
        bundle = self.bundles[batch.file]
        own = summary.bundles.get(bundle) or self.scan.start()
        own = self.scan.add(replace(own, reservoir=summary.reservoir), batch)
        return FileSums(
            own.reservoir,
            {**summary.bundles, bundle: replace(own, reservoir=self.scan.empty_reservoir())},
            {**summary.rows, batch.file: summary.rows.get(batch.file, 0) + batch.size},
        )

    def merge(self, first: FileSums, second: FileSums) -> FileSums:
        if not (first.rows and second.rows):
            return first if first.rows else second
        bundles, rows = dict(first.bundles), dict(first.rows)
        for bundle, own in second.bundles.items():
            bundles[bundle] = self.scan.merge(bundles[bundle], own) if bundle in bundles else own
        for file, count in second.rows.items():
            rows[file] = rows.get(file, 0) + count
        return FileSums(first.reservoir.merge(second.reservoir), bundles, rows)
