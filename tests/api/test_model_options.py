"""The functions, the command, the job file and the estimators all follow one declaration."""

import inspect

import numpy as np
import pytest
from click.testing import CliRunner

import dsub
import dsub.sklearn
from dsub.api.arguments import fit_arguments
from dsub.api.methods import METHODS, method_named, methods_of, selector_named
from dsub.cli import main
from dsub.families import FAMILIES
from dsub.jobs.kinds import KINDS
from dsub.model_options import REQUIRED, default, options_of
from dsub.samplers.program import Sampler

ABOUT_THE_TABLE = {"formula", "data", "rows", "csv", "storage_options", "spark", "snapshot"}


def defaults_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: REQUIRED if p.default is p.empty else p.default
        for p in parameters
        if p.kind is not p.VAR_KEYWORD
    }


@pytest.mark.parametrize("name", ["fit", "compare", "sample_size", "select", "efficiency"])
def test_a_signature_has_the_declared_options_and_defaults(name):
    written = defaults_of(getattr(dsub, name))
    declared = {option.name: option.default for option in options_of(name).values()}
    assert {key: written[key] for key in written.keys() - ABOUT_THE_TABLE} == declared


def test_the_estimators_pass_on_the_declared_options(monkeypatch):
    declared = {option.name: option.default for option in options_of("sklearn").values()}
    assert declared.items() <= defaults_of(dsub.sklearn.Regressor).items()
    passed = {}
    monkeypatch.setattr(
        "dsub.sklearn.estimators.fit", lambda *a, **k: passed.update(k) or dsub.fit(*a, **k)
    )
    x = np.random.default_rng(0).normal(size=(50, 2))
    for name in dsub.sklearn.__all__:
        passed.clear()
        getattr(dsub.sklearn, name)(tolerance=0.3).fit(x, np.arange(50) % 2)
        assert declared.keys() <= passed.keys()
        assert passed["tolerance"] == 0.3


@pytest.mark.parametrize("name", ["fit", "select"])
def test_a_job_file_takes_every_argument_that_text_can_hold(name):
    assert defaults_of(getattr(dsub, name)).keys() - KINDS[name].keys().hints.keys() == {
        "functions"
    }


@pytest.mark.parametrize(
    ("command", "function"), [("fit", "fit"), ("size", "sample_size"), ("select", "select")]
)
def test_the_help_lists_every_option_family_and_method(command, function):
    text = CliRunner().invoke(main, [command, "--help"], terminal_width=999).output
    names = options_of(function).keys() - {"functions", "start"}
    assert all(f"--{name.replace('_', '-')} " in text for name in names)
    assert all(name in text for name in FAMILIES)
    assert ", ".join(methods_of(function)) in text
    assert "{" not in text


def test_every_name_in_the_registry_makes_its_method():
    for name in methods_of("fit"):
        assert method_named(name).name == name
        is_sized = isinstance(method_named(name), Sampler) or name in ("active", "osumc")
        assert is_sized == METHODS[name].sample_size
    for name in methods_of("select"):
        assert selector_named(name).pick.__name__ == name


def test_a_dict_of_options_becomes_a_specification_settings_and_a_method():
    options = {"family": "poisson", "where": "x > 0", "cluster": ["a", "b"], "n": 1e3}
    specification, settings, method = fit_arguments("y ~ x", options)
    assert specification.roles == {"cluster": "a", "cluster 2": "b", "where": "x > 0"}
    assert (settings.family.name, settings.n, method.name) == ("poisson", 1000, "auto")
    assert settings.tolerance == default("tolerance")


def test_a_misspelt_option_is_refused_with_the_nearest_name():
    with pytest.raises(dsub.DsubError, match=r'no option "weight"\. Did you mean "weights"'):
        fit_arguments("y ~ x", {"weight": "w"})
