"""The budgets and thresholds of a fit with absorbed factors."""

#: The default of `max_passes`. Ordinary panels take 6 at most; separation takes about twice that.
MOST_PASSES = 20
#: Likewise with random effects, whose variances take up to 20 where a level has hardly an event.
MOST_MIXED_PASSES = 30
#: The bytes of pair tables that a summary may hold. Beyond this the fit takes more passes instead.
PAIR_BYTES = 1_000_000_000
#: So many bytes of pairs may wait to be summed, beside those.
LOOSE_BYTES = 32_000_000
#: Levels times terms. A summary holds a sum for each, so this is 4 GB.
MOST_SUMS = 500_000_000
#: From so many terms on the levels are counted first, which then costs little beside the sums.
MANY_TERMS = 32
#: Where parts share their levels, a task reads enough of them to have so many rows a level. Else
#: summaries are as large as their rows, and merging them costs more than reading. But there stay
#: so many tasks, and a table of no more than twice as many parts is read as it is cut.
ROWS_A_LEVEL, FEWEST_TASKS = 5, 4
#: The numbers in a batch's dense design, and in a block of pairs while they are being sorted.
BLOCK_CELLS = 4_000_000

#: After so many turns of dropping levels whose responses are alike, the rest waits for a pass.
MOST_TURNS = 1_000

#: Conjugate gradients stop when the residual's square is this share of the column's. The error of
#: the sums of squares is at most this times the condition number, which leaves them exact.
SOLVED = 1e-18
#: The same without pair tables, where an iteration takes a pass. Here the share is of the within
#: sum of squares, and is about the coefficients' relative error.
SOLVED_BY_PASSES = 1e-9
#: Where the levels mix well, an iteration with the diagonal as its preconditioner leaves less than
#: this share of the residual's square. Otherwise a better preconditioner is worth its cost.
SLOWEST = 0.5
#: The solve has failed after so many.
MOST_ITERATIONS = 3_000
#: With three factors or more, the rank is found exactly if all but the largest have so few levels.
EXACT_RANK_LEVELS = 2_000

#: If the effects and the other terms leave less than this share of a column's sum of squares, the
#: subtraction has lost half its digits, and least squares reads again with the effects taken out.
FEW_DIGITS = 1e-7
#: Random effects stay in the sums. Residuals below this share of those leave the variances unknown.
LOST_RESIDUALS = 1e-11
#: Standard errors come from the weights before the last step. They err by about half the root mean
#: square of that step's moves, so this keeps them within 1%.
SETTLED_MOVE = 0.01
#: Newton's method moves a separated row's predictor by about 1 at every step, for ever. A step
#: that moves no row by half of that shows that there is no such row.
RUNAWAY_MOVE = 0.5
#: By this pass the terms of an ordinary model have long stopped making such moves.
FIRST_TRIAL = 4
#: Separation is looked into once a step moves the other rows by less than this share of that.
STILL_SHARE = 0.04
#: A change that separates rows moves them by about 1. The others move by the solve's error.
NO_MOVE = 1e-6
#: After a step with a smaller root mean square the next pass may be the last, so it adds up the
#: sandwich too.
NEAR_MOVE = 0.15
#: That sandwich is from before the pass's own step. It serves if the step took no more than this
#: share off any column's sum of squares.
STALE = 1e-5

#: A row whose loss is concave is weighted by this share of its expected curvature.
CONCAVE_SHARE = 0.1
#: With such weights, or with expected ones, a step leaves at most so many times its own length to
#: go. That holds while the true curvature is at least a quarter of theirs in every direction.
STEPS_LEFT = 3
#: A family's own parameter has settled once its step is this share of its standard error.
SETTLED_PARAMETER = 0.02
#: A cross-validation keeps its penalty after so many paths, once the effects have settled. Two
#: penalties that are as good could else take turns.
SETTLED_PATHS = 2
#: After a step with the root mean square m, each term's slope of the held-out deviance errs by up
#: to this share of m, in standard errors.
LAGGING_SHARE = 0.1

#: The random effects of all factors but the largest. Their dense equations then take 0.8 GB a copy.
MOST_OTHER_EFFECTS = 10_000

#: Instruments are weak below this first-stage F, by Staiger and Stock's rule of thumb.
WEAK_F = 10
