"""Large matrices that are quick to multiply: a sparse one, plus one of low rank.

A model with a factor of many levels has such matrices. Its inverse Hessian is one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from dsub.arrays import Floats


@dataclass(frozen=True)
class Thin:
    """sparse + left @ right.T"""

    sparse: Any
    left: Floats
    right: Floats

    @classmethod
    def of(cls, matrix: Floats, rows: int) -> Thin | Floats:
        """If, in its first so many rows, most columns have one entry at most; else the matrix."""
        head, tail = matrix[:rows], matrix[rows:]
        is_full = np.count_nonzero(head, axis=0) > 1
        if 3 * (is_full.sum() + len(tail)) > min(matrix.shape):
            return matrix
        row, column = np.nonzero(np.where(is_full, False, head != 0))
        sparse = scipy.sparse.csr_array((head[row, column], (row, column)), matrix.shape)
        left = scipy.linalg.block_diag(head[:, is_full], np.eye(len(tail)))
        chosen = np.arange(len(is_full))[:, None] == np.flatnonzero(is_full)
        return cls(sparse, left, np.hstack([chosen, tail.T]))

    @property
    def T(self) -> Thin:
        return Thin(self.sparse.T, self.right, self.left)

    def __matmul__(self, other: Floats) -> Floats:
        product = self.left @ (self.right.T @ other)
        product += self.sparse @ other
        return product
