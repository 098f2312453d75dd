"""Which rows of a batch the model uses, and an account of those that it does not."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools, Floats, Ints, counting
from dsub.data.shared_batch import SharedBatch, once
from dsub.data.table import Batch, Skipped, in_one_call
from dsub.data.times import as_python
from dsub.errors import DsubError, listing, plural
from dsub.formula.expressions.expression import Expression
from dsub.formula.model import Model

#: The roles whose product is a row's weight.
WEIGHTING = ("weights", "trials", "freq_weights")
#: Why a fit with absorbed factors drops rows that say nothing of its coefficients.
UNINFORMATIVE = {
    "singletons": "dropped as singletons, alone in a level",
    "constant": "dropped in levels whose responses are all 0 or all 1",
    "separated": "dropped for separation",
}


@dataclass(frozen=True)
class Tally:
    """Every row read is filtered out, dropped or used."""

    read: int = 0
    filtered: int = 0
    missing: int = 0
    weightless: int = 0
    missing_in: Counter[str] = field(default_factory=Counter)
    notes: frozenset[str] = frozenset()
    #: By the keys of `UNINFORMATIVE`.
    uninformative: Counter[str] = field(default_factory=Counter)
    #: How many more rows those used stand for, by their frequency weights.
    repeated: int = 0

    @property
    def dropped(self) -> int:
        return self.missing + self.weightless + self.uninformative.total()

    @property
    def used(self) -> int:
        return self.read - self.filtered - self.dropped

    @property
    def observations(self) -> int:
        """The rows used, each counted as often as it stands for."""
        return self.used + self.repeated

    def merge(self, other: Tally) -> Tally:
        return Tally(
            self.read + other.read,
            self.filtered + other.filtered,
            self.missing + other.missing,
            self.weightless + other.weightless,
            self.missing_in + other.missing_in,
            self.notes | other.notes,
            self.uninformative + other.uninformative,
            self.repeated + other.repeated,
        )

    def with_skipped(self, skipped: Skipped) -> Tally:
        """The whole table's account, with the rows that the filter ruled out unread."""
        return self.merge(Tally(read=sum(skipped.rows), filtered=sum(skipped.rows)))

    def losses(self) -> list[str]:
        """Why rows were not used, in phrases."""
        columns = listing(f"{name}: {n:,}" for name, n in self.missing_in.most_common())
        reasons = [
            (self.filtered, "left out by the filter"),
            (self.missing, f"dropped for missing values ({columns})"),
            (self.weightless, "dropped for a weight of 0"),
            *((self.uninformative[key], reason) for key, reason in UNINFORMATIVE.items()),
        ]
        return [f"{plural(count, 'row')} {reason}" for count, reason in reasons if count]

    def remarks(self) -> list[str]:
        """The readers' notes. Each of many files may leave one, so only the first are kept."""
        notes = sorted(self.notes)
        rest = [f"there are {len(notes) - 8:,} more notes on how files were read."]
        return notes if len(notes) <= 10 else notes[:8] + rest

    def require_rows(self) -> None:
        if not self.read:
            raise DsubError("the table is empty: it has no rows. Check the data's path.")
        if not self.used:
            raise DsubError(
                f"no rows are left of {self.read:,}: {'; '.join(self.losses())}.\n"
                "Change the filter, or leave the empty columns out of the model."
            )


