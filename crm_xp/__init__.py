"""Cellwise robust regression on NumPy, PyTorch and CuPy."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import datasets
from ._backends import Backend, available_backends, memory_budget, register_backend
from ._bootstrap.api import bootstrap
from ._bootstrap.result import BootstrapResult
from ._building_blocks import hampel_weights, impute_nearest, l1_median, qn_scale
from ._casewise.api import lts_regression, mm_regression
from ._cells.api import find_cells
from ._cells.result import CellFit
from ._cellwise.crm import crm
from ._conditional.api import conditional_regression
from ._conditional.fit import ConditionalFit
from ._detectors.ddc import ddc
from ._detectors.result import SpadimoResult
from ._detectors.search import SpadimoPath
from ._detectors.spadimo import spadimo
from ._errors import (
    BackendError,
    ConvergenceWarning,
    CRMError,
    CRMWarning,
    DataWarning,
    InputError,
    InputTypeError,
)
from ._penalized.api import penalized_regression
from ._penalized.fit import PenalizedFit, PenaltyPath
from ._results.cells import CellMap
from ._results.fits import CellwiseFit, LTSFit, RegressionFit
from ._results.summary import Summary
from ._results.to_torch import to_torch

# Last, as it adds to the modules above.
_import_module("._released", __name__)

if _TYPE_CHECKING:
    from ._estimators import ConditionalRegressor, CRMRegressor, MMRegressor, PenalizedRegressor
    from ._transformer import CellCleaner

__version__ = "0.1.0"

__all__ = [
    "Backend",
    "BackendError",
    "BootstrapResult",
    "CRMError",
    "CRMRegressor",
    "CRMWarning",
    "CellCleaner",
    "CellFit",
    "CellMap",
    "CellwiseFit",
    "ConditionalFit",
    "ConditionalRegressor",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "InputTypeError",
    "LTSFit",
    "MMRegressor",
    "PenalizedFit",
    "PenalizedRegressor",
    "PenaltyPath",
    "RegressionFit",
    "SpadimoPath",
    "SpadimoResult",
    "Summary",
    "available_backends",
    "bootstrap",
    "conditional_regression",
    "crm",
    "datasets",
    "ddc",
    "find_cells",
    "hampel_weights",
    "impute_nearest",
    "l1_median",
    "lts_regression",
    "memory_budget",
    "mm_regression",
    "penalized_regression",
    "qn_scale",
    "register_backend",
    "spadimo",
    "to_torch",
]


def __getattr__(name: str) -> object:
    """Load what needs scikit-learn, matplotlib or Dask only when it is first used."""
    if name in __all__:
        module = "._transformer" if name == "CellCleaner" else "._estimators"
        return getattr(_import_module(module, __name__), name)
    if name in ("plot", "distributed"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
