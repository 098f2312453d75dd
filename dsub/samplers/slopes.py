"""The gradients of a batch's rows at a pilot's estimate, and their lengths, which give scores.

Vectors and metrics are in the working coordinates of a `Basis`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import Family
from dsub.families.kinds import Uncurved
from dsub.families.rowwise import squared_length
from dsub.formula.block import Block
from dsub.linalg.basis import Basis
from dsub.linalg.design import Design
from dsub.linalg.matrix import Matrix, cholesky
from dsub.linalg.moments import Geometry, Sweeper, linear_predictor


@dataclass(frozen=True)
class Metric:
    """The squared length uᵀ square u of a working row u."""

    basis: Basis
    square: Floats

    @cached_property
    def _geometry(self) -> Geometry:
        whitening, square = self.basis.whitening, self.square
        # With no factors the metric folds into the whitening, which spares a matrix product.
        # The flips make its root upper triangular, as the whitening is, which halves the other.
        if len(square) == len(whitening) and (root := cholesky(square[::-1, ::-1])) is not None:
            whitening, square = whitening @ root[::-1, ::-1], np.eye(len(square))
        return Geometry(self.basis.centre, whitening, square, np.float64)

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self._geometry)

    def squares(self, design: Design, factors: Floats) -> Floats:
        """(rows,) each row's squared length times its factor."""
        # Scaled down, so that the sweep takes no row for an outlying one, which costs time.
        terms, sums = [factors * 2.0**-100, factors], self._geometry.zero_sums(0)
        squares = self._sweeper.add(design, terms, sums, limit=np.inf).scores
        squares *= 2.0**100
        return squares


@dataclass(frozen=True)
class Slopes:
    """The gradients gᵢ of any block's rows at the pilot's estimate."""

    family: Family
    coefficients: Floats
    basis: Basis

    def of(self, block: Block) -> Floats:
        """(rows,) times each row's weight."""

        def make() -> Floats:
            rows = block.observations(self.family)
            eta = linear_predictor(rows.design, self.coefficients, rows.offset)
            # A row on the pilot's plane will leave it. With no score it would weigh the most.
            if isinstance(self.family, Uncurved):
                return rows.weights * self.family.slope_off_kink(rows.response, eta)
            return rows.weights * self.family.derivatives(rows.response, eta).slope

        return block.once("slopes", self, make)

    def residuals(self, block: Block) -> Floats:
        """(rows,) the size of the slope, which for a canonical link is |y - mean|."""
        return np.sqrt(squared_length(self.of(block)))

    def squares(self, block: Block, metric: Metric) -> Floats:
        """(rows,) the squared length of gᵢ."""

        def make() -> Floats:
            if (slopes := self.of(block)).ndim == 1:
                return metric.squares(block.observations(self.family).design, slopes**2)
            forms = (np.einsum("ij,ij->i", g @ metric.square, g) for g in self.each(block))
            return np.asarray(np.abs(np.concatenate([np.empty(0), *forms])))

        return block.once("squares", metric, make)

    def along(self, block: Block, direction: Floats) -> Floats:
        """(rows,) directionᵀgᵢ."""
        design, terms = block.observations(self.family).design, self.basis.to_terms(direction)
        products = self.of(block) * linear_predictor(design, terms, np.zeros(len(block)))
        return products if products.ndim == 1 else np.asarray(products.sum(axis=0))

    def total(self, block: Block) -> Floats:
        """(terms,) Σ gᵢ."""
        design, basis = block.observations(self.family).design, self.basis
        totals = design.total(np.atleast_2d(self.of(block)), basis.centre)
        totals[:, : len(basis.centre)] = totals[:, : len(basis.centre)] @ basis.whitening
        return totals.ravel()

    def each(self, block: Block) -> Iterator[Floats]:
        """Every gᵢ, as (rows, terms) for some rows at a time."""
        design, basis = block.observations(self.family).design, self.basis
        return Matrix.of(design, basis.centre, basis.whitening).scaled_rows(self.of(block))
