"""The default method's tuned numbers. None is proved: each was chosen on the benchmarks.

Those under "Checks" decide whether a fit can be trusted. All others affect only its speed: a poor
value costs scans, and the checks still hold the fit to its tolerance.
"""

# Sizes ------------------------------------------------------------------------------------------

# A generalised linear model on up to so many rows and numbers is fitted in memory at once.
WHOLE_ROWS, WHOLE_NUMBERS = 125_000, 4_000_000
# Of any other table, a scan keeps all rows if they are no more than these.
SMALL_TABLE = 20_000
# This subsample meets the default tolerance in one scan of so many rows and terms. The size for
# other tables is scaled from it.
REFERENCE_SIZE, REFERENCE_ROWS, REFERENCE_TERMS = 20_000, 2_000_000, 20
# In that scaling, a level that has sums of its own counts as so many terms.
TERMS_OF_A_LEVEL = 0.1
# At a kink the error falls more slowly with the size, so such a loss keeps so many times more.
KINK_FACTOR = 2
# With fewer rows than these, or than these for each term, the subsample's Hessian is unlike the
# table's. A subsample of the least size needs more for each term, since it has no room to spare.
FEWEST_ROWS, FEWEST_PER_TERM, FEWEST_PER_TERM_WHEN_LEAST = 10_000, 20, 50
# The most rows, and the most numbers, in a subsample. They bound the memory of every task.
MOST_ROWS, MOST_NUMBERS = 300_000, 10_000_000
# A row that is kept costs about as much time as so many that are only scanned.
COST_OF_KEEPING = 50
# A bound varies about its forecast, so a scan aims at this share of the tolerance.
AIM = 0.5
# From an estimate with a bound below this, the next scan has next to nothing left to estimate,
# and the least size serves.
NEAR_BOUND = 5.0
# A fit of many rows in memory first takes a few steps on so many, or so many for each term.
ROWS_OF_A_START, ROWS_A_TERM_OF_A_START = 8_000, 200
# Their Hessian then serves all the rows, until a step's square in standard errors is below this.
SETTLED_STEP = 1e-12
# A fit with a state keeps at least so many rows, which leaves later fits room to drift.
STATE_ROWS = 20_000

# Pilot and rehearsal ----------------------------------------------------------------------------

# Each level of a factor needs rows of its own, so a model with one glimpses this share of a part.
GLIMPSE_WITH_FACTORS = 1 / 8
# A scan keeps every row of a level that the glimpses missed. If there may be more of them than
# this, as in a table that is sorted by the factor, a survey finds the levels first.
MOST_ROWS_OF_NEW_LEVELS = 5_000
# A glimpsed part may hold so many times its even share of the pilot, since parts differ.
PILOT_SLACK = 1.5
# The pilot is drawn again from the whole table if it has under this share of the rows wanted and
# under so many a term, or if the levels that it lacks have more rows than this share of its size.
THIN_PILOT, THIN_PILOT_PER_TERM, MISSED_LEVELS = 1 / 4, 10, 1 / 2
# `start` is set aside if its loss on the pilot is higher than the pilot's own by one unit a term,
# and so many more. Half a unit a term is expected even of the full-data fit.
START_SLACK = 10
# From so many rows on, a rehearsal costs less than the larger samples that it replaces.
LARGE_TABLE, LARGE_WITH_MANY_LEVELS = 1_500_000, 500_000
# A rehearsal is worth its time if the glimpses hold so many times the pilot's rows.
REHEARSAL_GAIN = 2
# The forecast averages so many draws of the way to the full-data fit. It only sets a size.
FORECAST_DRAWS = 4

# Scores -----------------------------------------------------------------------------------------

