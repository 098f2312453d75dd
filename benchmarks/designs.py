"""Rerun the studies of choosing rows, and print the tables of docs/choosing-rows.md.

python -m benchmarks.designs [STUDY ...] [--quick]
"""

from __future__ import annotations

import argparse

from benchmarks import designs_odb, designs_osumc, designs_workflow
from benchmarks.papers import markdown

#: Each takes whether to be quick, and returns a table.
STUDIES = {
    "odb-table": designs_odb.table_1,
    "odb-quadratic": designs_odb.quadratic,
    "odb-logistic": designs_odb.logistic,
    "speed": designs_odb.speed,
    "osumc": designs_osumc.simulations,
    "workflow": designs_workflow.income,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--quick", action="store_true", help="small: shows only that it runs")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"no study is called {', '.join(unknown)}")
    for name in given.studies or STUDIES:
        print(f"## {name}\n\n{markdown(STUDIES[name](given.quick))}\n", flush=True)


if __name__ == "__main__":
    main()
