"""No container engine is assumed, so these files are checked against their schemas."""

import importlib.metadata
import os
import subprocess

import jsonschema
import kubernetes_validate
import pytest
import yaml

import dsub
from dsub.runner.jobfile import read_job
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
        ["hadolint", "--failure-threshold", "warning", "Dockerfile"],
    ],
)
def test_the_compose_file_and_the_dockerfile_pass_their_checkers(command):
    done = subprocess.run(command, cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_airflow_runs_the_dag(new_host, project, tmp_path):
    host, airflow = new_host(), os.environ["DSUB_TEST_AIRFLOW"]
    (dags := tmp_path / "dags").mkdir()
    for name in ("airflow_dag.py", "daily.toml"):
        (dags / name).write_text((project / "jobs" / name).read_text())
    (dags / "data").symlink_to(project / "jobs/data")
    host.env |= {"AIRFLOW_HOME": str(tmp_path), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}
    host.run(airflow, "db", "migrate")
    host.run(airflow, "dags", "test", "dsub_daily", "2026-01-31")
    assert dsub.load(dags / "out/latest.json").nobs == 100_000
    assert (dags / "out/scores/2026-01-31.parquet").exists()
