"""What keeps a fit with absorbed factors small and convergent on large and awkward panels."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import dsub
from dsub.core import scores
from dsub.data import holding
from dsub.data.files import manifest
from dsub.data.files.neighbours import as_neighbours
from dsub.data.table import Request
from dsub.formula.factors.keyed import Keyed
from dsub.formula.factors.numbering import Keys, Numbering
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.pairs import Pairs, summed
from dsub.structures.absorbed.summing import LevelScan
from tests.structures.absorbed.panels import assert_agrees, dummies_of, explicit, panel
from tests.structures.absorbed.test_fits import FAMILIES, TWO, fitted
from tests.support import write_parts


@given(
    st.integers(1, 400), st.integers(1, 400), st.sampled_from([1, 100, 0.25]), st.integers(0, 99)
)
def test_pieces_of_a_pair_table_add_up(height, width, value, seed):
    random, dense, pieces = np.random.default_rng(seed), np.zeros((height, width)), []
    for size in (700, 0, 300):
        rows, columns = (random.integers(0, n, size, np.int32) for n in dense.shape)
        np.add.at(dense, (rows, columns), value)
        pieces.append(Pairs.of_rows(rows, columns, np.full((size, 1), float(value))))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "BLOCK_CELLS", 200)
        table = summed([summed(pieces[:2], dense.shape), pieces[2]], dense.shape)
    assert len(table) == np.count_nonzero(dense)
    np.testing.assert_array_equal(table.matrix().toarray(), dense)
    for to_first, matrix in ((True, dense), (False, dense.T)):
        values, product = random.normal(size=(matrix.shape[1], 2)), np.zeros((len(matrix), 2))
        table.carry(values, to_first, product)
        np.testing.assert_allclose(product, matrix @ values, atol=1e-8)


def test_a_balanced_panel_takes_two_bytes_a_pair():
    year, firm = np.divmod(np.arange(20_000, dtype=np.int32), 1_000)
    table = summed([Pairs.of_rows(year, firm, np.ones((20_000, 1), np.uint8))], (20, 1_000))
    assert table.bytes == 40_000


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("factors", [TWO, ["firm", "year", "worker"]])
def test_beyond_the_budget_for_pairs_it_takes_more_passes(family, factors, monkeypatch):
    frame = panel(family, workers=300, movers=0.8).eval("born = worker / 7 + firm")
    within = fitted(frame, factors, family=family, cluster="worker")
    monkeypatch.setattr(limits, "PAIR_BYTES", 200)
    fit = fitted(frame, factors, "x + z + born", parts=3, family=family, cluster="worker")
    assert_agrees(fit, explicit(frame, factors, family), cluster=["worker"])
    assert fit.passes > within.passes
    assert fit.rows == within.rows
    np.testing.assert_allclose(fit.rsquared, within.rsquared)


def test_without_pair_tables_it_still_counts_the_connected_sets(monkeypatch):
    monkeypatch.setattr(limits, "PAIR_BYTES", 0)
    other = panel(seed=1, movers=1).eval("worker = worker + 500\nfirm = firm + 500")
    frame = pd.concat([panel(movers=1), other])
    assert_agrees(fitted(frame, parts=4), explicit(frame, TWO))


def test_the_summary_does_not_grow_with_the_rows(monkeypatch):
    sizes, table = [], LevelScan.table
    measured = lambda scan, sums: sizes.append(len(pickle.dumps(sums))) or table(scan, sums)  # noqa: E731
    monkeypatch.setattr(LevelScan, "table", measured)
    for rows in (20_000, 400_000):
        fitted(panel(rows=rows), parts=5)
    assert max(sizes) < 100_000


def test_clusters_beyond_their_budget_are_added_up_in_turns(monkeypatch):
    frame, cluster = panel(firms=40), ["worker", "firm", "year"]
    monkeypatch.setattr(scores, "CLUSTER_BYTES", 30_000)
    fit = fitted(frame, parts=3, cluster=cluster)
    assert_agrees(fit, explicit(frame, TWO), cluster=cluster)
    assert fit.passes > 3
    with pytest.raises(dsub.DsubError, match=r"not complete.*Raise max_passes"):
        fitted(frame, cluster=cluster, max_passes=1)


def test_too_many_sums_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_SUMS", 400)
    with pytest.raises(dsub.DsubError, match="Move factors from before the bar"):
        fitted(panel())


def test_with_many_terms_they_are_refused_before_any_is_made(monkeypatch):
    monkeypatch.setattr(limits, "MOST_SUMS", 4_000)
    monkeypatch.delattr(Keyed, "add_at")
    frame = pd.DataFrame({"y": 1.0, "g": np.arange(500) % 40, "h": np.arange(500) // 2})
    with pytest.raises(dsub.DsubError, match="250 levels or more, with 39 terms"):
        dsub.fit("y ~ C(g) | h", frame).compute()


def chain(firms=2_000):
    """Firms in a row, each joined to the next by one worker: the slowest graph to mix."""
    worker = np.arange(12 * firms) // 3
    moves = (worker % 4 == 0) & (np.arange(len(worker)) % 3 == 0)
    frame = panel(rows=len(worker)).assign(worker=worker, firm=(worker // 4 + moves) % firms)
    return frame.eval("x = x + firm / 50\ny = y + firm / 10")


@pytest.mark.parametrize("factors", [TWO, ["year", "firm", "worker"]])
def test_a_slow_mixing_graph_converges_in_few_iterations(factors, monkeypatch):
    frame = chain()
    monkeypatch.setattr(limits, "MOST_ITERATIONS", 60)
    fit = fitted(frame, factors)
    assert (fit.converged, fit.passes) == (True, 1)
    blocks = [
        scipy.sparse.csr_array((np.ones(len(frame)), (frame.index, pd.factorize(frame[name])[0])))
        for name in factors
    ]
    matrix = scipy.sparse.hstack(
        [frame[["x", "z"]].to_numpy(), blocks[-1], *(b[:, 1:] for b in blocks[:-1])]
    )
    solved = scipy.sparse.linalg.spsolve((matrix.T @ matrix).tocsc(), matrix.T @ frame.y.to_numpy())
    np.testing.assert_allclose(fit.params, solved[:2], rtol=1e-6)


def test_a_solve_that_has_not_converged_is_a_failed_check(monkeypatch):
    monkeypatch.setattr(limits, "MOST_ITERATIONS", 0)
    fit = fitted(chain())
    assert not fit.converged
    assert "the solve for the effects has not converged" in fit.warnings[0]
    monkeypatch.setattr(limits, "PAIR_BYTES", 0)
    assert not fitted(chain(), max_passes=5).converged


def test_three_large_factors_lose_no_degree_of_freedom_to_nesting(monkeypatch):
    monkeypatch.setattr(limits, "EXACT_RANK_LEVELS", 0)
    frame, factors = panel(workers=50), ["year", "worker", "firm^year"]
    rank = np.linalg.matrix_rank(dummies_of(frame, factors))
    assert fitted(frame, factors).df_resid == len(frame) - 2 - rank


WORDS = st.one_of(st.integers(-40, 40), st.integers(-300, 3_000), st.integers(-(2**63), 2**63 - 1))


@given(
    st.lists(st.lists(st.tuples(WORDS, st.sampled_from([0] * 15 + [7])), max_size=9), max_size=6)
)
def test_keys_are_numbered_as_they_come_however_far_apart(batches):
    def keys(pairs):
        return Keys(
            np.array([w for w, _ in pairs], np.int64), np.array([c for _, c in pairs], "i4")
        )

    numbering, known, every = Numbering(), {}, [key for batch in batches for key in batch]
    for batch in batches:
        before, count = numbering.copy(), len(known)
        expected = [known.setdefault(key, len(known)) for key in batch]
        assert numbering.add(keys(batch)).tolist() == expected
        assert numbering.find(keys(every)).tolist() == [known.get(key, -1) for key in every]
        assert (before.find(keys(list(known))) >= 0).sum() == count
        assert list(zip(*numbering.keys(), strict=True)) == list(known)


@given(st.integers(1, 100), st.integers(1, 40))
def test_neighbours_read_every_part_once_and_in_order(count, together):
    parts = [SimpleNamespace(read=lambda _, k=k: [k]) for k in range(count)]
    read = [list(p.read(Request(None, (), parts_together=together))) for p in as_neighbours(parts)]
    assert [k for run in read for k in run] == list(range(count))
    assert max(map(len, read)) <= together


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("order", "summaries"), [("x", 4), ("worker", 12)])
def test_parts_that_share_their_levels_are_read_together(
    family, order, summaries, monkeypatch, tmp_path
):
    frame = panel(family, rows=3_000, workers=250).sort_values(order)
    monkeypatch.setattr(manifest, "SMALLEST_PART", 1_000)
    monkeypatch.setattr(manifest, "USUAL_PARTS", 12)
    monkeypatch.setattr(holding, "HELD_BYTES", 0)
    made, run = [], LevelScan.run

    def noted(scan, part):
        sums = run(scan, part)
        made.extend([sums] * (scan.point is None and sums.tally.read > 0))
        return sums

    monkeypatch.setattr(LevelScan, "run", noted)
    folder = write_parts(frame, tmp_path / "parts", 12)
    fit = dsub.fit(f"y ~ x + z | {' + '.join(TWO)}", folder, family=family, cluster="worker")
    assert_agrees(fit.compute(), explicit(frame, TWO, family), cluster=["worker"])
    assert len(made) == summaries
