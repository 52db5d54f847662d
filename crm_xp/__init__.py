"""Cellwise robust regression on NumPy, PyTorch and CuPy."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import datasets
from ._core.backends import Backend, available_backends, memory_budget, register_backend
from ._core.errors import (
    BackendError,
    ConvergenceWarning,
    CRMError,
    CRMWarning,
    DataWarning,
    InputError,
    InputTypeError,
)
from ._integrations.bootstrap.api import bootstrap
from ._integrations.bootstrap.result import BootstrapResult
from ._integrations.pytorch import to_torch
from ._methods.building_blocks import hampel_weights, impute_nearest, l1_median, qn_scale
from ._methods.cell_model.api import find_cells
from ._methods.cell_model.monitor import Monitor
from ._methods.cell_model.result import CellFit
from ._methods.conditional.api import conditional_regression
from ._methods.conditional.result import ConditionalFit
from ._methods.conditional.several import MultiResponseFit
from ._methods.crm.api import crm
from ._methods.detectors.ddc import ddc
from ._methods.detectors.spadimo import spadimo
from ._methods.detectors.spadimo_result import SpadimoResult
from ._methods.detectors.spadimo_search import SpadimoPath
from ._methods.mm_lts.api import lts_regression, mm_regression
from ._methods.penalized.api import penalized_regression
from ._methods.penalized.result import PenalizedFit, PenaltyPath
from ._results.cells import CellMap
from ._results.cellwise import CellwiseFit
from ._results.comparison import Comparison, compare
from ._results.fits import LTSFit, RegressionFit
from ._results.pooling import PooledFit, pool
from ._results.summary import Summary

# Last, as it adds to the modules above.
_import_module("._legacy", __name__)

if _TYPE_CHECKING:
    from ._integrations.sklearn.classifier import ConditionalClassifier
    from ._integrations.sklearn.cleaner import CellCleaner
    from ._integrations.sklearn.regressors import (
        ConditionalRegressor,
        CRMRegressor,
        MMRegressor,
        PenalizedRegressor,
    )

__version__ = "0.2.0"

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
    "Comparison",
    "ConditionalClassifier",
    "ConditionalFit",
    "ConditionalRegressor",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "InputTypeError",
    "LTSFit",
    "MMRegressor",
    "Monitor",
    "MultiResponseFit",
    "PenalizedFit",
    "PenalizedRegressor",
    "PenaltyPath",
    "PooledFit",
    "RegressionFit",
    "SpadimoPath",
    "SpadimoResult",
    "Summary",
    "available_backends",
    "bootstrap",
    "compare",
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
    "pool",
    "qn_scale",
    "register_backend",
    "spadimo",
    "to_torch",
]


def __getattr__(name: str) -> object:
    """Load what needs scikit-learn, matplotlib or Dask only when it is first used."""
    if name in __all__:
        modules = {"CellCleaner": "cleaner", "ConditionalClassifier": "classifier"}
        module = modules.get(name, "regressors")
        return getattr(_import_module(f"._integrations.sklearn.{module}", __name__), name)
    if name in ("plot", "distributed"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
