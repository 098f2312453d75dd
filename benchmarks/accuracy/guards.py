"""Switch each guard of the estimator off in turn, and see its test fail.

python -m benchmarks.accuracy.guards [NAME ...]

It edits a copy of the package, and exits with 1 if a test passes without its guard.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from dsub.structures.dense.checks import CHECKS

ROOT = Path(__file__).parents[2]


class Guard(NamedTuple):
    """In `file` of the package, `on` is replaced by `off`."""

    file: str
    on: str
    off: str
    test: str


def own_test(name: str) -> str:
    return f"structures/dense/test_checks.py::test_{name}"


GUARDS = {
    check.__name__: Guard(
        "structures/dense/checks.py", f"    {check.__name__},\n", "", own_test(check.__name__)
    )
    for check in CHECKS
} | {
    "outlying rows stay out of the sums": Guard(
        "linalg/kernel_types.py",
        "OUTLYING_SCORE = 8.0",
        "OUTLYING_SCORE = np.inf",
        "structures/dense/test_hard_numbers.py::test_an_outlier_that_the_pilot_misses_costs_no_pass",
    ),
    "random effects' errors count the weights' moves": Guard(
        "structures/mixed/curvature.py",
        "_SLIGHT = 0.01",
        "_SLIGHT = np.inf",
        "mixed/test_brute_force.py",
    ),
    "random effects meet their bound": Guard(
        "structures/mixed/moves.py",
        "elif self.bound > self.problem.settings.tolerance:",
        "elif False:",
        "mixed/test_against_lme4.py",
    ),
    "a long step of random effects is shortened": Guard(
        "structures/mixed/plan.py",
        "< 1 and now.scans_left:",
        "< 0:",
        "mixed/test_features.py::test_a_step_that_overshoots_is_shortened",
    ),
    "random effects read again for their digits": Guard(
        "structures/mixed/moves.py",
        "if trial.residual_share < share:",
        "if False:",
        "mixed/test_features.py::test_the_units_and_the_origins_of_the_columns_do_not_matter",
    ),
    "Cox's bound counts the rounding": Guard(
        "structures/cox/plan.py",
        "rounding = newton.rounding() / unit",
        "rounding = 0.0",
        "survival/test_cox.py::test_the_bound_counts_what_the_rounding_of_times_costs",
    ),
    "Cox's times are rounded less": Guard(
        "structures/cox/plan.py",
        "and times.limit < times.most:",
        "and False:",
        "survival/test_cox.py::test_times_are_rounded_less_where_the_tolerance_needs_it",
    ),
    "Cox's bound counts the last step": Guard(
        "structures/cox/plan.py",
        "newton.remainder() + change",
        "0 * change",
        "survival/test_cox.py::test_a_long_step_is_not_taken_for_the_last",
    ),
    "Cox's errors are within a percent": Guard(
        "structures/cox/plan.py",
        "elif change > tuning.ERROR_MARGIN or scan.trend is None:",
        "elif False:",
        "survival/test_cox.py::test_a_loose_tolerance_still_gives_errors_within_a_percent",
    ),
    "Cox's step is taken back": Guard(
        "structures/cox/plan.py",
        "if last is not None:",
        "if False:",
        "survival/test_cox.py::test_a_step_that_overshoots_is_taken_back",
    ),
    "Cox's start may overflow": Guard(
        "structures/cox/plan.py",
        "if not np.isfinite(newton.step).all():  #",
        "if False:  #",
        "survival/test_cox.py::test_a_start_that_overflows_is_given_up",
    ),
    "Cox's separated terms are sent out": Guard(
        "structures/cox/separation.py",
        "if problem.penalty:",
        "if True:",
        "survival/test_cox.py::test_a_level_without_events_is_named_and_the_rest_is_fitted",
    ),
    "Cox's bound is in robust errors": Guard(
        "structures/cox/finishing.py",
        "if exact.converged and exact.error_bound > tolerance:",
        "if False:",
        "survival/test_cox.py::test_the_bound_is_in_the_errors_that_the_fit_reports",
    ),
    "the bound covers a penalty's rivals": Guard(
        "structures/dense/rivals.py",
        "deviances[best] <= margins",
        "deviances[best] <= 0",
        "validation/test_validation.py::test_a_penalty_that_is_all_but_as_good_is_within_the_bound",
    ),
    "the bound covers the rivals under the sparser rule": Guard(
        "structures/dense/rivals.py",
        "~(deviances - margins > limits.max())",
        "(deviances <= limits.min())",
        "validation/test_validation.py::test_a_penalty_at_the_sparser_rules_limit_is_within_the_bound",
    ),
    "beside effects the bound covers a penalty's rivals": Guard(
        "structures/absorbed/held_out.py",
        "slack = tuning.QUADRATIC_ERROR * is_sampled",
        "slack = 0.0",
        "validation/test_beside_effects.py::test_a_penalty_that_is_all_but_as_good_is_within_the_bound",
    ),
    "beside effects a choice in doubt takes another pass": Guard(
        "structures/absorbed/validation.py",
        "if needs_pass:",
        "if False:",
        "validation/test_beside_effects.py::test_a_choice_that_the_last_step_leaves_in_doubt_takes_another_pass",
    ),
    "beside effects a path that is cut short fails": Guard(
        "structures/absorbed/held_out.py",
        " or (path.is_cut and is_sampled):",
        ":",
        "validation/test_beside_effects.py::test_a_path_that_ends_for_want_of_fits_while_it_falls_is_a_failure",
    ),
    "a fold that moves a few rows far is fitted to its rows": Guard(
        "structures/dense/held_out.py",
        "if not squares.max() * self._most_leverage < tuning.QUADRATIC_MOVE**2:",
        "if False:",
        "validation/test_validation.py::test_the_path_holds_where_a_fold_moves_a_few_rare_levels_far",
    ),
    "a path that was cut short is a failure": Guard(
        "structures/dense/validation.py",
        "and path.is_cut:",
        "and False:",
        "validation/test_validation.py::"
        "test_a_path_that_ends_for_want_of_fits_while_it_falls_is_a_failure",
    ),
    "a lasso's quadratic must curve up": Guard(
        "core/penalty.py",
        "is_lost |= _curves_down(",
        "_curves_down(",
        "validation/test_validation.py::test_a_lasso_on_a_quadratic_that_curves_down_is_soon_given_up",
    ),
    "a smooth's penalty has a ceiling": Guard(
        "core/smoothing.py",
        "logs = np.minimum(logs, self._ceilings)",
        "pass",
        "test_awkward_terms.py::test_a_smooth_that_is_a_line_keeps_a_finite_penalty_over_many_passes",
    ),
    "a smooth that the effects explain is refused": Guard(
        "structures/absorbed/newton.py",
        "if not is_left[curve.places].any():",
        "if False:",
        "test_awkward_terms.py::test_a_smooth_that_the_absorbed_factor_explains_is_refused_by_name",
    ),
    "any row may refute a separation": Guard(
        "structures/dense/terms.py",
        "tuning.REFUTING_SLOPE if scoring.separated else np.inf",
        "np.inf",
        "structures/dense/test_hard_tables.py::test_two_events_that_the_pilot_misses_are_no_separation",
    ),
    "float32 only where it serves": Guard(
        "structures/dense/scores.py",
        "is_narrow and _float32_serves(",
        "is_narrow and (lambda *_: True)(",
        "structures/dense/test_hard_tables.py::test_a_collinear_term_is_named_and_the_others_stay_right",
    ),
    "a level without usable rows is dropped": Guard(
        "structures/dense/plan.py",
        "self.problem.with_levels(summary.levels)",
        "self.problem",
        "structures/dense/test_auto.py::test_a_level_whose_rows_are_all_dropped_is_no_level",
    ),
    "rows of new levels stay out of the sums": Guard(
        "structures/dense/scan.py",
        "forced=block.new",
        "forced=block.new[:0]",
        "structures/dense/test_levels.py::test_a_level_that_only_the_scan_meets_costs_no_pass",
    ),
    "absorbed: a step that raises the deviance is halved": Guard(
        "structures/absorbed/absorbing.py",
        "if self.point.step is not None and (is_worse",
        "if False and (is_worse",
        "structures/absorbed/test_fits.py::test_a_step_that_overshoots_is_halved",
    ),
    "absorbed: separation is checked against every row": Guard(
        "structures/absorbed/absorbing.py",
        "and not separation.is_proved(table)",
        "and False",
        "structures/absorbed/test_fits.py::test_a_term_that_runs_away_from_both_kinds_of_row_separates_none",
    ),
    "absorbed: no row may be running away": Guard(
        "structures/absorbed/absorbing.py",
        "if newton.largest_move > separation.runaway_move(self._family):",
        "if False:",
        "structures/absorbed/test_fits.py::test_a_separated_row_of_little_weight_does_not_join_two_panels",
    ),
    "absorbed: each coefficient has settled": Guard(
        "structures/absorbed/absorbing.py",
        "if newton.term_moves.max(initial=0.0) >",
        "if 0 >",
        "structures/absorbed/test_fits.py::test_a_row_that_only_looks_separated_is_kept",
    ),
    "absorbed: the sandwich is not stale": Guard(
        "structures/absorbed/newton.py",
        "np.any(self._judged(taken) > allowed)",
        "False",
        "structures/absorbed/test_fits.py::test_a_sandwich_from_before_a_large_step_is_not_used",
    ),
    "absorbed: sums that lose digits are made again": Guard(
        "structures/absorbed/absorbing.py",
        "is_first and newton.has_few_digits",
        "False",
        "structures/absorbed/test_fits.py::test_large_means_and_effects_cost_no_digits",
    ),
    "the corrected loss has a minimum": Guard(
        "structures/dense/correction.py",
        "not solution.converged or (fitted",
        "(fitted",
        own_test("the_corrected_loss_has_a_minimum"),
    ),
    "tied rows are calibrated": Guard(
        "structures/dense/correction.py",
        "calibration=calibration",
        "calibration=1.0",
        "families/test_fits.py::test_quantiles_of_a_response_with_many_ties_are_exact",
    ),
    "rows that may have changed sides are charged": Guard(
        "families/terms.py",
        "before.slope), least)",
        "before.slope), 0 * least)",
        own_test("rows_that_may_have_changed_sides_are_charged"),
    ),
    "a family's own parameter adds its error": Guard(
        "core/estimate.py",
        "pull=_pull(solution)",
        "pull=0 * solution.step",
        own_test("a_familys_own_parameter_adds_its_error"),
    ),
    "a start that is far off is set aside": Guard(
        "structures/dense/pilot.py",
        "warm if is_near else piloted",
        "warm",
        "structures/dense/test_auto.py::"
        "test_an_earlier_fit_is_a_better_start_than_a_pilot_unless_it_is_wrong",
    ),
    "values can be squared": Guard(
        "core/plausibility.py",
        "1e-150, 1e150",
        "0, np.inf",
        "core/test_plausibility.py::test_a_value_too_large_to_square_is_named",
    ),
    "variances are floats": Guard(
        "core/conclude.py",
        "elif not failures:",
        "elif False:",
        "core/test_plausibility.py::test_a_variance_that_leaves_the_floats_is_an_error",
    ),
    "float32 only where a sandwich cancels little": Guard(
        "structures/dense/scores.py",
        'if "scores" in terms.grams:',
        "if False:",
        "core/test_standard_errors.py::"
        "test_a_sandwich_that_would_cancel_is_not_added_up_in_float32",
    ),
    "a sandwich keeps its digits": Guard(
        "core/covariance.py",
        "LOST_DIGITS = 0.005",
        "LOST_DIGITS = np.inf",
        "core/test_standard_errors.py::test_a_sandwich_that_loses_its_digits_is_made_from_the_rows",
    ),
    "scores are summed near enough to the answer": Guard(
        "core/tuning.py",
        "LONGEST_LAST_STEP = 0.1",
        "LONGEST_LAST_STEP = 1e99",
        "core/test_standard_errors.py::"
        "test_clusters_are_summed_again_if_the_estimate_is_far_off_in_their_errors",
    ),
    "the dispersion is not too rough": Guard(
        "structures/dense/roughness.py",
        "if is_robust or (after",
        "if True or (after",
        "core/test_standard_errors.py::test_the_dispersion_counts_in_the_check_of_the_errors",
    ),
    "a light and noisy level is not outlying": Guard(
        "core/tuning.py",
        "MOST_MISFIT = 2",
        "MOST_MISFIT = 1e99",
        "core/test_standard_errors.py::test_a_light_and_noisy_level_is_not_taken_for_outliers",
    ),
    "absorbed: a light level's sandwich is not stale": Guard(
        "structures/absorbed/newton.py",
        "allowed = quietness * limits",
        "allowed = limits",
        "core/test_standard_errors.py::"
        "test_a_stale_sandwich_of_an_absorbed_fit_is_seen_in_a_light_level",
    ),
    "groups: a quiet level's sandwich is not stale": Guard(
        "structures/grouped/answers.py",
        "* np.sqrt(ratios.max())",
        "/ np.sqrt(dispersion)",
        "core/test_standard_errors.py::"
        "test_a_quiet_level_has_its_error_in_groups_that_are_fitted_together",
    ),
    "groups: a sandwich keeps its digits": Guard(
        "structures/grouped/answers.py",
        "has_lost_digits\n",
        "False\n",
        "core/test_standard_errors.py::"
        "test_a_quiet_level_has_its_error_in_groups_that_are_fitted_together",
    ),
    "sums keep their digits in new coordinates": Guard(
        "core/tuning.py",
        "MOST_LOST_IN_MAPPING = 1e9",
        "MOST_LOST_IN_MAPPING = 1e99",
        "structures/dense/test_hard_numbers.py::"
        "test_a_huge_value_that_fits_its_response_has_no_say_in_the_fit",
    ),
    "a state keeps its digits": Guard(
        "states/dense.py",
        "and has_lost_digits(state, outcome)",
        "and False",
        "states/test_state.py::test_a_file_with_huge_values_leaves_no_trace_when_it_goes",
    ),
    "a proxy may have unseen mistakes": Guard(
        "assisted/precision.py",
        "_UNSEEN_MISTAKES = 3",
        "_UNSEEN_MISTAKES = 0",
        "selection/draws/test_active.py::"
        "test_a_proxy_that_matches_every_label_may_still_be_wrong_elsewhere",
    ),
    "a NaN that was not searched for is found in the kernel": Guard(
        "structures/dense/terms.py",
        " and not added.swept.has_overflowed",
        "",
        "structures/dense/test_terms.py",
    ),
    "a table that is too long is not kept whole": Guard(
        "structures/dense/whole.py",
        " or tally.read > self.most_rows",
        "",
        "structures/dense/test_whole.py::"
        "test_a_table_whose_short_parts_add_up_to_many_rows_is_scanned",
    ),
    "a path goes on until every term has had its chance": Guard(
        "core/path.py",
        " and size < last",
        "",
        "validation/test_validation.py::"
        "test_a_term_in_huge_units_does_not_end_the_path_before_the_others_come_in",
    ),
    "a lasso's path starts where no fold has a term": Guard(
        "core/path.py",
        '2 * each * (self.penalty == "lasso")',
        "0",
        "validation/test_validation.py::test_a_lassos_path_starts_where_no_fold_has_a_term",
    ),
    "a singular subsample is checked on the table": Guard(
        "samplers/program.py",
        'sums["outside"].any():',
        'sums["outside"].size < 0:',
        "samplers/test_sampler_checks.py",
    ),
}


def fails_without(guard: Guard, copy: Path) -> bool:
    file = copy / "dsub" / guard.file
    source = file.read_text(encoding="utf-8")
    if source.count(guard.on) != 1:
        sys.exit(f"{guard.file} does not hold {guard.on!r} once. Bring its entry up to date.")
    file.write_text(source.replace(guard.on, guard.off), encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    if guard.file.startswith("linalg/"):  # numba would not notice that a constant has changed
        environment["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=copy)
    command = [sys.executable, "-m", "pytest", "-x", f"tests/{guard.test}"]
    status = subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode
    file.write_text(source, encoding="utf-8")
    return status == 1


def main(names: list[str]) -> bool:
    print("| guard | test | without the guard |\n| --- | --- | --- |")
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("dsub", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", folder)
        for name in names or GUARDS:
            failed.append(fails_without(GUARDS[name], Path(folder)))
            print(f"| {name} | {GUARDS[name].test} | {'fails' if failed[-1] else 'PASSES'} |")
    return all(failed)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
