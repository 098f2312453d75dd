"""`dsub submit`."""

from __future__ import annotations

from pathlib import Path

import click

from dsub.cli.output import tell
from dsub.cli.run import job_options
from dsub.errors import DsubError


@click.command("submit")
@job_options
def command(job: Path, parameters: dict[str, str], force: bool, dry_run: bool, form: str) -> None:
    """Queue `dsub run JOB` as a batch job, and print its id. You can then log out."""
    from dsub.runner import batch
    from dsub.runner.cluster import BATCH
    from dsub.runner.jobfile import read_job
    from dsub.runner.running import check

    read = read_job(job, parameters)
    if read.cluster.scheduler not in BATCH:
        raise DsubError(
            f"{job} names no batch system.\n"
            'Set scheduler under [cluster] to "slurm", "pbs", "sge" or "lsf", or use dsub run.'
        )
    plan = check(read, force)
    arguments = [str(job.absolute()), "--log", form, *["--force"] * force]
    arguments += [f"--set={name}={value}" for name, value in parameters.items()]
    script = batch.driver_script(read.cluster, arguments)
    if dry_run:
        click.echo(f"{plan}\n\nThe batch script of the driver:\n{script}", nl=False)
        return
    click.echo(batch.submit(read.cluster, script))
    tell("queued", f'its log and its workers\' will be in "{batch.LOGS}".')
