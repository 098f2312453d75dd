"""Absorbed factors, as in "y ~ x | firm + year": a fit from sums by level and by pair of levels.

Read it in the order in which it runs:

absorbing.py   the structure, from which all the rest is called
by_level.py    what it shares with the structure for random effects
counting.py    the limit on levels × terms, and how many parts a task reads
working.py     a batch as the least-squares problem of one Newton step
summing.py     the pass that adds that problem up, by level and into pairs.py
level_table.py what that pass gives
dropping.py    the levels that say nothing of the coefficients
blocks.py      each level's own equations, which are small matrices where it has slopes
dummies.py     the effects that best fit each column, by conjugate gradients
newton.py      from those to the coefficients, and to the size of the step
validation.py  a penalty that cross-validation chooses
held_out.py    its folds' sums and rows, with the effects taken out
separation.py  the rows that a covariate predicts perfectly
connected.py   the connected sets of levels, which give the degrees of freedom
kept.py        the rows and levels that are left, and the rank of their dummies
finishing.py   the errors and the `Fit`
instruments.py two-stage least squares, its first stages and its tests, from the same sums

limits.py holds the budgets and thresholds, each with its reason.
"""
