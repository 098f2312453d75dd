"""What runs a method on a table, with no statistics in it.

A method is a `Program`: a chain of `Step`s, each a `Pass` over the table and a function that takes
its summary. `choice.lazily` makes a lazy result of it, with the engine in `dask.py` or `spark.py`.
Predictions are a function of each row, which `choice.map_rows` runs on the same two engines.
"""
