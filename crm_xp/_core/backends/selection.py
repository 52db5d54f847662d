"""Finding the backend of an array, and choosing one by name."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

import numpy as np
from array_api_compat import (
    array_namespace,
    device,
    is_array_api_obj,
    is_cupy_array,
    is_torch_array,
)

from crm_xp._core.errors import BackendError, CRMWarning, InputError, warn

from .numpy_backend import NumpyBackend
from .portable import Array, Backend

HOST = NumpyBackend()
_LOG = logging.getLogger("crm_xp")

_BUILT_IN: dict[str, Callable[[], Any]] = {
    "numpy": lambda: NumpyBackend,
    "torch": lambda: import_module(".torch_backend", __package__).TorchBackend,
    "cupy": lambda: import_module(".cupy_backend", __package__).CupyBackend,
}
_INSTALL = {
    "torch": "Install it with `pip install torch`, or crm-xp's `torch` extra.",
    "cupy": "Install it with `pip install 'cupy-cuda12x[ctk]'` (or 13x, to match your CUDA), "
    "or crm-xp's `cuda12` or `cuda13` extra.",
}
_DEVICE_NAME = re.compile(r"(cpu|cuda|mps|xpu)(:\d+)?")
_registered: dict[str, Callable[[], Any]] = {}
_owners: dict[type, type[Backend]] = {}


def register_backend(name: str, backend: Any) -> None:
    """Make another array library available as ``backend=name``.

    A package can do the same with an entry point in the group ``crm_xp.backends``. Arrays of a
    conforming library need no registration: they are fitted where they live.

    Parameters
    ----------
    name : str
        The name to select it by.
    backend : module or subclass of Backend
        An Array API namespace, or a `Backend` that supplies faster primitives for one.

    Examples
    --------
    >>> import array_api_compat.numpy
    >>> import crm_xp
    >>> crm_xp.register_backend("compat", array_api_compat.numpy)
    >>> "compat" in crm_xp.available_backends()
    True
    """
    if not isinstance(name, str) or name == "auto" or name in _BUILT_IN:
        raise InputError(f"name must be a string other than auto and {list(_BUILT_IN)}: {name!r}.")
    _registered[name] = partial(_as_class, _as_class(backend))
    _owners.clear()


def available_backends() -> list[str]:
    """List the backends that can compute on this machine.

    Returns
    -------
    list of str
        Names for ``backend=``. Finding them imports the libraries.

    Examples
    --------
    >>> import crm_xp
    >>> crm_xp.available_backends()[0]
    'numpy'
    """
    return [name for name in _BUILT_IN | _plugins() if (b := _try_to_open(name)) and not _fault(b)]


def usable_devices() -> tuple[list[Backend], list[str]]:
    """Every device of the built-in backends that opens, and why any other backend does not."""
    found, absent = [], []
    for name, load in _BUILT_IN.items():
        try:
            select_backend(name, None, HOST)
            found += [select_backend(name, device, HOST) for device in load().devices()]
        except BackendError as error:
            absent.append(str(error))
    return found, absent


def is_array(data: Any) -> bool:
    return bool(is_array_api_obj(data))


def is_partitioned(data: Any) -> bool:
    """Whether ``data`` is a Dask array, frame or series."""
    return type(data).__module__.partition(".")[0] == "dask"


def is_sparse(data: Any) -> bool:
    if is_torch_array(data):
        return "sparse" in str(data.layout)
    return hasattr(type(data), "todense")


def backend_of(array: Array) -> Backend:
    """The library and device that hold ``array``."""
    if type(array) not in _owners:
        _owners[type(array)] = _find_owner(array)
    owner = _owners[type(array)]
    return HOST if owner is NumpyBackend else owner(device(array))


def select_backend(name: str | None, device: Any, home: Backend) -> Backend:
    """The backend that ``backend=name, device=device`` asks for, given where the data are."""
    if name is None:
        return home if device is None else _open_device(type(home), device)
    if name == "auto":
        return _find_gpu(device, home)
    loaders = _BUILT_IN | _plugins()
    if not isinstance(name, str) or name not in loaders:
        raise InputError(f"backend must be None, 'auto' or one of {list(loaders)}, not {name!r}.")
    try:
        library = _as_class(loaders[name]())
    except ImportError as error:
        remedy = _INSTALL.get(name, "Install the library that it needs.")
        raise BackendError(f"backend={name!r} cannot be imported ({error}). {remedy}") from error
    if device is None and library is type(home):
        return home
    return _open_device(library, device)


def select_destination(place: Any, device: Any, home: Backend) -> Backend:
    """`select_backend`, where the first argument may also be a device, as in a tensor's ``to``."""
    if device is not None or not _DEVICE_NAME.fullmatch(str(place)) or place in _plugins():
        return select_backend(place, device, home)
    if type(place).__module__ == "torch":
        return select_backend("torch", place, home)
    # The arrays keep their library, unless that is NumPy bound for a GPU or CuPy for the CPU.
    if place == "cpu":
        return home if home.on_host else _open_cpu(type(home))
    return select_backend("auto" if isinstance(home, NumpyBackend) else None, place, home)


