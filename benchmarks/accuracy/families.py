"""Every family and link against statsmodels on real tables: docs/benchmarks/families.md.

python -m benchmarks.accuracy.families [fits] [quantiles] [nist] [--only WORD ...] [--seeds N]
"""

from __future__ import annotations

import argparse
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.stats import norm

import dsub
from benchmarks.accuracy import real_tables, scan_short_tables
from benchmarks.reporting import markdown

#: The defaults would keep much of tables this small.
SMALL = {"n": 4_000, "pilot": 4_000}


@cache
def table(name: str) -> pd.DataFrame:
    if name == "flights":
        flights = real_tables.real_table(name).dropna(subset=["arr_delay", "air_time"])
        return flights.iloc[::4].reset_index(drop=True)
    if name == "hours":
        late = real_tables.real_table("flights").groupby(["month", "day", "hour", "origin"]).late
        return late.agg(late="sum", flights="count").reset_index().query("flights > 0")
    if name == "claims":
        return real_tables.real_table(name).iloc[::7].reset_index(drop=True)
    return real_tables.real_table(name)


@dataclass(frozen=True)
class Case:
    table: str
    formula: str
    family: str
    options: dict[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return ", ".join([self.family, *(f"{name}={text}" for name, text in self.options.items())])

    def fit(self, seed: int = 0) -> dsub.Fit:
        options = {"family": self.family, "seed": seed, **SMALL, **self.options}
        return dsub.fit(self.formula, table(self.table), **options).compute()

    def matrices(self) -> tuple[pd.Series, pd.DataFrame]:
        frame, (response, terms) = table(self.table), self.formula.split(" ~ ")
        return frame[response], pd.DataFrame(formulaic.model_matrix(terms, frame)).astype(float)


RICH = "income", "rich ~ age + education_num + capital_loss + hours_per_week + C(sex)"
LATE = "flights", "late ~ hour + log(distance) + C(origin)"
AIR_TIME = "flights", "air_time ~ distance + hour + C(origin)"
PACE = "flights", "air_time ~ I(1 / distance) + hour + C(origin)"
DELAY = "flights", "arr_delay ~ hour + log(distance) + C(origin)"
RENTALS = "bike", "cnt ~ workingday + temp + hum + windspeed"
# With the temperature, some means of an identity link fall to 0.
WEATHER = "bike", "cnt ~ workingday + hum + windspeed"
CLAIMS = "claims", "ClaimNb ~ VehAge + DrivAge + BonusMalus + log(Density) + C(VehGas)"
PROTEIN = "protein", "RMSD ~ F1 + F2 + F4 + F5 + F6 + F7 + F8 + F9"
HOURS = "hours", "late ~ hour + C(month) + C(origin)"
EXPOSED = {"exposure": "Exposure"}

FITS = [
    *(
        Case(*(PACE if link == "inverse" else AIR_TIME), f"{family}:{link}")
        for family in ("gaussian", "gamma", "inverse-gaussian")
        for link in ("identity", "log", "inverse")
    ),
    *(Case(*RICH, f"binomial:{link}") for link in ("logit", "probit", "cloglog")),
    *(Case(*LATE, f"binomial:{link}") for link in ("log", "identity")),
    Case(*HOURS, "binomial:logit", {"trials": "flights"}),
    Case(*HOURS, "binomial:probit", {"trials": "flights"}),
    Case(*HOURS, "quasibinomial:logit", {"trials": "flights"}),
    Case(*CLAIMS, "poisson:log", EXPOSED),
    *(Case(*WEATHER, f"poisson:{link}") for link in ("identity", "inverse")),
    Case(*RENTALS, "quasipoisson:log"),
    Case(*RENTALS, "negative-binomial:log"),
    Case(*CLAIMS, "negative-binomial:log", EXPOSED),
    *(Case(*WEATHER, f"negative-binomial:0.8:{link}") for link in ("log", "identity", "inverse")),
    Case(*CLAIMS, "tweedie:1.5:log", EXPOSED),
    *(Case(*WEATHER, f"tweedie:1.5:{link}") for link in ("identity", "inverse")),
    Case("income", "relationship ~ age + education_num + hours_per_week", "multinomial"),
    Case(*PROTEIN, "huber"),
    Case(*DELAY, "huber"),
    Case(*PROTEIN, "expectile:0.75"),
    Case(*DELAY, "expectile:0.9"),
    Case(*DELAY, "gaussian:identity", {"cov": "robust"}),
    Case(*RICH, "binomial:logit", {"cov": "robust"}),
    Case(*RICH, "binomial:probit", {"cov": "robust"}),
    Case(*CLAIMS, "poisson:log", EXPOSED | {"cov": "robust"}),
    Case(*DELAY, "gaussian:identity", {"cluster": "tailnum"}),
    Case(*LATE, "binomial:logit", {"cluster": "dest"}),
    Case(*RENTALS, "poisson:log", {"cluster": "dteday"}),
]
QUANTILES = [
    Case(*PROTEIN, "quantile:0.75"),
    Case(*RENTALS, "quantile:0.5"),
    *(Case(*DELAY, f"quantile:{level}") for level in (0.5, 0.9)),
    Case("flights", "dep_delay ~ hour + C(origin)", "quantile:0.25"),
    *(
        Case("income", "hours_per_week ~ age + education_num + C(sex)", f"quantile:{level}")
        for level in (0.5, 0.8)
    ),
]

_LINKS = {"cloglog": "CLogLog", "inverse": "InversePower"}
_GLMS = {
    "gaussian": sm.families.Gaussian,
    "gamma": sm.families.Gamma,
    "inverse-gaussian": sm.families.InverseGaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "negative-binomial": sm.families.NegativeBinomial,
    "tweedie": sm.families.Tweedie,
}


def statsmodels_fit(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and standard errors from all the rows, in the order of dsub's terms."""
    (y, x), (title, *rest) = case.matrices(), case.family.split(":")
    column = {role: table(case.table).get(name) for role, name in case.options.items()}
    if title == "multinomial":
        fit = sm.MNLogit(y, x).fit(disp=0, tol=1e-10)
    elif title == "huber":
        fit = sm.RLM(y, x).fit(conv="coefs", tol=1e-8)
    elif title == "expectile":  # the fixed point of asymmetric least squares
        level, above, before = float(rest[0]), y > y.mean(), None
        while not above.equals(before):
            fit = sm.WLS(y, x, np.where(above, level, 1 - level)).fit(cov_type="HC0")
            above, before = fit.resid > 0, above
    elif case.family == "negative-binomial:log":
        model = sm.NegativeBinomial(y, x, exposure=column.get("exposure"))
        poisson = sm.Poisson(y, x, exposure=column.get("exposure")).fit(disp=0)
        fit = model.fit(np.r_[poisson.params, 0.5], method="newton", disp=0)
        assert fit.mle_retvals["converged"]
        return fit.params.to_numpy()[:-1], fit.bse.to_numpy()[:-1]
    else:
        fit = _glm(y, x, title, rest, column)
    return fit.params.to_numpy().T.ravel(), fit.bse.to_numpy().T.ravel()


def _glm(y: pd.Series, x: pd.DataFrame, title: str, rest: list[str], column: dict) -> Any:
    link = getattr(sm.families.links, _LINKS.get(rest[-1], rest[-1].title()))()
    family = _GLMS[title.removeprefix("quasi")](link, *map(float, rest[:-1]), check_link=False)
    options: dict[str, Any] = {"scale": "X2"} if title.startswith("quasi") else {}
    if "cov" in column:
        options = {"cov_type": "HC0"}
    if "cluster" in column:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": column["cluster"].factorize()[0]}}
    trials = column.get("trials")
    y = y if trials is None else y / trials
    model = sm.GLM(y, x, family, exposure=column.get("exposure"), var_weights=trials)
    start = np.eye(x.shape[1])[0] * link(y.mean())
    if rest[-1] == "inverse":  # the whole steps of IRLS can jump to negative means
        for _ in range(10):
            start -= np.linalg.solve(model.hessian(start, 1.0, False), model.score(start, 1.0)) / 4
    fit = model.fit(start, atol=0, rtol=1e-7, tol_criterion="params", **options)
    assert fit.converged
    assert fit.mu.min() > 0 or title == "gaussian"
    return fit


def powell_errors(y: pd.Series, x: pd.DataFrame, estimates: np.ndarray, level: float) -> np.ndarray:
    """From τ(1 − τ) J⁻¹ XᵀX J⁻¹, where J = Σ K(rᵢ / h) xᵢxᵢᵀ / h (Koenker, "Quantile Regression",
    section 3.4.2), with Epanechnikov's kernel and the bandwidth of Hall and Sheather."""
    x, z = x.to_numpy(), norm.ppf(level)
    residual = y.to_numpy() - x @ estimates
    half = (norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1) / len(y)) ** (1 / 3)
    spread = min(residual.std(), np.ptp(np.quantile(residual, [0.25, 0.75])) / 1.34)
    width = spread * (norm.ppf(level + half) - norm.ppf(level - half))
    density = 0.75 * np.maximum(1 - (residual / width) ** 2, 0) / width
    bread = np.linalg.inv(x.T @ (x * density[:, None]))
    return np.sqrt(level * (1 - level) * np.diag(bread @ x.T @ x @ bread))


def _worst(fits: list[dsub.Fit], estimates: np.ndarray, errors: np.ndarray) -> tuple[str, str]:
    distance = np.max([np.abs(fit.params - estimates) / errors for fit in fits])
    return f"{distance:.3f}", f"{np.max([np.abs(fit.bse / errors - 1) for fit in fits]):.2%}"


def _effort(fits: list[dsub.Fit]) -> dict[str, str]:
    failed = sum(not fit.converged for fit in fits)
    passes = f"{np.mean([fit.passes for fit in fits]):.1f}"
    return {
        "passes": passes + f" ({failed} not converged)" * bool(failed),
        "rows kept": f"{max(fit.rows['subsample'] / fit.nobs for fit in fits):.0%}",
    }


def _fitted(cases: list[Case], given: argparse.Namespace) -> Iterator[tuple[Case, list[dsub.Fit]]]:
    for case in cases:
        if any(word in f"{case.label} {case.table}" for word in given.only):
            yield case, [case.fit(seed) for seed in range(given.seeds)]


def fits(given: argparse.Namespace) -> Iterator[dict[str, str]]:
    for case, found in _fitted(FITS, given):
        distance, error = _worst(found, *statsmodels_fit(case))
        yield {
            "model": case.label,
            "response": f"{case.table}: {case.formula.split()[0]}",
            "worst coefficient": distance,
            "worst standard error": error,
            **_effort(found),
        }


def quantiles(given: argparse.Namespace) -> Iterator[dict[str, str]]:
    for case, found in _fitted(QUANTILES, given):
        (y, x), level = case.matrices(), float(case.family.split(":")[1])
        theirs = sm.QuantReg(y, x).fit(level)
        estimates = theirs.params.to_numpy()
        pooled = _worst(found, estimates, theirs.bse.to_numpy())
        powell = _worst(found, estimates, powell_errors(y, x, estimates, level))
        residuals = np.array([y - x @ fit.params.to_numpy() for fit in [theirs, *found]])
        losses = (residuals * (level - (residuals < 0))).sum(axis=1)
        yield {
            "model": case.label,
            "response": f"{case.table}: {case.formula.split()[0]}",
            "commonest value": f"{y.value_counts(normalize=True).max():.0%}",
            "worst coefficient": pooled[0],
            "in Powell's errors": powell[0],
            "excess loss": f"{losses[1:].max() / losses[0] - 1:.0e}",
            "standard error, from statsmodels'": pooled[1],
            "from Powell's": powell[1],
            **_effort(found),
        }


_DEGREES = {"Norris": 1, "Pontius": 2, "Filip": 10, **{f"Wampler{k}": 5 for k in range(1, 6)}}
NIST = [*_DEGREES, "NoInt1", "NoInt2", "Longley"]


def nist_problem(name: str) -> tuple[pd.DataFrame, str, np.ndarray]:
    """The table, the formula, and (terms, 2) the certified estimates and standard errors."""
    text = (real_tables.REAL_DATA / "nist" / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"^ +B\d+ +(\S+) +(\S+)", text, re.MULTILINE), float)
    rows = np.loadtxt(io.StringIO(text.rsplit("Data:", 1)[1]), skiprows=1)
    x = rows[:, 1:2] ** np.arange(1, _DEGREES[name] + 1) if name in _DEGREES else rows[:, 1:]
    frame = pd.DataFrame(x).add_prefix("x").assign(y=rows[:, 0])
    return frame, "y ~ . - 1" if name.startswith("NoInt") else "y ~ .", certified


