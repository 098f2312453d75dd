"""What a spreadsheet does to a sheet, and what the fit of its labels says."""

import numpy as np
import pandas as pd
import pytest

import dsub
from tests.support import simulate

TABLE = simulate("gaussian", 3_000).assign(id=np.arange(3_000), h=lambda t: t.b > 4)


def filled_sheet(table, formula, tmp_path, **options):
    chosen = dsub.select(formula, table.drop(columns="y"), n=200, id="id", **options).compute()
    chosen.write_sheet(tmp_path / "sheet.csv")
    sheet = pd.read_csv(tmp_path / "sheet.csv")
    return chosen, sheet.assign(y=table.set_index("id").y[sheet.id].to_numpy())


@pytest.mark.parametrize("factor", ["g", "h"])
def test_labels_sorted_apart_from_their_ids_are_caught_through_a_factor(factor, tmp_path):
    table = TABLE[["id", factor, "y"]]
    chosen, sheet = filled_sheet(table, f"y ~ {factor}", tmp_path, method="uniform")
    mixed = sheet.sort_values("y").assign(id=sheet.id.to_numpy())
    with pytest.raises(dsub.DsubError, match=f'"{factor}" differs .*\n.* sorted apart'):
        chosen.label(mixed)


def test_ids_that_a_spreadsheet_rounds_are_matched_by_their_row(tmp_path):
    table = TABLE.assign(id=TABLE.id + 10**17)
    chosen, sheet = filled_sheet(table, "y ~ a", tmp_path, method="uniform")
    rounded = sheet.assign(id=[f"{id:.5E}" for id in sheet.id]).sort_values("y")
    rounded.to_csv(tmp_path / "filled.csv", index=False)
    fit = chosen.fit("y ~ a", tmp_path / "filled.csv")
    np.testing.assert_allclose(fit.params, np.polyfit(sheet.a, sheet.y, 1)[::-1])


def test_the_summary_of_a_weighted_fit_counts_the_labels(tmp_path):
    chosen, sheet = filled_sheet(TABLE, "y ~ a", tmp_path, method="osumc")
    fit = chosen.fit("y ~ a", sheet)
    assert "200 labelled, which stand for 3,000" in fit.summary()
    assert not {"AIC", "Deviance", "used"} & set(fit.summary().split())
    assert fit.df_resid == 198


def test_iboss_chooses_the_same_rows_from_a_file_and_its_frame(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    chosen = [
        dsub.select("~ b + g", data, n=60, method="iboss", id="id").compute().rows.id.tolist()
        for data in (TABLE, tmp_path / "table.csv")
    ]
    assert chosen[0] == chosen[1]
