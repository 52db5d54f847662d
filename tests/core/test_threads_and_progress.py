import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import crm_xp
from crm_xp._core.backends import HOST
from crm_xp.datasets import make_cellwise
from tests.helpers import FITS, ordinary, run_afresh


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    if not blas_threads():
        pytest.skip("this BLAS has no thread control")
    with threadpool_limits(2):
        yield


def test_neither_threads_nor_chunks_change_the_fit(two_threads):
    data = make_cellwise(5000, 8, random_state=0)
    with crm_xp.memory_budget(2**20):
        threaded = crm_xp.crm(data.X, data.y)
        with threadpool_limits(1):
            assert_array_equal(crm_xp.crm(data.X, data.y).coef, threaded.coef)
    assert_allclose(crm_xp.crm(data.X, data.y).coef, threaded.coef, atol=1e-9)


@pytest.mark.parametrize("limit", [1, 2])
def test_the_users_thread_limit_is_kept(two_threads, limit):
    with threadpool_limits(limit), HOST.computing():
        used = set(HOST.map(lambda _: threading.get_ident(), range(50)))
    assert len(used) <= limit
    assert (threading.get_ident() in used) == (limit == 1)


def test_concurrent_fits_give_blas_its_threads_back(two_threads, rng):
    data = ordinary(rng)
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: crm_xp.crm(data.X, data.y), range(8)))
    assert blas_threads() == {2}
    assert np.ptp([fit.coef for fit in fits], axis=0).max() == 0


def test_blas_gets_its_threads_back_when_the_first_fit_in_is_not_the_last_out():
    code = """
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        from crm_xp._core.backends import HOST
        before, threads = threadpool_info(), [ThreadPoolExecutor(1), ThreadPoolExecutor(1)]
        fits = [HOST.computing(), HOST.computing()]
        for thread, fit in zip(threads, fits):
            thread.submit(fit.__enter__).result()
        for thread, fit in zip(threads, fits):
            thread.submit(fit.__exit__, None, None, None).result()
        assert threadpool_info() == before
    """
    run_afresh(code, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")


def test_an_interrupt_drops_the_chunks_still_to_come(two_threads):
    started = []

    def interrupted():
        with HOST.computing():
            for _ in HOST.map(started.append, range(1000)):
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert len(started) <= 5
    assert blas_threads() == {2}


@pytest.mark.parametrize("fit", FITS)
def test_progress_shows_the_stage_only_when_asked(fit, capsys, caplog, rng):
    data = ordinary(rng)
    with caplog.at_level(logging.DEBUG, "crm_xp"):
        fit(data.X, data.y)
    assert capsys.readouterr() == ("", "")
    fit(data.X, data.y, progress=True)
    shown = capsys.readouterr().err
    assert len(caplog.messages) >= 2
    assert all(stage in shown for stage in caplog.messages)


def test_a_bad_memory_budget_is_named():
    with pytest.raises(crm_xp.InputError, match="n_bytes"), crm_xp.memory_budget(0):
        pass
