"""A small experiment, and the script that made `marginaleffects.json` from it.

python tests/results/predict/experiment.py    # needs the package marginaleffects
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

FORMULA = "bought ~ arm * device + before"
FIGURES = Path(__file__).with_name("marginaleffects.json")


def experiment():
    random = np.random.RandomState(0)  # its stream never changes
    user = np.repeat(np.arange(600), 4)
    arm, device = random.choice(list("abc"), 600)[user], random.choice(["desk", "phone"], 600)[user]
    before = random.normal(size=600)[user]
    log_odds = before - 1 + 0.5 * (arm == "b") + 0.6 * (arm == "c") * (device == "phone")
    bought = log_odds + random.normal(size=600)[user] + random.logistic(size=2_400) > 0
    columns = {"user": user, "arm": arm, "device": device, "before": before}
    return pd.DataFrame(columns).assign(bought=bought.astype(int))


if __name__ == "__main__":
    import marginaleffects as me
    import statsmodels.formula.api as smf

    table = experiment().astype({"arm": "category", "device": "category"})
    fit = smf.logit(FORMULA, table).fit(cov_type="cluster", cov_kwds={"groups": table.user})
    figures = {"none": me.avg_predictions(fit, variables="arm", by="arm").sort("arm")}
    for name, comparison in {"difference": "differenceavg", "ratio": "lnratioavg"}.items():
        asked = {"variables": "arm", "comparison": comparison}
        figures[name] = me.avg_comparisons(fit, **asked)
        by_device = me.avg_comparisons(fit, by="device", **asked)
        figures[f"{name} by"] = by_device.sort("contrast", "device")
        signs = [
            [(c == contrast) * (1.0 if d == "phone" else -1.0) for contrast in ("b", "c")]
            for c, d in zip(
                ["b" if "b" in text else "c" for text in by_device["contrast"]],
                by_device["device"],
                strict=True,
            )
        ]
        between = me.avg_comparisons(fit, by="device", hypothesis=np.array(signs), **asked)
        figures[f"{name} between"] = between
    columns = ["estimate", "std_error"]
    stored = {name: each.select(columns).to_dict(as_series=False) for name, each in figures.items()}
    FIGURES.write_text(json.dumps({"version": version("marginaleffects"), **stored}) + "\n")
