"""Factors: their levels, their codings, and numbers for millions of levels."""
