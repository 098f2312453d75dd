"""Tomorrow's fit from tomorrow's files: the default method, with its sums kept by file.

file_sums.py   the scan that keeps its sums by bundle of files
state.py       what is kept from one fit to the next, and the estimate that it gives
state_file.py  a state as a file
fingerprint.py whether the user's functions are still the same
update.py      the chain of steps: which files to read, and when to read them all
"""
