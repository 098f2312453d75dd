"""The working tree beside an earlier commit, in turns, on a table of each shape.

python -m benchmarks.speed.against COMMIT [--jobs NAME ...] [--rows N]
"""

from __future__ import annotations

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from benchmarks import tables
from benchmarks.measuring import measure
from benchmarks.reporting import markdown

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Job:
    models: str | list[str]
    table: Path
    options: dict = field(default_factory=dict)
    #: The folder that holds the package to time.
    tree: Path = ROOT

    def prepare(self) -> None:
        sys.path.insert(0, str(self.tree))

    def __call__(self) -> None:
        import dsub

        assert Path(dsub.__file__).is_relative_to(self.tree)
        if isinstance(self.models, str) and "by" not in self.options:
            assert dsub.fit(self.models, self.table, **self.options).compute().converged
        else:
            assert not dsub.fit_many(self.models, self.table, **self.options).compute().failed


def terms(count: int) -> str:
    return " + ".join(f"x{j}" for j in range(count))


def jobs(rows: int) -> dict[str, Job]:
    main, small = (tables.main_table(rows=size) for size in (rows, 100_000))
    factors, panel = tables.factor_table(rows=rows), tables.panel_table(rows=rows)
    logit = {"family": "binomial"}
    return {
        "logistic": Job(f"y ~ {terms(20)}", main, logit),
        "logistic-100k": Job(f"y ~ {terms(20)}", small, logit),
        "least-squares": Job(f"amount ~ {terms(20)}", main),
        "poisson": Job(f"count ~ {terms(20)}", main, {"family": "poisson"}),
        "robust": Job(f"y ~ {terms(20)}", main, logit | {"cov": "robust"}),
        "lasso": Job(f"y ~ {terms(20)}", main, logit | {"lasso": 5e3}),
        "wide": Job(f"y ~ {terms(200)}", tables.wide_table(rows=rows // 10), logit),
        "factors": Job(f"y ~ {terms(10)} + shop + region", factors, logit),
        "clusters": Job(f"y ~ {terms(10)} + region", factors, logit | {"cluster": "shop"}),
        "absorbed": Job(f"y ~ {terms(5)} | worker + firm", panel),
        "absorbed-clusters": Job(f"y ~ {terms(5)} | worker + firm", panel, {"cluster": "firm"}),
        "absorbed-poisson": Job(
            f"count ~ {terms(5)} | worker + firm", panel, {"family": "poisson"}
        ),
        "five-models": Job([f"amount ~ {terms(k)}" for k in range(16, 21)], main),
        "50-groups": Job(f"y ~ {terms(10)}", factors, logit | {"by": "region"}),
        "5000-groups": Job(f"y ~ {terms(5)}", panel, {"by": "worker % 5000"}),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--jobs", nargs="+")
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    options, lines = parser.parse_args(), []
    archive = subprocess.check_output(["git", "archive", options.commit, "dsub"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for name, job in jobs(options.rows).items():
            if name in (options.jobs or [name]):
                turns = {"then": replace(job, tree=Path(folder)), "now": job}
                then, now = measure(turns, options.repeats).values()
                seconds = [run.failure or f"{run.seconds:.3f}" for run in (then, now)]
                sizes = f"{then.gigabytes:.2f}, {now.gigabytes:.2f}"
                lines.append([name, *seconds, f"{now.seconds / then.seconds:.2f}", sizes])
    columns = ["job", options.commit, "working tree", "ratio", "peak GB"]
    print(markdown(pd.DataFrame(lines, columns=columns)))
