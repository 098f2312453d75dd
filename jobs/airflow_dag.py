"""Run daily.toml once a day. Put both files in the DAG folder of Airflow 3."""

from datetime import UTC, datetime
from pathlib import Path

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG(
    "dsub_daily",
    schedule="@daily",
    start_date=datetime(2026, 1, 30, tzinfo=UTC),
    catchup=False,
    # Each day starts from the fit of the day before.
    max_active_runs=1,
):
    BashOperator(
        task_id="fit_and_score",
        # The values go through the environment, so that the shell takes them as text.
        bash_command='dsub run "$JOB" --set "day=$DAY" --log json',
        env={"JOB": str(Path(__file__).with_name("daily.toml")), "DAY": "{{ ds }}"},
        append_env=True,
        # A retry skips the stages that are done.
        retries=2,
    )
