"""`s(x)` and `te(x, z)`: a spline's columns, and the penalties whose weights the fit chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.formula.expressions.sketches import Distribution
from dsub.formula.expressions.transforms import State, Transform, check_count
from dsub.linalg.splines import Spline, spline

BASES = "cr", "cc", "ps"
# A P-spline's knots reach this share of the range beyond the data, as in mgcv.
_MARGIN = 0.001


class _Sketches(NamedTuple):
    each: tuple[Distribution, ...]

    def merge(self, other: _Sketches) -> _Sketches:
        return _Sketches(tuple(map(Distribution.merge, self.each, other.each)))


@dataclass(frozen=True)
class SmoothTerm(Transform):
    """The products of a spline in each column. `x` is (columns, rows)."""

    bases: tuple[str, ...]
    sizes: tuple[int, ...]
    #: For each column: None, or the two ends of its range, or all its knots.
    knots: tuple[Sequence[float] | None, ...]
    #: If so it has no constant: its columns have their means taken off, and the first is left out.
    is_centred: bool = True

    takes_several = True

    @classmethod
    def of(cls, columns: int, k: Any = None, bs: Any = "cr", knots: Any = None) -> SmoothTerm:
        def each(name: str, value: Any) -> tuple[Any, ...]:
            values = tuple(value) if isinstance(value, list | tuple) else (value,) * columns
            if len(values) != columns:
                raise ValueError(f"give one {name}, or one for each column")
            return values

        bases, sizes = each("bs", bs), each("k", (10, 5)[columns > 1] if k is None else k)
        given = each("list of knots", [knots] if columns == 1 else knots)
        for basis, size, placed in zip(bases, sizes, given, strict=True):
            if basis not in BASES:
                raise ValueError(f"bs must be one of {', '.join(map(repr, BASES))}, not {basis!r}")
            check_count("k", size, 3 if basis == "cr" else 4)
            counts = {2} if basis == "ps" else {2, size}
            if placed is not None and not (np.size(placed) in counts and np.diff(placed).min() > 0):
                raise ValueError("knots must rise: the two ends, or for cr and cc all k")
        return cls(bases, sizes, given)

    def sketch(self, x: Floats, repeats: Floats | None) -> _Sketches:
        return _Sketches(tuple(Distribution.of(column, repeats) for column in x))

    def learn(self, sketch: _Sketches) -> State:
        knots = list(map(_knots, sketch.each, self.bases, self.sizes, self.knots))
        splines = zip(self.splines({"axes": knots}), sketch.each, strict=True)
        means = [s.columns(seen.values) @ seen.counts / seen.counts.sum() for s, seen in splines]
        return {"axes": knots, "means": _kronecker(means).tolist()}

    def splines(self, state: State) -> list[Spline]:
        return [spline(bs, tuple(x)) for bs, x in zip(self.bases, state["axes"], strict=True)]

    def apply(self, x: Floats, state: State) -> list[Floats]:
        columns, *others = (s.columns(each) for s, each in zip(self.splines(state), x, strict=True))
        for other in others:
            columns = (columns[:, None] * other).reshape(len(columns) * len(other), -1)
        if self.is_centred:
            columns = columns[1:]
            columns -= np.array(state["means"])[1:, None]
        return list(columns)

    def labels(self) -> list[int]:
        count = np.prod([k - (bs == "cc") for bs, k in zip(self.bases, self.sizes, strict=True)])
        return list(range(1, count + 1 - self.is_centred))

    def penalties(self, state: State) -> tuple[tuple[Floats, ...], Floats]:
        """A root for each column's penalty, and (penalties, rank) their eigenvalues, in pairs.

        The penalties have the same eigenvectors. To leave a column out only scales their product.
        """
        splines, roots, spectra = self.splines(state), [], []
        for along in range(len(splines)):
            parts = [s.root if k == along else np.eye(len(s.root.T)) for k, s in enumerate(splines)]
            roots.append(_kronecker(parts)[:, int(self.is_centred) :])
            squares = [np.pad(np.sum(p**2, axis=1), (0, len(p.T) - len(p))) for p in parts]
            spectra.append(_kronecker(squares))
        return tuple(roots), np.array(spectra)[:, np.any(spectra, axis=0)]


def _kronecker(parts: list[Any]) -> Floats:
    return np.asarray(reduce(np.kron, parts))


def _knots(seen: Distribution, basis: str, size: int, given: Sequence[float] | None) -> list[float]:
    """At the quantiles of the distinct values, or for a P-spline evenly."""
    if given is not None and len(given) == size:
        return list(map(float, given))
    low, high = given or seen.values[[0, -1]]
    if basis == "ps" and low < high:
        margin = _MARGIN * (high - low)
        return np.linspace(low - margin, high + margin, size - 2).tolist()  # type: ignore[no-any-return]
    inside = seen.between(low, high)
    distinct = np.union1d(inside.values, [low, high])
    if len(distinct) < size:
        raise ValueError(
            f"a column has {len(distinct)} distinct value(s), fewer than k={size}. "
            "Lower k, or make it a factor with C(...)"
        )
    # Pools hold about equally many rows, and a heavy tie is one value, as it should be.
    return np.quantile(distinct, np.linspace(0, 1, size)).tolist()  # type: ignore[no-any-return]
