"""A strict stand-in for CuPy with two devices, which computes with NumPy. It is not a GPU.

Like CuPy, it refuses NumPy operands and arrays that are not on the current device, makes its
results on the current device, and gives finite nonsense for a singular matrix. Each call must
also fit the signature of the real CuPy. `install` must run before anything imports that.
"""

import inspect
import sys
import threading
from importlib import import_module
from types import ModuleType, SimpleNamespace

import numpy as np

_state = threading.local()


class Device:
    def __init__(self, device=None):
        self.id = _stack()[-1] if device is None else int(device)
        if self.id not in (0, 1):
            raise RuntimeError("invalid device ordinal")

    def __enter__(self):
        _stack().append(self.id)
        return self

    def __exit__(self, *error):
        _stack().pop()

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    mem_info = (2**30, 2**34)


def _stack():
    return vars(_state).setdefault("stack", [0])


class ndarray:
    __array_priority__, __array_ufunc__ = 100, None

    def __init__(self, data, device=None):
        self.data, self.device = np.asarray(data), device or Device()

    def __getattr__(self, name):
        if name in ("shape", "ndim", "dtype", "size", "strides", "nbytes"):
            return getattr(self.data, name)
        if name in ("T", "mT"):
            return ndarray(getattr(self.data, name), self.device)
        if name in ("astype", "copy", "ravel", "reshape"):
            return lambda *args, **kwargs: _call(getattr(np.ndarray, name), self, *args, **kwargs)
        raise AttributeError(name)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, key):
        if any(isinstance(part, ndarray) for part in (key if type(key) is tuple else (key,))):
            return _call(np.ndarray.__getitem__, self, key)
        return ndarray(self.data[key], self.device)  # A view starts no kernel.

    def __len__(self):
        return len(self.data)

    def __dlpack__(self, **options):
        assert min(self.strides, default=0) >= 0, "PyTorch would abort."
        return self.data.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.data.__dlpack_device__()


def _operator(name):
    return lambda *args: _call(getattr(np.ndarray, name), *args)


_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor"
_OTHERS = "neg invert abs lt le gt ge eq ne setitem"
for _name in [side + name for name in _BINARY.split() for side in ("", "r", "i")] + _OTHERS.split():
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.data))


def _unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, ndarray):
        if value.device != Device():
            raise ValueError(f"The array is on {value.device}, but {Device()} is current.")
        return value.data
    return type(value)(map(_unwrap, value)) if type(value) in (tuple, list) else value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(value)
    return type(value)(map(_wrap, value)) if type(value) in (tuple, list) else value


def _call(function, *args, **kwargs):
    with np.errstate(all="ignore"):
        return _wrap(function(*_unwrap(args), **{k: _unwrap(v) for k, v in kwargs.items()}))


def _checked(real, plain):
    def call(*args, **kwargs):
        if hasattr(real, "nin"):
            assert (len(args), kwargs) == (real.nin, {})
        elif inspect.isfunction(real):
            inspect.signature(real).bind(*args, **kwargs)
        return _call(plain, *args, **kwargs)

    return call


def _unreliable(function):
    def call(matrices, *right):
        assert all(part.shape[:-1] == matrices.shape[:-1] for part in right), "no broadcasting"
        try:
            return function(matrices, *right)
        except np.linalg.LinAlgError:
            if matrices.ndim > 2:
                return np.stack([call(*parts) for parts in zip(matrices, *right, strict=True)])
            return np.full_like((right or [matrices])[0], 0.7)

    return call


def _array(values, dtype=None, copy=True):
    here = isinstance(values, ndarray) and values.device == Device()
    if here and not copy and dtype in (None, values.dtype):
        return values
    return ndarray(np.array(values.data if isinstance(values, ndarray) else values, dtype))


def _mirror(real, plain):
    module = ModuleType(real.__name__)
    for name in dir(real):
        if name.startswith("_") or not hasattr(plain, name):
            continue
        theirs, ours = getattr(real, name), getattr(plain, name)
        as_is = isinstance(ours, type) or name in ("isdtype", "issubdtype", "result_type")
        if not isinstance(ours, ModuleType):
            setattr(module, name, _checked(theirs, ours) if callable(ours) and not as_is else ours)
    return module


def install():
    real = import_module("cupy")
    cupy, linalg, fft = (
        _mirror(real, np),
        _mirror(real.linalg, np.linalg),
        _mirror(real.fft, np.fft),
    )
    for name in ("solve", "cholesky"):
        plain = _unreliable(getattr(np.linalg, name))
        setattr(linalg, name, _checked(getattr(real.linalg, name), plain))
    cupy.add.at = _checked(real.add.at, np.add.at)
    devices = SimpleNamespace(Device=Device)
    count = SimpleNamespace(getDeviceCount=lambda: 2)
    vars(cupy).update(
        ndarray=ndarray,
        linalg=linalg,
        fft=fft,
        array=_array,
        asarray=lambda values, dtype=None: _array(values, dtype, copy=False),
        asnumpy=lambda array: array.data.copy(),
        is_available=lambda: True,
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 2**20),
        cuda=SimpleNamespace(Device=Device, device=devices, memory=real.cuda.memory, runtime=count),
    )
    modules = {
        "": cupy,
        ".linalg": linalg,
        ".fft": fft,
        ".cuda": cupy.cuda,
        ".cuda.device": devices,
    }
    sys.modules.update({f"cupy{name}": module for name, module in modules.items()})
    return cupy
