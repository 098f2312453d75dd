"""How many rows the default method keeps at each step, given the table's shape."""

from __future__ import annotations

from dsub.core import tuning
from dsub.core.problem import Problem
from dsub.families.kinds import Smooth
from dsub.structures.dense.scores import summed_factors


def starts_close(problem: Problem, rows: float) -> bool:
    """Whether the first scan will start so close to the answer that small samples serve."""
    settings = problem.settings
    large = tuning.LARGE_WITH_MANY_LEVELS if _summed_levels(problem) else tuning.LARGE_TABLE
    return rows >= large and isinstance(settings.family, Smooth) and settings.start is None


def _summed_levels(problem: Problem) -> int:
    recipe = problem.recipe
    factors = summed_factors(recipe, problem.settings.family, robust=True)
    return sum(len(recipe.levels[text]) for text in factors)


def usual(problem: Problem, rows: float) -> int:
    """The error goes as terms · √rows / size^1.5, so this size holds it about constant."""
    if rows <= tuning.SMALL_TABLE:
        return tuning.SMALL_TABLE
    # A level with sums of its own leaves little to estimate, and counts as a part of a term.
    terms, levels = len(problem.names), _summed_levels(problem)
    counted = max(terms - levels, 1) + tuning.TERMS_OF_A_LEVEL * levels
    wanted = (
        tuning.REFERENCE_SIZE
        * (rows / tuning.REFERENCE_ROWS) ** (1 / 3)
        * (counted / tuning.REFERENCE_TERMS) ** (2 / 3)
    )
    if not isinstance(problem.settings.family, Smooth):
        wanted *= tuning.KINK_FACTOR
    return int(max(tuning.FEWEST_ROWS, tuning.FEWEST_PER_TERM * terms, min(wanted, _most(problem))))


def least(problem: Problem, rows: float) -> int:
    """Enough for the sample's Hessian to be like the table's; `usual` unless `starts_close`."""
    size = usual(problem, rows)
    fewest = max(tuning.FEWEST_ROWS, tuning.FEWEST_PER_TERM_WHEN_LEAST * len(problem.names))
    return min(size, fewest) if starts_close(problem, rows) else size


def foreseen(problem: Problem, rows: float, bound: float, size: int) -> int:
    """The size for a first scan, given that `size` rows would reach `bound`."""
    tolerance, fewest = problem.settings.tolerance, least(problem, rows)
    most = max(usual(problem, rows), min(_most(problem), rows / tuning.COST_OF_KEEPING))
    # The bound falls with the root of the size, so this many rows would give a bound of 1.
    needed = size * min(bound, 1e6) ** 2
    if needed <= most * tolerance**2 or problem.settings.max_passes == 1:
        return int(min(max(needed / (tuning.AIM * tolerance) ** 2, fewest), most))
    # No size would spare a second scan, so the first need only come near.
    return int(min(max(needed, fewest), usual(problem, rows)))


def _most(problem: Problem) -> float:
    numbers = problem.recipe.cells_per_row + problem.settings.family.predictors**2
    return min(tuning.MOST_ROWS, tuning.MOST_NUMBERS / numbers)
