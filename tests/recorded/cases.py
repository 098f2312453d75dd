"""Fits and selections at fixed seeds, over all methods, families and sources.

Their results are recorded in results.json, so that a change which should move no number can show
that it moved none. After a change that is meant to move some:

python -m tests.recorded.cases [NAME ...]
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import polars as pl
import pyarrow as pa

import dsub
from tests.support import FORMULA, SMALL, simulate, write_parts

RECORD = Path(__file__).with_name("results.json")
ROWS = 24_000

SOURCES = {
    "parquet": lambda frame, folder: write_parts(frame, folder / "parts", 3),
    "csv": lambda frame, folder: frame.to_csv(folder / "t.csv", index=False) or folder / "t.csv",
    "dask": lambda frame, _: dd.from_pandas(frame, npartitions=4),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "arrow": lambda frame, _: pa.table(frame),
    "pandas": lambda frame, _: frame,
}
LOG_COSH = dsub.Loss(
    lambda y, eta: np.log(np.cosh(eta - y)),
    lambda y, eta: np.tanh(eta - y),
    lambda y, eta: np.cosh(eta - y) ** -2,
)
ABSORBED = "y ~ a + log(c) + C(g) | firm + year"
ERRORS = {
    "model": {},
    "robust": {"cov": "robust", "weights": "w"},
    "two-way": {"cluster": "firm + year"},
}
SAMPLERS = "uniform opt-a opt-l lcc leverage slev osumc mvrs-u mvrs-o optmvrs-o elw elwai mvrs-elw"


def numbers_of(fit):
    return {
        "estimates": (fit.params / fit.bse).dropna().tolist(),
        "errors": fit.bse.dropna().tolist(),
        "subsampling": (fit.subsampling_error / fit.bse).dropna().tolist(),
        "others": [fit.deviance, fit.dispersion, fit.passes, fit.rows["subsample"], fit.converged],
    }


def fitted(folder, response, formula=FORMULA, source="pandas", rows=ROWS, **options):
    data = SOURCES[source](simulate(response, rows), folder)
    return numbers_of(dsub.fit(formula, data, **{"family": response, **SMALL, **options}).compute())


def selected(_, method, **options):
    table = simulate("gaussian", ROWS)
    chosen = dsub.select("~ a + b + log(c)", table, n=120, method=method, **options).compute()
    fit = chosen.fit("y ~ a + b + log(c)", table.loc[chosen.rows.index])
    return {"rows": sorted(chosen.rows.index.tolist()), **numbers_of(fit)}


def sized(_):
    size = dsub.sample_size(FORMULA, simulate(rows=ROWS), family="binomial", mse=0.05).compute()
    return {"others": [size.n, size.mse]}


def compared(_):
    options = {"methods": ["auto", "uniform", "mvrs-o"], "n": [1_000, 2_000], "repeats": 2}
    found = dsub.compare(FORMULA, simulate(rows=ROWS), family="binomial", **options).compute()
    return {"estimates": np.log(found.table["mse"]).tolist()}


def panel(response):
    frame, random = simulate(response, ROWS), np.random.default_rng(1)
    frame = frame.assign(firm=random.integers(0, 3_000, ROWS), year=random.integers(0, 40, ROWS))
    return frame.assign(count=1 + frame.b % 3, proxy=frame.y + random.normal(size=ROWS))


def of_panel(_, response, formula=FORMULA, **options):
    return numbers_of(dsub.fit(formula, panel(response), family=response, **options).compute())


def with_lasso(_, response, **options):
    fit = dsub.fit(FORMULA, panel(response), family=response, **SMALL, **options).compute()
    return {"estimates": (100 * fit.params).tolist(), "others": [fit.deviance, fit.df_resid]}


def several(_, response, models=FORMULA, **options):
    fits = dsub.fit_many(models, panel(response), family=response, **options).compute()
    each = [numbers_of(fit) for fit in list(fits.values())[:3]]
    return {kind: [x for numbers in each for x in numbers[kind]] for kind in each[0]}


def refitted(folder, response, **options):
    (days := folder / "days").mkdir()
    for day in range(5):
        simulate(response, 9_000, seed=day).to_parquet(days / f"{day}.parquet")
        if day >= 3:
            fit = dsub.fit(FORMULA, days, family=response, state=folder / "s", **options).compute()
    return {**numbers_of(fit), "rows": [fit.rows["reused"]]}


def assisted(_, response):
    frame = panel(response)
    partly = frame.assign(y=frame.y.where(frame.index % 30 == 0))
    return numbers_of(dsub.fit(FORMULA, partly, family=response, assist=["proxy"]).compute())


def margins(_, **options):
    frame = panel("binomial")
    fit = dsub.fit(FORMULA, frame, family="binomial", n=ROWS).compute()
    table = fit.margins(frame, **options).compute()
    return {"estimates": (table.estimate / table.std_error).tolist(), "errors": [*table.std_error]}


def case(response, **options):
    return partial(fitted, response=response, **options)


CASES = {
    **{source: case("binomial", source=source) for source in SOURCES},
    **{family: case(family) for family in ("gaussian", "poisson", "gamma")},
    **{link: case("binomial", link=link) for link in ("probit", "cloglog")},
    **{f: case("gaussian", family=f) for f in ("quantile:0.8", "expectile:0.7", "huber")},
    **{f: case("poisson", family=f) for f in ("tweedie:1.5", "negative-binomial", "quasipoisson")},
    **{method: case("binomial", method=method) for method in SAMPLERS.split()},
    **{f"select {m}": partial(selected, method=m) for m in ("exchange", "odb", "iboss", "osumc")},
    "select with replacement": partial(selected, method="leverage", replace=True),
    "quasibinomial": case("binomial", family="quasibinomial", cov="robust"),
    "inverse-gaussian": case("gamma", family="inverse-gaussian"),
    "inverse link": case("gamma", formula="y ~ b + g", link="inverse"),
    "identity link": case("poisson", formula="y ~ b + g", link="identity"),
    "log-binomial": case("binomial", formula="y ~ b + g", link="log"),
    "multinomial": case("poisson", formula="g ~ a + y", family="multinomial"),
    "own loss": case("gaussian", family=LOG_COSH),
    "weights and filter": case("poisson", weights="w", exposure="c", where="b > 1", cov="robust"),
    "ridge": case("binomial", ridge=50.0),
    "clusters": case("binomial", cluster="b + g"),
    "aliased": case("binomial", formula="y ~ a + b + I(a - b) + g"),
    "separated": case("binomial", formula="I(y * (g != 's')) ~ a + g"),
    "splines": case("binomial", formula="y ~ bs(a, df=4) + scale(b) * g"),
    "tight tolerance": case("binomial", tolerance=1e-4),
    "rehearsed": case("binomial", rows=1_600_000, source="parquet", n=None, pilot=None),
    **{
        f"absorbed {family} {name}": partial(of_panel, response=family, formula=ABSORBED, **errors)
        for family in ("gaussian", "poisson", "binomial")
        for name, errors in ERRORS.items()
    },
    "many least squares": partial(several, response="gaussian", models=["y ~ a", FORMULA]),
    "many logits": partial(several, response="binomial", models=["y ~ a", FORMULA], **SMALL),
    "by few": partial(several, response="poisson", by="b"),
    "by many": partial(several, response="poisson", models="y ~ a + b", by="firm % 80"),
    "by many robust": partial(several, response="gaussian", by="firm % 80", cov="robust"),
    "by with clusters": partial(several, response="binomial", by="b", cluster="year"),
    "state": partial(refitted, response="binomial"),
    "state of least squares": partial(refitted, response="gaussian", cov="robust"),
    "lasso": partial(with_lasso, response="binomial", lasso=100.0),
    "elastic net": partial(with_lasso, response="gaussian", lasso=300.0, ridge=500.0),
    "frequency weights": partial(
        of_panel, response="poisson", freq_weights="count", cov="robust", **SMALL
    ),
    **{f"assist {f}": partial(assisted, response=f) for f in ("gaussian", "binomial")},
    "margins": margins,
    "margins by": partial(margins, variables=["a"], by="g"),
    "sample size": sized,
    "comparison": compared,
}


if __name__ == "__main__":
    recorded = json.loads(RECORD.read_text())
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            numbers = CASES[name](Path(folder))
        recorded[name] = {k: [float(f"{x:.10g}") for x in v] for k, v in numbers.items()}
    lines = [f"{json.dumps(name)}: {json.dumps(recorded[name])}" for name in CASES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
