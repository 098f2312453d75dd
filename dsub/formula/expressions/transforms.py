"""Functions that first learn from the whole column: `center`, `scale`, `poly` and splines.

Each sketches the column in every partition, turns the merged sketch into a state of plain
numbers, and then applies that state row by row. They give the columns that formulaic gives.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.formula.expressions.sketches import Distribution, Moments

State = dict[str, Any]
MAX_COLUMNS = 100


class Transform(ABC):
    """`learn` and `apply` raise ValueError with a reason that the caller puts in its place."""

    #: Whether the columns add up to 1, so that one must go beside an intercept.
    spans_intercept = False
    #: Whether it gives a factor, and whether it takes an Arrow array of any values, not numbers.
    makes_factor = takes_labels = False
    #: Whether it takes (columns, rows) numbers.
    takes_several = False

    @property
    def by_exposure(self) -> bool:
        """Whether a row counts for its exposure times its weights, and not for its frequency."""
        return False

    @abstractmethod
    def sketch(self, x: Any, repeats: Floats | None) -> Any:
        """A summary that has `merge`. Each row counts `repeats` times."""

    @abstractmethod
    def learn(self, sketch: Any) -> State: ...

    @abstractmethod
    def apply(self, x: Any, state: State) -> Any:
        """A list of columns of numbers; or an Arrow array, if it makes a factor."""

    def labels(self) -> list[int] | None:
        """What stands in brackets after each column's name; None for a single, bare column."""
        return None


def check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, int) or not least <= value <= MAX_COLUMNS:
        raise ValueError(f"{name} must be a whole number from {least} to {MAX_COLUMNS}")


@dataclass(frozen=True)
class Scale(Transform):
    center: bool | float = True
    scale: bool | float = True
    ddof: float = 1

    def __post_init__(self) -> None:
        if not all(isinstance(x, int | float) for x in (self.center, self.scale, self.ddof)):
            raise ValueError("center, scale and ddof must be numbers, True or False")

    def sketch(self, x: Floats, repeats: Floats | None) -> Moments:
        return Moments.of(2, x, repeats)

    def learn(self, sketch: Moments) -> State:
        centre = sketch.recurrence()[0][0] if self.center is True else self.center
        spread = 1.0 if self.scale is False else self.scale
        if spread is True:
            squares = sketch.weights @ (sketch.points - centre) ** 2
            spread = np.sqrt(squares / (sketch.weights.sum() - self.ddof)) if squares else 0.0
        if not spread:
            raise ValueError("its column is constant. Leave the term out")
        return {"centre": float(centre), "spread": float(spread)}

    def apply(self, x: Floats, state: State) -> list[Floats]:
        return [(x - state["centre"]) / state["spread"]]


@dataclass(frozen=True)
class Polynomial(Transform):
    degree: int = 1
    raw: bool = False

    def __post_init__(self) -> None:
        check_count("the degree", self.degree, 1)

    def sketch(self, x: Floats, repeats: Floats | None) -> Moments:
        return Moments.of(1 if self.raw else self.degree + 1, x, repeats)

    def learn(self, sketch: Moments) -> State:
        if self.raw:
            return {}
        centres, norms = sketch.recurrence()
        if len(norms) <= self.degree:
            raise ValueError(f"its column has {len(norms)} distinct value(s). Lower the degree")
        return {"centres": centres.tolist(), "norms": norms.tolist()}

    def apply(self, x: Floats, state: State) -> list[Floats]:
        if self.raw:
            return [x**power for power in range(1, self.degree + 1)]
        centres, norms = state["centres"], state["norms"]
        monic = [np.ones_like(x), x - centres[0]]
        for k in range(1, self.degree):
            monic.append((x - centres[k]) * monic[k] - norms[k] / norms[k - 1] * monic[k - 1])
        return [monic[k] / np.sqrt(norms[k]) for k in range(1, self.degree + 1)]

    def labels(self) -> list[int]:
        return [k + (not self.raw) for k in range(self.degree)]


