"""What is known of a time to an event, beside the coefficients.

times.py        sums by stratum and time, in bounded memory, without sorting a row
hazard.py       the baseline hazard, and its value at any row's time
baseline.py     the part of a record that only Cox's model has, and its tables
predicting.py   a row's chance of surviving, and its residuals
concordance.py  how well a fit ranks held-out rows
curves.py       Kaplan and Meier's curves, beside the model's
"""
