"""The rejected responses, as further lines of an explanation."""

import numpy as np
from scipy import stats

from crm_xp._results.families import FamilyFit

from .sentences import span
from .suspects import EXTREME_ALONE, LEVEL
from .table import Explained

#: Of the t density of a good response's residual: heavy, since the noise was not always normal.
_DOF = 6
_BAD_SCALE = 5.0  # of a bad one's Cauchy density, in the same unit


def explain_responses(
    name: str, all_y: np.ndarray, rows: np.ndarray, fitted: np.ndarray, limits: np.ndarray
) -> Explained:
    """Those of the rejected ``rows`` that lie outside their prediction ``limits``.

    CRM also rejects rows for their predictors alone.
    """
    y, all_y = all_y[rows], all_y[~np.isnan(all_y)]
    outside = (y < limits[:, 0]) | (y > limits[:, 1])
    rows, y, fitted, (lower, upper) = rows[outside], y[outside], fitted[outside], limits[outside].T
    margin = np.abs(np.where(y > fitted, upper, lower) - fitted) / stats.norm.ppf(0.5 + LEVEL / 2)
    size = np.abs(y - fitted) / np.maximum(margin, np.finfo(float).eps * np.abs(y - fitted))
    odds = stats.cauchy.pdf(size, scale=_BAD_SCALE) / stats.t.pdf(size, _DOF) * len(y) / len(all_y)
    spread = stats.median_abs_deviation(all_y, scale="normal")
    extreme = np.abs(y - np.median(all_y)) > EXTREME_ALONE * spread
    because = [
        f"the predictors give {span(*ends)} for {name}, so its row was rejected"
        for ends in zip(lower.tolist(), upper.tolist(), strict=True)
    ]
    columns = {"row": rows, "column": np.full(len(rows), name, object), "value": y}
    columns |= {"imputed": fitted, "lower": lower, "upper": upper}
    columns["probability"] = np.maximum(odds / (1 + odds), 0.5)  # The fit has taken them for bad.
    columns["cause"] = np.where(extreme, "extreme", "inconsistent")
    return Explained(columns | {"because": np.array(because, object)}, size)


def explain_outcomes(
    name: str, fit: FamilyFit, rows: np.ndarray, y: np.ndarray, mean: np.ndarray
) -> Explained:
    """The rejected responses of a family: gross counts, or labels that seem to be reversed."""
    family, y, mean = fit.family, y.astype(float), mean.astype(float)
    with np.errstate(all="ignore"):
        eta = family.link(mean)
        bad, (lower, upper) = 1 - family.good(y, eta, 0 * y), family.usual_range(mean, LEVEL)
    because = [
        f"{name} is {label}, but the predictors give {family.describe(*pair)}"
        for label, *pair in zip(fit.label(y), y.tolist(), mean.tolist(), strict=True)
    ]
    columns = {"row": rows, "column": np.full(len(rows), name, object), "value": y}
    columns |= {"imputed": mean, "lower": lower, "upper": upper}
    columns |= {"probability": np.maximum(bad, 0.5), "cause": np.full(len(rows), "inconsistent")}
    return Explained(columns | {"because": np.array(because, object)}, np.abs(y - mean))
