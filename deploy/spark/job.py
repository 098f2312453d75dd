"""Run a job file on the Spark cluster that spark-submit gives. The arguments are `dsub run`'s.

    spark-submit --master yarn deploy/spark/job.py jobs/daily.toml --set day=2026-01-31

The executors must see the job's data and outputs, on a shared file system or an object store.
fit.py, beside this file, shows how to send an environment along. The exit status is the job's.
"""

import sys

from pyspark.sql import SparkSession

from dsub.cli import main

with SparkSession.builder.appName("dsub").getOrCreate() as spark:
    main(["run", *sys.argv[1:], "--spark", spark.conf.get("spark.master")])
