"""Margins and residuals of a multinomial fit, against statsmodels and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub
from dsub.results.predict import margins
from tests.cli.test_commands import run
from tests.support import simulate


def with_labels(count):
    frame, random = simulate(rows=1_200), np.random.default_rng(1)
    slopes = random.normal(0, 0.5, (2, count))
    utilities = frame[["a", "w"]].to_numpy() @ slopes + random.gumbel(size=(len(frame), count))
    return frame.assign(y=utilities.argmax(axis=1), times=frame.b % 3 + 1)


def fitted(formula, frame, **options):
    return dsub.fit(formula, frame, family="multinomial", **options).compute()


@pytest.mark.parametrize("labels", [2, 4])
def test_margins_are_statsmodels(labels, monkeypatch):
    monkeypatch.setattr(margins, "_MOST_DERIVATIVES", 4_000)
    frame = with_labels(labels)
    reference = smf.mnlogit("y ~ a + w", frame).fit(disp=0, tol=1e-12).get_margeff()
    table = fitted("y ~ a + w", frame).margins(frame).compute()
    assert table.variable.tolist() == ["a"] * labels + ["w"] * labels
    assert table.label.tolist() == 2 * list(range(labels))
    np.testing.assert_allclose(table.estimate, reference.margeff.ravel(), rtol=1e-4)
    np.testing.assert_allclose(table.std_error, reference.margeff_se.ravel(), rtol=1e-4)


@pytest.mark.parametrize("variable", ["g", "c", "w"])
def test_margins_by_group_and_at_a_point_are_differences_of_predictions(variable):
    frame = with_labels(3).assign(g=lambda f: np.where(f.g == "p", "p", "q"), h=lambda f: f.b > 4)
    fit = fitted("y ~ a + w + g * log(c)", frame, freq_weights="times")
    step = 1.0 if variable == "g" else 1e-6
    ends = ["p", "q"] if variable == "g" else [frame[variable], frame[variable] + step]
    low, high = (frame.assign(a=0.5, **{variable: end}) for end in ends)
    shares = np.array([frame.times * (frame.h == h) for h in (False, True)], float)
    shares /= shares.sum(axis=1, keepdims=True)

    def effects(coefficients):
        moved = dsub.Fit(replace(fit._record, coefficients=coefficients))
        return (shares @ (moved.predict(high) - moved.predict(low)).to_numpy()).T.ravel() / step

    at, axes = fit.params.to_numpy(), 1e-4 * np.eye(len(fit.params))
    gradients = np.array([(effects(at + axis) - effects(at - axis)) / 2e-4 for axis in axes])
    errors = np.sqrt(np.diag(gradients.T @ fit.cov_params().to_numpy() @ gradients))
    table = fit.margins(frame, variable, by="h", at={"a": 0.5}).compute()
    assert table.label.tolist() == [0, 0, 1, 1, 2, 2]
    assert table.h.tolist() == [False, True] * 3
    np.testing.assert_allclose(table.estimate, effects(at), rtol=1e-3)
    np.testing.assert_allclose(table.std_error, errors, rtol=1e-3)


@pytest.mark.parametrize("labels", [2, 4])
def test_residuals_are_those_of_statsmodels_probabilities(labels):
    frame = with_labels(labels)
    fit, reference = fitted("y ~ a + w", frame), smf.mnlogit("y ~ a + w", frame).fit(disp=0)
    chances = reference.predict()
    raw = np.eye(labels)[frame.y] - chances
    assert list(fit.residuals(frame)) == list(map(str, range(labels)))
    np.testing.assert_allclose(fit.residuals(frame), raw, atol=1e-5)
    pearson = raw / np.sqrt(chances * (1 - chances))
    np.testing.assert_allclose(fit.residuals(frame, "pearson"), pearson, rtol=1e-4)
    deviance = np.sqrt(-2 * reference.model.loglikeobs(reference.params.to_numpy()).sum(axis=1))
    np.testing.assert_allclose(fit.residuals(frame, "deviance"), deviance, rtol=1e-4)


def test_a_saved_fit_gives_the_same_from_files_and_from_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = with_labels(3).assign(y=lambda f: np.array(["bus", "car", "walk"])[f.y])
    frame.to_csv("trips.csv", index=False)
    (fit := fitted("y ~ a + g", frame)).save("fit.json")
    run("margins", "fit.json", "trips.csv", "--out", "margins.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("margins.csv"), fit.margins(frame).compute(), check_dtype=False
    )
    residuals = dsub.load("fit.json").residuals("trips.csv", "pearson").compute()
    pd.testing.assert_frame_equal(residuals, fit.residuals(frame, "pearson"))


def test_a_label_that_the_fit_has_not_seen_has_no_residual():
    frame = with_labels(3)
    fit, new = fitted("y ~ a", frame), frame[:2].assign(y=[0, 7])
    with pytest.raises(dsub.DsubError, match="7"):
        fit.residuals(new)
    with pytest.raises(dsub.DsubError, match="no one link scale"):
        fit.predict(new, scale="link")


def test_accuracy_is_the_share_of_rows_whose_likeliest_label_is_right():
    fit = fitted("y ~ a + w", frame := with_labels(3))
    right = fit.predict(frame).to_numpy().argmax(axis=1) == frame.y
    assert fit.evaluate(frame).compute().accuracy[0] == pytest.approx(right.mean())
