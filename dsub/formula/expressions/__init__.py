"""Expressions such as `log(a) > 2`: checking them, and computing them on a batch."""
