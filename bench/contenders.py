"""One small adapter for each contender.

An adapter takes NumPy data and a device, does the set-up that should not be timed, and returns
a function that fits once and returns the slopes. Each imports its library itself, so that this
file also runs in the rivals' own environment.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Fit = Callable[[], Any]


def ours(function: str, library: str, X: np.ndarray, y: np.ndarray, device: str) -> Fit:
    import crm_xp

    if library == "torch":
        import torch

        X, y = torch.asarray(X, device=device), torch.asarray(y, device=device)
    if library == "cupy":
        import cupy

        cupy.cuda.Device(int(device.partition(":")[2] or 0)).use()
        X, y = cupy.asarray(X), cupy.asarray(y)
    # Reading the slopes waits for the device, whose queue is in order.
    return lambda: getattr(crm_xp, function)(X, y).coef.tolist()


def find_cells(X: np.ndarray, y: np.ndarray, device: str) -> Fit:
    import crm_xp

    def fit() -> list[float]:
        crm_xp.find_cells(X)
        return [np.nan]  # It has no slopes.

    return fit


def lstsq(X: np.ndarray, y: np.ndarray, device: str) -> Fit:
    design = np.column_stack([np.ones_like(y), X])
    return lambda: np.linalg.lstsq(design, y)[0][1:]


def huber(X: np.ndarray, y: np.ndarray, device: str) -> Fit:
    from sklearn.linear_model import HuberRegressor

    return lambda: HuberRegressor().fit(X, y).coef_


def pylmrob(X: np.ndarray, y: np.ndarray, device: str) -> Fit:
    import pandas as pd
    from pylmrob import lmrob

    frame = pd.DataFrame(X).add_prefix("x")
    formula = "y ~ " + " + ".join(frame.columns)
    frame["y"] = y
    return lambda: np.asarray(lmrob(formula, frame).coef_)[1:]


def twoblock(X: np.ndarray, y: np.ndarray, device: str) -> Fit:
    from twoblock import crm

    def fit() -> np.ndarray:
        model = crm()
        model.fit(X, y)
        return np.ravel(model.coef_)

    return fit


ADAPTERS: dict[str, Callable[[np.ndarray, np.ndarray, str], Fit]] = {
    "crm": partial(ours, "crm", "numpy"),
    "crm-torch": partial(ours, "crm", "torch"),
    "crm-cupy": partial(ours, "crm", "cupy"),
    "conditional": partial(ours, "conditional_regression", "numpy"),
    "conditional-torch": partial(ours, "conditional_regression", "torch"),
    "find_cells": find_cells,
    "lstsq": lstsq,
    "huber": huber,
    "pylmrob": pylmrob,
    "twoblock": twoblock,
}
