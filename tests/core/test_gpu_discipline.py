"""What can be shown about GPUs without one. None of this is a run on a GPU."""

import subprocess
import sys
import time
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crm_xp
from bench.wide import sparse_table
from crm_xp._core.backends import selection
from crm_xp.datasets import make_cellwise
from tests.helpers import FITS, ROOT, all_coef, contaminate, run_afresh

torch = pytest.importorskip("torch")

from torch.overrides import TorchFunctionMode  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from crm_xp._core.backends.torch_backend import TorchBackend  # noqa: E402

WAITING = {"_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors", "masked_select"}

pytestmark = pytest.mark.slow


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.waits, self.largest = Counter(), 0, 0
        self.inner, self.batch = 0, 0  # the longest product, and the most systems in one solve
        self.held, self.peak = {}, 0  # bytes, by storage
        self.elements = 0  # of all results

    def track(self, tensor):
        storage = tensor.untyped_storage()
        if id(storage) not in self.held:
            self.held[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self.held.pop, id(storage))
            self.peak = max(self.peak, sum(self.held.values()))
        self.largest = max(self.largest, storage.nbytes())

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__.split(".")[0]
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.counts[name] += 1
        self.waits += name in WAITING or masked
        result = function(*args, **(kwargs or {}))
        if name in ("mm", "bmm", "mv", "dot"):
            self.inner = max(self.inner, args[0].shape[-1])
        if name == "_linalg_solve_ex":
            self.batch = max(self.batch, args[0][..., 0, 0].numel())
        for tensor in result if isinstance(result, tuple) else [result]:
            if isinstance(tensor, torch.Tensor):
                self.track(tensor)
                self.elements += tensor.numel()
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


METHODS = {fit.__name__: fit for fit in FITS} | {
    "penalized_regression": crm_xp.penalized_regression,
    "find_cells": lambda X, y: crm_xp.find_cells(X),
    "ddc": lambda X, y: crm_xp.ddc(X),
    "spadimo": lambda X, y: crm_xp.spadimo(X, torch.ones_like(y), range(500), 2),
    "crm, five iterations": partial(crm_xp.crm, tol=0, max_iter=5),
    "conditional, ten iterations": partial(crm_xp.conditional_regression, tol=0, max_iter=10),
}


