"""Results are the same wherever the work runs, and a worker is one core."""

import pytest
from threadpoolctl import threadpool_limits

from nines import SolverError, open_workers
from nines.workers import ProcessWorkers
from tests import tasks
from tests.tasks import outcome


@pytest.mark.slow
def test_local_processes():
    with ProcessWorkers(2, patience=0) as workers:
        assert outcome(workers) == outcome()


@pytest.mark.slow
def test_a_pool_whose_process_dies_says_so_and_then_starts_anew():
    with ProcessWorkers(2, patience=0) as workers:
        with pytest.raises(SolverError, match="a worker process died"):
            list(workers.map(tasks.die_on, 3, range(8)))
        assert list(workers.map(tasks.die_on, 3, [1, 2])) == [1, 2]


def test_blas_has_one_thread_in_the_pool(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with ProcessWorkers(2, patience=0) as workers:
        assert set(workers.map(tasks.blas_threads, None, range(4))) == {1}


def test_blas_has_one_thread_here_until_the_last_workers_close():
    with threadpool_limits(2):
        with open_workers(1):
            with open_workers(2):
                assert tasks.blas_threads() == 1
            assert tasks.blas_threads() == 1
        assert tasks.blas_threads() == 2
