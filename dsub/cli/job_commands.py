"""`dsub run` and `dsub submit`: a job file goes in, and is run here or queued as a batch job."""

from __future__ import annotations

import logging
from pathlib import Path

import click

from dsub.cli.flags import SPARK_HELP, together
from dsub.cli.output import FAILED_CHECKS, explained, tell
from dsub.errors import DsubError


def _pairs(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    if not all(text.find("=") > 0 for text in given):
        raise click.BadParameter("it takes NAME=VALUE, as in --set day=2026-01-31.")
    return dict(text.split("=", 1) for text in given)


job_options = together(
    click.argument("job", type=click.Path(dir_okay=False, path_type=Path)),
    click.option(
        "--set",
        "parameters",
        metavar="NAME=VALUE",
        multiple=True,
        callback=_pairs,
        help="The value of ${NAME} in the job file; repeat it for more.",
    ),
    click.option(
        "--only", metavar="STAGE", multiple=True, help="Run this stage alone; repeat it for more."
    ),
    click.option("--spark", metavar="URL", help=SPARK_HELP),
    click.option("--force", is_flag=True, help="Run stages that are up to date too."),
    click.option("--dry-run", is_flag=True, help="Check the job, print the plan, and stop."),
    click.option(
        "--log",
        "form",
        type=click.Choice(["text", "json"]),
        default="text",
        help="The form of the log on standard error. [default: text]",
    ),
)


@click.command("run")
@job_options
@click.option(
    "--scheduler",
    metavar="WHERE",
    help="In place of [cluster]: threads, processes, sync, local, or a Dask scheduler's address.",
)
@click.pass_context
def run_command(
    context: click.Context,
    job: Path,
    parameters: dict[str, str],
    only: tuple[str, ...],
    spark: str | None,
    force: bool,
    dry_run: bool,
    form: str,
    scheduler: str | None,
) -> None:
    """Run the stages of a TOML job file: fits, selections, predictions and their checks."""
    from dsub.jobs.jobfile import read_job
    from dsub.jobs.logs import log, logging_as
    from dsub.jobs.running import check, run
    from dsub.jobs.stages import FailedChecks

    with logging_as(form) as lines:
        try:
            read = read_job(job, parameters, scheduler, spark, only)
            lines.secrets = read.secrets
            if dry_run:
                click.echo(check(read, force))
            else:
                run(read, force, click.echo)
        except Exception as error:
            if context.meta.get("debug"):
                raise
            message, status = explained(error)
            status = FAILED_CHECKS if isinstance(error, FailedChecks) else status
            log("failed", message, logging.ERROR, status=status)
            context.exit(status)


@click.command("submit")
@job_options
def submit_command(
    job: Path,
    parameters: dict[str, str],
    only: tuple[str, ...],
    spark: str | None,
    force: bool,
    dry_run: bool,
    form: str,
) -> None:
    """Queue `dsub run JOB` as a batch job, and print its id. You can then log out."""
    from dsub.jobs import batch
    from dsub.jobs.cluster import BATCH
    from dsub.jobs.jobfile import read_job
    from dsub.jobs.running import check

    read = read_job(job, parameters, None, spark, only)
    if read.cluster.scheduler not in BATCH:
        raise DsubError(
            f"{job} names no batch system.\n"
            'Set scheduler under [cluster] to "slurm", "pbs", "sge" or "lsf", or use dsub run.'
        )
    plan = check(read, force)
    arguments = [str(job.absolute()), "--log", form, *["--force"] * force]
    arguments += [f"--set={name}={value}" for name, value in parameters.items()]
    arguments += [f"--only={name}" for name in only] + [f"--spark={spark}"] * bool(spark)
    script = batch.driver_script(read.cluster, arguments)
    if dry_run:
        click.echo(f"{plan}\n\nThe batch script of the driver:\n{script}", nl=False)
        return
    click.echo(batch.submit(read.cluster, script))
    tell("queued", f'its log and its workers\' will be in "{batch.LOGS}".')
