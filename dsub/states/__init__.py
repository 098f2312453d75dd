"""Tomorrow's fit from tomorrow's files: a structure's sums, kept by file from one fit to the next.

refit.py        the chain of steps: which files are new, and which fits must read all of them again
resuming.py     what of a stored state still serves
update.py       one model's fit on one group's rows, from what the state kept of it
dense.py        that for the dense structure, whose state is in dense_state.py
absorbed.py     that for absorbed least squares, with its state
files.py        how a file is known again, and a pass that keeps a summary for each
fingerprint.py  whether the user's functions are still the same
state_file.py   a state as a file
"""
