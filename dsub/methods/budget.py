"""How many rows the default method draws at each step."""

from __future__ import annotations

from dsub.methods.base import Problem

# A table of up to so many rows is kept whole, and so fitted exactly.
_SMALL_TABLE = 20_000
#: From so many rows on, a rehearsal costs less than the larger samples that it replaces.
LARGE_TABLE = 1_500_000
# A row that is kept costs about as much time as so many that are only scanned.
_COST_OF_KEEPING = 50
# A bound varies about its forecast, so a scan aims at this share of the tolerance.
_AIM = 0.5


def is_frugal(problem: Problem, rows: float) -> bool:
    """Whether small samples serve, because the scan will start close to the answer."""
    settings = problem.settings
    return rows >= LARGE_TABLE and settings.family.smooth and settings.start is None


def usual(problem: Problem, rows: float) -> int:
    """The error goes as terms · √rows / size^1.5, so this size holds it about constant."""
    if rows <= _SMALL_TABLE:
        return _SMALL_TABLE
    terms = len(problem.names)
    wanted = 20_000 * (rows / 2e6) ** (1 / 3) * (terms / 20) ** (2 / 3)
    if not problem.settings.family.smooth:  # the error at a kink falls more slowly
        wanted *= 2
    return int(max(10_000, 20 * terms, min(wanted, _most(problem))))


def least(problem: Problem, rows: float) -> int:
    """Enough for the sample's Hessian to be like the table's; `usual` unless `is_frugal`."""
    size = usual(problem, rows)
    return min(size, max(10_000, 50 * len(problem.names))) if is_frugal(problem, rows) else size


def foreseen(problem: Problem, rows: float, bound: float, size: int) -> int:
    """The size for a first scan, given that `size` rows would reach `bound`."""
    tolerance, fewest = problem.settings.tolerance, least(problem, rows)
    most = max(usual(problem, rows), min(_most(problem), rows / _COST_OF_KEEPING))
    needed = size * min(bound, 1e6) ** 2  # for a bound of 1
    if needed <= most * tolerance**2 or problem.settings.max_passes == 1:
        return int(min(max(needed / (_AIM * tolerance) ** 2, fewest), most))
    # No size would spare a second scan, so the first need only come near.
    return int(min(max(needed, fewest), usual(problem, rows)))


def _most(problem: Problem) -> float:
    cells = problem.recipe.cells_per_row + problem.settings.family.predictors**2
    return min(300_000, 10_000_000 / cells)
