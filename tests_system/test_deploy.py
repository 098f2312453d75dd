"""No container engine is assumed, so these files are checked against their schemas."""

import importlib.metadata
import os
import shutil
import subprocess

import jsonschema
import kubernetes_validate
import pytest
import yaml

import dsub
from dsub.jobs.jobfile import read_job
from tests_system.support import ROOT

DEPLOY = ROOT / "deploy"


def manifest(name):
    return yaml.safe_load((DEPLOY / "kubernetes" / name).read_text())


def closed(schema):
    """Kubernetes drops a field that it does not know, where JSON Schema would let it pass."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
        inner["additionalProperties"] = False
    return inner


@pytest.mark.parametrize("name", ["config.yaml", "cronjob.yaml"])
def test_kubernetes_objects_fit_their_schemas(name):
    version = kubernetes_validate.utils.latest_version()
    kubernetes_validate.validate(manifest(name), version, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest(name) | {"sepc": {}}, version, strict=True)


def test_the_dask_job_fits_the_schema_of_the_operator():
    files = importlib.metadata.files("dask-kubernetes")
    definition = next(file for file in files if file.match("crds/daskjob.yaml")).read_text()
    schema = yaml.safe_load(definition)["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    validator = jsonschema.Draft4Validator(closed(schema["properties"]["spec"]))
    spec = manifest("daskjob.yaml")["spec"]
    validator.validate(spec)
    spec["job"]["spec"]["containers"][0]["imgae"] = "dsub"
    assert not validator.is_valid(spec)


def test_the_job_file_in_the_config_map_is_valid(tmp_path):
    (tmp_path / "job.toml").write_text(manifest("config.yaml")["data"]["job.toml"])
    (stage,) = read_job(tmp_path / "job.toml", {"day": "2026-01-31"}).stages
    assert stage.paths("data") == ["s3://my-bucket/loans/day=2026-01-31/"]


@pytest.mark.parametrize(
    "command",
    [
        ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.yaml"],
        pytest.param(
            ["hadolint", "--failure-threshold", "warning", "Dockerfile"],
            marks=pytest.mark.skipif(not shutil.which("hadolint"), reason="hadolint is absent"),
        ),
    ],
)
def test_the_compose_file_and_the_dockerfile_pass_their_checkers(command):
    done = subprocess.run(command, cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


# Renders the day for the run that the scheduler would start at a midnight, and for one by hand.
RENDER = """
import runpy, sys, types, pendulum
from airflow.sdk import DAG
from airflow.sdk.execution_time import macros
from airflow.timetables.base import TimeRestriction
from airflow.timetables.interval import CronDataIntervalTimetable
from airflow.timetables.trigger import CronTriggerTimetable

template = DAG("t").get_template_env().from_string(runpy.run_path(sys.argv[1])["DAY_BEFORE"])
midnight = pendulum.datetime(2026, 2, 1)
for kind, earliest in (CronTriggerTimetable, 0), (CronDataIntervalTimetable, 1):
    since = TimeRestriction(midnight.subtract(days=earliest), None, catchup=True)
    table = kind("@daily", timezone="UTC")
    run = table.next_dagrun_info(last_automated_data_interval=None, restriction=since)
    assert run.run_after == midnight
    print(template.render(macros=macros, dag_run=run, data_interval_end=run.data_interval.end))
by_hand = types.SimpleNamespace(run_after=midnight.add(hours=9))
print(template.render(macros=macros, dag_run=by_hand))
"""


@pytest.mark.skipif("DSUB_TEST_AIRFLOW" not in os.environ, reason=".ci/system installs Airflow")
def test_airflow_fits_all_days_and_scores_the_one_that_has_ended(new_host, project, tmp_path):
    host, airflow = new_host(), os.environ["DSUB_TEST_AIRFLOW"]
    (dags := tmp_path / "dags").mkdir()
    for name in ("airflow_dag.py", "daily.toml"):
        (dags / name).write_text((project / "jobs" / name).read_text())
    (dags / "data").symlink_to(project / "jobs/data")
    host.env |= {"AIRFLOW_HOME": str(tmp_path), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}
    host.run(airflow, "db", "migrate")
    host.run(airflow, "dags", "test", "dsub_daily", "2026-02-01")
    assert dsub.load(dags / "out/latest.json").nobs == 200_000
    assert (dags / "out/scores/2026-01-31.parquet").exists()
    python = os.path.join(os.path.dirname(airflow), "python")
    days = host.run(python, "-c", RENDER, dags / "airflow_dag.py").stdout.split()
    assert days[-3:] == ["2026-01-31"] * 3
