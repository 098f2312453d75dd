"""The gradients of a sample's rows, in the working coordinates of a `Basis`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core.sample import Sample
from dsub.families.rowwise import outer
from dsub.linalg.matrix import Matrix


@dataclass(frozen=True)
class Gradients:
    """The gradients gᵢ of rows in memory, each with the row's own weight in it."""

    matrix: Matrix
    #: (rows,) each; (K, rows) and (K, K, rows) with K predictors.
    slopes: Floats
    curvatures: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, sample: Sample, coefficients: Floats, matrix: Matrix) -> Gradients:
        derivatives, weights = sample.at(coefficients)[1], sample.observations.weights
        return cls(matrix, weights * derivatives.slope, weights * derivatives.curvature)

    def take(self, index: Ints) -> Gradients:
        return Gradients(
            self.matrix.take(index), self.slopes[..., index], self.curvatures[..., index]
        )

    def hessian(self, weights: Floats) -> Floats:
        return self.matrix.gram(weights * self.curvatures)

    def gram(self, weights: Floats) -> Floats:
        """Σ weightᵢ gᵢgᵢᵀ."""
        return self.matrix.gram(weights * outer(self.slopes))

    def cross(self, columns: Any) -> Floats:
        """(terms, k) Σ gᵢcᵢᵀ, for (rows, k) `columns`, dense or sparse."""
        blocks = [part for part in (self.matrix.dense, self.matrix.sparse) if part is not None]
        parts = [
            (columns.T * slopes) @ part for slopes in np.atleast_2d(self.slopes) for part in blocks
        ]
        return np.hstack([part.toarray() if hasattr(part, "nnz") else part for part in parts]).T
