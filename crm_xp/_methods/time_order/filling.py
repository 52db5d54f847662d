"""Filling a column's unknown cells from both neighbours in time, and from the other columns."""

from crm_xp._core.backends import Array, backend_of, take

from .dynamics import Dynamics
from .sequence import Bridge
from .settings import SETTINGS


def interpolated(Z: Array, clock: Array) -> tuple[Array, list[Bridge]]:
    """With straight lines through the cells that are NaN."""
    backend, columns, bridges = backend_of(Z), [], []
    for z in backend.xp.unstack(Z, axis=1):
        bridges.append(bridge := Bridge(z == z, clock, Z))
        known = backend.finite_or_zero(z)
        columns.append(backend.put_rows(known, bridge.rows, bridge.at_others(known)))
    return backend.xp.stack(columns).T, bridges


def fill(Z: Array, clock: Array, dynamics: Dynamics) -> tuple[Array, Array]:
    """The table, and the errors of its filled cells: infinite where a unit has no good cell.

    A cell gets what the other columns predict, plus a line between that prediction's errors at the
    good cells on each side. The further those are, the slower the changes that give the slopes.
    """
    backend, (lines, bridges) = backend_of(Z), interpolated(Z, clock)
    xp, values, errors = backend.xp, [], []
    lags = backend.asarray(SETTINGS.lags, Z.dtype)
    for j, bridge in enumerate(bridges):
        before, own, after = (
            take(lines, rows) for rows in (bridge.before, bridge.rows, bridge.after)
        )
        # How far the other columns lie from their own lines between the same two rows.
        bends = own - before - bridge.share[:, None] * (after - before)
        bends = backend.clip(bends, -SETTINGS.most_bend, SETTINGS.most_bend)
        reach = xp.abs(xp.log(lags / (2 * backend.clip(bridge.distance, high=1e6))[:, None]))
        lag = xp.argmin(reach, axis=1)
        shared = xp.vecdot(bends, take(dynamics.filters[:, :, j], lag))
        sd = (
            take(dynamics.scales[:, j] / lags**0.5, lag)
            * backend.clip(bridge.distance, high=2.0 * SETTINGS.lags[-1]) ** 0.5
        )
        sd = xp.where(xp.isinf(bridge.distance), xp.inf, sd)
        values.append(backend.put_rows(1 * lines[:, j], bridge.rows, own[:, j] - shared))
        errors.append(backend.put_rows(0 * lines[:, j], bridge.rows, sd))
    return xp.stack(values).T, xp.stack(errors).T
