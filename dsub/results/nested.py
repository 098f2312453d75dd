"""Tests between nested models: a set of fits goes in, and an analysis of deviance comes out."""

from __future__ import annotations

import ast
from collections.abc import Container, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from dsub.errors import DsubError
from dsub.families.kinds import Dispersed, Likelihood, extras
from dsub.formula.expressions.expression import CutCall, Expression, TransformCall, walk
from dsub.formula.expressions.transforms import BasisSpline, CubicSpline, Polynomial, Scale
from dsub.formula.model import Model
from dsub.results.members import Member, Members
from dsub.results.record import Record
from dsub.results.report.publishing import response


def anova(members: Members, test: str | None) -> pd.DataFrame:
    groups: dict[object, list[Member]] = {}
    for member in members.fitted:
        groups.setdefault(member.group, []).append(member)
    if max(map(len, groups.values())) < 2:
        raise DsubError("an analysis of deviance needs two models or more. Fit a list of them.")
    rows = [row for group in groups.values() for row in _tests(group, test)]
    return members.keyed(pd.DataFrame(rows), [each for group in groups.values() for each in group])


def _tests(members: list[Member], test: str | None) -> Iterator[dict[str, object]]:
    from scipy.special import chdtrc, fdtrc

    named = [(member.model, member.record) for member in members if member.record]
    for pair in pairwise(named):
        _require_nested(*sorted(pair, key=lambda each: -each[1].df_resid))
    records = [record for _, record in named]
    # As in R and statsmodels, the largest model gives the dispersion.
    largest = min(records, key=lambda record: record.df_resid)
    is_f = test == "f" or (test is None and isinstance(largest.family, Dispersed))
    if is_f and not isinstance(largest.family, Dispersed):
        raise DsubError(
            f'family "{largest.family.name}" estimates no dispersion, so it has no F test. '
            'Use test="lr".'
        )
    for before, record in zip([None, *records], records, strict=False):
        row: dict[str, object] = {"df_resid": record.df_resid, "deviance": record.deviance}
        if before is not None:
            df, drop = before.df_resid - record.df_resid, before.deviance - record.deviance
            ratio = drop / largest.dispersion
            if extras(record.family) or record.random:  # each model has its own parameters
                ratio = 2 * (record.log_likelihood - before.log_likelihood)
            statistic = max(ratio * np.sign(df), 0.0) / (abs(df) if is_f else 1)
            tail = (
                fdtrc(abs(df), largest.df_resid, statistic) if is_f else chdtrc(abs(df), statistic)
            )
            row |= {"df": df, "deviance_drop": drop, "test": "F" if is_f else "LR"}
            row |= {"statistic": statistic, "p_value": float(tail)}
        yield row


def _require_nested(smaller: tuple[str, Record], larger: tuple[str, Record]) -> None:
    (_, small), (_, large) = smaller, larger
    both = f'"{smaller[0]}" and "{larger[0]}"'
    for name, record in (smaller, larger):
        is_penalised = record.ridge or record.lasso or record.smoothness
        if not isinstance(record.family, Likelihood) or is_penalised or record.robust:
            raise DsubError(
                f'"{name}" has no likelihood to test by: its loss, its penalty or its robust '
                "errors do not rest on one. Use the larger fit's wald_test."
            )
        if record.instruments:
            raise DsubError(f'"{name}" has instruments, and so no likelihood. Use its wald_test.')
        if record.method != "auto":
            raise DsubError(f'"{name}" is fitted to a subsample. Use method "auto" to test it.')
    one, other = small.recipe.model, large.recipe.model
    if (small.random or large.random) and (
        isinstance(small.family, Dispersed) or _random(one) != _random(other)
    ):
        raise DsubError(
            f"{both} have no test by their likelihoods: with random effects, that needs the same "
            "ones in both, and a family without a dispersion. Use the larger fit's wald_test."
        )
    if _definitions(one, other) != _definitions(other, one):
        raise DsubError(
            f"{both} mean different things by one name, so they are not nested. "
            "Give both the same columns=."
        )
    where = one.specification.roles.get("where"), other.specification.roles.get("where")
    # Gaps in different columns can drop equally many rows, but other ones.
    has_other_gaps = not small.tally.missing_in.keys() <= set(other.used)
    if small.tally.used != large.tally.used or where[0] != where[1] or has_other_gaps:
        raise DsubError(
            f"{both} are fitted to different rows ({small.tally.used:,} and "
            f"{large.tally.used:,}), so their deviances do not compare.\n"
            "Give both a where= that leaves out every row that either lacks a value in."
        )
    if _setting(small) != _setting(large):
        raise DsubError(
            f"{both} differ in their response, family, weights or offset, or in their strata, "
            "so they are not nested."
        )
    if small.df_resid == large.df_resid or not _spans(large, small):
        raise DsubError(
            f"{both} are not nested: neither has all the other's terms. Compare by aic."
        )


