"""A PostgreSQL server on loopback, in a temporary folder, for the benchmark and the tests."""

from __future__ import annotations

import glob
import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PASSWORD = "tiger-s3cret"


def programs() -> Path | None:
    """The folder of the server's programs. Debian keeps it off PATH."""
    found = [shutil.which("initdb"), *glob.glob("/usr/lib/postgresql/*/bin/initdb")]
    return next((Path(program).resolve().parent for program in found if program), None)


@contextmanager
def server(*settings: str) -> Iterator[str]:
    """Its URL, with the password."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    # The server refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory(prefix="dsub-postgres-") as folder:

        def run(program: str, *words: str) -> None:
            command = [programs() / program, "-D", "data", *words]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        run("initdb", "-Uowner", "--pwfile=password", "-Amd5", "-EUTF8", "--no-locale", "--no-sync")
        fixed = (
            "listen_addresses=127.0.0.1",
            f"port={port}",
            "unix_socket_directories=",
            "fsync=off",
        )
        options = " ".join(f"-c {setting}" for setting in (*fixed, *settings))
        run("pg_ctl", "start", "--wait", "--log=log", "-o", options)
        try:
            yield f"postgresql://owner:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")