def repeated_longley(rows: int = 1_000_000) -> tuple[pd.DataFrame, str, np.ndarray]:
    frame, formula, certified = nist_problem("Longley")
    shrinkage = np.sqrt((len(frame) - len(certified)) / (rows - len(certified)))
    return frame.iloc[np.arange(rows) % len(frame)], formula, certified * [1, shrinkage]


def least_squares(frame: pd.DataFrame, formula: str) -> Any:
    x = frame.drop(columns="y")
    return sm.OLS(frame.y, x if "- 1" in formula else sm.add_constant(x)).fit()


def digits(fit: Any, certified: np.ndarray) -> np.ndarray:
    """The correct digits of the worst estimate, and of the worst standard error."""
    gaps = np.abs(np.c_[fit.params, fit.bse] - certified) / np.where(certified, abs(certified), 1)
    return -np.log10(np.clip(gaps.max(axis=0), 1e-15, 1)) + 0.0


def nist(given: argparse.Namespace) -> Iterator[dict[str, str]]:
    problems = {name: nist_problem(name) for name in NIST}
    problems["Longley, a million rows"] = repeated_longley()
    columns = ["estimates: dsub", "statsmodels", "standard errors: dsub", "statsmodels "]
    for name, (frame, formula, certified) in problems.items():
        both = dsub.fit(formula, frame).compute(), least_squares(frame, formula)
        found = np.transpose([digits(fit, certified) for fit in both]).ravel()
        yield {"problem": name, **dict(zip(columns, map("{:.1f}".format, found), strict=True))}


def main() -> None:
    studies = {study.__name__: study for study in (fits, quantiles, nist)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(studies)}; by default all")
    parser.add_argument("--only", nargs="+", default=[""], help="words of a model or its table")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if unknown := set(given.studies) - set(studies):
        parser.error(f"no study is called {', '.join(unknown)}")
    warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
    for name in given.studies or studies:
        print(f"## {name}\n\n{markdown(pd.DataFrame(studies[name](given)))}\n", flush=True)


if __name__ == "__main__":
    scan_short_tables()
    main()
