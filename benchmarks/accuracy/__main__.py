"""Distance from statsmodels' fits of real tables, and the honesty of the stated error.

python -m benchmarks.accuracy [distance] [coverage]
"""

import argparse

from benchmarks.accuracy import scan_short_tables
from benchmarks.accuracy.real_tables import coverage, distance

if __name__ == "__main__":
    scan_short_tables()
    studies = {"distance": (distance, 20), "coverage": (coverage, 200)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    for study, default_seeds in map(studies.get, arguments.studies):
        study(arguments.seeds or default_seeds)
        print()
