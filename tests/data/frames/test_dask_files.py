import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub
from dsub.data.files.manifest import FileTable
from dsub.data.sources import open_table


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("parts")
    frame = pd.DataFrame(random.normal(size=(600, 4)), columns=["y", "a", "b", "stamp"])
    frame = frame.assign(g=random.choice(["u", "v"], 600)).set_index("stamp")
    dd.from_pandas(frame, 12, sort=False).to_parquet(folder)
    return frame, folder


def test_a_plain_read_is_fitted_from_its_files_in_the_frames_order_and_columns(stored):
    frame, folder = stored
    read = dd.read_parquet(folder)[["g", "y", "a"]]
    assert isinstance(open_table(read).direct(), FileTable)
    fit = dsub.fit("y ~ .", read).compute()
    pd.testing.assert_series_equal(
        fit.params, smf.ols("y ~ g + a", frame).fit().params, check_names=False
    )
    np.testing.assert_array_equal(fit.subsample.sort_index().y, frame.y)


@pytest.mark.parametrize(
    "read",
    [
        lambda folder: dd.read_parquet(folder, filters=[("a", ">", 0)]),
        lambda folder: dd.read_parquet(folder).query("a > 0"),
        lambda folder: dd.read_parquet(folder).partitions[:3],
        lambda folder: dd.read_parquet(folder).rename(columns={"a": "b", "b": "a"}),
        lambda folder: dd.read_parquet(folder, index="b").reset_index(),
    ],
)
def test_any_other_frame_is_read_as_dask_makes_it(stored, read):
    frame = read(stored[1])
    expected = smf.ols("y ~ a", frame.compute()).fit().params
    np.testing.assert_allclose(dsub.fit("y ~ a", frame).compute().params, expected)


def test_a_frame_whose_types_are_not_its_files_is_read_as_dask_makes_it(stored, tmp_path):
    stored[0].assign(year=np.repeat([2020, 2021, 2023], 200)).to_parquet(
        tmp_path, partition_cols=["year"]
    )
    fit = dsub.fit("y ~ year", dd.read_parquet(tmp_path)).compute()
    assert list(fit.params.index) == ["Intercept", "year[T.2021]", "year[T.2023]"]
