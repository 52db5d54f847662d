"""From a standardised estimate to the fields of the fit that the user gets."""

from math import isfinite
from typing import Any

from .._backends import Array, backend_of, move_like
from .._errors import InputError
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
    table: Table, rows: StandardizedRows, units: Units, odds: Array = None
) -> dict[str, Any]:
    """What a cellwise fit needs of the standardised rows. It is small, so they can be freed."""
    return {
        "_replacements": Replacements.of(table, rows.design, rows.flagged, units, odds),
        "_extreme_cells": tuple(count_extreme_cells(rows, units, table.schema).tolist()),
    }


def lay_out_cells(table: Table, fields: dict[str, Any]) -> dict[str, Any]:
    tables = lay_out(table, fields["_replacements"])
    return fields | tables | {"rejected_rows": fields["weights"] == 0}


def regression_fields(
    method: str, table: Table, problem: Problem, estimate: StandardizedFit
) -> dict[str, Any]:
    rows, scaling, weights = problem.rows, problem.scaling, estimate.weights
    intercept, slopes = scaling.to_user(estimate.coef)
    if not isfinite(intercept):  # It sums all the slopes, so it speaks for them.
        raise InputError(
            f"The coefficients overflow {slopes.dtype}, because y and the columns of X differ too "
            "much in size. Rescale them, or fit in float64."
        )
    residuals = rows.response - fitted_values(rows.design, estimate.coef)
    variation = Variation.of(rows.response, residuals, weights)
    return {
        "coef": move_like(slopes, table.values),
        "intercept": intercept,
        "scale": estimate.scale * scaling.y_unit,
        "weights": move_like(weights, table.values),
        "residuals": move_like(in_units_of_y(residuals, scaling), table.values),
        "r_squared": variation.r_squared(centered=scaling.fit_intercept),
        "n_iter": estimate.n_iter,
        "converged": estimate.converged,
        "_method": method,
        "_estimated": tuple(problem.estimated.tolist()),
        "_schema": table.schema,
        "_filler": move_like(problem.filler, table.values),
        "_credible_distance": move_like(credible_distance(rows, weights, scaling.x), table.values),
    }


def in_units_of_y(residuals: Array, scaling: Scaling) -> Array:
    backend = backend_of(residuals)
    largest = float(backend.xp.finfo(residuals.dtype).max)
    return backend.clip(residuals * scaling.y.scale, -largest, largest)
