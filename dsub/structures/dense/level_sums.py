"""Sums of higher derivatives by level, which spare a model with many levels its second scan.

The pilot holds few rows of each level, so most of a row's move xᵢᵀδ is its level's own shift δₗ.
After the correction by G and H, the row's remainder then starts with ℓᵢ‴δₗ³/6 + ℓᵢ⁗δₗ⁴/24. That
needs only two more sums for each level. They are control variates: any δₗ leaves the estimate
unbiased, and a good one leaves it little variance.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from dsub.arrays import Bools, Floats, Ints
from dsub.core.estimate import Correction, Origin
from dsub.core.gradients import Gradients
from dsub.core.sample import Sample
from dsub.families.base import RowTerms
from dsub.families.glm import as_glm
from dsub.linalg.matrix import Matrix
from dsub.linalg.thin import Thin


@dataclass(frozen=True)
class LevelShifts:
    """The levels of all the factors that have sums, one factor after another."""

    #: (rows, levels) each row's indicators; 0 for a row that is not in the sums.
    members: Any
    #: (levels, terms) from a working step to each level's shift.
    means: Floats
    #: The same, in the form that is quickest to multiply.
    thin: Thin | Floats
    #: (rows,) by name, as `Family.rates` gives them.
    rates: Mapping[str, Floats]
    #: (levels,) the table's sums of those.
    sums: Mapping[str, Floats]

    @classmethod
    def of(
        cls,
        origin: Origin,
        codes: list[tuple[Ints, int]],
        summed: Bools,
        sums: Mapping[str, Floats],
    ) -> LevelShifts:
        """`codes` holds each factor's codes of the `summed` rows, and its number of levels.

        A factor's shifts are the means of what the factors before it leave of the rows' moves.
        """
        sample = origin.sample
        weights = sample.sampling_weights * np.abs(origin.terms.grams["hessian"])
        starts, ones = np.r_[0, np.cumsum(summed)], np.ones(int(summed.sum()))
        members: list[Any] = []
        means: list[Floats] = []
        for levels, count in codes:
            member = scipy.sparse.csr_array((ones, levels, starts), (len(summed), count))
            weighted = member * weights[:, None]
            totals = Matrix(np.empty((len(summed), 0)), weighted.tocsr()).cross(origin.matrix)
            for earlier, mean in zip(members, means, strict=True):
                totals -= (weighted.T @ earlier).toarray() @ mean
            members.append(member)
            means.append(totals / np.maximum(weights @ member, 1e-300)[:, None])
        stacked, shifts = scipy.sparse.hstack(members, "csr"), np.vstack(means)
        unrated = cls(stacked, shifts, Thin.of(shifts, len(means[0])), {}, sums)
        return unrated.at(sample, origin.coefficients, origin.terms)

    def at(self, sample: Sample, coefficients: Floats, terms: RowTerms) -> LevelShifts:
        """With the rates at these coefficients, of the Gram matrices that `terms` has."""
        observed, summed = sample.observations, np.diff(self.members.indptr) > 0
        rates = as_glm(sample.family).rates(
            observed.response, *sample.at(coefficients), observed.weights, terms
        )
        return replace(self, rates={n: np.where(summed, rate, 0.0) for n, rate in rates.items()})

    def added_to(self, correction: Correction, weights: Floats, step: Floats) -> Correction:
        """With what the subsample misses of the table's sums, at the shifts that `step` makes."""
        shift, sums = self.means @ step, self.sums
        missed = {name: sums[name] - (weights * self.rates[name]) @ self.members for name in sums}
        third, fourth = missed["hessian"], missed.pop("fourth")
        gradient = (third * shift**2 / 2 + fourth * shift**3 / 6) @ self.means
        # The gradient's term already adds gradientᵀstep to the loss.
        loss = float(third @ shift**3 / 6 + fourth @ shift**4 / 24 - gradient @ step)
        missed["hessian"] = third + fourth * shift / 2
        changes = {
            name: self.thin.T @ (self.means * (total * shift)[:, None])
            for name, total in missed.items()
        }
        return replace(
            correction,
            gradient=correction.gradient + gradient,
            grams={name: gram + changes[name] for name, gram in correction.grams.items()},
            scalars={**correction.scalars, "loss": correction.scalars["loss"] + loss},
        )

    def foreseen_change(self, name: str, step: Floats) -> Floats:
        """(rows,) the part of the change in a Gram matrix's weights that the sums know of."""
        shift = self.means @ step
        change = self.rates[name] * (self.members @ shift)
        if name == "hessian":
            change += self.rates["fourth"] * (self.members @ shift**2) / 2
        return np.asarray(change)

    def known(self, step: Floats) -> Any:
        """(rows, levels) the part of each row's remainder that its levels' sums know of."""
        known = self.members.copy()
        rows = np.repeat(np.arange(known.shape[0]), np.diff(known.indptr))
        shift = (self.means @ step)[known.indices]
        third, fourth = self.rates["hessian"][rows], self.rates["fourth"][rows]
        known.data = shift**2 * (third / 2 + fourth * shift / 6)
        return known

    def left_of(self, remainders: Gradients, step: Floats) -> Gradients:
        """The rows' remainders, less the part that the sums know of."""
        return _Left(remainders.matrix, remainders.slopes, known=self.known(step), means=self.thin)


@dataclass(frozen=True)
class _Left(Gradients):
    """gᵢ = slopeᵢ uᵢ − Σₗ knownᵢₗ meanₗ."""

    known: Any = None
    means: Any = None

    def gram(self, weights: Floats) -> Floats:
        weighted = self.known * weights[:, None]
        crossed = self.cross(weighted) - self.means.T @ (weighted.T @ self.known).toarray() / 2
        half = self.means.T @ crossed.T
        return np.asarray(super().gram(weights) - half - half.T)
