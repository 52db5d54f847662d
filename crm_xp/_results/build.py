"""From a standardised estimate to the fields of the fit that the user gets."""

from math import isfinite
from typing import Any

from .._backends import Array, backend_of, move_like
from .._errors import InputError
from .._inputs.table import Table
from .._linalg.products import fitted_values
from .._problem.problem import Estimate, Problem
from .._problem.scaling import Scaling
from .cells import Changes, map_cells
from .counts import Variation, count_extreme_cells
from .new_rows import credible_distance


def cellwise_draft(
    method: str, table: Table, problem: Problem, estimate: Estimate
) -> tuple[dict[str, Any], Changes]:
    """All that `cellwise_fields` needs, so that the standardised data can be freed before it."""
    changes = Changes.of(
        table.values, problem.block.design, problem.block.flagged, problem.scaling.x, table.schema
    )
    extreme = count_extreme_cells(problem.block, problem.scaling.x, table.schema)
    fields = regression_fields(method, table, problem, estimate)
    return fields | {"_extreme_cells": tuple(extreme.tolist())}, changes


def cellwise_fields(table: Table, fields: dict[str, Any], changes: Changes) -> dict[str, Any]:
    return fields | vars(map_cells(table, changes)) | {"rejected_rows": fields["weights"] == 0}


def regression_fields(
    method: str, table: Table, problem: Problem, estimate: Estimate
) -> dict[str, Any]:
    block, scaling, weights = problem.block, problem.scaling, estimate.weights
    intercept, slopes = scaling.to_user(estimate.coef)
    if not isfinite(intercept):  # It sums all the slopes, so it speaks for them.
        raise InputError(
            f"The coefficients overflow {slopes.dtype}, because y and the columns of X differ too "
            "much in size. Rescale them, or fit in float64."
        )
    residuals = block.response - fitted_values(block.design, estimate.coef)
    variation = Variation.of(block.response, residuals, weights)
    return {
        "coef": move_like(slopes, table.values),
        "intercept": intercept,
        "scale": estimate.scale * float(scaling.y.scale[0]),
        "weights": move_like(weights, table.values),
        "residuals": move_like(in_units_of_y(residuals, scaling), table.values),
        "r_squared": variation.r_squared(centered=scaling.fit_intercept),
        "n_iter": estimate.n_iter,
        "converged": estimate.converged,
        "_method": method,
        "_estimated": tuple(problem.active.tolist()),
        "_schema": table.schema,
        "_filler": move_like(problem.filler, table.values),
        "_credible_distance": move_like(credible_distance(block, weights, scaling.x), table.values),
    }


def in_units_of_y(residuals: Array, scaling: Scaling) -> Array:
    backend = backend_of(residuals)
    largest = float(backend.xp.finfo(residuals.dtype).max)
    return backend.clip(residuals * scaling.y.scale, -largest, largest)
