"""Every method on a few small seeded tables, and the answers that it gives there.

``python -m tests.golden_refits`` rewrites ``golden/``, so that a change of method shows as a diff.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import crm_xp

FOLDER = Path(__file__).parent / "golden"
N_NEW_ROWS = 6
TABLES = ["normal", "skewed", "discrete", "wide", "gaps", "weights"]
REGRESSIONS = {
    "conditional": crm_xp.conditional_regression,
    "crm": crm_xp.crm,
    "crm, paper": partial(crm_xp.crm, variant="paper"),
    "crm, crmreg": partial(crm_xp.crm, variant="crmreg"),
    "mm": crm_xp.mm_regression,
    "lts": crm_xp.lts_regression,
    "lasso": crm_xp.penalized_regression,
    "elastic net": partial(crm_xp.penalized_regression, l1_ratio=0.5),
    "ridge": partial(crm_xp.penalized_regression, l1_ratio=0),
}
DETECTORS = {"find_cells": crm_xp.find_cells, "ddc": crm_xp.ddc}


def methods_for(table):
    wide = ["lasso", "elastic net", "ridge"]
    return [*(wide if table == "wide" else REGRESSIONS), *DETECTORS]


def make_table(name):
    """X, y, the sample weights and new rows. 2% of the cells and 3% of y are bad."""
    rng = np.random.default_rng(TABLES.index(name))
    n, p = (50, 60) if name == "wide" else (200, 5)
    X = rng.normal(size=(n + N_NEW_ROWS, 1)) + 0.6 * rng.normal(size=(n + N_NEW_ROWS, p))
    noise = rng.normal(size=len(X))
    if name == "skewed":
        X, noise = np.exp(0.7 * X), np.exp(0.6 * noise)
    if name == "discrete":
        X[:, 2], X[:, 3], X[:, 4] = X[:, 2].round().clip(-2, 2), X[:, 3] > 0.5, X[:, 4].clip(0)
    y = 1 + X[:, :5] @ [2, -1, 1.5, 1, -0.5] + 0.5 * noise + 15 * (rng.random(len(X)) < 0.03)
    bad = (rng.random(X.shape) < 0.02) & (np.ptp(X, axis=0) > 1)
    bad[-1, 0] = True
    X = X + 7 * X.std(axis=0) * bad
    if name == "gaps":
        X[rng.random(X.shape) < 0.06] = X[-2, 1] = np.nan
    weights = rng.integers(0, 5, n) if name == "weights" else None
    return X[:n], y[:n], weights, X[n:]


def answers(table, method):
    X, y, weights, new = make_table(table)
    with warnings.catch_warnings(record=True, action="always") as caught:
        if method in DETECTORS:
            fit, found = DETECTORS[method](X), {}
        else:
            fit = REGRESSIONS[method](X, y, sample_weight=weights)
            found = regression_answers(fit, new)
        if isinstance(fit, crm_xp.CellMap):
            replaced = fit.cell_outliers | np.isnan(X)
            found |= {"flags": np.flatnonzero(fit.cell_outliers), "imputed": fit.imputed[replaced]}
        if hasattr(fit, "clean"):
            imputed, flags = fit.clean(new)
            found["new flags"] = np.flatnonzero(flags)
            found["new imputed"] = imputed[flags | np.isnan(new)]
    return found | {"warnings": [len(caught)]}


def regression_answers(fit, new):
    found = {
        "coefficients": np.r_[fit.intercept, fit.coef],
        "scale": [fit.scale],
        "rejected rows": np.flatnonzero(fit.weights == 0),
        "predictions": fit.predict(new),
        "prediction intervals": fit.predict_interval(new).ravel(),
    }
    if hasattr(fit, "std_error"):
        found |= {"standard errors": fit.std_error, "intervals": fit.conf_int().ravel()}
    return found


def read(table):
    return json.loads((FOLDER / f"{table}.json").read_text())


def write(table):
    """One line for each answer, with seven digits."""
    lines = [
        f'"{method}: {key}": [{", ".join(f"{value:.7g}" for value in values)}]'
        for method in methods_for(table)
        for key, values in answers(table, method).items()
    ]
    (FOLDER / f"{table}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for table in TABLES:
        write(table)
