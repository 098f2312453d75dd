"""Solvers, corrections, variances and checks, on rows that fit in memory."""
