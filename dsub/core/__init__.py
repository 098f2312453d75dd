"""The one estimator. A fit is a loss, a structure, a penalty and a kind of error.

The losses are in `dsub.families`, and the structures in `dsub.structures`. All structures share:

problem.py     what a fit is given
refine.py      the loop: scan the table, take a step, check it
sums.py        what a scan adds up: the loss, its gradient and its Gram matrices
penalty.py     the ridge and the lasso, and the minimum of a penalised quadratic
minimise.py    Newton's method on rows in memory
scores.py      the pass that adds up scores, by row or by cluster
covariance.py  from those, or from Gram matrices, to standard errors
conclude.py    the `Fit`

sample.py, plain_fit.py, estimate.py, aliasing.py, null_model.py and variance.py fit weighted rows
in memory: a pilot, a subsample or some labels. tuning.py holds the numbers that were tuned.
Sums by level or cluster are in `dsub.formula.factors.keyed`.
"""
