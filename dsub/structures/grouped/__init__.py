"""Many fits from the same reads: several models, and each model within each group.

models.py        the chains of all the models, side by side
shared_sums.py   least-squares models, from one set of sums
groups.py        which groups there are, and which rows each has
by_group.py      the way in which each group is fitted, within a budget of memory
group_newton.py  many groups at once, by Newton's method on each group's sums
"""