def _random(model: Model) -> set[frozenset[str]]:
    return {frozenset(effect.name for effect in term) for term in model.formula.random}


def _setting(record: Record) -> list[str | None]:
    """What nested models must share."""
    roles = record.recipe.model.specification.roles
    weighting = ("weights", "freq_weights", "trials", "offset", "exposure")
    strata = sorted(way.text for way in record.recipe.model.strata)
    return [record.family.name, response(record), *map(roles.get, weighting), *strata]


def _definitions(model: Model, other: Model) -> dict[str, str]:
    """Its named columns, but for those that mean nothing to the other model."""
    known = {*other.specification.columns, *other.sources}
    return {name: text for name, text in model.specification.columns.items() if name in known}


def _spans(large: Record, small: Record) -> bool:
    """Whether each of the small model's terms is part of one of the large model's.

    A product with a factor spans its other part.
    """
    model, levels = large.recipe.model, large.recipe.levels
    absorbed = {frozenset(part.text for part in factor) for factor in model.formula.absorbed}
    for factor in small.recipe.model.formula.absorbed:
        if not any({part.text for part in factor} <= other for other in absorbed):
            return False
    if {x.name for x in small.recipe.model.formula.slopes} - {x.name for x in model.formula.slopes}:
        return False
    for term in small.recipe.model.formula.terms:
        if absorbed and not term:
            continue
        for other in model.formula.terms:
            texts = {factor.text for factor in other}
            used = {
                next((wide.text for wide in other if _covers(wide, factor, levels)), None)
                if factor.text not in texts
                else factor.text
                for factor in term
            }
            if used <= texts and texts - used <= levels.keys():
                break
        else:
            return False
    return True


def _covers(wide: Expression, narrow: Expression, factors: Container[str]) -> bool:
    """Whether, beside an intercept, the columns of `wide` can make those of `narrow`."""
    outer, other = wide.tree, narrow.tree
    if wide.text in factors and wide.column:
        return narrow.columns == (wide.column,)
    if isinstance(outer, CutCall):
        return (
            isinstance(other, CutCall)
            and ast.dump(outer.args[0]) == ast.dump(other.args[0])
            and outer.cut.right == other.cut.right
            and not (outer.cut.include_lowest or other.cut.include_lowest)
            and set(other.cut.breaks) <= set(outer.cut.breaks)
        )
    if wide.text in factors and not wide.depth:
        return ast.dump(outer) == ast.dump(other)
    powers, wanted = _powers(outer, is_wide=True), _powers(other, is_wide=False)
    return narrow.coding is None and bool(wanted) and wanted <= powers


def _powers(node: ast.expr, *, is_wide: bool) -> set[tuple[str, int]]:
    """The powers of an expression that the node's columns span. A spline has more than those."""
    match node:
        case TransformCall(transform=transform, args=[inner]):
            match transform:
                case Scale():
                    degree = 1
                case Polynomial():
                    degree = transform.degree
                case BasisSpline(extrapolation="raise" | "extend") if is_wide:
                    degree = transform.degree
                case CubicSpline(cyclic=False, extrapolation="raise" | "extend") if is_wide:
                    degree = 1
                case _:
                    degree = 0
            return {(ast.dump(inner), power + 1) for power in range(degree)}
        case ast.Call(ast.Name("I"), [inner]):
            return _powers(inner, is_wide=is_wide)
        case ast.BinOp(base, ast.Pow(), ast.Constant(int(power))):
            return {(ast.dump(base), power)}
    return set() if any(isinstance(n, TransformCall) for n in walk(node)) else {(ast.dump(node), 1)}
