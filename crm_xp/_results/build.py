"""From a standardised estimate to the fit that the user gets."""

from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.columns import take_rows
from crm_xp._core.linalg.products import count_nonzero, fitted_values
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.problem import Outcome, Problem, StandardizedFit

from .cells import CellMap, Replacements, lay_out
from .cellwise import CellwiseFit
from .counts import Variation
from .families import FamilyFit
from .fits import RegressionFit
from .new_rows import credible_distance
from .uncertainty import ResidualNoise, uncertainty_of


@dataclass(frozen=True)
class CellDetails:
    """What a cellwise fit needs of the standardised rows. It is small, so they can be freed."""

    replacements: Replacements
    extreme_cells: np.ndarray  # for each column, how many were left in place
    cutoffs: tuple[float, float]  # as in `CellwiseFit`
    laid_out: CellMap | None = None  # the cells as tables, if several fits share them


def cellwise_fit(
    fit: RegressionFit, cells: CellDetails, table: Table, response: Response
) -> CellwiseFit:
    rejected = rejected_rows(fit.weights, response)
    (rows,) = backend_of(rejected).xp.nonzero(rejected)
    return CellwiseFit(
        **vars(fit) | vars(cells.laid_out or lay_out(table, cells.replacements)),
        rejected_rows=rejected,
        _response_name=response.name,
        _rejected_responses=take_rows(response.values, rows),
        _cutoffs=cells.cutoffs,
        _extreme_cells=tuple(cells.extreme_cells.tolist()),
    )


def rejected_rows(weights: Array, response: Response) -> Array:
    return weights == 0 if response.weights is None else (weights == 0) & (response.weights > 0)


def regression_fit(
    method: str, table: Table, response: Response, problem: Problem, estimate: StandardizedFit
) -> RegressionFit:
    rows, scaling, weights = problem.rows, problem.user, estimate.weights
    intercept, slopes = scaling.to_user(estimate.coef)
    if not isfinite(intercept):  # It sums all the slopes, so it speaks for them.
        raise InputError(
            f"The coefficients overflow {slopes.dtype}, because y and the columns of X differ too "
            "much in size. Rescale them, or fit in float64."
        )
    y_unit, outcome, family = scaling.y_unit, estimate.outcome, None
    if outcome is None:
        residuals = rows.response - fitted_values(rows.design, estimate.coef)
        variation = Variation.of(rows.response, residuals, rows.weighted(weights))
        r_squared = variation.r_squared(centered=scaling.fit_intercept)
        noise = ResidualNoise.of(problem, estimate, residuals)
    else:
        family = family_fit(outcome, response, problem.per_weight)
        residuals, r_squared, noise = outcome.residuals, family.explained, None
    weights, shown = as_shown(weights, residuals, y_unit, table, response)
    kept = move_like(weights, residuals)
    credible = move_like(credible_distance(rows, kept, problem.scaling.x), scaling.x.scale)
    filler = problem.filler and replace(problem.filler, units=scaling.x)
    return RegressionFit(
        coef=move_like(slopes, table.values),
        intercept=intercept,
        scale=estimate.scale * y_unit,
        weights=weights,
        residuals=shown,
        r_squared=r_squared,
        n_iter=estimate.n_iter,
        converged=estimate.converged,
        _method=method,
        _estimated=tuple(problem.estimated.tolist()),
        _schema=table.schema,
        _filler=move_like(filler, table.values),
        _credible_distance=move_like(credible * scaling.x.scale, table.values),
        _uncertainty=move_like(uncertainty_of(problem, estimate, noise), table.values),
        _n_left_out=0 if rows.mass is None else rows.mass.shape[0] - count_nonzero(rows.mass),
        _labels=frames.row_labels(table.frame),
        _doubt=noise.doubt
        if noise and estimate.alternative is None
        else estimate.alternative or "",
        _family=family,
    )


def family_fit(outcome: Outcome, response: Response, per_weight: float) -> FamilyFit:
    deviance, null = outcome.deviance / per_weight, outcome.null_deviance / per_weight
    return FamilyFit(outcome.family, deviance, null, response.labels, response.offset is not None)


def as_shown(
    weights: Array, residuals: Array, y_unit: float, table: Table, response: Response
) -> tuple[Array, Array]:
    """The weights and the residuals as the user sees them."""
    X, backend = table.values, backend_of(table.values)
    xp, largest = backend.xp, float(backend.xp.finfo(X.dtype).max)
    with backend.current():
        weights, residuals = move_like((weights, residuals), X)
        residuals = backend.clip(residuals * y_unit, -largest, largest)
        if response.weights is None:
            return weights, residuals
        unanswered = xp.isnan(move_like(response.values, X))
        return xp.where(response.weights > 0, weights, 0.0), xp.where(unanswered, xp.nan, residuals)