@dataclass(frozen=True, kw_only=True)
class _Spline(Transform):
    lower_bound: float | None = None
    upper_bound: float | None = None
    extrapolation: str = "raise"

    def _check(self, df: int | None, knots: Sequence[float] | None, least_df: int) -> None:
        if not all(isinstance(x, int | float | None) for x in (self.lower_bound, self.upper_bound)):
            raise ValueError("lower_bound and upper_bound must be numbers")
        if df is not None and knots is not None:
            raise ValueError("give df or knots, not both")
        if df is not None:
            check_count("df", df, least_df)
        check_count("the number of knots", len([float(knot) for knot in knots or ()]), 0)
        if self.extrapolation not in ("raise", "clip", "zero", "extend"):
            raise ValueError("extrapolation must be 'raise', 'clip', 'zero' or 'extend'")

    def sketch(self, x: Floats, repeats: Floats | None) -> Distribution:
        return Distribution.of(x, repeats)

    def _place(self, sketch: Distribution, knots: Sequence[float] | None, count: int) -> State:
        low = sketch.values[0] if self.lower_bound is None else self.lower_bound
        high = sketch.values[-1] if self.upper_bound is None else self.upper_bound
        if knots is None:
            knots = list(sketch.between(low, high).quantiles(np.linspace(0, 1, count + 2)[1:-1]))
        if not low < high or not all(low <= knot <= high for knot in knots):
            raise ValueError(f"its knots must lie in a range, which is {low:g} to {high:g}")
        inner = sorted(map(float, knots))
        return {"knots": inner, "lower_bound": float(low), "upper_bound": float(high)}

    def _columns(self, spline: Any, x: Floats, state: State, **options: Any) -> list[Floats]:
        low, high = state["lower_bound"], state["upper_bound"]
        outside = x[(x < low) | (x > high)]
        if self.extrapolation == "raise" and len(outside):
            raise ValueError(
                f"{outside[0]:g} is outside the spline's range, {low:g} to {high:g}. "
                "Give it wider lower_bound and upper_bound, or extrapolation='extend'"
            )
        return list(spline(x, **state, **options, extrapolation=self.extrapolation).values())


@dataclass(frozen=True)
class BasisSpline(_Spline):
    df: int | None = None
    knots: Sequence[float] | None = None
    degree: int = 3
    include_intercept: bool = False

    def __post_init__(self) -> None:
        check_count("the degree", self.degree, 0)
        if self.include_intercept not in (True, False):
            raise ValueError("include_intercept must be True or False")
        self._check(self.df, self.knots, max(1, self.degree + self.include_intercept))

    @property
    def spans_intercept(self) -> bool:  # type: ignore[override]
        return self.include_intercept

    def learn(self, sketch: Distribution) -> State:
        inner = len(self.labels()) - self.degree - self.include_intercept
        return self._place(sketch, self.knots, inner)

    def apply(self, x: Floats, state: State) -> list[Floats]:
        from formulaic.transforms import basis_spline

        return self._columns(
            basis_spline, x, state, degree=self.degree, include_intercept=self.include_intercept
        )

    def labels(self) -> list[int]:
        count = self.df or len(self.knots or ()) + self.degree + self.include_intercept
        return [k + (not self.include_intercept) for k in range(count)]


@dataclass(frozen=True)
class CubicSpline(_Spline):
    df: int | None = None
    knots: Sequence[float] | None = None
    constraints: str | None = None
    cyclic: bool = False
    extrapolation: str = "extend"

    def __post_init__(self) -> None:
        if self.constraints not in (None, "center") or (self.df is None and self.knots is None):
            raise ValueError("give df or knots, and no constraints other than 'center'")
        self._check(self.df, self.knots, max(1, self._beyond_knots))

    @property
    def _beyond_knots(self) -> int:
        """How many more columns there are than inner knots."""
        return 2 - self.cyclic - bool(self.constraints)

    def learn(self, sketch: Distribution) -> State:
        # These splines take the quantiles of the distinct values.
        ones = np.ones_like(sketch.counts)
        distinct = sketch if sketch.pooled else Distribution(sketch.values, ones)
        state = self._place(distinct, self.knots, len(self.labels()) - self._beyond_knots)
        columns = self.apply(sketch.values, state)
        if self.constraints:
            means = [float(np.average(column, weights=sketch.counts)) for column in columns]
            state["constraints"] = [means]
        return state

    def apply(self, x: Floats, state: State) -> list[Floats]:
        from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline

        return self._columns(cyclic_cubic_spline if self.cyclic else natural_cubic_spline, x, state)

    def labels(self) -> list[int]:
        return list(range(1, 1 + (self.df or len(self.knots or ()) + self._beyond_knots)))


def _standardize(center: bool = True, rescale: bool = True, ddof: float = 0) -> Scale:
    return Scale(center, rescale, ddof)


TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "center": lambda: Scale(scale=False),
    "scale": Scale,
    "standardize": _standardize,
    "poly": Polynomial,
    "bs": BasisSpline,
    "cr": CubicSpline,
    "cs": CubicSpline,
    "cc": partial(CubicSpline, cyclic=True),
}
