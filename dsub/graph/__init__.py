"""Passes and rounds as lazy Dask graphs."""
