"""Distance from the full-data fit, the truth of the stated errors, and the guards."""

from dsub.core import tuning


def scan_short_tables() -> None:
    """These studies are of the scan, so their tables of over 20,000 rows are not kept whole."""
    tuning.WHOLE_ROWS = tuning.SMALL_TABLE
