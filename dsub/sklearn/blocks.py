"""X, y and weights as blocks of the same rows: one block in memory, or many in Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.base import compute, get_scheduler, is_dask_collection
from dask.core import flatten
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from dsub.arrays import Floats
from dsub.data.frames.dask_frames import DaskTable
from dsub.data.sources import is_a
from dsub.errors import DsubError, listing

#: Takes a block's X (rows, features), y (rows,) and weights (rows,) or None, all checked.
OnBlock = Callable[[Any, Any, Any], Any]


class InvalidInput(DsubError, ValueError, TypeError):
    """dsub's users catch the first of these, and scikit-learn's the others."""


@contextmanager
def invalid_input() -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except (DsubError, TypeError, ValueError) as error:
        raise InvalidInput(str(error)) from error


@dataclass(frozen=True)
class Chunks:
    #: X, y, and the weights if there are any: all NumPy arrays, or all Dask arrays.
    arrays: list[Any]

    @classmethod
    def of(cls, estimator: Any, x: Any, y: Any, weights: Any, *, reset: bool) -> Chunks:
        """With `reset` the estimator notes the features; without, they must be those it noted."""
        if y is None:
            name = type(estimator).__name__
            raise InvalidInput(f"{name} requires y to be passed, but the target y is None.")
        x = features(estimator, x, reset=reset)
        others = [y] if weights is None else [y, weights]
        if is_dask_collection(x):
            return cls(_aligned(x, others))
        if not len(x):
            raise InvalidInput("X has 0 samples. Give at least one row.")
        return cls([a for a in _checked(x, *compute(*others, traverse=False)) if a is not None])

    @property
    def is_lazy(self) -> bool:
        return bool(is_dask_collection(self.arrays[0]))

    def each(self, function: OnBlock) -> list[Any]:
        """The function's small result for every block."""
        if not self.is_lazy:
            return [function(*[*self.arrays, None][:3])]
        graph, keys = self._graph(function)
        return list(get_scheduler(collections=self.arrays)(graph, keys))

    def without_features(self) -> Chunks:
        """For work on y and the weights alone, which need not read X."""
        return Chunks([self.arrays[1], *self.arrays[1:]])

    def frame(self, function: OnBlock) -> Any:
        """The pandas frames that the function makes, as one table; lazy for Dask's arrays."""
        if not self.is_lazy:
            return self.each(function)[0]
        import dask.dataframe as dd

        x, _, *weights = self.arrays
        meta = function(np.empty((0, x.shape[1])), np.empty(0), np.empty(0) if weights else None)
        graph, keys = self._graph(function)
        return dd.from_graph(graph, meta, (None,) * (len(keys) + 1), keys, "dsub-blocks")

    def _graph(self, function: OnBlock) -> tuple[dict[Any, Any], list[Any]]:
        name = f"dsub-block-{tokenize(function, *self.arrays)}"
        graph: dict[Any, Any] = {}
        for array in self.arrays:
            graph |= dict(array.__dask_graph__())
        blocks = zip(*(flatten(array.__dask_keys__()) for array in self.arrays), strict=True)
        tasks = {
            (name, k): Task((name, k), _on_block, function, *map(TaskRef, keys))
            for k, keys in enumerate(blocks)
        }
        return graph | tasks, list(tasks)


def features(estimator: Any, x: Any, *, reset: bool) -> Any:
    """A checked NumPy array, or a Dask array whose blocks span all columns."""
    with invalid_input():
        if not is_dask_collection(x):
            return validate_data(estimator, x, reset=reset, dtype=[np.float64, np.float32])
        if x.ndim != 2:
            raise InvalidInput(f"X must have 2 dimensions, not {x.ndim}. Reshape your data.")
        if is_a(x, "dask.dataframe", "DataFrame"):
            if others := [name for name, dtype in x.dtypes.items() if dtype.kind not in "biuf"]:
                raise InvalidInput(
                    f"X must hold numbers, but these columns do not: {listing(others)}.\n"
                    "Encode them first, or use dsub.fit, whose formulas take labels."
                )
            sample, x = DaskTable(x).empty, _array(x.astype("float64"))
        else:
            x = x.copy().compute_chunk_sizes() if np.isnan(x.shape[1]) else x
            sample, x = np.empty((0, x.shape[1])), x.rechunk({1: -1})
        validate_data(estimator, sample, reset=reset, skip_check_array=True)
        return x


