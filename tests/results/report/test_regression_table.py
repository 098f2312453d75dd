"""The table for a paper, and the functions of coefficients that go beside it."""

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime

import dsub
from tests.structures.absorbed.panels import panel

FRAME = panel().eval("x2 = x**2").eval("d = z + w + y / 9")
MODELS = {"a": "y ~ x + x2 + C(shift) | firm", "b": "I(30 * y) ~ x | firm + year | d ~ z"}


@pytest.fixture(scope="module")
def fits():
    return dsub.fit_many(MODELS, FRAME, cluster="worker").compute()


def rows(table):
    lines = table.split("\n\n")[0].splitlines()[2:]
    cells = ([cell.strip().replace("\\", "") for cell in line.split("|")[1:-1]] for line in lines)
    return {name: others for name, *others in cells if name}


def test_terms_are_kept_in_order_dropped_and_labelled(fits):
    labels = {"d": "Price & tax", "firm": "Firm", "worker": "Person", "y": "Wage"}
    style = {"keep": ["d", "x", "C(shift)"], "drop": r"T\.c", "labels": labels, "digits": 2}
    table = rows(fits.summary("markdown", **style).replace("&amp;", "&"))
    assert list(table)[:5] == ["Price & tax", "x", "C(shift)[T.b]", "Firm effects", "year effects"]
    assert table["x"][0].rstrip("*") == f"{fits['a'].params.x:.2f}"
    assert (table["Errors"], table["Clusters"]) == (["by Person"] * 2, ["150"] * 2)
    strength = fits["b"].instrument_tests().statistic[0]
    assert table["First-stage F, Price & tax"] == ["", f"{strength:,.1f}"]
    assert table["Response"][0] == "Wage"
    assert r"Price \& tax &" in fits.summary("latex", **style)
    assert ">Price &amp; tax<" in fits.summary("html", **style)


def test_digits_are_even_along_a_row(fits):
    assert fits["b"].bse.x > 10 * fits["a"].bse.x
    decimals = {len(cell.rstrip("*").split(".")[1]) for cell in rows(fits.summary("markdown"))["x"]}
    assert decimals == {2 - int(np.floor(np.log10(fits["a"].bse.x)))}


@pytest.mark.parametrize(
    ("style", "message"),
    [
        ({"keep": "price"}, "matches no term"),
        ({"drop": ["x", "(("]}, "matches no term"),
        ({"labels": ["x"]}, "labels must map"),
        ({"digits": -1}, "digits must be a whole number"),
    ],
)
def test_a_bad_style_is_explained(fits, style, message):
    with pytest.raises(dsub.DsubError, match=message):
        fits.summary(**style)


@pytest.mark.parametrize(
    "text",
    [
        "x / x2",
        "x / (1 - x2) + 3",
        "exp(x) - 1",
        "-x * x2 ** 2",
        "log(x) / sqrt(2 + x2)",
        "x ** x2",
        "expit(x) * tanh(x2)",
        "abs(x2) + sin(x) * cos(x)",
        "log1p(x) + log10(x) - expm1(x2)",
    ],
)
def test_a_function_of_the_coefficients_has_the_delta_methods_error(fits, text):
    fit, known = fits["a"], {**vars(np), "expit": lambda x: 1 / (1 + np.exp(-x))}

    def function(point):
        return eval(text, known, dict(zip(fit.params.index, point, strict=True)))  # noqa: S307

    point = fit.params.to_numpy()
    slopes = approx_fprime(point, function, centered=True)
    expected = function(point), np.sqrt(slopes @ fit.cov_params() @ slopes)
    np.testing.assert_allclose(fit.contrast(text).iloc[0, :2], expected, 1e-6)
    tested = fit.contrast(f"{text} = 2").iloc[0]
    assert tested.estimate == pytest.approx(expected[0])
    assert fit.wald_test(f"{text} = 2").statistic == pytest.approx(
        ((expected[0] - 2) / expected[1]) ** 2
    )
