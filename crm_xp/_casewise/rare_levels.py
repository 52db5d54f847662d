"""Winning back the rows of rare levels, which a high-breakdown search gives up for free."""

from dataclasses import replace

from .._backends import Array, backend_of
from .._linalg.columns import spread_columns, take_columns
from .problem import CasewiseProblem

_STEPS = 12  # Enough to bring a level within reach of the loss that takes over.


def refit_tied_columns(problem: CasewiseProblem, coef: Array, scale: float) -> Array | None:
    """``coef`` with the part for dummies and other tied columns refitted; None if there is none.

    Once a redescending loss has rejected all three rows of a level, nothing pulls that level's
    coefficient towards them. Huber's loss never lets go, and is safe here because these columns
    have no leverage beyond what the weights bound.
    """
    backend = backend_of(coef)
    xp = backend.xp
    (tied,) = xp.nonzero(problem.tied)
    if not bool(xp.any(problem.tied & (problem.columns > 0))):
        return None
    rest = problem.residuals(coef)[0, :]
    part = replace(problem, design=take_columns(problem.design, tied), response=rest)
    change, leverage = xp.zeros_like(part.design[:1, :]), problem.leverage_weights
    for _ in range(_STEPS):
        huber = scale / backend.clip(xp.abs(part.residuals(change)[0, :]), low=scale)
        change = change + part.equations(leverage * huber, near=change).solve()
    return coef + spread_columns(change, tied, coef.shape[1])