def by_rows(x: Any, function: Callable[[Floats], Any]) -> Any:
    """The function's result for each row of checked features; lazy for a Dask array."""
    if not is_dask_collection(x):
        return function(x)
    meta = function(np.empty((0, x.shape[1])))
    shape = {"drop_axis": 1} if meta.ndim == 1 else {"chunks": (x.chunks[0], meta.shape[1:])}
    return x.map_blocks(_on_rows, function, meta=meta, dtype=meta.dtype, **shape)


def _on_rows(x: Any, function: Callable[[Floats], Any]) -> Any:
    return function(_numbers(x))


def _on_block(function: OnBlock, x: Any, *others: Any) -> Any:
    return function(*_checked(x if x.ndim == 1 else _numbers(x), *others))


def _numbers(x: Any) -> Any:
    with invalid_input():
        return check_array(x, dtype=[np.float64, np.float32], ensure_min_samples=0, input_name="X")


def _checked(x: Any, y: Any, weights: Any = None) -> tuple[Any, Any, Any]:
    with invalid_input():
        y = column_or_1d(y, warn=True)
        if pd.isna(y).any() or (y.dtype.kind == "f" and np.isinf(y).any()):
            raise InvalidInput("Input y contains NaN or infinity. Leave such rows out.")
        if weights is not None:
            weights = np.asarray(weights, float)
            if weights.ndim != 1 or not (np.isfinite(weights) & (weights >= 0)).all():
                raise InvalidInput("sample_weight must hold one number of 0 or more for each row.")
    for name, other in (("y", y), ("sample_weight", weights)):
        if other is not None and len(other) != len(x):
            raise InvalidInput(
                f"X and {name} have inconsistent numbers of samples: {len(x):,} and {len(other):,}."
                "\nIf these are Dask blocks of unknown size, call compute_chunk_sizes() on both "
                "(for a frame, to_dask_array(lengths=True))."
            )
    return x, y, weights


def _array(data: Any) -> Any:
    if not is_a(data, "dask.dataframe", "DataFrame") and not is_a(data, "dask.dataframe", "Series"):
        return data
    if data.ndim == 1 and not isinstance(data.dtype, np.dtype):
        data = data.map_partitions(_plain, meta=_plain(DaskTable(data).empty))
    # Otherwise Dask joins more files into a partition of y than into one of X.
    with dask.config.set({"optimization.tune.active": False}):
        return data.to_dask_array()


def _plain(series: pd.Series) -> pd.Series:
    """In a type of NumPy's: nullable numbers stay numbers, and labels become objects."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if series.isna().any():
        raise InvalidInput("y or sample_weight contains NaN. Leave such rows out.")
    return series.astype(getattr(dtype, "numpy_dtype", dtype) if dtype.kind in "biuf" else object)


def _aligned(x: Any, others: list[Any]) -> list[Any]:
    """Equally many blocks of unknown size are taken to match; each is checked when it is read."""
    import dask.array as da

    arrays = [x]
    for other in map(_array, others):
        other = other if isinstance(other, da.Array) else da.from_array(np.asarray(other), -1)
        if other.shape[1:] not in ((), (1,)) or not other.ndim:
            raise InvalidInput(
                f"y and sample_weight must be 1d arrays, not of shape {other.shape}."
            )
        arrays.append(other[:, 0] if other.ndim == 2 else other)
    unknown = [bool(np.isnan(array.shape[0])) for array in arrays]
    if any(unknown) and len({array.numblocks[0] for array in arrays}) == 1:
        return arrays
    x, *others = (
        array.copy().compute_chunk_sizes() if is_unknown else array
        for array, is_unknown in zip(arrays, unknown, strict=True)
    )
    if len(lengths := {len(array) for array in (x, *others)}) > 1:
        raise InvalidInput(f"X and y have inconsistent numbers of samples: {listing(lengths)}.")
    return [x, *(other.rechunk((x.chunks[0],)) for other in others)]
