"""A scheduler, two workers, an S3 server and a driver, each in a network namespace."""

import json
import sys

import pandas as pd
import pytest
from distributed import Security

import dsub
from tests_system.support import DSUB, until

KEY, SECRET = "dummy-key-id", "dummy-secret-value"
COPY = """
import sys, s3fs
store = s3fs.S3FileSystem(endpoint_url=sys.argv[1])
if sys.argv[2] == "put":
    store.mkdir("bank")
    store.put(sys.argv[3], "bank/loans", recursive=True)
else:
    store.get("bank", sys.argv[3], recursive=True)
"""


def certificate(folder):
    folder.mkdir()
    made = Security.temporary()
    texts = {"ca": made.tls_ca_file, "cert": made.tls_client_cert, "key": made.tls_client_key}
    for name, text in texts.items():
        (folder / f"{name}.pem").write_text(text)
    return folder


@pytest.fixture(scope="module")
def site(new_host, project):
    """The driver's host, and the parameters of jobs/s3.toml."""
    driver, store, head, *nodes = (new_host() for _ in range(5))
    tls = certificate(project / "tls")
    flags = [
        f"--tls-ca-file={tls}/ca.pem",
        f"--tls-cert={tls}/cert.pem",
        f"--tls-key={tls}/key.pem",
    ]
    flags += ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    address, endpoint = f"tls://{head.address}:8786", "http://127.0.0.1:5000"
    store.start("moto", "moto_server", "-H", store.address, "-p", "5000")
    # S3 clients talk only to loopback, where a relay leads to the server's namespace.
    relay = "socat", "TCP-LISTEN:5000,bind=127.0.0.1,fork,reuseaddr", f"TCP:{store.address}:5000"
    for host in (driver, head, *nodes):
        host.start(f"relay-{host.address}", *relay)
    head.start("scheduler", "dask", "scheduler", f"--host={address}", *flags)
    # The second worker does not see the driver's files.
    hidden = (
        "unshare",
        "-m",
        "sh",
        "-c",
        'mount -t tmpfs none "$0" && exec "$@"',
        project / "jobs",
    )
    for name, node, prefix in zip(("one", "two"), nodes, ((), hidden), strict=True):
        node.start(name, *prefix, "dask", "worker", address, "--nthreads=1", "--no-nanny", *flags)
    until(lambda: store.listening() and f"{head.address}:8786" in head.listening())
    driver.env |= {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
    driver.run(sys.executable, "-c", COPY, endpoint, "put", project / "jobs/data")
    return driver, {"bucket": "bank", "scheduler": address, "tls": tls, "endpoint": endpoint}


def run(site, job, *flags, status=0, **others):
    driver, parameters = site
    given = [f"--set={name}={value}" for name, value in (parameters | others).items()]
    return driver.run(*DSUB, "run", job, *given, *flags, status=status)


def test_a_job_runs_over_tls_from_s3_to_s3_and_shows_no_secret(site, project, local_fit):
    driver, parameters = site
    first, second = (run(site, project / "jobs/s3.toml", "--log=json") for _ in range(2))
    events = [
        [json.loads(line)["event"] for line in done.stderr.splitlines()] for done in (first, second)
    ]
    assert events == [["workers", *["started", "finished"] * 2], ["skipped"] * 2]

    driver.run(sys.executable, "-c", COPY, parameters["endpoint"], "get", copy := project / "copy")
    assert dsub.load(copy / "models/default.json").params.equals(local_fit.params)
    expected = local_fit.predict(pd.read_parquet(project / "jobs/data")).to_numpy()
    assert pd.read_parquet(copy / "scores/default.parquet").prediction.to_numpy() == pytest.approx(
        expected
    )
    kept = [path for path in (*copy.rglob("*"), *driver.logs.glob("*.log")) if path.is_file()]
    said = b"".join(path.read_bytes() for path in kept) + (first.stdout + first.stderr).encode()
    assert SECRET.encode() not in said
    assert KEY.encode() not in said


def test_a_client_without_the_certificate_is_refused(site, project):
    driver, parameters = site
    # It trusts the scheduler, but has only a certificate of its own making.
    other = certificate(project / "other")
    (other / "ca.pem").write_text((parameters["tls"] / "ca.pem").read_text())
    job = project / "jobs/short.toml"
    job.write_text((project / "jobs/s3.toml").read_text().replace("workers = 2", "wait = 2"))
    assert "must accept the certificate" in run(site, job, "--force", tls=other, status=2).stderr
    for address in (parameters["scheduler"], parameters["scheduler"].replace("tls", "tcp")):
        done = run(site, job, "--force", f"--scheduler={address}", tls=other, status=2)
        assert "cannot reach a Dask scheduler" in done.stderr
    assert "handshake failed" in driver.said("scheduler").lower()


def test_a_worker_that_cannot_see_the_files_is_named(site, project):
    job = project / "jobs/local.toml"
    job.write_text((project / "jobs/s3.toml").read_text().replace("s3://${bucket}/loans", "data"))
    said = run(site, job, status=2).stderr
    assert "worker tls://10.77.0.5" in said
    assert "does not see the files" in said
    assert "reading" not in said
