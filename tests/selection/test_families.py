import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dsub

random = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": random.normal(size=2_000)})
COUNTS = random.negative_binomial(2, 2 / (2 + np.exp(1 + 0.3 * TABLE.a)))
CLASSES = np.argmax(np.outer(TABLE.a, [0, 0.5, -0.5]) + random.gumbel(size=(2_000, 3)), axis=1)


def fitted(selection, y, **options):
    return selection.fit(labelled=lambda rows: y[rows.index], **options)


@pytest.mark.parametrize(
    ("family", "y", "model"),
    [
        ("binomial:probit", (COUNTS > 2) * 1, sm.Probit),
        ("negative-binomial", COUNTS, sm.NegativeBinomial),
    ],
    ids=["probit", "negative binomial"],
)
def test_a_selection_keeps_its_family_when_saved(family, y, model, tmp_path):
    selection = dsub.select("y ~ a", TABLE, n=200, family=family, coefficients=[0.2, 0.3]).compute()
    selection.save(tmp_path / "rows.json")
    fit, rows = fitted(dsub.load(tmp_path / "rows.json"), y), selection.rows
    theirs = model(y[rows.index], sm.add_constant(rows.a)).fit(method="newton", disp=0)
    np.testing.assert_allclose(fit.params, theirs.params[:2], atol=1e-5)


@pytest.mark.parametrize("method", ["exchange", "uniform"])
def test_numbered_classes_are_fitted_as_a_multinomial(method):
    selection = dsub.select("y ~ a", TABLE, n=300, method=method).compute()
    fit, rows = fitted(selection, CLASSES, family="multinomial"), selection.rows
    theirs = sm.MNLogit(CLASSES[rows.index], sm.add_constant(rows.a)).fit(disp=0)
    np.testing.assert_allclose(fit.params, theirs.params.T.to_numpy().ravel(), atol=1e-4)
    np.testing.assert_allclose(fit.bse, theirs.bse.T.to_numpy().ravel(), rtol=0.15)


def test_a_multinomial_fit_refuses_the_selections_offset():
    selection = dsub.select("y ~ a", TABLE, n=50, method="uniform", offset="a").compute()
    with pytest.raises(dsub.DsubError, match="takes no offset"):
        fitted(selection, CLASSES, family="multinomial")


@pytest.mark.parametrize("family", ["multinomial", "quantile:0.5"])
def test_a_design_needs_a_family_that_can_weigh_unlabelled_rows(family):
    with pytest.raises(dsub.DsubError, match="without their responses"):
        dsub.select("y ~ a", TABLE, n=50, family=family)


def test_a_selection_with_a_users_loss_loads_with_it(tmp_path):
    loss = dsub.Loss(
        loss=lambda y, eta: (y - eta) ** 2 / 2,
        slope=lambda y, eta: eta - y,
        curvature=lambda y, eta: np.ones(len(y)),
    )
    selection = dsub.select("y ~ a", TABLE, n=50, method="uniform", family=loss).compute()
    selection.save(tmp_path / "rows.json")
    with pytest.raises(dsub.DsubError, match="family="):
        dsub.load(tmp_path / "rows.json")
    fit = fitted(dsub.load(tmp_path / "rows.json", family=loss), COUNTS)
    np.testing.assert_allclose(fit.params, fitted(selection, COUNTS, family="gaussian").params)
