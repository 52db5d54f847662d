"""The regressors' score: R², or D² for a family, on any backend."""

from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, is_array, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.outcomes import as_events, check_range
from crm_xp._data.inputs.response import Response, read_vector
from crm_xp._data.inputs.responses import as_columns
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table
from crm_xp._results.families import FamilyFit
from crm_xp._results.fits import family_of


def explained_share(fit: Any, predicted: Array, y: Any, weights: Any) -> float:
    """That of one response, or the mean over several."""
    if predicted.ndim == 1:
        return _explained(predicted, y, weights, family_of(fit))
    ys = as_columns(y) or [y]
    if len(ys) != predicted.shape[1]:
        raise InputError(f"y must have a column for each of the {predicted.shape[1]} responses.")
    each = zip(as_columns(predicted) or [], ys, map(family_of, fit), strict=True)
    return sum(_explained(mean, own, weights, family) for mean, own, family in each) / len(ys)


def _explained(predicted: Array, y: Any, sample_weight: Any, fit: FamilyFit | None) -> float:
    """The share of the deviance about the mean of ``y``; with no family, of the sum of squares."""
    backend = backend_of(predicted)
    xp, rows = backend.xp, Table(backend.adopt(predicted)[:, None], Schema.unnamed(1))
    y = read_vector(_as_numbers(y, fit.labels) if fit and fit.labels else y, "y", rows)
    if fit:
        check_range(Response(y), fit.family, rows)
    with backend.computing():
        weights = xp.ones_like(y)
        if sample_weight is not None:
            weights = read_vector(sample_weight, "sample_weight", rows)
        left, total = (
            float(xp.sum(weights * (fit.family.deviance(y, mean) if fit else (y - mean) ** 2)))
            for mean in (rows.values[:, 0], xp.sum(weights * y) / xp.sum(weights))
        )
    return 1 - left / total if total > 0 else float(left == 0)


def _as_numbers(y: Any, labels: tuple[Any, ...]) -> list[float]:
    """As a list, which goes to any device."""
    events = np.asarray(as_events(to_numpy(y) if is_array(y) else y, labels))
    if len(others := np.flatnonzero(np.isnan(events))):
        raise InputError(
            f"y has neither of the fit's labels, {labels[0]!r} and {labels[1]!r}, in row "
            f"{others[0]}: correct it, or drop the row."
        )
    return events.tolist()
