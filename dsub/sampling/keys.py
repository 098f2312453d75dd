"""A row's random number: a hash of the seed, the stage and the row's identity.

No generator has state, so a row gets the same number on any scheduler and after any retry.
"""

from __future__ import annotations

import hashlib

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch


def stream(seed: int, stage: str, batch: Batch | None) -> np.uint64:
    """The counter of the batch's first row. The counter of row i is this plus i."""
    file, first = (0, 0) if batch is None else (batch.file, batch.first)
    digest = hashlib.blake2b(f"{seed}/{stage}/{file}".encode(), digest_size=8).digest()
    return np.uint64((int.from_bytes(digest, "little") + first) % 2**64)


def uniforms(seed: int, stage: str, batch: Batch | None, index: Ints) -> Floats:
    """A number in (0, 1) for each of the batch's rows in `index`; without one, for each id."""
    from dsub.linalg import kernel

    kernel.uniforms(stream(seed, stage, batch), index, numbers := np.empty(len(index)))
    return numbers


def generator(seed: int, stage: str) -> np.random.Generator:
    """Random numbers for the one task that finishes a draw."""
    return np.random.default_rng([seed, *stage.encode()])