@dataclass(frozen=True)
class Rows:
    """Some rows of a batch, with columns named as in the model's expressions."""

    columns: Mapping[str, pa.Array]
    #: (rows,) each row's place in its batch.
    index: Ints
    locate: Callable[[int], str]
    #: Columns known to hold only finite numbers.
    finite: frozenset[str] = frozenset()
    #: Where several models have these very rows, the terms that any of them has computed.
    computed: dict[Any, Any] | None = None

    def __len__(self) -> int:
        return len(self.index)

    def where(self, keep: Bools) -> Rows:
        if keep.all():
            return self
        # To take rows by their places is quicker than Arrow's filter, unless nearly all stay.
        places = np.flatnonzero(keep)
        is_most = len(places) > 0.9 * len(keep)
        pick = methodcaller("filter" if is_most else "take", pa.array(keep if is_most else places))
        columns = in_one_call(self.columns, pick)
        return replace(self, columns=columns, index=self.index[places], computed=None)

    def complete(
        self, names: Iterable[str], trusted: Container[str] = (), optional: Container[str] = ()
    ) -> tuple[Rows, Counter[str]]:
        """The rows with a value in each of the columns, and how many each column lacks.

        The `trusted` columns are searched for nulls, but not for NaN or infinity. The `optional`
        ones are kept, and not searched.
        """
        names = tuple(names)
        finite = frozenset(n for n in names if _all_finite(self.columns[n], n in trusted))
        rows = replace(self, columns={name: self.columns[name] for name in names}, finite=finite)
        gaps = {
            name: _gaps(self.columns[name])
            for name in names
            if name not in finite and name not in optional
        }
        lacking = {name: gap for name, gap in gaps.items() if gap is not None}
        if not lacking:
            return rows, Counter()
        counts = Counter({name: int(gap.sum()) for name, gap in lacking.items()})
        return rows.where(~np.logical_or.reduce(list(lacking.values()))), +counts

    def refuse(self, bad: Bools, expression: Expression, values: Floats, need: str) -> DsubError:
        """The error for the `bad` rows. `need` starts with "but"."""
        first = int(np.argmax(bad))
        what = "column" if expression.column else "term"
        row = {
            name: as_python(self.columns[name][first : first + 1]) for name in expression.columns
        }
        inputs = listing(f"{name} is {value}" for name, (value,) in row.items())
        place = self.locate(int(self.index[first])) + ("" if expression.column else f"; {inputs}")
        count = int(bad.sum())
        return DsubError(
            f'{what} "{expression.text}" holds {values[first]:g} ({place}), {need}.\n'
            f"At least {plural(count, 'row')} {'is' if count == 1 else 'are'} affected. "
            "Correct them, or leave them out with where= (--where)."
        )


def filtered(batch: Batch, model: Model) -> Rows:
    """The rows for which the model's filter is true."""
    columns = {name: batch.columns[s] for name, s in model.sources.items() if s in batch.columns}
    rows, where = Rows(columns, counting(batch.size), batch.locate), model.roles.get("where")
    # Models that share a batch share the work, if they mean the same by the same text.
    functions = model.specification.functions
    named = model.specification.columns.items()
    key = "where", where and where.text, *named, *functions, *map(id, functions.values())

    def passing(where: Expression) -> Bools:
        truth = model.scope(columns, batch.size, {}).array(where)
        if truth.type != pa.bool_():
            raise DsubError(f'the filter "{where.text}" must be true or false, as "age >= 18" is.')
        return np.asarray(truth.fill_null(False).to_numpy(zero_copy_only=False))

    if where is not None:
        rows = rows.where(once(batch, key, lambda: passing(where)))
    if not isinstance(batch, SharedBatch):
        return rows
    return replace(rows, computed=once(batch, (key, "terms"), dict))


def usable(batch: Batch, model: Model, trusted: Container[str] = ()) -> tuple[Rows, Tally]:
    """The rows that pass the filter, lack no value and have a weight other than 0."""
    passed = filtered(batch, model)
    rows, missing_in = passed.complete(model.used, trusted, model.optional)
    complete = len(rows)
    for role in WEIGHTING:
        if role in model.roles:
            rows = rows.where(
                model.scope(rows.columns, len(rows), {}).numbers(model.roles[role])[0] != 0
            )
    lost = batch.size - len(passed), len(passed) - complete, complete - len(rows)
    repeats = repeats_of(rows, model)
    repeated = 0 if repeats is None else int(repeats.sum()) - len(rows)
    return rows, Tally(batch.size, *lost, missing_in, batch.notes, repeated=repeated)


def repeats_of(rows: Rows, model: Model) -> Floats | None:
    """(rows,) the frequency weights, if the model has them."""
    if (expression := model.roles.get("freq_weights")) is None:
        return None
    counts = model.scope(rows.columns, len(rows), {}).numbers(expression)[0]
    if (bad := ~((counts >= 0) & (counts < 2**53) & (counts == np.floor(counts)))).any():
        need = (
            "but freq_weights must be counts: whole numbers of 0 or more. For others use weights="
        )
        raise rows.refuse(bad, expression, counts, need)
    return counts


def _all_finite(column: pa.Array, trusted: bool) -> bool:
    if column.null_count:
        return False
    if not pa.types.is_float64(column.type):
        return bool(pa.types.is_integer(column.type) or pa.types.is_boolean(column.type))
    if trusted:
        return True
    values = column.to_numpy()
    with np.errstate(all="ignore"):  # one dot product finds NaN and infinity alike
        return bool(np.isfinite(values @ values))


def _gaps(column: pa.Array) -> Bools | None:
    if pa.types.is_dictionary(column.type) and _gaps(column.dictionary) is not None:
        column = column.dictionary_decode()
    if not column.null_count and not pa.types.is_floating(column.type):
        return None
    return np.asarray(pc.is_null(column, nan_is_null=True).to_numpy(zero_copy_only=False))
