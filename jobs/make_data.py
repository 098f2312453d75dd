"""Write the simulated loans that the example jobs read: `python jobs/make_data.py`.

The first run writes two days, and each further run adds one.
"""

from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 100_000
DATA = Path(__file__).parent / "data"

written = len(list(DATA.glob("day=*")))
for number in range(written, max(written + 1, 2)):
    day = np.datetime64("2026-01-30") + number
    random = np.random.default_rng(number)
    loans = pd.DataFrame(
        {
            "id": number * ROWS + np.arange(ROWS),
            "score": random.normal(700, 50, ROWS).round(),
            "income": random.lognormal(11, 0.5, ROWS).round(-2),
            "purpose": random.choice(["car", "house", "travel"], ROWS, p=[0.5, 0.4, 0.1]),
        }
    )
    log_odds = 9 - 0.01 * loans.score - 0.35 * np.log(loans.income)
    log_odds += (loans.purpose == "travel") * 0.5
    loans["default"] = random.random(ROWS) < 1 / (1 + np.exp(-log_odds))
    folder = DATA / f"day={day}"
    folder.mkdir(parents=True, exist_ok=True)
    loans.to_parquet(folder / "part-0.parquet")
