"""The default method's scan: add up the full-data moments, and draw by curvature × leverage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch, Request
from dsub.estimation.basis import Basis
from dsub.estimation.correction import Totals, gram_weights
from dsub.estimation.matrix import inverse
from dsub.estimation.sample import Sample
from dsub.families.base import Family
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.passes import Pass
from dsub.sampling.keys import stream, uniforms
from dsub.sampling.moments import WILD_SCORE, Geometry, Sums, Sweeper
from dsub.sampling.predicted import predicted
from dsub.sampling.reservoir import Reservoir

ORDINARY, WILD = 0, 1

_UNIFORM_SHARE = 0.1
# A row with no curvature now may have some at the next estimate, so each gets a floor.
_CURVATURE_FLOOR = 0.05
# The squared residual's weight beside the curvature's. It brings in a level's few events.
_RESIDUAL_SHARE = 0.25
# float32 serves while no coefficient's variance is inflated more than this by the others.
_MAX_INFLATION = 1e4


@dataclass(frozen=True)
class Scanned:
    reservoir: Reservoir
    sums: Sums
    tally: Tally = field(default_factory=Tally)
    loss: float = 0.0
    pearson: float = 0.0
    #: For each factor, (levels,) the rows used.
    level_counts: Mapping[str, Ints] = field(default_factory=dict)


@dataclass(frozen=True)
class Scan(Pass[Scanned]):
    """score = weight · (curvature + floor + misfit · slope²) · gain · leverage + base."""

    recipe: Recipe
    family: Family
    coefficients: Floats
    geometry: Geometry
    grams: tuple[str, ...]
    floor: float
    misfit: float
    gain: float
    base: float
    #: Whether the coefficients claim a separation, which any row may refute.
    separated: bool
    size: int
    limit: float
    seed: int
    stage: str

    @classmethod
    def planned(
        cls,
        recipe: Recipe,
        sample: Sample,
        coefficients: Floats,
        *,
        size: int,
        robust: bool,
        seed: int,
        stage: str,
    ) -> Scan:
        """The scan at `coefficients` that draws about `size` rows, going by an earlier sample."""
        family, rows = sample.family, sample.expansion.sum()
        eta, derivatives = sample.at(coefficients)
        gone = sample.saturated(derivatives)
        curvature = np.average(derivatives.curvature, weights=sample.weights)
        floor = _CURVATURE_FLOOR * max(curvature, 1e-4 if gone.any() else 1e-200)
        # A saturated row that was sure to be drawn may be an outlier. Left out, it stays wild.
        weights = sample.weights * (derivatives.curvature + floor)
        if (counted := ~gone | (sample.expansion > 1)).any():
            weights *= counted
        basis, matrix = Basis.of(sample.observations.design, weights)

        dispersion = np.average(derivatives.slope**2, weights=sample.weights) / (curvature + floor)
        least = 1e-20 * np.mean(eta**2) + 1e-200 if family.dispersed else 1.0
        hessian = matrix.gram(sample.weights * derivatives.curvature)
        covariance = inverse(hessian, basis.free)
        narrow = (
            not family.quadratic
            and not gone.any()
            and basis.free.all()
            and covariance is not None
            and (np.diag(covariance) * np.diag(hessian)).max() < _MAX_INFLATION
            and np.abs(basis.whitening * np.diag(basis.whitening)[:, None] ** -1).max(initial=0)
            < 100
            and np.abs(np.diag(basis.whitening)).min(initial=1) > 1e-15
            and np.abs(basis.whitening).max(initial=0) < 1e15
            and 1e-15 < weights.sum() / rows < 1e15
        )
        precision = np.float32 if narrow else np.float64
        whitening = basis.whitening.astype(precision).astype(float)
        mass = weights.sum() * max(basis.rank, 1) * (1 + _RESIDUAL_SHARE)
        return cls(
            recipe,
            family,
            coefficients,
            Geometry(basis.centre, whitening, basis.leverage_metric(), precision),
            grams=tuple(gram_weights(family, eta, derivatives, sample.weights, robust)),
            floor=float(floor),
            misfit=float(_RESIDUAL_SHARE / max(dispersion, least)),
            gain=float((1 - _UNIFORM_SHARE) * size / mass),
            base=float(_UNIFORM_SHARE * size / rows),
            separated=bool(gone.any()),
            size=size,
            # Rows beyond this could not stay, unless the table is small enough to keep whole.
            limit=1.5 if rows > 4 * size else np.inf,
            seed=seed,
            stage=stage,
        )

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self.geometry)

    def start(self) -> Scanned:
        reservoir = Reservoir.empty([self.size, self.size], [self.limit, np.inf])
        counts = {text: np.zeros(len(levels), int) for text, levels in self.recipe.levels.items()}
        return Scanned(reservoir, Sums.zero(self.geometry, len(self.grams)), level_counts=counts)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such rows are wild
    def add(self, summary: Scanned, batch: Batch) -> Scanned:
        found = predicted(batch, self.recipe, self.family, self.coefficients, summary.tally)
        rows, observed, eta = found.rows, found.observed, found.eta
        derivatives = self.family.derivatives(observed.response, eta)
        weights = observed.weights

        priority = derivatives.slope * derivatives.slope
        if self.separated:
            priority[priority > 1e9 * derivatives.curvature] = np.inf
        priority *= self.misfit
        priority += derivatives.curvature
        priority += self.floor
        priority *= self.gain
        priority *= weights
        grams = gram_weights(self.family, eta, derivatives, weights, "scores" in self.grams)
        scores, drawn = self._sweeper.sweep(
            observed.design,
            summary.sums,
            priority=priority,
            base=self.base,
            slope=weights * derivatives.slope,
            curvatures=np.array(list(grams.values())),
            stream=stream(self.seed, self.stage, batch),
            index=rows.index,
            limit=summary.reservoir.limits[ORDINARY],
        )
        wild = ~(scores[drawn] < WILD_SCORE)

        def total(values: Floats) -> float:
            values[drawn[wild]] = 0
            return float(weights @ values)

        pearson = total(self.family.pearson(derivatives, eta)) if self.family.dispersed else 0.0
        reservoir = summary.reservoir.offer(
            rows,
            drawn,
            batch.size,
            uniform=uniforms(self.seed, self.stage, batch, rows.index[drawn]),
            score=np.where(wild, 1.0, scores[drawn]),
            stratum=wild.astype(np.int32),
        )
        return Scanned(
            reservoir,
            summary.sums,
            summary.tally.merge(found.tally),
            summary.loss + total(derivatives.loss),
            summary.pearson + pearson,
            {
                text: counts + np.bincount(found.codes[text], minlength=len(counts))
                for text, counts in summary.level_counts.items()
            },
        )

    def merge(self, first: Scanned, second: Scanned) -> Scanned:
        return Scanned(
            first.reservoir.merge(second.reservoir),
            first.sums.merge(second.sums),
            first.tally.merge(second.tally),
            first.loss + second.loss,
            first.pearson + second.pearson,
            {text: n + second.level_counts[text] for text, n in first.level_counts.items()},
        )

    def totals(self, summary: Scanned, reservoir: Reservoir) -> Totals:
        """The sums, for the rows of the thinned `reservoir`."""
        return Totals(
            self.geometry.centre,
            self.geometry.whitening,
            summary.sums.gradient(self.geometry),
            {name: summary.sums.gram(number) for number, name in enumerate(self.grams)},
            summary.loss,
            summary.pearson,
            reservoir.entries["stratum"] == ORDINARY,
        )
