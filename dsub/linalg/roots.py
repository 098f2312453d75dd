"""Σ uuᵀ over rows u, kept as a root: a short matrix R for which RᵀR is that sum.

A sandwich needs aᵀ(Σ uuᵀ)a. If a few huge rows have aᵀu near 0, the sum's rounding error swamps
the other rows' part. ‖Ra‖² cancels before it squares, and so loses only half as many digits.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dsub.arrays import Floats
from dsub.linalg.matrix import cholesky

# The quick way, through the sum itself, serves while each column keeps this share of its squares
# beside the columns before it.
_LEAST_PIVOT = 1e-6


@np.errstate(over="ignore", invalid="ignore")
def root_of(*blocks: Floats) -> Floats:
    """(at most columns, columns), for all the rows of these (any, columns) blocks or roots."""
    gram = np.asarray(sum(block.T @ block for block in blocks))
    if not np.isfinite(gram).all():
        return np.full_like(gram, np.nan)
    filled = np.diag(gram) > 0
    lower = cholesky(gram[np.ix_(filled, filled)])
    if lower is None or (np.diag(lower) ** 2 < _LEAST_PIVOT * np.diag(gram)[filled]).any():
        return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))
    root = np.zeros((len(lower), len(gram)))
    root[:, filled] = lower.T
    return root


def root_in_turn(blocks: Iterable[Floats], columns: int) -> Floats:
    """`root_of`, with one block in memory at a time."""
    root = np.zeros((0, columns))
    for block in blocks:
        root = root_of(root, block)
    return root


def sandwich(bread: Floats, root: Floats) -> Floats:
    """bread · RᵀR · breadᵀ."""
    half = bread @ root.T
    return np.asarray(half @ half.T)
