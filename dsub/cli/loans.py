"""The demo's table, and its exact fit by code that shares nothing with dsub's."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA = "default ~ score + log(income) + log(amount) + debt_ratio + years_employed + C(purpose)"

# Each purpose's share of the loans, and its effect on the log odds of default.
_PURPOSES = {
    "car": (0.14, 0.0),
    "credit card": (0.24, 0.12),
    "debt consolidation": (0.42, 0.3),
    "education": (0.02, 0.2),
    "home improvement": (0.12, -0.1),
    "medical": (0.045, 0.35),
    "small business": (0.015, 0.8),
}
_FILE_ROWS = 250_000


def loans(rows: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    shares, effects = np.array(list(_PURPOSES.values())).T
    purpose = random.choice(len(shares), rows, p=shares)
    standing = random.normal(size=rows)
    income = np.exp(11 + 0.2 * standing + random.normal(0, 0.5, rows)).round(-2)
    amount = (500 + income**0.5 * random.lognormal(3.6, 0.6, rows)).round(-1)
    score = np.clip(700 + 35 * standing + random.normal(0, 40, rows), 300, 850).astype(np.int16)
    debt_ratio = random.beta(2, 7, rows).round(3)
    years = np.minimum(random.geometric(0.14, rows) - 1, 45).astype(np.int8)
    log_odds = 6.4 - 0.011 * score - 0.35 * np.log(income) + 0.25 * np.log(amount)
    log_odds += 1.8 * debt_ratio - 0.02 * years + effects[purpose]
    return pd.DataFrame(
        {
            "default": random.random(rows) < expit(log_odds),
            "score": score,
            "income": income,
            "amount": amount,
            "debt_ratio": debt_ratio,
            "years_employed": years,
            "purpose": pd.Categorical.from_codes(purpose, list(_PURPOSES)),
        }
    )


def write_loans(folder: Path, rows: int) -> None:
    for number, start in enumerate(range(0, rows, _FILE_ROWS)):
        frame = loans(min(_FILE_ROWS, rows - start), seed=number)
        frame.to_parquet(folder / f"part-{number:04}.parquet")


def exact_fit(folder: Path) -> tuple[pd.Series, pd.Series]:
    """The estimates and their standard errors."""
    from formulaic import model_matrix

    response, matrix = model_matrix(FORMULA, pd.read_parquet(folder), context={})
    y, x = response.to_numpy(float).ravel(), matrix.to_numpy(float)
    estimates = np.zeros(x.shape[1])
    while True:
        mean = expit(x @ estimates)
        covariance = np.linalg.inv(x.T @ (x * (mean * (1 - mean))[:, None]))
        step, errors = covariance @ ((y - mean) @ x), np.sqrt(np.diag(covariance))
        estimates += step
        if not (np.abs(step) > 1e-4 * errors).any():
            return pd.Series(estimates, matrix.columns), pd.Series(errors, matrix.columns)
