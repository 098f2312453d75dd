"""A fit as versioned JSON. `docs/reference/formats.md` describes the fields."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyarrow as pa

from dsub._version import __version__
from dsub.data.table import Schema, Snapshot
from dsub.errors import escaped
from dsub.families import family_named
from dsub.families.base import Family
from dsub.families.kinds import reported, with_extras
from dsub.families.survival import Cox
from dsub.formula.expressions.functions import Functions
from dsub.formula.factor_slopes import with_factor_slopes
from dsub.formula.factors.levels import Levels
from dsub.formula.model import Model, Specification
from dsub.formula.recipe import Recipe
from dsub.results import smooths
from dsub.results.effects import AbsorbedFactors
from dsub.results.events import has_study
from dsub.results.inference import event_study, tidy
from dsub.results.random_effects import RandomEffects
from dsub.results.record import Goodness, Instruments, InstrumentTest, PathPoint, Record, Reuse
from dsub.results.store.documents import reading, to_json
from dsub.results.store.shapes import (
    MODEL,
    check,
    check_states,
    count,
    figure,
    flag,
    kind,
    number,
    seed,
    size,
    text,
)
from dsub.results.store.spreadsheet import encode_table, is_table
from dsub.results.store.tally import restored_tally, tally_fields
from dsub.results.store.writing import Options, Place, write_whole
from dsub.results.survival.baseline import Baseline

FORMAT = "dsub-fit"
#: Version 2 adds absorbed factors, named columns, frequency weights and the lasso. Version 3 adds
#: instruments, slopes, event studies, further errors, smooths and a cross-validation's path.
#: Version 4 adds survival models and random effects. A fit takes the lowest that holds it.
VERSION = 4

# Vectors and matrices are checked as they become arrays.
_SHAPE: dict[str, Any] = {
    **dict.fromkeys(["formula", "family", "method", "cov"], text),
    **dict.fromkeys(["passes", "rank", "nobs?", "lags?"], count),
    **dict.fromkeys(["ridge", "lasso?"], size),
    **dict.fromkeys(
        ["error_bound", "dispersion", "worth?"], lambda x: figure(x) and not (x or 0) < 0
    ),
    **dict.fromkeys(["effective_sample_size", "largest_weight"], size),
    **dict.fromkeys(["deviance", "log_likelihood"], figure),
    **{f"{name}?": figure for name in Goodness._fields},
    "seed": seed,
    "converged": flag,
    "warnings": [text],
    "assisted?": [text],
    "coefficients": [{"term": text, "estimate": figure}],
    "family_parameters": {"alpha?": lambda alpha: number(alpha) and alpha > 0, "scale?": size},
    "rows": {"*": count},
    "clusters?": {"*": count},
    "files?": {"*": count},
    "snapshot?": {"*": text},
    "losses": {"weightless": count, "missing_in": {"*": count}},
    "absorbed?": {"connected_sets": count, "degrees": figure},
    "effects?": [text],
    "random_covariances?": [[[number]]],
    "first_stage?": {"*": {}},
    "term_sums?": [number],
    "instrument_tests?": [
        {
            "test": text,
            "term": text,
            "df": count,
            **dict.fromkeys(["statistic", "p_value", "df_denom"], figure),
        }
    ],
    "edf?": size,
    "events?": count,
    "proportionality_test?": [{"term": text, "statistic": number, "df": count, "p_value": size}],
    "baseline?": {"level": number, "lead": size, "lost_digits": count, "steps": text},
    "path?": [
        {
            "penalty": size,
            "terms": count,
            "deviance": number,
            "std_error": size,
            "chosen": flag,
            "rough": flag,
        }
    ],
    "smooths?": [{"edf": number, "tested": number, "weights": [size]}],
    "model": {
        **MODEL,
        "named?": {"*": text},
        "columns": {"*": kind},
        "labelled": flag,
        "textual": flag,
    },
}
# Fields of a record that are stored under their names. A figure that is not finite is null.
_AS_STORED = "method", "cov", "seed", "rank", "passes", "converged"
_FIGURES = "ridge", "log_likelihood", "deviance", "dispersion", "error_bound"


def report(record: Record) -> dict[str, Any]:
    """What `--json` prints. A saved fit holds these fields too."""
    formula, snapshot = record.recipe.model.formula, record.recipe.model.schema.snapshot
    reuse, stages = record.reuse, record.instruments
    files = {"files": {"reused": reuse.files, "read": reuse.files_read}} if reuse else {}
    return {
        "formula": record.recipe.model.specification.formula,
        "family": record.family.name,
        "link": record.family.link.name,
        "event": record.event,
        "method": record.method,
        "cov": record.cov,
        **({"clusters": dict(record.clusters)} if record.clusters else {}),
        **({} if record.lags is None else {"lags": record.lags}),
        "ridge": record.ridge,
        "lasso": record.lasso,
        "seed": record.seed,
        "coefficients": tidy(record).to_dict("records"),
        **({"absorbed": record.absorbed.report(formula.effects)} if record.absorbed else {}),
        **({"instrument_tests": [x._asdict() for x in stages.tests]} if stages else {}),
        **(
            {"event_study": event_study(record, None, 0.05).to_dict("records")}
            if has_study(record)
            else {}
        ),
        **({"snapshot": snapshot._asdict()} if snapshot else {}),
        **smooths.report(record),
        **(record.baseline.report() if record.baseline else {}),
        **(record.random.report(formula, record.dispersion) if record.random else {}),
        **({"path": [point._asdict() for point in record.path]} if record.path else {}),
        "rows": record.rows,
        **files,
        "effective_sample_size": record.effective_sample_size,
        "largest_weight": record.largest_weight,
        **({} if record.worth is None else {"worth": record.worth, "assisted": record.assisted}),
        "passes": record.passes,
        "converged": record.converged,
        "error_bound": record.error_bound,
        "deviance": record.deviance,
        "dispersion": record.dispersion,
        "family_parameters": reported(record.family),
        "log_likelihood": record.log_likelihood,
        "nobs": record.tally.observations,
        **record.explained._asdict(),
        "pseudo_rsquared": record.pseudo_rsquared,
        "aic": record.aic,
        "bic": record.bic,
        "warnings": list(map(escaped, record.warnings)),
    }


def save(record: Record, path: Place, storage_options: Options = None) -> None:
    if is_table(path):
        content = encode_table(pa.Table.from_pandas(tidy(record), preserve_index=False), path)
    else:
        content = to_json(document(record)).encode()
    write_whole(path, content, storage_options)


def document(record: Record) -> dict[str, Any]:
    """What a saved fit holds."""
    recipe, negative, stages = record.recipe, record.negative_covariance, record.instruments
    specification, schema = recipe.model.specification, recipe.model.schema
    model = {
        "roles": dict(specification.roles),
        "named": dict(specification.columns),
        "max_terms": specification.max_terms,
        "columns": dict(schema.kinds),
        "labelled": specification.labelled,
        "exact": specification.exact,
        "textual": schema.textual,
        "levels": dict(recipe.levels),
        "states": dict(recipe.states),
    }
    return {
        "format": FORMAT,
        "version": _version(record),
        "dsub": __version__,
        **report(record),
        "model": model,
        "losses": tally_fields(record.tally, "weightless", "missing_in"),
        "rank": record.rank,
        "predicting_coefficients": record.coefficients.tolist(),
        "undetermined": record.undetermined.tolist(),
        "covariance": record.covariance.tolist(),
        "subsampling_covariance": record.subsampling_covariance.tolist(),
        **({} if negative is None else {"negative_covariance": negative.tolist()}),
        **({"effects": [e.encoded() for e in record.absorbed.effects]} if record.absorbed else {}),
        **({"baseline": record.baseline.stored()} if record.baseline else {}),
        **(record.random.stored() if record.random else {}),
        **({} if record.term_sums is None else {"term_sums": record.term_sums.tolist()}),
        **(
            {"first_stage": {k: document(x) for k, x in stages.first_stage.items()}}
            if stages
            else {}
        ),
    }


def _version(record: Record) -> int:
    model, specification = record.recipe.model, record.recipe.model.specification
    is_chosen = record.smoothness or record.path
    if "stop" in model.roles or record.random or (record.absorbed and is_chosen):
        return 4
    has_indicators = any(x.coding and x.coding.indicators for x in model.factors.values())
    has_panel = record.instruments or model.formula.slopes or has_indicators
    if (
        has_panel
        or record.smoothness
        or record.path
        or record.cov not in ("model", "robust", "cluster")
    ):
        return 3
    has_more = record.lasso or specification.columns or "freq_weights" in specification.roles
    return 2 if record.absorbed or has_more else 1


def restore(document: Any, path: Place, functions: Functions, family: Family | None) -> Record:
    """The record in the `document` that was read from `path`."""
    with reading(document, path, FORMAT, VERSION, "Fit and save it again."):
        return _checked(document, functions, family)


def _checked(document: Any, functions: Functions, family: Family | None) -> Record:
    check(document, _SHAPE)
    record = _record(document, functions, family)
    if min(record.tally.used, record.tally.observations) < 1 or record.tally.missing < 0:
        raise ValueError("its counts of rows disagree")
    if record.lags is not None and not record.clusters:
        raise ValueError("it lacks its number of periods")
    if record.instruments and not (record.instruments.first_stage and record.instruments.tests):
        raise ValueError("it lacks its first stages")
    is_bounded = math.isfinite(record.worth or math.nan) or math.isfinite(record.error_bound)
    if record.converged and record.passes and not is_bounded:
        raise ValueError("it lacks its error_bound")
    with np.errstate(all="ignore"):
        report(record)  # it takes the figures that follow from the stored ones
    return record


def _instruments(document: dict[str, Any], functions: Functions) -> Instruments:
    stages = {name: _checked(x, functions, None) for name, x in document["first_stage"].items()}
    nulls = {"statistic": math.nan, "p_value": math.nan, "df_denom": math.inf}
    tests = (
        InstrumentTest(*(nulls[k] if row[k] is None else row[k] for k in InstrumentTest._fields))  # type: ignore[arg-type]
        for row in document["instrument_tests"]
    )
    return Instruments(stages, tuple(tests))


def _record(document: dict[str, Any], functions: Functions, family: Family | None) -> Record:
    stored, rows = document["model"], document["rows"]
    family = family_named(document["family"] if family is None else family)
    specification = Specification(
        document["formula"],
        # Brackets keep the negation that an older dsub read in a leading "~".
        {
            role: f"({x})" if x[:1] == "~" and x not in stored["columns"] else x
            for role, x in stored["roles"].items()
        },
        functions,
        stored["max_terms"],
        stored["labelled"],
        stored.get("exact", False),
        stored.get("named", {}),
        has_baseline=isinstance(family, Cox),
    )
    snapshot = Snapshot(**document["snapshot"]) if "snapshot" in document else None
    schema = Schema(stored["columns"], textual=stored["textual"], snapshot=snapshot)
    model = Model.resolve(specification, schema)
    levels = {text: Levels(listed) for text, listed in stored["levels"].items()}
    recipe = with_factor_slopes(Recipe(model, levels, stored["states"]))
    model = recipe.model
    assert model.formula.response is not None
    response = model.formula.response.text
    family = family.for_model(recipe.names, response, levels.get(response))
    if extras := document["family_parameters"]:
        family = with_extras(family, extras)
    names = family.parameter_names(recipe.names)
    if names != [row["term"] for row in document["coefficients"]]:
        raise ValueError("its terms are not those of its formula")
    check_states(model.modelled(), recipe.states)

    def array(name: str, *shape: int) -> Any:
        return np.array(document[name], dtype=float).reshape(shape)

    terms, factors = len(names), () if model.formula.random else model.formula.effects
    changes = document.get("undetermined", [])
    files = document.get("files")
    plain: dict[str, Any] = {name: document[name] for name in _AS_STORED}
    plain |= {name: float(array(name)) for name in _FIGURES}
    return Record(
        **plain,
        recipe=recipe,
        family=family,
        coefficients=array("predicting_coefficients", terms),
        estimable=np.array([row["estimate"] is not None for row in document["coefficients"]], bool),
        covariance=array("covariance", terms, terms),
        subsampling_covariance=array("subsampling_covariance", terms, terms),
        negative_covariance=array("negative_covariance", terms, terms)
        if "negative_covariance" in document
        else None,
        undetermined=np.array(changes, float).reshape(len(changes), terms),
        tally=restored_tally(document, bool(factors)),
        subsample_size=rows["subsample"],
        effective_sample_size=float(document["effective_sample_size"]),
        largest_weight=float(document["largest_weight"]),
        warnings=tuple(map(str, document["warnings"])),
        absorbed=AbsorbedFactors.restored(document, factors) if factors else None,
        clusters=document.get("clusters", {}),
        lags=document.get("lags"),
        instruments=_instruments(document, functions) if model.formula.instruments else None,
        term_sums=array("term_sums", terms) if model.formula.has_cohorts else None,
        worth=document.get("worth"),
        assisted=tuple(document.get("assisted", ())),
        baseline=Baseline.restored(document, model) if specification.has_baseline else None,
        smoothness=smooths.restored(document) if recipe.curves else None,
        path=tuple(PathPoint(**point) for point in document.get("path", ())),
        random=RandomEffects.restored(document, model.formula) if model.formula.random else None,
        lasso=float(document.get("lasso", 0.0)),
        goodness=Goodness(*np.array(list(map(document.get, Goodness._fields)), float).tolist()),
        reuse=files and Reuse(int(rows["reused"]), int(files["reused"]), int(files["read"])),
    )
