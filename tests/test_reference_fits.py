import pytest

from benchmarks import accuracy


@pytest.mark.parametrize("name", accuracy.SORT_KEYS)
def test_real_tables_match_statsmodels_in_any_order(real_data, tmp_path, name):
    frame, expected = accuracy.real_table(name), accuracy.reference(name)
    for seed, key in enumerate([None, *accuracy.SORT_KEYS[name]]):
        fit = accuracy.fit_like(expected, accuracy.write_files(frame, tmp_path, key), seed)
        distance, error = accuracy.gaps(fit, expected)
        assert fit.converged
        assert list(fit.params.index) == list(expected["estimate"])
        assert fit.nobs == expected["rows"]
        assert distance <= 0.1
        assert error <= 0.02
        assert fit.rows["subsample"] <= 25_000
