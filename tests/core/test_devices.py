"""Moving to devices, gradients through cleaning, and the cost and accuracy of primitives there."""

from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import crm_xp
from crm_xp._core.backends import HOST, Backend, selection
from crm_xp.datasets import make_cellwise

torch = pytest.importorskip("torch")

from crm_xp._core.backends.torch_backend import TorchBackend  # noqa: E402


@pytest.fixture(scope="module")
def data():
    return make_cellwise(300, 4, random_state=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_gradients_pass_through_the_kept_cells_alone(data, dtype):
    model = crm_xp.CellCleaner(missing_values=-999).fit(data.X)
    X = torch.asarray(data.X[:40], dtype=dtype, copy=True)
    X[0, 0], X[1, 1], X[2, :], X[3, 3] = torch.nan, 1e30, torch.nan, -999
    X.requires_grad_()
    cleaned, flagged = model.clean(X)
    kept = ~(flagged | X.isnan() | (X == -999))
    (gradient,) = torch.autograd.grad(model.transform(X).square().sum(), X)
    assert flagged[1, 1]
    assert torch.equal(gradient, torch.where(kept, 2 * X, 0))
    assert torch.equal(cleaned, model.transform(X.detach()))


def test_a_device_may_come_first_as_for_a_tensor(data):
    X, y = torch.asarray(data.X), torch.asarray(data.y)
    for place in ("cpu", torch.device("cpu")):
        assert torch.is_tensor(crm_xp.crm(X, y).to(place).coef)
        assert torch.is_tensor(crm_xp.CellCleaner().fit(X).to(place).imputed_)
    fit = crm_xp.mm_regression(data.X, data.y)
    assert isinstance(fit.to("cpu").coef, np.ndarray)
    assert torch.is_tensor(fit.to(torch.device("cpu")).coef)
    with pytest.raises(crm_xp.BackendError, match="cuda:99"):
        fit.to("cuda:99")
    with pytest.raises(crm_xp.InputError, match="backend must be"):
        fit.to("tpu")


@pytest.mark.parametrize("name", ["cuda", "cuda:0", "mps"])
def test_a_gpu_is_named_as_for_a_tensor(monkeypatch, name):
    monkeypatch.setattr(TorchBackend, "open", classmethod(lambda cls, on: cls(torch.device(on))))
    for place, home in [(name, TorchBackend()), (torch.device(name), HOST)]:
        assert selection.select_destination(place, None, home).device == torch.device(name)


def test_a_moved_cleaner_keeps_its_output(data):
    model = crm_xp.CellCleaner().set_output(transform="pandas").fit(data.X)
    for twin in (model.to("numpy"), model.without_data()):
        assert_frame_equal(twin.transform(data.X), model.transform(data.X))


@pytest.mark.parametrize("last", [np.float32, np.float64, np.int32])
def test_lazy_cleaning_has_the_float_type_of_cleaning_at_once(data, last):
    X = pd.DataFrame(10 * data.X, columns=list("abcd"), dtype=np.float32).astype({"d": last})
    model = crm_xp.CellCleaner().fit(X)
    lazy = model.transform(dd.from_pandas(X, 2))
    assert lazy.dtypes.equals(model.transform(X).dtypes)
    assert_frame_equal(lazy.compute(), model.transform(X))


def test_portable_sums_by_index_keep_the_digits_of_float32(rng):
    index, values = rng.integers(1, 50_000, 10**6), rng.random(10**6, np.float32)
    index[::2], values[1] = 7, 1e12
    sums = type("Portable", (Backend,), {"xp": np})().sum_by_index(index, values, 50_001)
    assert sums.dtype == np.float32
    assert_allclose(sums, np.bincount(index, values, 50_001), rtol=1e-6)


@pytest.mark.parametrize("size", [0, 3])
def test_sums_of_no_values_are_zero(any_xp, size):
    index, values = any_xp(np.zeros(0, int)), any_xp(np.zeros(0))
    sums = selection.backend_of(values).sum_by_index(index, values, size)
    assert_array_equal(any_xp.back(sums), np.zeros(size))


def test_the_portable_solvers_catch_a_librarys_own_error():
    class LinAlgError(Exception):
        pass

    def own(function):
        def call(*arguments):
            try:
                return function(*arguments)
            except np.linalg.LinAlgError:
                raise LinAlgError from None

        return call

    linalg = vars(np.linalg) | {"solve": own(np.linalg.solve), "cholesky": own(np.linalg.cholesky)}
    xp = SimpleNamespace(**vars(np) | {"linalg": SimpleNamespace(**linalg)})
    backend, matrices = type("Other", (Backend,), {"xp": xp})(), np.eye(2) * [[[0]], [[1]]]
    assert_array_equal(backend.solve(matrices, np.ones((2, 2, 1)))[:, 0, 0], [np.nan, 1])
    assert np.isnan(backend.cholesky_diagonal(-np.eye(2))).all()
    with pytest.raises(ValueError, match="mismatch"):
        backend.solve(np.eye(2), np.ones((3, 1)))
