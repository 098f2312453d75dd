"""The result of `dsub.sample_size`."""

from __future__ import annotations

from dataclasses import dataclass

from dsub.results.report.summary import Summarised, Summary


@dataclass(frozen=True, repr=False)
class SampleSize(Summarised):
    """The sizes to give `dsub.fit` or `dsub.select`, and the precision to expect of them."""

    n: int
    #: None for a method that takes no pilot.
    pilot: int | None
    method: str
    #: The table's usable rows.
    nobs: int
    #: What `mse` and `error` are measured from: "population", or "table" for the full-data fit.
    about: str
    mse: float
    #: The Euclidean distance that the estimate stays within, with `confidence`.
    error: float
    confidence: float
    #: Mean squared errors: this fit's about the full-data fit, and that one's about the population.
    subsampling_mse: float
    full_data_mse: float
    warnings: tuple[str, ...]

    def summary(self, *, warnings: bool = True) -> Summary:
        """The sizes as text, which a notebook shows as HTML.

        Examples
        --------
        With the `size` of the example under `dsub.sample_size`:

        >>> size.summary().splitlines()[0]
        'Sample size for method uniform'
        """
        origin = "the population value" if self.about == "population" else "the full-data fit"
        facts = [
            ("n", f"{self.n:,} of {self.nobs:,} rows"),
            *([("Pilot", f"{self.pilot:,} rows")] if self.pilot else []),
            (
                "Error",
                f"within {self.error:.3g} of {origin}, with {100 * self.confidence:g}% confidence",
            ),
        ]
        table = [
            ["", "mean squared error"],
            ["subsample about the full-data fit", f"{self.subsampling_mse:.2e}"],
            ["full-data fit about the population", f"{self.full_data_mse:.2e}"],
            ["subsample about the population", f"{self.subsampling_mse + self.full_data_mse:.2e}"],
        ]
        notes = [f"Warning: {text}" for text in self.warnings if warnings]
        return Summary.of(f"Sample size for method {self.method}", facts, table, notes)
