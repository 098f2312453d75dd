"""What the published methods do with poor pilots, poor subsamples and bad options."""

import numpy as np
import pytest

import dsub
from dsub.methods import Elw, Mvrs, Scored
from tests.sampled import FORMULA, ROWS, TABLE, fitted, poisson


@pytest.mark.parametrize("name", ["opt-a", "mvrs-o", "mvrs-elw"])
def test_a_row_whose_mean_overflows_at_the_pilots_estimate_is_drawn_and_tamed(name):
    table = TABLE.assign(a=TABLE.a.mask(TABLE.index == 9, 5000.0))
    fit, whole = fitted(name, table), fitted("auto", table, n=ROWS)
    assert 9 in fit.subsample.row.to_numpy()
    assert ((fit.params - whole.params).abs() < 4 * fit.subsampling_error).all()


RARE = TABLE.assign(g=np.where(np.arange(ROWS) % 600 == 7, "rare", TABLE.g))


def test_a_singular_pilot_is_enlarged_with_a_warning():
    fit = fitted("opt-a", RARE, pilot=30)
    assert "the pilot of 30 rows was singular, so it was enlarged" in fit.warnings[0]
    assert fit.passes == 3
    assert fit.params.notna().all()


def test_a_separated_pilot_is_enlarged_with_a_warning():
    fit = fitted("lcc", formula="I(y > 9) ~ a", family="binomial", pilot=10)
    assert "separated, so it was enlarged" in fit.warnings[0]


def test_a_singular_subsample_is_not_taken_for_the_table():
    with pytest.raises(dsub.DsubError, match=r'subsample of 40 rows is singular.*T.rare\]"'):
        fitted("uniform", RARE, n=40)


def test_a_separated_subsample_is_not_taken_for_the_table():
    with pytest.raises(dsub.DsubError, match=r"subsample of 10 rows is separated(.|\n)*Raise n"):
        fitted("uniform", formula="I(y > 9) ~ a", family="binomial", n=10)


def test_a_separated_table_is_refused_with_the_term():
    with pytest.raises(dsub.DsubError, match=r'pilot .* is separated.*T.rare\]"'):
        fitted("elw", RARE.assign(y=RARE.y * (RARE.g != "rare")))


@pytest.mark.parametrize("name", ["uniform", "mvrs-o", "mvrs-elw"])
def test_a_term_that_is_collinear_in_the_table_is_reported_as_such(name):
    fit, full = fitted(name, formula=FORMULA + " + I(a - 2 * b)"), poisson(TABLE)
    assert fit.params.isna().tolist() == [False] * 5 + [True]
    assert ["collinear" in warning for warning in fit.warnings] == [True]
    assert ((fit.params - full.params).abs() / fit.subsampling_error).max() < 4


def test_a_level_whose_rows_are_all_dropped_leaves_the_model():
    table = RARE.assign(a=RARE.a.mask(RARE.g == "rare"))
    for name in ["uniform", "mvrs-elw"]:
        assert list(fitted(name, table).params.index) == list(fitted(name).params.index)


def test_a_bad_value_is_refused_though_its_row_is_not_drawn():
    with pytest.raises(dsub.DsubError, match="holds -1"):
        fitted("uniform", TABLE.assign(y=TABLE.y.mask(TABLE.index == 77, -1)), n=20)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Scored("opt_a"), 'Did you mean "opt-a"'),
        (lambda: Scored(draw="bootstrap"), "draw must be one of"),
        (lambda: Scored(floor=2), "floor must be a number from 0 to 1"),
        (lambda: Scored("lcc", target="a"), 'needs the score "opt-a"'),
        (lambda: Scored(target=[[0, 0]]), "not all 0"),
        (lambda: Mvrs(strata=0), "strata must be a whole number"),
        (lambda: Mvrs(Scored(draw="poisson")), "mvrs-elw"),
        (lambda: Elw({"a": "high"}), "auxiliary must list"),
        (lambda: Elw(criterion="D"), "criterion must be one of"),
        (lambda: fitted(Elw(["zz"])), 'no column "zz"'),
        (lambda: fitted(Elw(["g"])), '"g"'),
        (lambda: fitted(Scored(target="A")), 'Did you mean "a"'),
        (lambda: fitted(Elw(target=[[1, 0]])), "2 columns, but the model has 5 terms"),
        (lambda: fitted("mvrs-o", n=3), "too small for 5 terms"),
        (lambda: fitted("elw", where="b > 99"), "no rows are left"),
    ],
)
def test_bad_options_are_refused_in_words(make, message):
    with pytest.raises(dsub.DsubError, match=message):
        make()
