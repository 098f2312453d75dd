"""The default method: the full-data fit, from the table's sums and a subsample.

Read it in the order in which it runs:

plan.py        the chain of steps, from which all the rest is called
whole.py       all the rows, if they are few
pilot.py       a first estimate, from a few places in the table
rehearsal.py   for a large table, a better one, and a forecast of the size that will do
scores.py      from an estimate to each row's chance of being kept
scan.py        the pass that adds up the sums and draws the subsample
terms.py       its work on one batch, for a compiled loss and for any other
correction.py  the difference estimator, and its variance
level_sums.py  its further terms for factors with many levels
new_levels.py  its sums, carried over to levels that only the scan found
checks.py      every reason to scan again
roughness.py   how far the standard errors may be off, for one of those checks
exact_errors.py one more pass, for clustered errors and for sandwiches that need it

validation.py chooses a ridge or a lasso by cross-validation, with folds.py, held_out.py and
rivals.py.
sizes.py chooses how many rows to keep, and `core/tuning.py` holds the numbers that were tuned.
"""
