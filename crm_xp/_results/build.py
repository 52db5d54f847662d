"""From a standardised estimate to the fields of the fit that the user gets."""

from math import isfinite
from typing import Any

import numpy as np

from .._backends import Array, backend_of, move_like
from .._errors import InputError
from .._inputs.table import Table
from .._linalg.products import fitted_values
from .._problem.block import choose_donors
from .._problem.problem import Estimate, Problem
from .._robust.neighbors import MAX_DONORS
from .cells import Changes, map_cells
from .filler import NeighborFiller


def cellwise_draft(
    method: str, table: Table, problem: Problem, estimate: Estimate, rng: np.random.Generator
) -> tuple[dict[str, Any], Changes]:
    """All that `cellwise_fields` needs, so that the standardised data can be freed before it."""
    changes = Changes.of(
        table.values, problem.block.design, problem.block.flagged, problem.scaling.x
    )
    return regression_fields(method, table, problem, estimate, rng), changes


def cellwise_fields(table: Table, fields: dict[str, Any], changes: Changes) -> dict[str, Any]:
    return fields | vars(map_cells(table, changes)) | {"rejected_rows": fields["weights"] == 0}


def regression_fields(
    method: str, table: Table, problem: Problem, estimate: Estimate, rng: np.random.Generator
) -> dict[str, Any]:
    block, scaling, weights = problem.block, problem.scaling, estimate.weights
    intercept, slopes = scaling.to_user(estimate.coef)
    if not isfinite(intercept):  # It sums all the slopes, so it speaks for them.
        raise InputError(
            f"The coefficients overflow {slopes.dtype}, because y and the columns of X differ too "
            "much in size. Rescale them, or fit in float64."
        )
    residuals = block.response - fitted_values(block.design, estimate.coef)
    largest = float(backend_of(residuals).xp.finfo(residuals.dtype).max)
    in_units_of_y = backend_of(residuals).clip(residuals * scaling.y.scale, -largest, largest)
    # Bisquare weights are never quite 1.
    donors = block.predictors(choose_donors((weights > 0.9) & block.unremarkable, MAX_DONORS, rng))
    return {
        "coef": move_like(slopes, table.values),
        "intercept": intercept,
        "scale": estimate.scale * float(scaling.y.scale[0]),
        "weights": move_like(weights, table.values),
        "residuals": move_like(in_units_of_y, table.values),
        "r_squared": _r_squared(block.response, residuals, weights, scaling.fit_intercept),
        "n_iter": estimate.n_iter,
        "converged": estimate.converged,
        "_method": method,
        "_estimated": tuple(problem.active.tolist()),
        "_schema": table.schema,
        "_filler": move_like(NeighborFiller(scaling.x, donors), table.values),
    }


def _r_squared(response: Array, residuals: Array, weights: Array, centered: bool) -> float:
    xp = backend_of(response).xp
    if centered:
        response = response - xp.sum(weights * response) / xp.sum(weights)
    total, left = (xp.sum(weights * part * part) for part in (response, residuals))
    return float(xp.where(total > 0, 1 - left / total, 1.0))
