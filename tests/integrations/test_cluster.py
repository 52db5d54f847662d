"""Fits on a real cluster of worker processes."""

import logging
import os
import tracemalloc
from contextlib import contextmanager
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import crm_xp
from crm_xp import distributed
from tests.helpers import all_coef

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(scope="module")
def fit_stored(tmp_path_factory):
    data = crm_xp.datasets.make_cellwise(12_000, 8, random_state=0)
    folder = tmp_path_factory.mktemp("stored")
    frame = pd.DataFrame(data.X).add_prefix("x").assign(y=data.y)
    dd.from_pandas(frame, npartitions=6).to_parquet(folder)

    def fit(method=distributed.crm, **options):
        stored = dd.read_parquet(folder)
        fit = method(stored, "y", sample_size=2000, **options)
        return all_coef(fit), fit.imputed.compute(), fit.weights.compute()

    return fit


@contextmanager
def at_stage(stage, action):
    """Act when the fit logs a stage."""

    class Trigger(logging.Handler):
        def emit(self, record):
            if record.getMessage() == stage:
                action()

    log, trigger = logging.getLogger("crm_xp"), Trigger()
    log.addHandler(trigger)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.removeHandler(trigger)
        log.setLevel(logging.NOTSET)


@pytest.mark.parametrize(
    ("method", "stage"),
    [(distributed.crm, "iteration 1"), (distributed.conditional_regression, "all rows")],
)
def test_a_cluster_gives_the_local_result_even_if_a_worker_dies(client, fit_stored, method, stage):
    stopped, fit_stored = [], partial(fit_stored, method)

    def stop_a_worker():
        held = {worker: keys for worker, keys in client.has_what().items() if keys}
        assert held, "the workers hold the patches"
        worker = max(held, key=lambda worker: len(held[worker]))
        stopped.append(client.run(os.getpid, workers=[worker])[worker])
        os.kill(stopped[0], 9)

    with dask.config.set(scheduler="threads"):
        expected = fit_stored()
    with at_stage(stage, stop_a_worker):
        disturbed = fit_stored()
    assert stopped[0] not in client.run(os.getpid).values()
    for base, ours in zip(expected, disturbed, strict=True):
        assert_array_equal(ours, base)


def test_the_driver_holds_nothing_that_grows_with_the_rows(client):
    def peak(n):
        table = da.random.default_rng(0).normal(size=(n, 5), chunks=(n // 4, 5))
        tracemalloc.start()
        distributed.crm(table[:, 1:], table.sum(axis=1), sample_size=1000, max_donors=100)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    few, many = peak(100_000), peak(3_100_000)
    assert many - few < 1_000_000  # a third of a byte for each further row


def test_a_workers_error_reaches_the_caller(client, fit_stored):
    with pytest.raises(crm_xp.BackendError, match="cuda:99"):
        fit_stored(backend="torch", device="cuda:99")
