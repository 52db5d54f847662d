import os

# scikit-learn runs its array checks only if this is set before SciPy is imported.
os.environ["SCIPY_ARRAY_API"] = "1"

from dataclasses import dataclass
from importlib import import_module

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from .helpers import host

# The search for doctests would import it, and so replace CuPy for all the other tests.
collect_ignore = ["on_cupy_stand_in.py"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@dataclass(frozen=True)
class Library:
    """Makes arrays of one library on one device."""

    name: str
    module: object
    device: object
    has_float64: bool = True

    def __call__(self, array):
        array = np.array(array)
        if array.dtype == np.float64 and not self.has_float64:
            array = array.astype(np.float32)
        if self.name == "cupy":
            return self.module.asarray(array)
        return self.module.asarray(array, device=self.device)

    def holds(self, array):
        example = self([0.0])
        return type(array) is type(example) and array.device == example.device

    def back(self, array):
        """A result on the host, once it is seen to be in this library and on this device."""
        assert self.holds(array)
        return host(array)


def _has_gpu(name):
    try:
        module = import_module("cupy" if name == "cupy" else "torch")
    except ImportError:
        return False
    return (module if name == "cupy" else getattr(module, name)).is_available()


def _open(name):
    if name in ("numpy", "cupy"):
        return Library(name, import_module(name), "cpu")
    if name in ("device1", "no_float64"):
        strict = pytest.importorskip("array_api_strict")
        return Library(name, strict, strict.Device(name), name != "no_float64")
    device = "cpu" if name == "torch" else name
    return Library(name, pytest.importorskip("torch"), device, name != "mps")


GPUS = [name for name in ("cuda", "cupy", "mps") if _has_gpu(name)]


# At session scope, pytest would visit each module, and make its fixtures, once for each backend.
@pytest.fixture(scope="module", params=["numpy", "torch", "device1", "no_float64", *GPUS])
def any_xp(request):
    """Every backend on this machine. array-api-strict's devices stand in for CUDA and MPS."""
    return _open(request.param)


@pytest.fixture(scope="module")
def xp(any_xp):
    """The backends with float64, for tests whose tolerances need it."""
    return any_xp


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave out the cases that reach no new code, and leave only NumPy in a quick run.

    `xp` keeps off the devices without float64. The markers `one_strict_device` and `beyond_numpy`
    thin out the other backends on the CPU; NumPy and real GPUs run every case.
    """

    def backend(item):
        return item.callspec.params.get("any_xp") if hasattr(item, "callspec") else None

    def pointless(item):
        return "xp" in getattr(item, "fixturenames", ()) and backend(item) in ("no_float64", "mps")

    def repeats_another(item):
        if backend(item) == "device1" and item.get_closest_marker("one_strict_device"):
            return True
        chosen = item.get_closest_marker("beyond_numpy")
        if not chosen or backend(item) in ("numpy", *GPUS):
            return False
        return any(item.callspec.params[name] not in kept for name, kept in chosen.kwargs.items())

    items[:] = [item for item in items if not (pointless(item) or repeats_another(item))]
    for item in items:
        if backend(item) not in (None, "numpy"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
