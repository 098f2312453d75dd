"""The whole table's fit from a random sample of labels, with help from the table's other columns.

features.py      from any columns to bounded numbers
helper.py        the model that predicts a label from those, fitted by folds
table_sample.py  the first scan: a uniform sample of the table, and all its levels
assistance.py    the second scan and the estimator
precision.py     its variance, and what the labels are worth
clusters.py      clustered errors, for any fit to labels
partly.py        the same for a table that has responses in a random sample of its rows
"""
