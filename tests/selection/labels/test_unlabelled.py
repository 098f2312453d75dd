"""Fits from labels that are incomplete, or written untidily."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": np.arange(3000), "x": RANDOM.normal(size=3000)})
TABLE["fuel"] = RANDOM.choice(["diesel", "petrol"], 3000)
TABLE["y"] = TABLE.x + (TABLE.fuel == "petrol") + RANDOM.normal(size=3000)
HIDDEN = TABLE.drop(columns="y")


def answers(rows):
    return TABLE.y[rows.id].to_numpy()


@pytest.mark.parametrize("rare", ["biogas", "wood"])
def test_an_assisted_fit_leaves_out_only_the_term_of_a_level_without_labels(rare):
    hidden = HIDDEN.assign(fuel=HIDDEN.fuel.mask(HIDDEN.id == 5, rare))
    picked = dsub.select("y ~ x", hidden, n=150, method="uniform", id="id").compute()
    assert 5 not in set(picked.rows.id)
    partly = hidden.assign(y=TABLE.y.where(TABLE.id.isin(picked.rows.id)))
    exact = smf.ols("y ~ x + fuel", TABLE).fit().params
    for lazy in (
        picked.fit("y ~ x + fuel", answers, data=hidden, assist=True),
        dsub.fit("y ~ x + fuel", partly, assist=True),
    ):
        fit = lazy.compute()
        assert list(fit.params.index[fit.params.isna()]) == [f"fuel[T.{rare}]"]
        assert ((fit.params - exact) / fit.bse).abs().max() < 3
        assert any(rare in warning for warning in fit.warnings)


def in_waves(*waves, **options):
    """A selection of several waves, each a method, a size and how many of its rows get a label."""
    picked = None
    for method, size, filled in waves:
        how = {"n": size, "method": method, "id": "id", "pilot": picked}
        picked = dsub.select("y ~ x", HIDDEN, **how, **(options if picked else {})).compute()
        picked = picked.label(TABLE.loc[picked.rows.id.sample(filled, random_state=0), ["id", "y"]])
    return picked


def test_uniform_waves_give_every_label_one_weight_however_they_were_filled():
    picked = in_waves(("uniform", 100, 80), ("uniform", 600, 20))
    for fit in (picked.fit(), picked.fit(data=HIDDEN, assist=True).compute()):
        np.testing.assert_allclose(fit.subsample.weight, 3000 / 100)


def test_draws_with_replacement_count_by_their_expected_number_of_labels():
    picked = in_waves(("uniform", 300, 300), ("uniform", 900, 20), replace=True)
    share, draws, filled = 0.1, 0.3, 20 / len(picked)
    expected = share * (1 + draws) + (1 - share) * draws * filled
    assert picked.fit().subsample.weight.min() == pytest.approx(1 / expected)


def test_an_active_wave_counts_by_the_share_of_it_that_was_labelled():
    picked = in_waves(("uniform", 100, 100), ("active", 600, 30))
    weights = picked.fit().subsample.set_index("row").weight
    chances = picked.probabilities.reindex(weights.index).dropna()
    np.testing.assert_allclose(1 / weights[chances.index], 1 / 30 + (chances - 1 / 30) / 20)


@pytest.mark.parametrize(
    ("waves", "options"),
    [
        ([("active", 150, 150), ("active", 700, 20)], {}),
        ([("active", 150, 150), ("active", 700, 10), ("active", 300, 20)], {}),
        ([("uniform", 150, 150), ("leverage", 700, 20)], {"replace": True}),
    ],
)
def test_a_wave_that_is_partly_filled_costs_no_precision(waves, options, tmp_path):
    in_waves(*waves, **options).save(tmp_path / "picked.json")
    fit = dsub.load(tmp_path / "picked.json").fit()
    assert (fit.bse / in_waves(waves[0]).fit().bse).max() < 1.1
    assert fit.subsample.weight.sum() == pytest.approx(3000, rel=0.1)


@pytest.fixture(scope="module")
def picked():
    return dsub.select("y ~ x", HIDDEN, n=40, method="uniform", id="id").compute()


@pytest.mark.parametrize(
    ("family", "usual", "odd"),
    [("binomial", ["yes", "no"], ["Yes", "unsure", "?"]), ("gaussian", ["1", "2.5"], ["high"])],
)
def test_labels_that_the_family_cannot_take_are_named_by_their_rows(picked, family, usual, odd):
    sheet = picked.rows[["id"]].assign(y=[*odd, *usual * 20][:40])
    with pytest.raises(dsub.DsubError, match="Leave a cell empty") as refusal:
        picked.fit(labelled=sheet, family=family)
    assert all(f"{x!r} (id {k})" in str(refusal.value) for x, k in zip(odd, sheet.id, strict=False))
    assert "==" not in str(refusal.value)


def test_labels_spelt_alike_get_a_warning_inside_an_expression(picked):
    sheet = picked.rows[["id"]].assign(y=["Yes", "no", *["yes", "no"] * 19])
    fit = picked.fit("I(y == 'yes') ~ x", sheet, family="binomial")
    assert any("'Yes' and 'yes'" in warning for warning in fit.warnings)


def test_a_label_that_changes_or_is_erased_on_a_later_sheet_gets_a_warning(picked, tmp_path):
    sheet = picked.rows[["id"]].assign(y=np.arange(40.0))
    picked.label(sheet).save(tmp_path / "picked.json")
    stored, ids = dsub.load(tmp_path / "picked.json"), sheet.id.tolist()
    assert not stored.fit(labelled=sheet).warnings
    again = sheet.assign(y=[7, None, *range(2, 40)])
    for changed, erased in (stored.label(again).warnings, stored.fit(labelled=again).warnings):
        assert f"in 1 row: id {ids[0]} from 0.0 to 7.0" in changed
        assert f"empty in 1 row (id {ids[1]})" in erased


def test_a_pilot_that_stands_only_for_itself_gets_a_warning_until_the_next_wave_is_filled():
    for filled, count in ((10, 1), (70, 0)):
        fit = in_waves(("leverage", 60, 60), ("leverage", 200, filled)).fit()
        assert sum("only for themselves" in warning for warning in fit.warnings) == count
