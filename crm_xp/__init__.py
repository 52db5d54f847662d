"""Cellwise robust regression on NumPy, PyTorch and CuPy."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import datasets
from ._backends import Backend, available_backends, memory_budget, register_backend
from ._building_blocks import hampel_weights, impute_nearest, l1_median, qn_scale
from ._casewise.api import mm_regression
from ._cellwise.crm import crm
from ._errors import (
    BackendError,
    ConvergenceWarning,
    CRMError,
    CRMWarning,
    DataWarning,
    InputError,
)
from ._results.fits import CellwiseFit, RegressionFit

if _TYPE_CHECKING:
    from ._estimators import CRMRegressor, MMRegressor

__version__ = "0.1.0"

__all__ = [
    "Backend",
    "BackendError",
    "CRMError",
    "CRMRegressor",
    "CRMWarning",
    "CellwiseFit",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "MMRegressor",
    "RegressionFit",
    "available_backends",
    "crm",
    "datasets",
    "hampel_weights",
    "impute_nearest",
    "l1_median",
    "memory_budget",
    "mm_regression",
    "qn_scale",
    "register_backend",
]


def __getattr__(name: str) -> object:
    """Load what needs scikit-learn only when it is first used."""
    if name.endswith("Regressor") and name in __all__:
        return getattr(_import_module("._estimators", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
