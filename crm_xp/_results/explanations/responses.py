"""The rejected responses, as further lines of an explanation."""

import numpy as np
from scipy import stats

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
