"""Two-stage least squares, from the sums of one regression on all the terms and instruments.

Once the effects are out of its columns, every fitted value and every residual is a combination of
them. So the stages and the tests all follow from one Gram matrix, and their sandwiches from one
pass, in which the scores of all the equations stand side by side.

A *combination* is an array with a row for each term and instrument, and then one for the response.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.core.covariance import Meat, RowScores, without_leverage
from dsub.core.problem import Problem
from dsub.core.scores import ScoreSums, all_scores
from dsub.data.table import Batch
from dsub.engine.steps import Chain
from dsub.errors import DsubError, listing, plural
from dsub.formula.joined import Joined, first_stage
from dsub.formula.recipe import Recipe
from dsub.linalg.matrix import GRAM_TOLERANCE, independent_columns, inverse
from dsub.results import inference
from dsub.results.fit import Fit
from dsub.results.record import Instruments, InstrumentTest, Record
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.finishing import Ending, pass_of, row_scores
from dsub.structures.absorbed.newton import Newton
from dsub.structures.absorbed.working import Point, spans_of, working


class _Equation(NamedTuple):
    """A row's scores are its regressors times its residual. All three are combinations."""

    regressors: Floats
    residual: Floats
    #: The quadratic form in the columns that gives a row's leverage, but for the intercept's part.
    hat: Floats
    #: Whether the scores of an intercept come first.
    has_intercept: bool = False

    @property
    def width(self) -> int:
        return int(self.has_intercept + self.regressors.shape[1])


