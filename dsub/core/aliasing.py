"""Which terms the data cannot determine: aliased ones, and those that separation sends away."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.estimate import Estimate
from dsub.core.plain_fit import moving_directions
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.linalg.design import Design

# A term takes part in a direction if its share of the movement is above rounding.
_INVOLVED = 1e-6


@dataclass(frozen=True)
class Identified:
    """An estimate in the formula's order, with every aliased term held at 0."""

    coefficients: Floats
    covariance: Floats
    subsampling_covariance: Floats
    diverging: Bools
    #: From any coefficients to those with the same fitted values whose aliased terms are 0.
    slide: Floats
    #: (2, terms) or (0, terms): changes to the coefficients that move no row of the table.
    #: They are mixtures of all such changes, so a row that they do not move is determined.
    undetermined: Floats
    #: Each aliased term → the terms of which it is a combination.
    aliased: dict[int, list[int]] = field(default_factory=dict)

    @property
    def estimable(self) -> Bools:
        estimable = ~self.diverging
        estimable[list(self.aliased)] = False
        return estimable


def identify(estimate: Estimate, sample: Sample, problem: Problem) -> Identified:
    """As in R, the last term of a collinear set is the aliased one."""
    design, places, preference = sample.observations.design, problem.places, problem.aliasing_order
    order = np.argsort(places)
    both = np.ix_(order, order)
    coefficients = estimate.coefficients[order]
    covariances = [estimate.covariance[both], estimate.subsampling_covariance[both]]
    basis = estimate.basis
    held = _held(estimate)[order] & (not (sample.penalty or estimate.smoothed))
    if basis.free.all():
        same = np.eye(len(order))
        return Identified(coefficients, covariances[0], covariances[1], held, same, same[:0])

    gone = estimate.matrix.take(np.flatnonzero(estimate.saturated))
    sizes = np.tile(_column_sizes(design, basis.centre, ~estimate.saturated), basis.predictors)
    sizes = sizes[order, None]
    runaway, flat = (basis.to_terms(d)[order] * sizes for d in moving_directions(basis, gone))

    slopes = (order % design.width > 0) | (not design.intercept)

    # Gauss-Jordan elimination from the last term up gives each flat direction its own term.
    pivots: dict[int, int] = {}
    for term in reversed(preference.tolist()):
        shares = np.abs(flat[term]) / _lengths(flat, slopes)
        shares[list(pivots.values())] = 0
        if shares.max(initial=0.0) > _INVOLVED:
            pivots[term] = pivot = int(np.argmax(shares))
            direction = flat[:, pivot] / flat[term, pivot]
            touched = np.flatnonzero(flat[term])
            flat[:, touched] -= np.outer(direction, flat[term, touched])
            flat[:, pivot] = direction
    terms, flat = list(pivots), flat[:, list(pivots.values())]
    aliased = {
        term: [int(other) for other in np.flatnonzero(column) if other != term]
        for term, column in sorted(
            zip(terms, _involved(flat, slopes).T, strict=True), key=lambda x: x[0]
        )
    }

    # Slide along the flat directions, which changes no fitted value, until those terms are 0.
    slide = np.eye(len(order))
    slide[:, terms] -= flat / sizes * sizes[terms].T
    held[terms] = False
    diverging = held | np.asarray(_involved(runaway - flat @ runaway[terms], slopes).any(axis=1))
    first, second = (slide @ covariance @ slide.T for covariance in covariances)
    mixtures = np.random.default_rng(0).uniform(1, 2, (2 * bool(terms), len(terms)))
    # Without what rounding gives to terms that have no part in a collinear set.
    undetermined = mixtures @ (flat * _involved(flat, slopes) / sizes).T
    return Identified(slide @ coefficients, first, second, diverging, slide, undetermined, aliased)


def _held(estimate: Estimate) -> Bools:
    """The terms that only the multinomial's light ridge keeps finite: it makes their variance."""
    bread, basis = estimate.bread, estimate.basis
    if not estimate.penalty.any():
        return np.zeros(len(bread), bool)
    share = basis.covariance_of_terms(bread @ estimate.penalty @ bread)
    return np.asarray(np.diag(share) > 1e-3 * np.diag(basis.covariance_of_terms(bread)))


def _lengths(directions: Floats, slopes: Bools) -> Floats:
    """By the slopes, since a covariate far from 0 moves the intercept out of all proportion."""
    sizes = np.abs(directions)
    return np.maximum(sizes[slopes].max(axis=0, initial=0.0), 1e-6 * sizes.max(axis=0, initial=0.0))  # type: ignore[no-any-return]


def _involved(directions: Floats, slopes: Bools) -> Bools:
    return np.abs(directions) > _INVOLVED * _lengths(directions, slopes)


def _column_sizes(design: Design, centre: Floats, live: Bools) -> Floats:
    """Each column's root mean square: among the live rows, or else among all, or its value."""
    dense, sparse = (design.dense_matrix() - centre) ** 2, design.sparse_matrix().power(2)
    sizes = np.maximum(np.abs(np.pad(centre, (0, design.sparse_width))), 1.0)
    for rows in (np.ones(len(live)), live.astype(float)):
        roots = np.sqrt(np.r_[rows @ dense, rows @ sparse] / max(rows.sum(), 1))
        sizes = np.where(roots > 0, roots, sizes)
    return sizes