# This share of the subsample is spread evenly, which bounds every row's weight.
UNIFORM_SHARE = 0.1
# A row with no curvature now may have some at the next estimate, so each gets this share of the
# mean. Beside separated rows the mean counts as at least the second number.
CURVATURE_FLOOR, LEAST_MEAN_CURVATURE = 0.05, 1e-4
# The squared residual's weight beside the curvature's. It brings in a level's few events.
RESIDUAL_SHARE = 0.25
# With weights, the squared residuals may take at most so many times that share of the scores.
MOST_MISFIT = 2
# Each scan shortens the way to the answer about so many times. Losses with kinks aim by that.
GAIN_OF_A_SCAN = 6
# A row whose key is beyond this could not stay in the subsample, so it is not even copied. That
# holds in a table of so many times the subsample's size; a smaller one may be kept whole.
LARGEST_KEY, KEY_LIMIT_FROM = 1.5, 4
# From so many levels on, the pilot knows each so badly that sums by level pay for themselves.
MANY_LEVELS = 30
# A row refutes a separation if its squared slope is so many times its curvature.
REFUTING_SLOPE = 1e9

# Cross-validation -------------------------------------------------------------------------------

# The penalties that are tried for each factor of ten, and how many such factors the path may go on
# once the last term has come in.
PATH = {"lasso": (5, 4), "ridge": (3, 7)}
# The path ends once the held-out deviance is so many standard errors above its least, or once a
# step changes its total by less than so many rows' mean.
PATH_RISE, PATH_FLAT = 2, 0.5
# A lasso's path starts where a step changes it by less than so many: every fold's terms are 0.
PATH_LEVEL = 1e-3
# The steps round the best penalty are halved so many times.
PATH_HALVINGS = 4
# A fold's loss is its own quadratic while the rows that move do so by less than this share of their
# reach, as a root mean square.
QUADRATIC_MOVE = 0.03
# What they may then add to the error of a held-out deviance's slope, in standard errors.
QUADRATIC_ERROR = 0.02

# The kernel -------------------------------------------------------------------------------------

# float32 serves while no coefficient's variance is inflated more than the first number by the
# others, no whitened column cancels more than the second, and all scales lie within the third.
MOST_INFLATION, MOST_CANCELLING, FLOAT32_RANGE = 1e4, 100, 1e15
# Nor may a term's robust variance be the small rest of sums that are so many times as large.
MOST_SANDWICH_INFLATION = 1e3
# From so many columns on, whitening is worth sparing, if a row's leverage is then at most so many
# times the squared length that stands in for it.
MANY_COLUMNS, MOST_UNDERRATING = 12, 10
# Each batch costs the threads about 2 ms of Python and of waiting for it, so batches are long.
# They are bounded in rows, in numbers, and in curvatures, of which K predictors have K² a row.
BATCH_ROWS, BATCH_NUMBERS, BATCH_CURVATURES = 2**18, 8_000_000, 1_000_000

# Checks -----------------------------------------------------------------------------------------

# Scan again if a kept row's linear predictor moved further than this, in its `Family.reach`. Beyond
# it the loss is far from its expansion, so the subsample understates the remainder and the bound
# is too small. It is below 1, which is the least that a separated row moves.
LONGEST_TRUSTED_STEP = 0.9
# Scan again if in some direction the table's Hessian is so many times the subsample's. The rows
# that make up the difference have a remainder too, which the subsample cannot show.
MOST_INFORMATION_RATIO = 3
# Scan again if least squares' deviance is the small rest of a sum so many times as large. It
# would lose four digits to cancellation, and the standard errors with it.
MOST_CANCELLED = 1e4
# Scan again if a family's own parameter changed by a share of more than this over √rows, which is
# several of its standard errors. The sums have no term for such a change, so the deviance would
# carry the subsample's noise.
MOST_PARAMETER_CHANGE = 10
# Scan again if so many standard deviations of a standard error exceed both the family's margin
# and this share of the tolerance.
ERROR_DEVIATIONS, ERROR_SHARE_OF_TOLERANCE = 3, 0.2
# Standard errors that are off by a smaller share than this are not worth another scan. A kernel
# estimate of a density, as a quantile's errors take, is itself rougher.
ERROR_MARGIN, ERROR_MARGIN_OF_A_DENSITY = 0.02, 0.1
# The pass for exact errors is taken again if its Newton step moves a term by so many of them. A
# shorter one changes the errors of even 30 clusters by under 2%.
LONGEST_LAST_STEP = 0.1
# Scan again if a term's information is the small rest of sums so many times as large, which were
# made in other coordinates.
MOST_LOST_IN_MAPPING = 1e9