@dataclass(frozen=True)
class Stages:
    #: The model as it was asked for, and the first stage of each endogenous column.
    second: Problem
    first: Mapping[str, Problem]
    #: The columns of the instruments that the model excludes.
    excluded: Sequence[str]
    #: All their columns.
    recipe: Recipe

    @classmethod
    def of(cls, problem: Problem) -> Stages:
        recipe, response = problem.recipe, problem.recipe.model.formula.response
        assert response is not None
        instruments = first_stage(recipe, response.text)
        endogenous = [name for name in recipe.names if name not in instruments.names]
        excluded = [name for name in instruments.names if name not in recipe.names]
        _require_enough(endogenous, excluded)
        first = {name: replace(problem, recipe=first_stage(recipe, name)) for name in endogenous}
        return cls(problem, first, excluded, Joined.of([recipe, instruments]))

    def fit(self, whole: Newton, ended: Callable[..., Ending]) -> Chain[Fit]:
        """`ended` is `ending_of`, with all but an equation's own arguments."""
        gram, names = whole.within, self.recipe.names
        second, columns = self._solved(whole, self.second, len(names))
        firsts = [self._solved(whole, x, names.index(name)) for name, x in self.first.items()]
        x, z = columns[:, :-1], firsts[0][1][:, :-1]
        excluded = self._usable(whole, second, firsts[0][0])

        # The second stage regresses the response on the terms' fitted values.
        hat = z @ firsts[0][0].bread @ z.T
        fitted = hat @ gram @ x
        bread = self._bread(fitted.T @ gram @ fitted, second)
        change = bread @ fitted.T @ gram @ columns[:, -1]
        two_stage = replace(second, term_step=replace(second.term_step, bread=bread, change=change))
        has_intercept = len(self.second.names) > second.terms
        main = _Equation(
            fitted, _residual(two_stage, columns), fitted @ bread @ fitted.T, has_intercept
        )
        stages = [_Equation(z, _residual(*first), hat, has_intercept) for first in firsts]
        endings = [ended(self.second, two_stage)] + [
            ended(problem, first, names.index(name))
            for (name, problem), (first, _) in zip(self.first.items(), firsts, strict=True)
        ]

        # What the instruments span beside the fitted values is what overidentifies the model.
        spare = np.eye(len(gram))[:, list(map(names.index, excluded))]
        spare = _independent(
            spare - main.hat @ gram @ spare, gram, spare, len(excluded) - len(stages)
        )
        # Wu and Hausman add the first stages' residuals to the plain least squares.
        plain_hat, controls = x @ second.bread @ x.T, np.array([each.residual for each in stages]).T
        controls = _independent(controls - plain_hat @ gram @ controls, gram, controls, len(stages))
        controls_hat, left = controls @ controls.T, _residual(second, columns)
        tests = [
            _Equation(spare, main.residual, main.hat),
            _Equation(controls, left - controls_hat @ gram @ left, plain_hat + controls_hat),
        ]
        gaps = spare.T @ gram @ main.residual, controls.T @ gram @ left
        squares = float(tests[1].residual @ gram @ tests[1].residual)
        equations = [main, *stages, *tests]
        spans = spans_of([each.width for each in equations])
        end = _End(list(self.first), excluded, endings, spans, *gaps, squares)
        if not self.second.needs_sandwich:
            return end.fit({}, None, endings[0].passes)

        point = replace(whole.after(whole.step()), step=None, probes=None)
        # At that point the last column is a residual, which lacks the step's part of the terms.
        step = np.r_[point.estimate.coefficients - whole.point.estimate.coefficients, 0.0]
        equations = [x._replace(residual=x.residual + x.residual[-1] * step) for x in equations]
        scores = partial(
            _scores, whole.problem, point, equations, has_intercept / whole.table.weight
        )
        scan = pass_of(whole.problem, point, scores, spans[-1].stop)
        return all_scores(scan, end.fit, endings[0].passes, self.second.settings.max_passes + 1)

    def _solved(self, whole: Newton, problem: Problem, response: int) -> tuple[Newton, Floats]:
        """One equation's plain least squares, and its columns as combinations."""
        own = replace(problem, recipe=Joined.of([problem.recipe]))
        terms: Ints = np.array(list(map(self.recipe.names.index, own.names)))
        return whole.of_equation(own, terms, response)

    def _usable(self, whole: Newton, second: Newton, first: Newton) -> list[str]:
        """The excluded columns that add something. Only some of a factor's may fail to."""
        names, formula = self.recipe.names, self.recipe.model.formula
        is_lost = np.diag(whole.within) <= GRAM_TOLERANCE * whole.squares

        def cause(name: str, others: str) -> str:
            if is_lost[names.index(name)]:
                return "explained by the absorbed factors" if formula.effects else "constant"
            return f"collinear with the {others}"

        for name in self.first:
            if not second.estimable[second.problem.names.index(name)]:
                reason = cause(name, "other terms")
                raise DsubError(f'the endogenous term "{name}" is {reason}. Leave it out.')
        ordered = [*(x for x in first.problem.names if x not in self.excluded), *self.excluded]
        places = list(map(names.index, ordered))
        adds = independent_columns(whole.within[np.ix_(places, places)], whole.squares[places])
        usable = [name for name in self.excluded if adds[ordered.index(name)]]
        widths = [int(np.prod([len(x.names) for x in p])) for p in self.recipe.products]
        for term in (names[span] for span in spans_of(widths)):
            if term[0] in self.excluded and set(usable).isdisjoint(term):
                reason = cause(term[0], "exogenous terms and the other instruments")
                raise DsubError(
                    f'the instrument "{term[0]}" is {reason}, so it says nothing of the endogenous '
                    "terms. Leave it out, or use another."
                )
        _require_enough(list(self.first), usable)
        return usable

    def _bread(self, gram: Floats, second: Newton) -> Floats:
        sizes = np.diag(second.within)[:-1]
        is_known: Bools = independent_columns(gram * np.outer(*[second.estimable] * 2), sizes)
        bread = inverse(gram, second.estimable) if (is_known == second.estimable).all() else None
        if bread is None:
            raise DsubError(
                f"the instruments ({_quoted(self.excluded)}) do not move "
                f"{_quoted(list(self.first))} apart from the other terms, so the model is not "
                "identified. Use other instruments."
            )
        return bread


def _quoted(names: Sequence[str]) -> str:
    return listing(f'"{name}"' for name in names)


def _require_enough(endogenous: Sequence[str], excluded: Sequence[str]) -> None:
    if not endogenous:
        raise DsubError("the endogenous terms have no column of their own. Name another.")
    if len(excluded) < len(endogenous):
        raise DsubError(
            f"too few instruments: {plural(len(endogenous), 'endogenous term')} "
            f"({_quoted(endogenous)}) and {plural(len(excluded), 'instrument')} "
            f"({_quoted(excluded) or 'none'}). Give at least one for each."
        )


def _residual(newton: Newton, columns: Floats) -> Floats:
    return np.asarray(columns @ np.r_[-newton.change, 1.0])


def _independent(columns: Floats, gram: Floats, before: Floats, most: int) -> Floats:
    """An orthonormal basis of these combinations, which were projected from those `before`."""
    scales = np.sqrt(np.abs(np.einsum("ij,ij->j", before, gram @ before))) + 1e-300
    columns = columns / scales
    sizes, axes = np.linalg.eigh(columns.T @ gram @ columns)
    kept = np.flatnonzero(sizes > 100 * GRAM_TOLERANCE)[::-1][:most]
    return np.asarray(columns @ axes[:, kept] / np.sqrt(sizes[kept]))