def in_groups(fit, X, y):
    return fit(X, y, groups=torch.arange(len(y)) // 50)


GROUPED = {
    f"{name} in groups": partial(in_groups, METHODS[name])
    for name in ("mm_regression", "penalized_regression")
}


def tensors(n, p, dtype=torch.float64, **scenario):
    data = make_cellwise(n, p, structure="decaying", random_state=0, **scenario)
    return torch.asarray(data.X, dtype=dtype), torch.asarray(data.y, dtype=dtype)


def traffic(method, n, p):
    X, y = tensors(n, p)
    with HostCopies() as copies, Operations() as operations:
        METHODS[method](X, y)
    assert max(copies.sizes) <= p * p
    assert not {name for name in operations.counts if "svd" in name or "eig" in name}
    return operations.waits + len(copies.sizes), operations.counts.total()


def test_the_counters_see_what_they_should():
    x = torch.arange(5.0)
    with HostCopies() as copies, Operations() as operations:
        float(x[0]), x[x > 1], torch.nonzero(x), torch.linalg.inv(torch.eye(2)), x.numpy()
    assert (operations.waits, copies.sizes) == (4, [5])


@pytest.mark.filterwarnings("ignore::crm_xp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "most_waits", "most_operations"),
    [
        ("crm", 90, 6000),
        ("crm, five iterations", 150, 9000),
        ("conditional_regression", 200, 17_000),
        ("conditional, ten iterations", 210, 18_000),
        ("mm_regression", 55, 6500),
        ("lts_regression", 70, 9000),
        ("penalized_regression", 300, 42_000),
        ("find_cells", 90, 7500),
        ("ddc", 15, 2000),
        ("spadimo", 60, 2500),
    ],
)
def test_waits_and_operations_are_few_and_do_not_grow(
    cuda_path, method, most_waits, most_operations
):
    sizes = [(6000, 10), (24_000, 40)]
    if method == "ddc":  # which sorts every pair of columns
        sizes = [(n // 8, p) for n, p in sizes]
    if method.endswith("iterations"):  # Growth with the size shows in the fit that stops by itself.
        sizes = sizes[:1]
    found = [traffic(method, *size) for size in sizes]
    for waits, operations in found:
        assert waits <= most_waits
        assert operations <= most_operations


def test_crm_waits_seldom_in_the_small_chunks_of_a_cpu():
    assert traffic("crm", 100_000, 50)[0] < 200


def test_a_small_fit_of_crm_launches_few_operations(cuda_path):
    assert traffic("crm", 400, 50)[1] <= 5000


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_wide_fit_waits_seldom_and_holds_nothing_of_size_p_by_p(cuda_path, l1_ratio):
    X, y = map(torch.asarray, sparse_table(60, 3000, 1, 0))
    with Operations() as operations, crm_xp.memory_budget(2**25):
        crm_xp.penalized_regression(X, y, l1_ratio)
    assert operations.waits <= 400
    assert operations.largest < 8 * 3000**2 / 4


# A copy of the table shows best among many columns, and vectors of its length among few. A fit in
# groups does all that the plain one does. Smaller tables would not do: samples of a fixed size
# would set the peak.
PLAIN = ["crm", "conditional_regression", "lts_regression", "find_cells", "ddc"]
PEAKS = [
    *((60_000, 100, 3.5, method) for method in [*PLAIN, *GROUPED, "ridge"]),
    *((200_000, 10, 5, method) for method in [*PLAIN, *GROUPED]),
]


@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
@pytest.mark.parametrize(("n", "p", "copies", "method"), PEAKS)
def test_a_fit_peaks_within_a_few_times_the_data(cuda_path, method, n, p, copies):
    n, p = (n // 20, min(p, 30)) if method == "ddc" else (n, p)  # which sorts every pair of columns
    X, y = tensors(n, p, torch.float32, scattered=0.005)
    X[::7, :2] = torch.nan
    fits = METHODS | GROUPED | {"ridge": partial(crm_xp.penalized_regression, l1_ratio=0)}
    budget = X.nbytes // 2  # An eighth of 16 GB, beside 4 GB of data.
    with Operations() as operations, crm_xp.memory_budget(budget):
        operations.track(X)
        fits[method](X, y)
    assert X.nbytes * 2 < operations.peak <= copies * X.nbytes + budget


@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
@pytest.mark.parametrize(
    ("method", "uses"),
    [("find_cells", ["clean", "explain"]), ("mm_regression", ["predict", "predict_interval"])],
)
def test_one_empty_row_does_not_pad_the_others(cuda_path, method, uses):
    X, y = tensors(1500, 100, scattered=0.01)
    fit, batch = METHODS[method](X, y), X[:256].clone()
    batch[:, 0] = torch.nan
    spoiled = batch.clone()
    spoiled[7] = torch.nan
    for use in uses:
        with Operations() as usual:
            expected = getattr(fit, use)(batch)
        with Operations() as padded:
            found = getattr(fit, use)(spoiled)
        assert padded.elements < 2 * usual.elements, use
        if use != "explain":
            found, expected = (part[0] if use == "clean" else part for part in (found, expected))
            assert_allclose(found[8:], expected[8:], atol=1e-9)


@pytest.fixture
def mps_path(cuda_path, monkeypatch):
    monkeypatch.setattr(TorchBackend, "_is_mps", True)


@pytest.mark.parametrize("method", list(METHODS)[:-2])
def test_no_product_is_too_long_for_mps(mps_path, method):
    X, y = tensors(40_000, 4, torch.float32)
    X[:, 3] = X[:, 3] > 1
    with Operations() as operations:
        METHODS[method](X, y), crm_xp.l1_median(X)
    assert 0 < operations.inner < 32_767


def test_a_long_product_is_right_in_pieces(cuda_path, rng):
    backend, right = TorchBackend(), rng.normal(size=(40_000, 3))
    for a, b in [(right.T, right), (right[:, 0], right), (right.T, right[:, 1])]:
        assert_allclose(backend.product(torch.asarray(a), torch.asarray(b)), a @ b)


def test_a_tall_product_is_right_as_a_batch_on_the_cpu(rng):
    backend, X, v = TorchBackend(), rng.normal(size=(2500, 3)), rng.normal(size=(1, 3))
    for a, b in [(X.T, X), (X[:, 0], X), (X.T[:1], X), (X[:, 0], X[:, 1]), (v, X.T), (v[0], X.T)]:
        ours = backend.product(torch.asarray(a), torch.asarray(b)).numpy()
        assert_allclose(ours, a @ b, strict=True)


def test_mps_solves_batches_on_the_host(mps_path):
    with HostCopies() as copies:
        solved = TorchBackend().solve(2 * torch.eye(3).expand(50, 3, 3), torch.ones(50, 3, 1))
    assert copies.sizes == [450, 150]
    assert_allclose(solved, 0.5)


def test_mps_is_used_by_one_thread_at_a_time(mps_path):
    inside, overlaps = [], []

    def work(_):
        with TorchBackend().computing():
            inside.append(1)
            time.sleep(0.02)
            overlaps.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert overlaps == [1] * 4


def test_chunks_follow_the_free_memory_of_cuda(monkeypatch):
    for name, value in {
        "mem_get_info": (6000, 10**9),
        "memory_reserved": 900,
        "memory_allocated": 500,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert TorchBackend(torch.device("cuda:1")).chunk_bytes() == 100


def test_running_out_of_memory_names_the_budget(monkeypatch):
    monkeypatch.setattr(
        TorchBackend, "sort", mock.Mock(side_effect=torch.OutOfMemoryError("CUDA out of memory"))
    )
    with pytest.raises(torch.OutOfMemoryError, match="memory_budget") as caught:
        crm_xp.crm(*tensors(100, 3))
    assert isinstance(caught.value, crm_xp.BackendError)


@pytest.mark.parametrize(
    "setting",
    [
        "torch.set_float32_matmul_precision('high')",
        "torch.backends.cuda.matmul.allow_tf32 = True",
        "torch.backends.fp32_precision = 'tf32'",
    ],
)
def test_fits_have_full_precision_and_leave_the_users_setting(setting):
    run_afresh(f"""
        import contextlib, torch
        from crm_xp._core.backends.torch_backend import TorchBackend
        on = torch.backends
        def state():
            with contextlib.suppress(RuntimeError):
                yield torch.get_float32_matmul_precision()
            yield tuple(b.matmul.fp32_precision for b in (on.cuda, on.mkldnn))
        {setting}
        before = list(state())
        first, second = TorchBackend().computing(), TorchBackend().computing()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert list(state()) == ["highest", ("ieee", "ieee")] != before
        second.__exit__(ValueError, ValueError(), None)
        assert list(state()) == before
    """)


def test_the_memory_budget_bounds_the_temporaries(cuda_path):
    data = make_cellwise(20_000, 10, random_state=0)
    X, y = torch.asarray(data.X), torch.asarray(data.y)
    budget = 2**23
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


EVERYTHING = [*FITS, crm_xp.penalized_regression, crm_after_the_detectors]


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


def test_the_stand_in_for_cupy_stays_out_of_this_process():
    assert "tests.on_cupy_stand_in" not in sys.modules


def test_every_public_function_on_a_two_device_stand_in_for_cupy():
    pytest.importorskip("cupy")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/on_cupy_stand_in.py"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize(("device", "index"), [(None, None), ("cuda", None), ("cuda:1", 1), (2, 2)])
def test_cupy_devices_are_named_as_in_torch(monkeypatch, device, index):
    cupy = pytest.importorskip("cupy")
    monkeypatch.setattr(cupy, "is_available", lambda: True)
    monkeypatch.setattr(cupy.cuda, "Device", mock.MagicMock())
    selection.select_backend("cupy", device, selection.HOST)
    cupy.cuda.Device.assert_called_once_with(index)
