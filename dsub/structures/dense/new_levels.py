"""Carrying a scan's sums over to the terms that the table turned out to have.

A scan starts from the levels that a glimpse found. Its rows of other levels are outlying, and so
stay out of the sums. For all other rows, each new term is a linear combination of the old ones,
whatever the contrasts and even if the reference level has changed. The subsample shows which.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.estimate import Origin
from dsub.core.sample import Sample
from dsub.core.sums import Sums
from dsub.families.kinds import Nonlinear
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows
from dsub.linalg.basis import Basis
from dsub.linalg.design import Design
from dsub.linalg.matrix import Matrix, independent_columns, inverse, null_space
from dsub.structures.dense.scan import Scan

# A share of a sum of squares that is taken for rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Span:
    """The columns in which sums were made, on a subsample of the rows that are in the sums."""

    rows: Matrix
    projection: Floats

    @classmethod
    def of(cls, rows: Matrix, table: Floats) -> Span | None:
        """None unless the rows span every direction in which the `table`'s Gram matrix is not 0."""
        gram = rows.gram(np.ones(len(rows.dense)))
        spanning = independent_columns(gram)
        if (projection := inverse(gram, spanning)) is None:
            return None
        null, sizes = null_space(gram, spanning), np.sqrt(np.abs(np.diag(table)))
        rounding = _ROUNDING * (sizes @ np.abs(null)) ** 2 + 1e-15 * np.abs(table).max()
        is_missed = np.abs(np.sum(null * (table @ null), axis=0)) > rounding
        return None if is_missed.any() else cls(rows, projection)

    def change(self, new: Matrix) -> Floats | None:
        """The matrix M for which the `new` rows are these times M, if there is one."""
        cross = self.rows.cross(new)
        change, squares = self.projection @ cross, np.diag(new.gram(np.ones(len(new.dense))))
        is_left = squares - np.sum(cross * change, axis=0) > _ROUNDING * squares
        return None if is_left.any() else change


def scanned_rows(scan: Scan, design: Design) -> Matrix:
    """The rows in the coordinates of the scan's sums."""
    geometry = scan.scoring.geometry
    return Matrix.of(design, geometry.centre, geometry.whitening)


def carried(
    scan: Scan, totals: Sums, recipe: Recipe, sample: Sample, rows: Rows, summed: Bools
) -> tuple[Origin, Floats] | None:
    """The sample at the scan's coefficients, and the change from the scan's working rows to its.

    `recipe` is the sample's. It is None if the sums cannot be carried over to its terms.
    """
    scoring, family = scan.scoring, scan.scoring.family
    if recipe.levels == scan.recipe.levels:
        origin = Origin.of(sample, scoring.coefficients, scoring.robust, summed)
        return origin, origin.basis.change_from(scoring.geometry.centre, scoring.geometry.whitening)
    has_sums = summed.any() and not isinstance(family, Nonlinear)
    if not (has_sums and _keeps_levels_apart(scan.recipe, recipe)):
        return None
    known, index = rows.where(summed), np.flatnonzero(summed)
    design = scan.recipe.design(known, scan.recipe.codes(known))
    first_block = totals.grams["hessian"][: design.width, : design.width]
    if (span := Span.of(scanned_rows(scan, design), first_block)) is None:
        return None

    basis, new = Basis.of(sample.observations.design, summed.astype(float))
    fitting = inverse(basis.gram, basis.free)
    assert fitting is not None
    new, eta = new.take(index), np.atleast_2d(design.times(scoring.coefficients))
    blocks = np.array(
        [basis.to_terms(fitting @ new.total(predictor) / design.size) for predictor in eta]
    )
    # Levels that were dropped may leave the new terms unable to give the same predictions.
    again = sample.observations.design.take(index).times(blocks.ravel())
    if np.abs(again - eta).max() > _ROUNDING * np.abs(eta).max():
        return None
    origin = Origin.of(sample, blocks.ravel(), scoring.robust, summed)
    if (change := span.change(origin.matrix.take(index))) is None:
        return None
    return origin, np.asarray(np.kron(np.eye(family.predictors), change), float)


def _keeps_levels_apart(old: Recipe, new: Recipe) -> bool:
    """Whether the response has the same labels, and no old level has become two, as 1.1 can."""
    for text, levels in new.levels.items():
        places = [place for place in map(old.levels[text].place, levels) if place >= 0]
        is_response = text not in new.model.factors
        if len(set(places)) < len(places) or (is_response and levels != old.levels[text]):
            return False
    return True
