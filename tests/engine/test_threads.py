from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401  (it loads a BLAS)
from threadpoolctl import ThreadpoolController

from dsub.engine import threads


def test_blas_has_one_thread_while_any_task_runs_and_all_of_them_afterwards():
    blas = ThreadpoolController().select(threading_layer="pthreads")

    if not len(blas):
        pytest.skip("no BLAS here has a limit for the whole process")

    def counts():
        return {library["num_threads"] for library in blas.info()}

    with blas.limit(limits=2), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads._hand_over()
        for first, second in [(one, other), (other, one)] * 2:
            early, late = threads.single_threaded(), threads.single_threaded()
            first.submit(early.__enter__).result()
            second.submit(late.__enter__).result()
            first.submit(early.__exit__, None, None, None).result()
            assert counts() == {1}
            second.submit(late.__exit__, None, None, None).result()
            assert counts() == {2}
