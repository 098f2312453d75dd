"""Each pair of features does as the manual's table says: the exact fit, or an early refusal."""

from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsub
from tests.exact import Exact, assert_exact, exact_fit

#: By the table's names. `dsub.fit_many` takes the first two.
FEATURES = {
    "several models": {"models": True},
    "by": {"by": "half"},
    "absorbed factors": {"absorbed": " | firm + year"},
    "ridge": {"ridge": 60.0},
    "lasso": {"lasso": 70.0},
    "weights": {"weights": "w"},
    "frequency weights": {"freq_weights": "count"},
    "robust errors": {"cov": "robust"},
    "clusters": {"cluster": "shop"},
    "state": {"state": True},
    "assist": {"assist": ["proxy"]},
    "a sampler": {"method": "opt-l", "n": 400, "pilot": 200},
    "a link": {"family": "poisson"},
    "quantiles": {"family": "quantile:0.6"},
    "multinomial": {"family": "multinomial"},
    "instruments": {"instruments": " | d ~ z + v"},
    "slopes": {"slopes": " | year[t]"},
    "HC2 and HC3": {"cov": "hc3"},
    "Driscoll–Kraay": {"cov": "driscoll-kraay", "time": "shop", "lags": 2},
    "smooths": {"terms": " + s(u, k=5)"},
    "random effects": {"random": " + (1 | shop)"},
    '"cv"': {"lasso": "cv", "folds": 4},
    "Cox's model": {"family": "cox"},
    "parametric survival": {"family": "weibull"},
}
#: Their own folders hold these to R's fits. Here they are held to their own fit of the same rows.
BEYOND_EXACT = {"smooths", "random effects", '"cv"', "Cox's model", "parametric survival"}
SURVIVAL = "cox", "weibull"
#: One fit has one family, and one `cov`.
PAIRS = [(a, b) for a, b in combinations(FEATURES, 2) if not FEATURES[a].keys() & FEATURES[b]]
IN_FORMULA = "absorbed", "slopes", "instruments", "terms", "random"
OF_MANY = "models", "by", "state"
ROWS = 1_600


def promised():
    """From each pair to its cell. The table is a lower triangle, with its columns numbered."""
    page = Path(__file__).parents[1] / "docs/reference/combinations.md"
    lines = [line for line in page.read_text(encoding="utf-8").splitlines() if line[:2] == "| "]
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2 : 2 + len(FEATURES)]
    ]
    names = [row[0].split(". ")[1].strip("`") for row in rows]
    assert names == list(FEATURES)
    return {(a, b): rows[names.index(b)][1 + names.index(a)] for a, b in PAIRS}


@cache
def table(family):
    random = np.random.default_rng(0)
    levels = {"firm": 12, "year": 4, "shop": 80, "half": 2}
    frame = pd.DataFrame({name: random.integers(0, count, ROWS) for name, count in levels.items()})
    frame["a"], frame["b"] = random.normal(size=(2, ROWS))
    frame["w"], frame["count"] = random.uniform(0.5, 2, ROWS), random.integers(1, 4, ROWS)
    eta = 0.6 * frame.a + 0.03 * frame.firm + 0.3 * frame.half
    frame["y"] = random.poisson(np.exp(eta)) if family == "poisson" else random.normal(eta)
    frame["proxy"] = frame.y + 0.5 * random.normal(size=ROWS)
    frame["z"], frame["v"], frame["t"] = random.normal(size=(3, ROWS))
    frame["d"] = frame.z + frame.v + 0.3 * (frame.proxy - eta)
    frame["u"] = frame.a**2 + random.normal(size=ROWS)
    if family in SURVIVAL:
        return frame.assign(y=np.exp(-frame.y).round(2) + 0.01, event=frame.index % 4 > 0)
    return frame.assign(y=np.digitize(frame.y, [0, 1]) * 1.0) if family == "multinomial" else frame


