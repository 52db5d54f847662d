"""The methods that the accuracy studies compare, behind one interface."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import crm_xp


@dataclass(frozen=True)
class Outcome:
    coef: np.ndarray  # intercept first
    cells: Any = None  # a CellMap, if the method flags cells

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.coef[0] + X @ self.coef[1:]


Method = Callable[..., Outcome]


def ols(X: np.ndarray, y: np.ndarray) -> Outcome:
    return Outcome(np.linalg.lstsq(np.column_stack([np.ones_like(y), X]), y)[0])


def robust(function: Callable[..., Any], X: np.ndarray, y: np.ndarray, **options: Any) -> Outcome:
    fit = function(X, y, **options)
    return Outcome(np.r_[fit.intercept, fit.coef], fit if isinstance(fit, crm_xp.CellMap) else None)


def after_ddc(method: Method, X: np.ndarray, y: np.ndarray) -> Outcome:
    cells = crm_xp.ddc(X)
    return Outcome(method(cells.imputed, y).coef, cells)


mm = partial(robust, crm_xp.mm_regression)

METHODS: dict[str, Method] = {
    "CRM": partial(robust, crm_xp.crm),
    "CRM, paper": partial(robust, crm_xp.crm, variant="paper"),
    "conditional": partial(robust, crm_xp.conditional_regression),
    "MM": mm,
    "DDC-MM": partial(after_ddc, mm),
    "OLS": ols,
    "DDC-OLS": partial(after_ddc, ols),
}