def _scores(
    problem: Problem,
    point: Point,
    equations: Sequence[_Equation],
    of_intercept: float,
    batch: Batch,
) -> Iterator[RowScores]:
    """`of_intercept` is an intercept's part of the leverage of a row of weight 1."""
    spans, power = spans_of([each.width for each in equations]), problem.settings.leverage_power
    regressors = np.hstack(
        [np.pad(x.regressors, ((0, 0), (x.has_intercept, 0))) for x in equations]
    ).T
    for work in working(batch, problem.recipe, problem.settings.family, point):
        columns, weights, repeats = work.columns, work.weights, work.observed.repeats
        scores = regressors @ columns
        for equation, span in zip(equations, spans, strict=True):
            residual = equation.residual @ columns
            if power:
                leverages = of_intercept + np.einsum("ij,ij->j", equation.hat @ columns, columns)
                leverages *= weights if repeats is None else weights / repeats
                residual = without_leverage(residual, leverages, power)
            if equation.has_intercept:
                scores[span.start] = 1.0
            scores[span] *= residual
        yield row_scores(work, scores, weights)


@dataclass(frozen=True)
class _End:
    """All of the fit but its sandwiches."""

    endogenous: Sequence[str]
    excluded: Sequence[str]
    #: The second stage, and then the first ones.
    endings: Sequence[Ending]
    #: Where the scores of each stand, and then those of the two tests.
    spans: Sequence[slice]
    #: Each test's sums of scores, which should be 0. Their regressors are orthonormal.
    overidentifying: Floats
    controlling: Floats
    #: The residual sum of squares of Wu and Hausman's regression.
    squares: float

    def fit(self, meats: Mapping[int, Meat], sums: ScoreSums | None, passes: int) -> Fit:
        parts = [meats[0].of_terms(span) if meats else None for span in self.spans]
        record, *firsts = (
            replace(ending, passes=passes).fit(meat, sums)._record
            for ending, meat in zip(self.endings, parts, strict=False)
        )
        stages = dict(zip(self.endogenous, firsts, strict=True))
        tests = [self._strength(name, x) for name, x in stages.items()]
        warnings = [
            f'the instruments are weak for "{test.term}": its first-stage F is '
            f"{test.statistic:.3g}, below {limits.WEAK_F}. Its estimate leans towards that of "
            "least squares, and its interval is too narrow."
            for test in tests
            if test.statistic < limits.WEAK_F
        ]
        if lost := [
            x
            for x, has in zip(firsts[0].names, firsts[0].estimable, strict=True)
            if not has and x not in record.names
        ]:
            warnings.append(f"these instruments add nothing, and are left out: {_quoted(lost)}.")
        tests += [
            self._overidentification(record, parts[-2]),
            self._endogeneity(record, parts[-1], sums),
        ]
        instruments = Instruments(stages, tuple(tests))
        return Fit(replace(record, instruments=instruments, warnings=(*record.warnings, *warnings)))

    def _strength(self, name: str, first: Record) -> InstrumentTest:
        is_tested = first.estimable & ~np.isin(first.names, self.endings[0].record.names)
        matrix = np.eye(len(is_tested))[is_tested]
        gaps, spread = matrix @ first.coefficients, inference.spread_of(first, matrix)
        return _tested("first-stage F", name, gaps, spread, first.df_errors)

    def _overidentification(self, record: Record, meat: Meat | None) -> InstrumentTest:
        """Sargan's test, or with a sandwich Hansen's J."""
        same = np.eye(len(self.overidentifying))
        spread = meat.variance(same) if meat else same * record.deviance / record.measured
        return _tested("overidentification", "", self.overidentifying, spread, np.inf)

    def _endogeneity(
        self, record: Record, meat: Meat | None, sums: ScoreSums | None
    ) -> InstrumentTest:
        """The F test of the controls: Wu and Hausman's, or with a sandwich Wooldridge's."""
        same, degrees = np.eye(len(self.controlling)), record.df_resid - len(self.controlling)
        spread = same * (self.squares / degrees if degrees > 0 else np.nan)
        if meat and sums:
            spread = self.endings[0].factor(meat, sums, len(same)) * meat.variance(same)
        if record.clusters:
            degrees = record.df_errors
            spread *= (degrees + 1) / degrees
        return _tested("endogeneity", ", ".join(self.endogenous), self.controlling, spread, degrees)


def _tested(test: str, term: str, gaps: Floats, spread: Floats, degrees: float) -> InstrumentTest:
    wald = inference.joint_test(gaps, spread, degrees)
    return InstrumentTest(test, term, wald.statistic, wald.df, wald.pvalue, wald.df_denom)
