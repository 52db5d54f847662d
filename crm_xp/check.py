"""Try the library on every backend and device that this machine has: ``python -m crm_xp.check``.

Each method is fitted to small and medium data, and compared with NumPy. The output is meant to be
pasted into a bug report, and the exit status is 1 if anything disagrees. Other Array API libraries
can be named instead, as in ``python -m crm_xp.check dpnp``; each runs on its default device.
"""

import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module, metadata
from typing import Any

import numpy as np

import crm_xp

from ._core.backends import (
    HOST,
    Backend,
    backend_of,
    move,
    select_backend,
    to_numpy,
    usable_devices,
)

__all__ = ["main"]

#: The larger has more rows than the longest product that is safe on MPS.
_SIZES = ((400, 8), (40_000, 12))
_LIBRARIES = ("numpy", "scipy", "array-api-compat", "torch", "cupy")
#: The difference in the slopes, over their length, and the share of cells whose flags may differ.
#: In float32 a few flags at the threshold fall the other way.
_TOLERANCES = {"float64": (1e-4, 1e-4), "float32": (5e-3, 2e-3)}
_METHODS: dict[str, Callable[[Any, Any], Any]] = {
    "crm": crm_xp.crm,
    "conditional_regression": crm_xp.conditional_regression,
    "penalized_regression": crm_xp.penalized_regression,
    "penalized, wide": lambda X, y: crm_xp.penalized_regression(_side_by_side(X), y[:40], 0.5),
    "mm_regression": crm_xp.mm_regression,
    "lts_regression": crm_xp.lts_regression,
    "find_cells": lambda X, y: crm_xp.find_cells(X),
    "ddc": lambda X, y: crm_xp.ddc(X),
    "spadimo": lambda X, y: crm_xp.spadimo(X, crm_xp.mm_regression(X, y).weights, range(300)),
}


def main(libraries: Sequence[str] = ()) -> int:
    """Print the versions, and each method's agreement and time. Returns the exit status.

    Parameters
    ----------
    libraries : sequence of str, optional
        Modules of the Array API to try, in place of NumPy, PyTorch and CuPy.

    Examples
    --------
    >>> from crm_xp.check import main
    >>> main()  # doctest: +SKIP
    """
    print(f"crm-xp {crm_xp.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(_versions([*_LIBRARIES, *libraries])))
    devices, absent = ([_open(name) for name in libraries], []) if libraries else usable_devices()
    print(*(f"Not tried: {reason}" for reason in absent), sep="\n")
    print(f"\n{'':66}{'slopes off':>11}{'flags off':>11}{'seconds':>9}")
    with warnings.catch_warnings(action="ignore", category=crm_xp.CRMWarning):
        verdicts = [ok for size in _SIZES for name in _METHODS for ok in _try(name, size, devices)]
    print(f"\n{sum(verdicts)} of {len(verdicts)} fits agree with NumPy in float64.")
    return int(not all(verdicts))


def _open(library: str) -> Backend:
    if library not in crm_xp.available_backends():
        crm_xp.register_backend(library, import_module(library))
    return select_backend(library, None, HOST)


def _side_by_side(X: Any) -> Any:
    """Ten blocks of 40 rows as one wide table."""
    backend = backend_of(X)
    with backend.current():
        return backend.xp.concat([X[40 * k : 40 * k + 40, :] for k in range(10)], axis=1)


def _versions(libraries: list[str]) -> Iterator[str]:
    installed = {
        found.name.lower().replace("_", "-"): found.version for found in metadata.distributions()
    }
    return (
        f"{name} {v}"
        for name, v in sorted(installed.items())
        if name.split("-cuda")[0] in libraries
    )


def _try(name: str, size: tuple[int, int], devices: list[Backend]) -> Iterator[bool]:
    data = crm_xp.datasets.make_cellwise(*size, structure="decaying", random_state=0)
    expected = _answers(_METHODS[name](data.X, data.y))
    for device in devices:
        for dtype in ("float64", "float32")[device.widest_float != device.xp.float64 :]:
            print(f"{name:23}{size[0]:>7,} x {size[1]:<3}{device!s:22} {dtype}", end="", flush=True)
            try:
                X, y = (move(part.astype(dtype), device) for part in (data.X, data.y))
                began = time.perf_counter()
                found = _answers(_METHODS[name](X, y))
            except Exception as error:  # Whatever it is, it belongs in the report.
                print(f"  FAILED: {type(error).__name__}: {error}")
                yield False
                continue
            slopes, flags = _differences(found, expected)
            agrees = slopes <= _TOLERANCES[dtype][0] and flags <= _TOLERANCES[dtype][1]
            seconds = time.perf_counter() - began
            print(f"{slopes:11.0e}{flags:11.2%}{seconds:9.2f}{'' if agrees else '  DISAGREES'}")
            yield agrees


def _answers(result: Any) -> list[np.ndarray]:
    """The slopes and the flags; a 1 for what a method does not have."""
    return [to_numpy(getattr(result, name, np.ones(1))) for name in ("coef", "cell_outliers")]


def _differences(found: list[np.ndarray], expected: list[np.ndarray]) -> tuple[float, float]:
    slopes = np.abs(found[0] - expected[0]).max() / np.linalg.norm(expected[0])
    return float(slopes), float(np.mean(found[1] != expected[1]))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
