"""`Selection`, the public result of `dsub.select`.

It holds a `SelectionRecord`, and hands it to the modules that label, fit, print, draw and store.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dsub.arrays import Floats
from dsub.core.problem import Settings
from dsub.data.files.paths import without_secrets
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.data.table import Schema
from dsub.data.times import for_python
from dsub.engine.choice import lazily
from dsub.engine.steps import Chain, Program, Reads, followed
from dsub.errors import DsubError, escaped, plural
from dsub.families import family_named
from dsub.families.base import Family
from dsub.formula.applying import asked_roles
from dsub.formula.model import Specification, cluster_roles
from dsub.model_options import among, checked
from dsub.results.report.summary import Summarised, Summary
from dsub.results.store.writing import Options, Place, read_whole, write_whole
from dsub.selection.labels.assisting import fit_with_table
from dsub.selection.labels.groups import by_group
from dsub.selection.labels.labelled_fit import (
    columns_in,
    fit_labelled,
    model_columns,
    without_filter,
)
from dsub.selection.labels.matching import with_labels
from dsub.selection.labels.sheets import encode_sheet, sheet_of
from dsub.selection.passes.layout import TableLayout, unchanged
from dsub.selection.plot import plot
from dsub.selection.record import PLACE, SelectionRecord
from dsub.selection.storage import encode
from dsub.selection.summary import summarise


class Selection(Summarised):
    """Rows chosen to be measured, with all that their fit needs. The table may then be gone.

    Examples
    --------
    The examples of the methods go on from here.

    >>> import dsub, pandas as pd
    >>> table = pd.DataFrame({"dose": range(101)})
    >>> picked = dsub.select("effect ~ dose", table, n=4).compute()
    >>> measured = picked.rows.sort_values("dose").assign(effect=[2.9, 3.6, 52.6, 52.9])
    >>> measured.dose.tolist()
    [0, 1, 99, 100]
    """

    def __init__(self, record: SelectionRecord) -> None:
        self._record = record

    @property
    def rows(self) -> pd.DataFrame:
        """The rows to measure, with all their columns. A pilot's rows are not among them.

        The index is that of a pandas table; for any other, each row's place in it, from 0.
        """
        rows = for_python(self._record.labelled(self._record.pilot_size))
        return rows.to_pandas().set_axis(self._index)

    @property
    def probabilities(self) -> pd.Series | None:
        """Each row's probability of being chosen; None for a design, which is not random."""
        return self._by_row(self._record.probabilities, "probability")

    @property
    def weights(self) -> pd.Series | None:
        """How many of the table's rows each stands for in the fit; None for a design."""
        return self._by_row(self._record.weights, "weight")

    @property
    def efficiency_bound(self) -> float | None:
        """For "exchange": a proven lower bound on the efficiency against the best n rows."""
        return self._record.certificate.get("efficiency_bound")

    @property
    def warnings(self) -> list[str]:
        return list(map(escaped, self._record.warnings))

    def write_sheet(
        self,
        path: str | os.PathLike[str],
        response: str | None = None,
        *,
        columns: Sequence[str] | None = None,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write a CSV or Parquet sheet with a column to fill in for the response.

        `response` is needed only if the formula has none. `columns` are those shown beside the
        id; by default, all. A file that is there may hold labels, so it is kept unless
        `overwrite` is set.

        Examples
        --------
        >>> picked.write_sheet("sheet.csv")
        >>> pd.read_csv("sheet.csv").effect.isna().tolist()
        [True, True, True, True]
        """
        responses, _ = columns_in(
            self._specification(self._formula(response)), model_columns(self._record)
        )
        content = encode_sheet(sheet_of(self._record, responses, columns), Path(path))
        if not overwrite:
            refuse_to_replace(path, content, storage_options)
        write_whole(path, content, storage_options)

    def label(
        self, labels: Any, response: str | None = None, *, csv: Csv | None = None
    ) -> Selection:
        """The selection with these labels, ready to be saved, fitted, or used as a pilot.

        `labels` is as for `fit`. `response` is needed only if the formula has none.

        Examples
        --------
        >>> picked.label(measured).fit().params.round(1).tolist()
        [3.0, 0.5]
        """
        record = self._with(self._formula(response), labels, csv)
        return Selection(replace(record, response=response or record.response))

    def fit(
        self,
        formula: str | None = None,
        labelled: Any = None,
        *,
        family: str | Family | None = None,
        cov: Literal["model", "robust"] = "model",
        cluster: str | Sequence[str] | None = None,
        where: str | None = None,
        by: str | Sequence[str] | None = None,
        data: Any = None,
        assist: bool | str | Sequence[str] | None = None,
        csv: Csv | None = None,
        storage_options: Options = None,
    ) -> Any:
        """Fit these rows and a pilot's, weighted as the selection requires.

        Parameters
        ----------
        formula
            By default, the selection's own.
        labelled
            `rows` with the response added, a filled sheet or several, or a function that takes
            `rows` and returns either such a frame or the responses in order. It may be left out
            after `label`.
        family
            By default, the selection's own.
        cov
            "model", or "robust" for sandwich standard errors.
        cluster, where, by
            As for `dsub.fit` and `dsub.fit_many`. They may name any of the table's columns.
        data
            The table that the rows were chosen from. The fit is then lazy, and checks the table.
        assist
            The table's columns that help to predict a label: True for all, or a list, such as a
            proxy. By default they are the selection's own. It needs `data`.
        csv
            What a CSV sheet does not say for itself; with `data`, what the table does not.
        storage_options
            Passed to fsspec, for URLs.

        Returns
        -------
        Fit, Fits or dask.delayed.Delayed
            `Fits` with `by`. With `data`, it computes to either.

        Examples
        --------
        >>> picked.fit(labelled=measured).params.round(1).to_dict()
        {'Intercept': 3.0, 'dose': 0.5}
        """
        options = checked("label", among("label", locals()))
        assist, groups = options["assist"], asked_roles(by, None)
        if assist and data is None:
            raise DsubError("assist= needs the table that the rows came from. Give data= (--data).")
        table = None if data is None else open_table(data, csv, storage_options)
        csv = csv if data is None else None
        formula = self._formula(None) if formula is None else formula
        record = self._record if labelled is None else self._with(formula, labelled, csv)
        if not record.labels:
            raise DsubError("the selection has no labels. Give the filled sheet, or labelled rows.")
        chosen = family_named(record.family if family is None else family)
        settings = Settings(chosen, record.seed, robust=cov == "robust")
        asked = cluster_roles(options["cluster"] or ()) | asked_roles(None, where)
        roles = without_filter(record.specification.roles) | asked
        specification = replace(self._specification(formula), roles=roles)
        if table is None:
            fit = partial(fit_labelled, record, settings=settings)
            return by_group(record, specification, groups, fit)
        assist = record.assist if assist is None else assist
        return fit_with_table(record, specification, settings, table, assist, groups)

    def check(
        self, data: Any, *, csv: Csv | None = None, storage_options: Mapping[str, Any] | None = None
    ) -> Delayed:
        """Plan a scan that raises a `DsubError` if the table's covariates are not as they were.

        Examples
        --------
        >>> _ = picked.check(table).compute()
        """
        table = open_table(data, csv, storage_options)
        return lazily(Program("check", table, partial(_checked, self._record), Reads(scans=1)))

    def plot(self, x: str | None = None, y: str | None = None, *, ax: Any = None) -> Any:
        """Draw the chosen rows over a sample of the table, on two of the model's columns.

        Examples
        --------
        >>> picked.plot("dose").get_xlabel()
        'dose'
        """
        return plot(self._record, x, y, ax)

    def save(self, path: Place, *, storage_options: Options = None) -> None:
        """Write the selection as JSON, whole or not at all. `dsub.load` reads it.

        Examples
        --------
        >>> picked.save("picked.json")
        >>> len(dsub.load("picked.json"))
        4
        """
        write_whole(path, encode(self._record), storage_options)

    def summary(self) -> Summary:
        """The selection as text, which a notebook shows as HTML.

        Examples
        --------
        >>> "effect ~ dose" in picked.summary()
        True
        """
        return summarise(self._record)

    def __len__(self) -> int:
        return len(self._record.places) - self._record.pilot_size

    @property
    def _index(self) -> pd.Index:
        record = self._record
        index = record.places if record.index is None else record.index.to_pandas()
        return pd.Index(index)[record.pilot_size :]

    def _by_row(self, values: Floats | None, name: str) -> pd.Series | None:
        if values is None:
            return None
        return pd.Series(values[self._record.pilot_size :], self._index, name=name, copy=True)

    def _formula(self, response: str | None) -> str:
        record = replace(self._record, response=response or self._record.response)
        if record.response is None:
            raise DsubError(
                f'the formula "{record.formula}" has no response. '
                'Name it, as in "y ~ x" or response="y".'
            )
        return record.formula

    def _specification(self, formula: str) -> Specification:
        return replace(self._record.specification, formula=formula)

    def _with(self, formula: str, labels: Any, csv: Csv | None) -> SelectionRecord:
        record = self._record
        responses, covariates = columns_in(self._specification(formula), model_columns(record))
        if callable(labels):
            labels = labels(self.rows)
        is_paths = isinstance(labels, list | tuple) and all(map(_is_path, labels))
        if isinstance(labels, pd.Series | np.ndarray | list | tuple) and not is_paths:
            labels = self._framed(labels, responses[0])
        return with_labels(record, labels, csv, responses, covariates)

    def _framed(self, values: Any, response: str) -> pd.DataFrame:
        """Bare responses beside the names of their rows. A Series may say whose they are."""
        record, index = self._record, self._index
        names = pd.Index(record.names[record.pilot_size :].to_pylist())
        if isinstance(values, pd.Series) and not values.index.equals(index):
            if values.index.name is not None and values.index.name == record.id:
                return pd.DataFrame({record.id: values.index, response: values.array})
            if index.is_unique and values.index.isin(index).all():
                names = names[index.get_indexer(values.index)]
            elif values.index.isin(names).all():
                names = values.index
            elif not values.index.equals(pd.RangeIndex(len(index))):
                raise DsubError(
                    "the index of the labels is neither that of the selection's rows nor their ids."
                    "\nReturn a frame with the id and the response, or an array in the rows' order."
                )
        if np.ndim(values) != 1 or len(values) != len(names):
            raise DsubError(
                f"there are {plural(len(names), 'row')} to label, but the labels have the shape "
                f"{np.shape(values)}. Give one for each row, with None where it is missing."
            )
        return pd.DataFrame({record.id or PLACE: names, response: pd.Series(values).array})


def _checked(record: SelectionRecord, schema: Schema, _: int) -> Chain[None]:
    check: Chain[TableLayout] = unchanged(record.specification, record.fingerprint, schema)
    return followed(check, lambda _: None)


def refuse_to_replace(path: Place, content: bytes, storage_options: Options = None) -> None:
    if read_whole(path, storage_options) not in (None, content):
        raise DsubError(
            f'"{without_secrets(os.fspath(path))}" is there already, and labels may depend on it.\n'
            "Choose another name, or replace it with overwrite=True (--overwrite)."
        )


def _is_path(value: Any) -> bool:
    """Whether an item of a list names a sheet, and is not a label such as "yes"."""
    suffixes = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".gz")
    is_named = isinstance(value, str) and value.lower().endswith(suffixes)
    return is_named or isinstance(value, os.PathLike)
