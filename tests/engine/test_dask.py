import os
import weakref

import dask
import dask.array as da
import dask.dataframe as dd
import pandas as pd
import pyarrow.parquet as pq
import pytest
from dask.delayed import Delayed

import dsub
from dsub.engine import dask as rounds
from tests.support import FORMULA, SMALL, assert_close, exact, simulate, write_parts

FRAME = simulate(rows=20_000)
REFERENCE = exact(FORMULA, FRAME)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_parts(simulate(rows=150_000), tmp_path_factory.mktemp("files"), 6)


def refuse(*_, **__):
    raise AssertionError("rows were read")


def test_building_the_graph_reads_no_row(tmp_path, files, monkeypatch):
    (tmp_path / "table.csv").write_text("y,a\n1,2\n3\n4,5,6,7\n")
    lazy = dd.from_map(refuse, range(3), meta=FRAME[:0])
    fit = dsub.fit(FORMULA, FRAME[:500]).compute()
    for reading in ("iter_batches", "read", "read_row_group", "read_row_groups"):
        monkeypatch.setattr(pq.ParquetFile, reading, refuse)
    with dask.config.set(scheduler=refuse):
        for data in (files, tmp_path, lazy):
            assert isinstance(dsub.fit(FORMULA + " + center(w)", data), Delayed)
            assert isinstance(fit.predict(data), dd.Series)


def test_the_same_job_has_the_same_key(files):
    keys = [dsub.fit(FORMULA, files, seed=seed).key for seed in (1, 1, 2)]
    assert keys[0] == keys[1] != keys[2]
    assert keys[0].startswith("dsub-fit-")


def test_every_scheduler_draws_the_same_rows(files, client):
    job = dsub.fit(FORMULA, files, family="binomial", tolerance=1e-3, seed=4)
    first = job.compute(scheduler="sync")
    assert first.passes == 2
    for scheduler in ("threads", "processes", client):
        fit = job.compute(scheduler=scheduler)
        pd.testing.assert_frame_equal(fit.subsample, first.subsample, rtol=1e-9)
        pd.testing.assert_series_equal(fit.params, first.params, rtol=1e-9, atol=0)
    other = dsub.fit(FORMULA, files, family="binomial", tolerance=1e-3, seed=5).compute()
    assert len(set(other.subsample.row) & set(first.subsample.row)) < len(first.subsample) / 4


def test_moving_the_folder_changes_nothing(tmp_path):
    folder = write_parts(FRAME, tmp_path / "here", 3)
    before = dsub.fit(FORMULA, folder, family="binomial", **SMALL).compute()
    os.rename(folder, tmp_path / "there")
    after = dsub.fit(FORMULA, tmp_path / "there", family="binomial", **SMALL).compute()
    pd.testing.assert_frame_equal(before.subsample, after.subsample)


made, alive, most = [], weakref.WeakValueDictionary(), []


def partition(number):
    values = FRAME.a.to_numpy()[number::20].copy()
    made.append(number)
    alive[len(made)] = values
    most.append(len(alive))
    return pd.DataFrame({"y": FRAME.y.to_numpy()[number::20], "a": values}, copy=False)


def test_a_dask_frame_is_made_anew_for_each_pass_and_never_held():
    frame = dd.from_map(partition, range(20), meta=FRAME[["y", "a"]][:0], enforce_metadata=False)
    fit = dsub.fit("y ~ a", frame, family="binomial", tolerance=1e-3, **SMALL).compute(
        scheduler="sync"
    )
    assert_close(fit, exact("y ~ a", FRAME))
    assert fit.passes == 2
    assert len(made) == 8 + 2 * 20
    assert max(most) <= 3


def lookup():
    return dd.from_pandas(pd.DataFrame({"g": list("pqrs"), "extra": range(4)}), 1)


PREPARED = {
    "empty partitions": lambda f: dd.concat([f[f.a > 99], f]),
    "broadcast": lambda f: f.assign(a=f.a - f.a.mean() + FRAME.a.mean()),
    "merged": lambda f: f.merge(lookup().astype({"g": f.g.dtype}), on="g"),
    "shuffled": lambda f: f.shuffle("b"),
    "sorted": lambda f: f.set_index("w"),
    "repartitioned": lambda f: f.repartition(npartitions=30),
    "few, shuffled": lambda f: f.repartition(npartitions=3).shuffle("b"),
    "persisted": lambda f: f.persist(),
    "delayed": lambda f: dd.from_delayed(f.to_delayed(), meta=f._meta),
}


@pytest.mark.parametrize("distributed", [False, True], ids=["threads", "cluster"])
@pytest.mark.parametrize("kind", PREPARED)
def test_a_dask_frame_may_come_from_any_graph(client, kind, distributed):
    with dask.config.set(scheduler=client if distributed else "threads"), client.as_current():
        method = "p2p" if distributed else "tasks"
        with dask.config.set({"dataframe.shuffle.method": method}):
            frame = PREPARED[kind](dd.from_pandas(FRAME, npartitions=9))
            fit = dsub.fit(FORMULA, frame, family="binomial", max_passes=2, **SMALL).compute()
    assert_close(fit, REFERENCE)


def test_an_error_in_a_worker_reaches_the_caller(client):
    with pytest.raises(dsub.DsubError, match="counts of 0 or more"):
        dsub.fit("a ~ b", FRAME, family="poisson").compute(scheduler=client)


def test_a_loss_that_no_worker_can_import_runs_on_a_cluster(client):
    family = dsub.Loss(
        lambda y, eta: (y - eta) ** 2, lambda y, eta: 2 * (eta - y), lambda y, eta: 2
    )
    fit = dsub.fit(FORMULA, FRAME, family=family, **SMALL).compute(scheduler=client)
    assert_close(fit, exact(FORMULA, FRAME, "gaussian", "HC0"))


def test_a_dask_frame_may_come_from_an_array_that_a_cluster_holds(client):
    held = client.persist(da.from_array(FRAME[["y", "a"]].to_numpy(), chunks=(5_000, 2)))
    job = dsub.fit("y ~ a", dd.from_dask_array(held, columns=["y", "a"]), family="binomial")
    assert_close(job.compute(scheduler=client), exact("y ~ a", FRAME))


def test_sums_by_key_are_merged_in_pairs(tmp_path, monkeypatch):
    files, merged, merge = write_parts(FRAME, tmp_path, 7), [], rounds._merge
    monkeypatch.setattr(
        rounds, "_merge", lambda scan, *some: merged.append(len(some)) or merge(scan, *some)
    )
    frame = dd.from_pandas(FRAME, npartitions=7)
    fit = dsub.fit("w ~ a | g", frame).compute(scheduler="sync")
    assert max(merged) == 2
    assert_close(fit, dsub.fit("w ~ a | g", files).compute(), within=1e-6)
