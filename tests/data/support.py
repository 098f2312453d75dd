"""Read files as the passes do, and give back plain Python values."""

import pickle
from dataclasses import dataclass

from dsub.data.files.manifest import open_files
from dsub.data.options import Csv
from dsub.data.table import Request


@dataclass
class Read:
    table: object
    request: Request
    batches: list

    @property
    def kinds(self):
        return dict(self.request.schema.kinds)

    @property
    def columns(self):
        return {name: self[name] for name in self.request.columns}

    @property
    def notes(self):
        return " ".join(sorted({note for batch in self.batches for note in batch.notes}))

    @property
    def identities(self):
        return [(b.file, b.first + row) for b in self.batches for row in range(b.size)]

    @property
    def places(self):
        return [batch.locate(row) for batch in self.batches for row in range(batch.size)]

    def __getitem__(self, name):
        return [value for batch in self.batches for value in batch.columns[name].to_pylist()]


def read(*paths, columns=None, labels=(), storage_options=None, **options):
    csv = Csv(**options) if options else None
    table = open_files([str(path) for path in paths], csv=csv, storage_options=storage_options)
    schema = table.peek() or shipped(table.describer())()
    names = tuple(schema.kinds if columns is None else map(schema.find, columns))
    request = shipped(Request(schema, names, frozenset(labels)))
    batches = [batch for part in table.parts() for batch in shipped(part).read(request)]
    return Read(table, request, batches)


def shipped(value):
    return pickle.loads(pickle.dumps(value))


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def cut_small(patch, part, block):
    """Make a file of a few hundred bytes go through what a large one does."""
    patch.setattr("dsub.data.files.manifest.OPENING_COST", 0)
    patch.setattr("dsub.data.files.manifest.SMALLEST_PART", part)
    patch.setattr("dsub.data.text.blocks.BLOCK_BYTES", block)
