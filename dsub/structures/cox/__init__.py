"""Cox's model, from sums by time. `docs/explanation/survival.md` gives the method.

plan.py        the pilot, and the structure that scans until the checks are met
scan.py        its pass, which adds up the rows' risks by time
risk_sets.py   from those sums to the loss, the hazard, the gradient and the Hessian
newton.py      the step, and the bound on what it leaves
separation.py  terms and levels that have no finite estimate
finishing.py   the fit, its test of proportional hazards, and its sandwich
scores.py      the rows' scores, for that sandwich
"""
