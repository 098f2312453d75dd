"""The search for the variances: a `VarianceCriterion` goes in, and its best `Trial` comes out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.penalty import Penalty
from dsub.errors import DsubError
from dsub.families.kinds import Dispersed
from dsub.structures.absorbed import limits
from dsub.structures.mixed.likelihood import Trial, VarianceCriterion

#: A triangle's diagonal stays this far from 0, so that it has an inverse.
_LEAST = 1e-5
#: An entry below this stands for 0: it adds a millionth to a level's uncertainty.
ZERO = 1e-3
# The search ends at a step whose square is about this, in the parameters' standard errors.
_SETTLED = 1e-7
_MOST_TRIALS, _MOST_SCALINGS = 150, 8


@np.errstate(all="ignore")  # a trial that overflows is not the better one
def best(
    likelihood: VarianceCriterion, penalty: Penalty, start: Sequence[Floats] | None
) -> tuple[Trial, bool]:
    """The best trial, and whether the search has converged. `start` has each term's Λ."""
    roots = start or [3.0 * layout.whitening for layout in likelihood.layouts]
    trial = likelihood.at(triangles_for(likelihood, roots), penalty)
    if start is None:
        _require_information(trial)
        family = likelihood.problem.settings.family
        has_zeros = not (likelihood.is_linear or family.outside(np.zeros(1)).any())
        if isinstance(family, Dispersed) and has_zeros:
            # A first pass fits them so roughly that the effects would take the dispersion's place.
            return likelihood.at([x / 6 for x in trial.triangles], penalty), False
    for _ in range(_MOST_SCALINGS):
        if (scaled := _scaled(trial)) is None:
            break
        if not (further := likelihood.at(scaled, trial.step.penalty)).above(trial) < 0:
            break
        trial = further
    (step, size), share = _newton(trial), 1.0
    for _ in range(_MOST_TRIALS):
        if size < _SETTLED or share < 1e-6 or trial.residual_share < limits.LOST_RESIDUALS:
            break
        moved = triangles_of(entries_of(trial.triangles) + share * step, trial.triangles)
        further = likelihood.at(moved, trial.step.penalty)
        rounding = 1e-12 * likelihood.gram[trial.terms, trial.terms] / trial.dispersion
        if further.above(trial) <= rounding + 1e-9:
            trial, (step, size), share = further, _newton(further), min(4 * share, 1.0)
        else:
            share /= 3
    return trial, size < 1e3 * _SETTLED


def triangles_for(likelihood: VarianceCriterion, roots: Sequence[Floats]) -> list[Floats]:
    """Those that give the same variances as these Λ."""
    pairs = zip(likelihood.layouts, roots, strict=True)
    return _floored([_triangle(np.linalg.inv(x.whitening) @ root) for x, root in pairs])


def _triangle(root: Floats) -> Floats:
    return np.asarray(np.linalg.qr(root.T, mode="r")).T


def entries_of(triangles: Sequence[Floats]) -> Floats:
    return np.concatenate([each[np.tril_indices(len(each))] for each in triangles])


def are_free(triangles: Sequence[Floats], least: float = ZERO) -> Bools:
    """(entries,) those in a column that does not stand for a variance of 0."""
    return np.concatenate([np.diag(x)[np.tril_indices(len(x))[1]] > least for x in triangles])


def triangles_of(entries: Floats, like: Sequence[Floats]) -> list[Floats]:
    triangles, values = [np.zeros_like(each) for each in like], iter(entries)
    for each in triangles:
        for place in zip(*np.tril_indices(len(each)), strict=True):
            each[place] = next(values)
    return _floored(triangles)


def _floored(triangles: Sequence[Floats]) -> list[Floats]:
    """With a diagonal above 0. A column's sign does not change the variances."""
    turned = (each * np.where(np.diag(each) < 0, -1, 1) for each in triangles)
    return [each + np.diag(np.maximum(_LEAST - np.diag(each), 0)) for each in turned]


def _scaled(trial: Trial) -> list[Floats] | None:
    """Each variance times the ratio of its effects' spread to that expected, if one is far off.

    This is Fellner's and Schall's update. Unlike Newton's, it crosses many powers of ten at once.
    """
    triangles, is_far = [], False
    for triangle, (seen, expected, _) in zip(trial.triangles, trial.spreads, strict=True):
        sizes, directions = np.linalg.eigh(expected)
        half = directions / np.sqrt(sizes.clip(1e-300)) @ directions.T
        ratios, directions = np.linalg.eigh(half @ seen @ half)
        if not np.isfinite(ratios).all() or np.diag(triangle).min() < 0.1:
            triangles.append(triangle)  # near 0 it would creep
            continue
        triangles.append(_triangle(triangle @ directions * np.sqrt(ratios.clip(1e-4, 1e8))))
        is_far |= bool(np.abs(np.log(ratios.clip(1e-4))).max() > 0.3)
    return _floored(triangles) if is_far else None


def _newton(trial: Trial) -> tuple[Floats, float]:
    """A step downhill, and about what it takes off the criterion."""
    (gradient, hessian, *_), entries = trial.slopes, entries_of(trial.triangles)
    if not np.isfinite(hessian).all():
        return 0 * entries, np.inf
    rows = [np.linalg.norm(x, axis=1)[np.tril_indices(len(x))[0]] for x in trial.triangles]
    scales = np.concatenate(rows) + 0.3
    sizes, directions = np.linalg.eigh(hessian * scales * scales[:, None])
    pulls = -(gradient * scales) @ directions
    # Where it curves down, as at a variance of 0 that should grow, the slope is no guide.
    lengths = np.where(sizes < -1e-6, np.copysign(0.5, pulls), pulls / np.abs(sizes).clip(1e-6))
    step = scales * (directions @ lengths) / max(np.abs(lengths).max(), 1.0)
    moved = (entries_of(triangles_of(entries + step, trial.triangles)) - entries) / scales
    return step, float(np.abs(sizes) @ (moved @ directions) ** 2)


def _require_information(trial: Trial) -> None:
    likelihood = trial.likelihood
    for layout, (_, expected, explained) in zip(likelihood.layouts, trial.spreads, strict=True):
        whole = expected + explained * likelihood.is_restricted
        is_lost = np.diag(whole - explained) < 1e-7 * np.diag(whole)
        for effect in (x for x, lost in zip(layout.term, is_lost, strict=True) if lost):
            raise DsubError(
                f'the terms explain each level\'s "{effect.term}" for "{effect.group}", so its '
                "variance cannot be estimated. A random factor needs several levels.\n"
                "Keep the factor as a term or as random, but not as both."
            )
