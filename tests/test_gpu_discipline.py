"""What can be shown about GPUs without one. None of this is a run on a GPU."""

import inspect
from collections import Counter
from contextlib import nullcontext
from types import ModuleType
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crm_xp
from crm_xp._backends import selection
from crm_xp.datasets import make_cellwise

from .helpers import FITS, all_coef, contaminate

torch = pytest.importorskip("torch")

from torch.overrides import TorchFunctionMode  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from crm_xp._backends.torch_backend import TorchBackend  # noqa: E402

WAITING = {"_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors", "masked_select"}


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.waits, self.largest = Counter(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__.split(".")[0]
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.counts[name] += 1
        self.waits += name in WAITING or masked
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.untyped_storage().nbytes())
        return result


class HostCopies(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in (
            "cpu",
            "numpy",
            "tolist",
            "__array__",
            "__dlpack__",
        ):
            self.sizes.append(args[0].numel())
        return function(*args, **(kwargs or {}))


@pytest.fixture
def cuda_path(monkeypatch):
    """CPU tensors take the branches, and the chunk size, of a CUDA device with 16 GiB."""
    monkeypatch.setattr(TorchBackend, "on_host", False)
    monkeypatch.setattr(TorchBackend, "chunk_bytes", lambda self: 2**34 // 64)


def traffic(fit, n, p):
    data = make_cellwise(n, p, structure="decaying", random_state=0)
    X, y = torch.asarray(data.X), torch.asarray(data.y)
    with HostCopies() as copies, Operations() as operations:
        fit(X, y)
    assert max(copies.sizes) <= p + 1
    return operations.waits + len(copies.sizes), operations.counts.total()


def test_the_counters_see_what_they_should():
    x = torch.arange(5.0)
    with HostCopies() as copies, Operations() as operations:
        float(x[0]), x[x > 1], torch.nonzero(x), torch.linalg.inv(torch.eye(2)), x.numpy()
    assert (operations.waits, copies.sizes) == (4, [5])


def test_waits_and_operations_are_few_and_do_not_grow(cuda_path):
    waits, operations = traffic(crm_xp.crm, 100_000, 50)
    assert waits <= 200
    assert operations <= 20_000
    for smaller in [(10_000, 50), (100_000, 10)]:
        fewer_waits, fewer_operations = traffic(crm_xp.crm, *smaller)
        assert waits <= 1.3 * fewer_waits
        assert operations <= 1.3 * fewer_operations


def test_the_conditional_method_never_waits_for_a_row(cuda_path):
    few, many = (traffic(crm_xp.conditional_regression, n, 20)[0] for n in (5000, 50_000))
    assert many <= 1.5 * few


def test_the_memory_budget_bounds_the_temporaries(cuda_path):
    data = make_cellwise(20_000, 10, random_state=0)
    X, y = torch.asarray(data.X), torch.asarray(data.y)
    budget = 2**24
    with Operations() as free:
        expected = crm_xp.crm(X, y)
    with Operations() as bounded, crm_xp.memory_budget(budget):
        fit = crm_xp.crm(X, y)
    assert bounded.largest < budget < free.largest
    assert_allclose(all_coef(fit), all_coef(expected), atol=1e-9)


def crm_after_the_detectors(X, y):
    fit = crm_xp.crm(crm_xp.ddc(X).imputed, y, variant="crmreg", center="l1_median", scale="mad")
    assert crm_xp.spadimo(X, fit.weights, n_components=2).path.after.ndim == 2
    return crm_xp.crm(X, y, start=fit)


EVERYTHING = [*FITS, crm_after_the_detectors]


@pytest.fixture
def messy(rng):
    """Data that take the rarer paths: a dummy, a redundant column, gaps and a fill value."""
    normal = rng.normal(size=(2500, 4))
    clean = np.c_[normal, rng.random(2500) < 0.1, np.ones(2500)]
    data = contaminate(clean, rng, columns=4)
    data.X[:20, 0], data.X[30, 1] = np.nan, 9.97e36
    return data


@pytest.mark.filterwarnings("ignore:Redundant", "ignore:X holds 9.97e")
@pytest.mark.parametrize("fit", EVERYTHING)
def test_no_tensor_is_made_on_the_default_device(cuda_path, fit, messy):
    X, y = torch.asarray(messy.X), torch.asarray(messy.y)
    with torch.device("meta"):
        result = fit(X, y)
        assert result.predict(X).device == X.device
    assert messy.error(result) < 0.3


class Checked:
    """Computes with NumPy, after binding each call to the signature in a real CuPy module."""

    def __init__(self, real, stand_in, seen):
        self._real, self._stand_in, self._seen = real, stand_in, seen

    def __getattr__(self, name):
        real = getattr(self._real, name)
        stand_in = getattr(self._stand_in, {"asnumpy": "asarray"}.get(name, name), None)
        if isinstance(real, ModuleType):
            return Checked(real, stand_in, self._seen)
        if isinstance(real, type) or not callable(real):
            return real

        def call(*args, **kwargs):
            self._seen.add(name)
            if hasattr(real, "nin"):
                assert (len(args), kwargs) == (real.nin, {})
            else:
                inspect.signature(real).bind(*args, **kwargs)
            kwargs.pop("device", None)
            return stand_in(*args, **kwargs)

        return call


@pytest.mark.filterwarnings("ignore:Redundant")
@pytest.mark.parametrize("fit", EVERYTHING)
def test_every_cupy_call_fits_the_real_signature(monkeypatch, fit, messy):
    cupy = pytest.importorskip("cupy")
    from crm_xp._backends import cupy_backend

    seen = set()

    class Device(nullcontext):
        mem_info = (2**30, 2**32)

    class StandIn(cupy_backend.CupyBackend):
        xp = Checked(cupy_backend.CupyBackend.xp, np, seen)
        on_host = True

        def __init__(self, device=None):
            self.device = Device()

    assert {"mem_info", "__enter__", "__int__"} <= set(dir(cupy.cuda.Device))
    assert {"T", "mT", "device", "__matmul__", "__floordiv__"} <= set(dir(cupy.ndarray))
    monkeypatch.setattr(cupy_backend, "cupy", Checked(cupy, np, seen))
    monkeypatch.setattr(selection, "_owners", {np.ndarray: StandIn})
    assert messy.error(fit(messy.X, messy.y)) < 0.3
    assert {"sort", "clip", "asnumpy", "searchsorted", "solve", "cholesky"} <= seen


@pytest.mark.parametrize(("device", "index"), [(None, None), ("cuda", None), ("cuda:1", 1), (2, 2)])
def test_cupy_devices_are_named_as_in_torch(monkeypatch, device, index):
    cupy = pytest.importorskip("cupy")
    monkeypatch.setattr(cupy, "is_available", lambda: True)
    monkeypatch.setattr(cupy.cuda, "Device", mock.MagicMock())
    selection.select_backend("cupy", device, selection.HOST)
    cupy.cuda.Device.assert_called_once_with(index)