def _open_cpu(library: type[Backend]) -> Backend:
    try:
        return _open_device(library, "cpu")
    except BackendError:
        return HOST


def _plugins() -> dict[str, Callable[[], Any]]:
    return _entry_points() | _registered


@cache
def _entry_points() -> dict[str, Callable[[], Any]]:
    found = entry_points(group="crm_xp.backends")
    return {point.name: point.load for point in found if point.name not in _BUILT_IN}


def _as_class(backend: Any) -> type[Backend]:
    if isinstance(backend, type) and issubclass(backend, Backend) and hasattr(backend, "xp"):
        return backend
    if not (hasattr(backend, "asarray") and hasattr(backend, "linalg")):
        raise InputError(
            "backend must be an Array API namespace with linalg, or a subclass of "
            f"crm_xp.Backend that sets xp; got {backend!r}."
        )
    return _portable_class(backend)


@cache
def _portable_class(namespace: Any) -> type[Backend]:
    return type("PortableBackend", (Backend,), {"xp": namespace})


def _find_owner(array: Array) -> type[Backend]:
    if NumpyBackend.owns(array):
        return NumpyBackend
    if is_torch_array(array) or is_cupy_array(array):
        return _as_class(_BUILT_IN["torch" if is_torch_array(array) else "cupy"]())
    for load in reversed(_plugins().values()):
        with suppress(ImportError):
            library = _as_class(load())
            if library.owns(array):
                return library
    return _portable_class(array_namespace(array))


def _open_device(library: type[Backend], device: Any) -> Backend:
    try:
        return library.open(device)
    except Exception as error:  # Each library has its own ways to refuse a device.
        name = library.xp.__name__.removeprefix("array_api_compat.")
        raise BackendError(
            f"The {name} backend cannot use device={device!r}: {str(error).splitlines()[0]}. "
            "A GPU needs its driver and a GPU build of torch or CuPy (`pip install torch` or "
            "`pip install 'cupy-cuda12x[ctk]'`); backend='numpy' with no device runs on the CPU."
        ) from error


def _try_to_open(name: str, device: Any = None) -> Backend | None:
    try:
        return select_backend(name, device, HOST)
    except BackendError:
        return None


def _fault(backend: Backend) -> str | None:
    """Why a tiny product and solve go wrong, if they do. A device can be found and yet not run."""
    try:
        with backend.computing():
            matrix = backend.asarray([[2.0, 1.0], [1.0, 3.0]], backend.xp.float32)
            solved = backend.to_numpy(backend.solve(matrix, matrix @ matrix + matrix))
    except Exception as error:  # A missing toolkit shows in many ways.
        return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
    return None if np.allclose(solved, [[3, 1], [1, 4]], atol=1e-4) else "it gave a wrong answer"


def _find_gpu(device: Any, home: Backend) -> Backend:
    if str(device) == "cpu":
        return home if home.on_host else HOST
    if device is None and not home.on_host:
        return home
    for name in ("cupy", "torch"):
        found = _try_to_open(name, device)
        if found is None or found.on_host:
            _LOG.info("backend='auto' passes over %s, which finds no GPU or is not installed", name)
        elif fault := _fault(found):
            warn(f"backend='auto' passes over {found}: {fault}. {_INSTALL[name]}", CRMWarning)
        else:
            return found
    if device is not None:
        raise BackendError(
            f"Neither CuPy nor torch can use device={device!r}. Install a GPU build of one of "
            "them, or leave out device to fall back to the CPU."
        )
    return home


def warn_if_slow(backend: Backend) -> None:
    if backend.xp.__name__.startswith("jax"):
        warn(
            "JAX compiles anew for every shape, and a fit makes thousands, so this takes minutes. "
            "Pass backend='numpy'; the results still come back as JAX arrays.",
            CRMWarning,
        )
