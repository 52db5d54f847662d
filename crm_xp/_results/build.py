"""From a standardised estimate to the fields of the fit that the user gets."""

from dataclasses import replace
from math import isfinite
from typing import Any

from .._backends import Array, backend_of, move_like
from .._errors import InputError
from .._inputs.schema import Schema
from .._inputs.table import Table
from .._linalg.products import fitted_values
from .._problem.problem import Problem, StandardizedFit
from .._problem.rows import StandardizedRows
from .._problem.scaling import Scaling
from .._robust.standardize import Units
from .cells import Replacements, lay_out
from .counts import Variation, count_extreme_cells
from .new_rows import credible_distance


def cell_fields(
    cells: Replacements, rows: StandardizedRows, units: Units, schema: Schema
) -> dict[str, Any]:
    """What a cellwise fit needs of the standardised rows. It is small, so they can be freed."""
    extreme = tuple(count_extreme_cells(rows, units, schema).tolist())
    return {"_replacements": cells, "_extreme_cells": extreme}


def lay_out_cells(table: Table, fields: dict[str, Any]) -> dict[str, Any]:
    tables = lay_out(table, fields["_replacements"])
    return fields | tables | {"rejected_rows": fields["weights"] == 0}


def regression_fields(
    method: str, table: Table, problem: Problem, estimate: StandardizedFit
) -> dict[str, Any]:
    rows, scaling, weights = problem.rows, problem.user, estimate.weights
    intercept, slopes = scaling.to_user(estimate.coef)
    if not isfinite(intercept):  # It sums all the slopes, so it speaks for them.
        raise InputError(
            f"The coefficients overflow {slopes.dtype}, because y and the columns of X differ too "
            "much in size. Rescale them, or fit in float64."
        )
    residuals = rows.response - fitted_values(rows.design, estimate.coef)
    variation = Variation.of(rows.response, residuals, weights)
    credible = move_like(credible_distance(rows, weights, problem.scaling.x), scaling.x.scale)
    return {
        "coef": move_like(slopes, table.values),
        "intercept": intercept,
        "scale": estimate.scale * scaling.y_unit,
        "weights": move_like(weights, table.values),
        "residuals": in_units_of_y(residuals, scaling, table.values),
        "r_squared": variation.r_squared(centered=scaling.fit_intercept),
        "n_iter": estimate.n_iter,
        "converged": estimate.converged,
        "_method": method,
        "_estimated": tuple(problem.estimated.tolist()),
        "_schema": table.schema,
        "_filler": move_like(replace(problem.filler, units=scaling.x), table.values),
        "_credible_distance": move_like(credible * scaling.x.scale, table.values),
    }


def in_units_of_y(residuals: Array, scaling: Scaling, like: Array) -> Array:
    backend = backend_of(like)
    largest = float(backend.xp.finfo(like.dtype).max)
    with backend.current():
        return backend.clip(move_like(residuals, like) * scaling.y_unit, -largest, largest)
