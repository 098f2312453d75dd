"""The methods of `Fits`, the public result of `dsub.fit_many`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar

import pandas as pd
from dask.delayed import Delayed

from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.errors import DsubError, listing, one_of, suggest
from dsub.results import nested
from dsub.results.members import Member, Members
from dsub.results.record import Record
from dsub.results.report import plots, regression_table
from dsub.results.report.summary import Summarised, Summary
from dsub.results.store.fits import save
from dsub.sampling.reservoir import Subsample

One = TypeVar("One")


class FitsByKey(Summarised, Mapping[Any, One]):
    """`One` is `Fit`, whose module imports this one, since a fit's first stages are `Fits`."""

    _fit: Callable[[Record, Subsample | None], One]

    def __init__(self, members: Members) -> None:
        self._members = members
        self._fits = {
            members.key(member): self._fit(member.record, member.subsample)
            for member in members.all
            if member.record is not None
        }

    def __getitem__(self, key: Any) -> One:
        if key in self._fits:
            return self._fits[key]
        if key in (failed := self.failed):
            raise _NoFit(f"{key!r} could not be fitted: {failed[key]}")
        known = list(map(repr, self._fits))
        raise _NoFit(
            f"there is no fit {key!r}.{suggest(repr(key), known)} The keys are {listing(known)}."
        )

    def __contains__(self, key: object) -> bool:
        return key in self._fits

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def failed(self) -> dict[Any, str]:
        """The keys that could not be fitted, or whose fit failed its checks, with the reasons."""
        members = self._members
        return {members.key(each): each.reason for each in members.all if each.record is None}

    @property
    def warnings(self) -> list[str]:
        """Those about the set, such as rows that are in no group. A fit has `warnings` too."""
        return list(self._members.warnings)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each term of each fit: `model`, the columns of `by`, and `Fit.tidy`'s.

        Examples
        --------
        >>> fits.tidy()[["model", "term"]].values.tolist()[:2]
        [['y ~ a', 'Intercept'], ['y ~ a', 'a']]
        """
        return self._members.tidy(alpha)

    def summary(
        self,
        format: Literal["text", "html", "markdown", "latex"] = "text",
        *,
        keys: Sequence[Any] | None = None,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Summary:
        """The regression table: fits side by side, with standard errors in brackets.

        Parameters
        ----------
        format
            A notebook shows "text" as HTML.
        keys
            The fits to show, in this order. By default they are the first 12.
        keep, drop
            The terms to show, in this order, and those to leave out. Each is a term's name, or
            else a regular expression that is searched for in the names.
        labels
            What to write for a term, a response, an absorbed factor, a cluster or a model.
        digits
            The decimals of every estimate and error. By default a row has as many as give its
            smallest error three digits.

        Examples
        --------
        >>> fits.summary("markdown").splitlines()[1]
        '| :-- | --: | --: |'
        """
        one_of("format", format, regression_table.FORMATS)
        style = regression_table.Style(keep, drop, {} if labels is None else labels, digits)
        return regression_table.summarise(self._members, self._chosen(keys), format, style)

    def anova(self, test: Literal["lr", "f"] | None = None) -> pd.DataFrame:
        """Test each model against the one before it, in which it is nested or which it nests.

        The test is F for a family that estimates its dispersion, and the likelihood ratio
        otherwise. With `by`, models are tested within each group.

        Examples
        --------
        >>> fits.anova()[["model", "df", "test"]].values.tolist()[1]
        ['y ~ a + b', 1.0, 'F']
        """
        if test is not None:
            one_of("test", test, ("lr", "f"))
        return nested.anova(self._members, test)

    def evaluate(
        self,
        data: Any,
        *,
        by: str | Sequence[str] | None = None,
        where: str | None = None,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
        spark: Any = None,
        snapshot: int | str | Mapping[str, str] | None = None,
    ) -> Delayed:
        """`Fit.evaluate` for every fit in one read, lazily, with a row for each model.

        A group's fit meets only that group's rows.

        Examples
        --------
        >>> fits.evaluate(table).compute().pseudo_rsquared.round(1).to_dict()
        {'y ~ a': 0.8, 'y ~ a + b': 0.8}
        """
        from dsub.results.predict.evaluation import evaluate_all

        table = open_table(data, csv, storage_options, spark, snapshot)
        return evaluate_all(self._members, table, by, where)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        keys: Sequence[Any] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw each fit's estimates with their 95% intervals, and return the matplotlib axes.

        By default it shows all terms but the intercept, and the first 12 fits.

        Examples
        --------
        >>> [label.get_text() for label in fits.plot().get_yticklabels()]
        ['a', 'b']
        """
        members = self._members
        chosen = {members.label(each): each.record for each in self._chosen(keys) if each.record}
        return plots.compared(chosen, [terms] if isinstance(terms, str) else terms, len(self), ax)

    def save(
        self, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write all the fits as one JSON file, whole or not at all. `dsub.load` reads it.

        A path that ends in .csv, .tsv, .xlsx or .parquet gets `tidy()` instead, and .html, .md or
        .tex the summary.

        Examples
        --------
        >>> fits.save("fits.json")
        >>> list(dsub.load("fits.json"))
        ['y ~ a', 'y ~ a + b']
        """
        save(self._members, path, storage_options)

    def _chosen(self, keys: Sequence[Any] | None) -> list[Member]:
        if keys is None:
            return self._members.fitted[: regression_table.MOST_COLUMNS]
        if isinstance(keys, str) or not len(keys):
            raise DsubError(f"keys must be a list of keys, such as [{next(iter(self))!r}].")
        by_fit = {id(self[self._members.key(each)]): each for each in self._members.fitted}
        return [by_fit[id(self[key])] for key in keys]


class _NoFit(DsubError, KeyError):
    __str__ = DsubError.__str__