def reference(formula, rows, options):
    family = options.get("family", "gaussian")
    taken = "ridge", "lasso", "weights", "cov", "cluster", "time", "lags"
    given = {k: x for k, x in options.items() if k in taken}
    if family in ("gaussian", "poisson"):
        return exact_fit(formula, rows, family, freq_weights=options.get("freq_weights"), **given)
    # tests/families holds the plain fit of these losses to other libraries'.
    if "freq_weights" in options:
        rows = rows.loc[rows.index.repeat(rows["count"])]
    whole = dsub.fit(formula, rows, family=family, **given).compute(scheduler="sync")
    errors = dsub.fit(formula, rows, family=family).compute().bse if "lasso" in given else whole.bse
    return Exact(whole.params, errors, whole.nobs, whole.deviance)


def assert_both_count(fit, formula, rows, pair):
    """It is the fit of its own rows in memory, and leaving out the other feature changes that."""
    options = FEATURES[pair[0]] | FEATURES[pair[1]]
    given = {k: x for k, x in options.items() if k not in (*IN_FORMULA, *OF_MANY)}
    if "freq_weights" in given and "folds" not in given:  # a row's copies share its fold
        rows = rows.loc[rows.index.repeat(rows[given.pop("freq_weights")])]
    if "folds" in given and "cluster" not in given:  # the folds then follow the files
        given["lasso"] = fit.path.penalty[fit.path.chosen].item()
        del given["folds"]
    own = dsub.fit(formula, rows, **given).compute(scheduler="sync")
    assert (fit.converged, fit.nobs) == (True, own.nobs)
    if pair == ("state", "smooths"):  # whose knots stay those of the first day
        np.testing.assert_allclose(fit.predict(rows), own.predict(rows), atol=0.02)
        return
    np.testing.assert_allclose(fit.params, own.params, atol=2e-3)
    np.testing.assert_allclose(fit.bse, own.bse, rtol=0.01)
    if other := given.keys() & FEATURES[pair[0]].keys() - {"family"}:
        without = dsub.fit(formula, rows, **{k: x for k, x in given.items() if k not in other})
        plain = without.compute(scheduler="sync")
        assert not np.allclose([plain.params, plain.bse], [fit.params, fit.bse], 1e-6, 0, True)


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_does_what_the_manual_says(pair, tmp_path):
    options, cell = FEATURES[pair[0]] | FEATURES[pair[1]], promised()[pair]
    frame, absorbed = table(options.get("family")), options.pop("absorbed", "")
    slopes = options.pop("slopes", "")
    absorbed += (slopes.replace("|", "+") if absorbed else slopes) + options.pop("instruments", "")
    more = options.pop("terms", "") + options.pop("random", "") + absorbed
    response = "Surv(y, event)" if options.get("family") in SURVIVAL else "y"
    formulas = [f"{response} ~ {x}{more}" for x in ("a + b", "a")[: 1 + options.pop("models", 0)]]
    data = frame.assign(y=frame.y.where(frame.index % 3 == 0)) if "assist" in options else frame
    if "state" in options:
        options["state"] = tmp_path / "state"
    (folder := tmp_path / "days").mkdir()
    data[:1_200].to_parquet(folder / "1.parquet")

    def planned():
        if len(formulas) == 1 and "by" not in options:
            return dsub.fit(formulas[0], folder, **options)
        return dsub.fit_many(formulas, folder, **options)

    if cell == "no":
        with pytest.raises(dsub.DsubError, match=r"do(es)? not go with|cannot absorb|too far from"):
            planned()
        return
    if "state" in options:
        planned().compute(scheduler="sync")
    data[1_200:].to_parquet(folder / "2.parquet")
    result = planned().compute(scheduler="sync")

    fits = [result] if isinstance(result, dsub.Fit) else list(result.values())
    groups = [rows for _, rows in frame.groupby("half")] if "by" in options else [frame]
    for fit, (formula, rows) in zip(fits, product(formulas, groups), strict=True):
        if pair[1] in BEYOND_EXACT:
            assert_both_count(fit, formula, rows, pair)
            continue
        exact = reference(formula, rows, options)
        if options.keys() & {"assist", "method"}:  # which state how far they may be from it
            assert ((fit.params - exact.params).abs() <= fit.error_bound * exact.bse).all()
            assert fit.error_bound < 15
        else:
            assert_exact(fit, exact)
    if "state" in options:
        assert any("fitted in full" in text for text in result.warnings) == (cell == "full")
        assert all(fit.rows.get("reused") for fit in fits) == (cell == "yes")
    else:
        assert cell == "yes"
