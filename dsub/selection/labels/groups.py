"""A fit to labels within each group: a group is one more filter, and all share the reads."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dsub.data.frames.in_memory import ArrowTable, FramePart
from dsub.engine.steps import Chain, attempt, followed, side_by_side
from dsub.errors import DsubError, plural
from dsub.formula.factors.levels import Key
from dsub.formula.model import Model, Specification
from dsub.formula.recipe import Recipe
from dsub.formula.rows import usable
from dsub.results.fit import Fit, Fits
from dsub.results.members import Member, Members
from dsub.results.predict.sums import group_filter, groups_in, in_order
from dsub.selection.labels.labelled_fit import with_filter
from dsub.selection.record import SelectionRecord


def by_group(
    record: SelectionRecord,
    specification: Specification,
    by: Mapping[str, str],
    fit: Callable[[Specification], Chain[Fit]],
) -> Chain[Fit | Fits]:
    """`by` has the groups' roles, if any. The groups are those that have a chosen row."""
    if not by:
        return fit(specification)
    table, roles = record.labelled(), {**specification.roles, **by}
    grouping = replace(specification, formula="~ 1", roles=roles)
    model = Model.resolve(grouping, ArrowTable(table).peek())
    recipe, keys, lacking = Recipe(model, {}, {}), dict[Key, int](), 0
    for batch in FramePart(table).read(model.request()):
        rows, tally = usable(batch, model)
        keys |= dict.fromkeys(groups_in(recipe, rows)[0] if len(rows) else (), 0)
        lacking += tally.missing
    if not (groups := list(in_order(recipe, keys))):
        raise DsubError("no chosen row passes the filter and has a value of by= (--by).")
    columns = table.column_names
    filters = (group_filter(by.values(), group, columns) for group in groups)
    chains = [attempt(fit, with_filter(specification, where, columns)) for where in filters]
    warnings = [f"{plural(lacking, 'chosen row')} are in no group, for a missing value."]
    members = Members((), tuple(by.values()), True, tuple(warnings * bool(lacking)))
    finish = partial(_together, members, specification.formula, groups)
    return followed(side_by_side(chains), finish)


def _together(members: Members, formula: str, groups: Sequence[Key], results: list[Any]) -> Fits:
    def member(group: Key, result: Fit | DsubError) -> Member:
        if isinstance(result, Fit) and result.converged:
            return Member(formula, group, result._record, subsample=result._subsample)
        reason = result.warnings[0] if isinstance(result, Fit) else str(result)
        return Member(formula, group, None, reason)

    members = replace(members, all=list(map(member, groups, results)))
    if not members.fitted:
        raise DsubError(f"no group could be fitted. In the first, {members.all[0].reason}")
    return Fits(members)
