"""Random effects, as in "y ~ x + (1 | shop)": absorbed factors with a ridge on their levels.

The pass is that of absorbed factors. What is new is the choice of the ridge, on its summary.

plan.py       the structure, from which all the rest is called
equations.py  the effects' equations, factored at given variances
likelihood.py the criterion of those variances, with its derivatives
search.py     Newton's method on that criterion
laplace.py    under a link, how each row's weight moves the criterion
moves.py      the step that one pass leads to, and its checks
onwards.py    the point of the next pass
finishing.py  the errors and the `Fit`
"""
