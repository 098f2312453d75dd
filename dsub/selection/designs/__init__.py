"""Choosing rows by optimal design.

A point is a row f of a (points, terms) array, and brings the information ffᵀ.
"""
