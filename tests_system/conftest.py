"""These tests need what .ci/system installs, and some need root. One that cannot run is skipped."""

import os
import runpy
import shutil
import uuid

import pytest

import dsub
from tests_system.support import FORMULA, ROOT, Host, ip, kill


def pytest_addoption(parser):
    parser.addoption(
        "--require", action="append", default=[], help="Fail unless all tests of this path ran."
    )


@pytest.hookimpl(wrapper=True)
def pytest_sessionfinish(session):
    if (reporter := session.config.pluginmanager.get_plugin("terminalreporter")) is not None:
        for path in session.config.getoption("require"):
            ran, skipped = (
                any(report.nodeid.startswith(path) for report in reporter.stats.get(outcome, ()))
                for outcome in ("passed", "skipped")
            )
            if (skipped or not ran) and not hasattr(session.config, "workerinput"):
                reporter.write_line(
                    f"\nFAILED: the tests of {path} must run, and did not.", red=True
                )
                session.exitstatus = pytest.ExitCode.TESTS_FAILED
    return (yield)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy of jobs/, with its data, and of deploy/, in a folder with an awkward name."""
    folder = tmp_path_factory.mktemp("project") / "it's a $HOME"
    for name in ("jobs", "deploy"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("data", "out"))
    runpy.run_path(folder / "jobs/make_data.py")
    return folder


@pytest.fixture(scope="module")
def local_fit(project):
    return dsub.fit(FORMULA, project / "jobs/data", family="binomial").compute()


@pytest.fixture(scope="module")
def new_host(tmp_path_factory):
    """Makes hosts on one bridge, which has a namespace of its own and no way out."""
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    hub, hosts, logs = f"dsub-{uuid.uuid4().hex[:6]}", [], tmp_path_factory.mktemp("logs")
    ip("netns", "add", hub)
    ip("-n", hub, "link", "add", "hub", "up", "type", "bridge")

    def make():
        number = len(hosts) + 1
        hosts.append(host := Host(name := f"{hub}-{number}", f"10.77.0.{number}", logs))
        ip("netns", "add", name)
        port = f"port{number}"
        ip("-n", hub, "link", "add", port, "type", "veth", "peer", "name", "eth0", "netns", name)
        ip("-n", hub, "link", "set", port, "master", "hub", "up")
        ip("-n", name, "address", "add", f"{host.address}/24", "dev", "eth0")
        for link in ("lo", "eth0"):
            ip("-n", name, "link", "set", link, "up")
        host.env |= {"HOME": str(logs), "AWS_EC2_METADATA_DISABLED": "true"}
        return host

    yield make
    for host in hosts:
        kill(host.processes())
        ip("netns", "delete", host.namespace)
    ip("netns", "delete", hub)
