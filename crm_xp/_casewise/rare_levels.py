"""Winning back the rows of rare levels, which a high-breakdown search gives up for free."""

from dataclasses import replace

from .._backends import Array, backend_of
from .._linalg.columns import spread_columns, take_columns
from .regression import Regression

_STEPS = 12


def refit_tied_columns(regression: Regression, coef: Array, scale: float) -> Array | None:
    """``coef`` with the part for dummies and other tied columns refitted; None if there is none.

    Once a redescending loss has rejected all three rows of a level, nothing pulls that level's
    coefficient towards them. Huber's loss never lets go, and is safe here because these columns
    have no leverage beyond what the weights bound.
    """
    backend = backend_of(coef)
    xp = backend.xp
    (tied,) = xp.nonzero(regression.tied)
    if not bool(xp.any(regression.tied & (regression.columns > 0))):
        return None
    rest = regression.residuals(coef)[0, :]
    part = replace(regression, design=take_columns(regression.design, tied), response=rest)
    change, leverage = xp.zeros_like(part.design[:1, :]), regression.leverage_weights
    for _ in range(_STEPS):
        huber = scale / backend.clip(xp.abs(part.residuals(change)[0, :]), low=scale)
        change = part.least_squares(leverage * huber, near=change)
    return coef + spread_columns(change, tied, coef.shape[1])
