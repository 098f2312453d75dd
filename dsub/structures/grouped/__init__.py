"""One model within each group of `by`.

groups.py    which groups there are, and which rows each has
by_group.py  the way in which each group is fitted, within a budget of memory
newton.py    the structure that fits many groups at once
sums.py      its pass, which adds up each group's gradient and Hessian
steps.py     every group's Newton step
answers.py   each group's checks and fit
"""
