"""Write the simulated loans that the example jobs read: `python jobs/make_data.py`."""

from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 100_000

for number, day in enumerate(["2026-01-30", "2026-01-31"]):
    random = np.random.default_rng(number)
    loans = pd.DataFrame(
        {
            "id": number * ROWS + np.arange(ROWS),
            "score": random.normal(700, 50, ROWS).round(),
            "income": random.lognormal(11, 0.5, ROWS).round(-2),
            "purpose": random.choice(["car", "house", "travel"], ROWS, p=[0.5, 0.4, 0.1]),
        }
    )
    # On the second day, loans for travel have become riskier.
    log_odds = 9 - 0.01 * loans.score - 0.35 * np.log(loans.income)
    log_odds += (loans.purpose == "travel") * (0.3 + 0.3 * number)
    loans["default"] = random.random(ROWS) < 1 / (1 + np.exp(-log_odds))
    folder = Path(__file__).parent / "data" / f"day={day}"
    folder.mkdir(parents=True, exist_ok=True)
    loans.to_parquet(folder / "part-0.parquet")
