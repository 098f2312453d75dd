"""From the last move to a `Fit`: the variances, the effects, the errors and the warnings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Floats
from dsub.core.conclude import Answer, Deviances, conclude
from dsub.core.covariance import Meat, with_sandwich
from dsub.core.scores import ScoreSums, all_scores
from dsub.engine.steps import Chain
from dsub.errors import DsubError, listing, plural
from dsub.families.kinds import has_unit_dispersion
from dsub.formula import doubts
from dsub.linalg.matrix import independent_columns
from dsub.results.effects import Effects
from dsub.results.fit import Fit
from dsub.results.random_effects import RandomEffects
from dsub.results.record import Record
from dsub.structures.absorbed.finishing import score_pass
from dsub.structures.absorbed.kept import sorted_levels
from dsub.structures.absorbed.working import sets_of
from dsub.structures.mixed import search
from dsub.structures.mixed.curvature import CurvatureSums, covariance
from dsub.structures.mixed.laplace import TILT
from dsub.structures.mixed.moves import Move, uncentring


def finished(
    move: Move,
    labels: Sequence[pa.Table],
    warnings: Sequence[str],
    passes: int,
    sums: CurvatureSums | None = None,
) -> Chain[Fit]:
    problem, trial, back = move.problem, move.trial, uncentring(move.point)
    step, smoothed = trial.step, trial.step.smoothed()
    # A separated term may have lost so much weight that it seems collinear.
    aliased = ~step.estimable & ((step.end == 0) | trial.likelihood.is_linear)
    running = move.running | (~step.estimable & ~aliased)
    centred = covariance(trial, sums) if sums and not (move.doubt or running.any()) else None
    sizes = np.sqrt(trial.likelihood.squares[~step.estimable] / move.table.weight)
    flat = step.flat(trial.likelihood.squares) / np.where(sizes > 0, sizes, 1)
    answer = Answer(
        move.family,
        move.estimate.coefficients,
        step.estimable & ~running,
        move.covariance if centred is None else back @ centred @ back.T,
        False,
        int(step.estimable.sum()),
        Deviances(move.deviance, trial.dispersion, _log_likelihood(move)),
        np.inf if move.doubt else move.bound,
        undetermined=(back @ flat).T[aliased[~step.estimable]],
        smoothness=smoothed and smoothed.reported(),
        random=(random := _random_effects(move, labels)),
    )
    fix = "Leave out some random effects"
    fix += "" if trial.likelihood.is_linear else ", or raise max_passes= (--max-passes)"
    failure = f"the fit did not converge in {plural(passes, 'pass')}: {move.doubt}. {fix}."
    warnings = [*_warnings(move, running), *random.warnings(problem.recipe), *warnings]
    for each, names in zip(sets_of(problem.recipe.model.formula), labels, strict=True):
        for part, column in zip(each.factor, names.columns, strict=True):
            warnings += doubts.alike(part.text, column)
    fit = conclude(
        problem, answer, move.table.sums.tally, passes, [failure] * bool(move.doubt), warnings
    )
    if not problem.needs_sandwich:
        return fit
    # A cluster's score is that of its rows, with the terms as they are and the effects at theirs.
    means = np.zeros(move.point.term_effects.shape)
    means[move.table.spans[0]] = move.point.centre[:-1]
    end = replace(move.point, estimate=move.estimate, term_effects=means, step=None, further=None)
    scan = score_pass(problem.with_family(move.family), end)
    bias = 0.0 if smoothed is None else trial.dispersion * back @ smoothed.bias @ back.T
    then = partial(_with_clusters, fit._record, back @ step.bread, bias, end.spans)
    return all_scores(scan, then, passes, problem.settings.max_passes + 1)


def _with_clusters(
    record: Record,
    influence: Floats,
    bias: Floats | float,
    spans: Sequence[slice],
    meats: Mapping[int, Meat],
    sums: ScoreSums,
    passes: int,
) -> Fit:
    model = record.recipe.model
    for effect, span in zip(model.formula.effects[::-1], spans[::-1], strict=False):
        if not sums.are_nested(span):
            raise DsubError(
                f'a level of "{effect.group}" has rows in several clusters, which its random '
                "effect makes dependent.\nCluster by a column that holds each level whole, or "
                "leave out cluster= (--cluster)."
            )
    record = with_sandwich(record, influence, meats[0], sums.labels)
    return Fit(replace(record, covariance=record.covariance + bias, passes=passes))


def _log_likelihood(move: Move) -> float:
    """Restricted for least squares, and else Laplace's. Other dispersions leave it unknown."""
    trial, scalars = move.trial, move.table.sums.scalars
    if trial.likelihood.is_linear:
        is_plain = not (trial.step.penalty.ridge or trial.step.penalty.smooths)
        rows = trial.degrees if is_plain else move.table.sums.tally.observations
        logs = trial.log_determinant if is_plain else trial.factored.log_determinant
        spread = trial.squares / trial.dispersion + rows * np.log(2 * np.pi * trial.dispersion)
        return float(scalars["jacobian"] - (logs + spread) / 2)
    if not has_unit_dispersion(move.problem.settings.family):
        return np.nan
    tilt = move.by_column[trial.terms + TILT] if move.last else 0.0
    logs = trial.factored.log_determinant + tilt + float(np.sum(trial.standardised**2))
    return float(scalars.get("saturated", np.nan) - (move.deviance + logs) / 2)


def _random_effects(move: Move, labels: Sequence[pa.Table]) -> RandomEffects:
    trial, spans = move.trial, move.table.spans
    variances = np.zeros(len(move.estimate.effects))
    for blocks, each in trial.factored.variances():
        variances[blocks.places] = trial.dispersion * np.einsum("aal->al", each).ravel()
    covariances, values = [], move.estimate.effects.copy()
    for layout, triangle in zip(trial.likelihood.layouts, trial.triangles, strict=True):
        root = layout.whitening @ np.where(np.abs(triangle) < search.ZERO, 0.0, triangle)
        covariances.append(trial.dispersion * root @ root.T)
        values[gone := layout.places[~root.any(axis=1)]], variances[gone] = 0.0, 0.0
    effects = []
    for names, span in zip(labels, spans, strict=True):
        order = sorted_levels(names, np.ones(len(names), bool))
        columns = [column.combine_chunks() for column in names.take(order).columns]
        own = (
            values[span][order],
            np.empty((0, len(order))),
            np.sqrt(variances[span][order].clip(0)),
        )
        effects.append(Effects(columns, *own))
    return RandomEffects(effects[-len(move.problem.recipe.model.formula.effects) :], covariances)


def _warnings(move: Move, running: Bools) -> Iterator[str]:
    names, trial = move.problem.names, move.trial
    if aliased := [f'"{names[term]}"' for term in np.flatnonzero(~trial.step.estimable & ~running)]:
        yield f"not estimated, being collinear with the other terms: {listing(aliased)}."
    if separated := [f'"{names[term]}"' for term in np.flatnonzero(running)]:
        yield (
            "separation: the model predicts some rows perfectly, so there is no finite estimate "
            f"of {listing(separated)}. Join their levels with others, or add ridge= (--ridge)."
        )
    if move.doubt:
        return
    is_free = search.are_free(trial.triangles, 0.1)
    information = trial.slopes.information[np.ix_(is_free, is_free)]
    if is_free.any() and not independent_columns(information, 1e3 * np.diag(information)).all():
        yield (
            "the data cannot tell some of the variances apart, as when two factors have the same "
            "levels. Only their sum is estimated: leave out one of them."
        )
