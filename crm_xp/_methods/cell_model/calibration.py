"""From discriminant scores to probabilities, by a multinomial logistic regression.

The scores assume normal columns. Given a binary one, they overstate an odds ratio of 16 as 42.
"""

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.systems import solve_symmetric

_STEPS = 4  # of Newton's method, from the scores as they are
_FLOOR = -20.0  # under a row's best score, past which a level is as good as impossible
_LONGEST_STEP = 0.3  # in the factor, since a step from too large a one overshoots


def calibrated(scores: Array, actual: Array, weights: Array) -> Array:
    """Of shape (n, k): the probabilities ∝ exp(a + τ score), with an a for each level.

    They are fitted to the ``actual`` indicators, under standard normal priors on a and τ - 1.
    """
    backend, k = backend_of(scores), scores.shape[1]
    xp, weights = backend.xp, weights[:, None]
    scores = backend.clip(scores - xp.max(scores, axis=1, keepdims=True), low=_FLOOR)
    identity = backend.identity(k + 1, scores.dtype)
    change = 0 * identity[0, :]  # a, and then τ - 1
    for _ in range(_STEPS):
        chances = _softmax(change[:k] + (1 + change[k]) * scores)
        centered = scores - xp.sum(chances * scores, axis=1, keepdims=True)
        residuals, mass = weights * (actual - chances), weights * chances
        gradient = xp.concat([xp.sum(residuals, axis=0), xp.sum(residuals * centered)[None]])
        mixed = xp.concat([xp.sum(mass * centered, axis=0), xp.sum(mass * centered**2)[None]])
        levels = identity[:k, :k] * xp.sum(mass, axis=0) - mass.T @ chances
        information = xp.concat([xp.concat([levels, mixed[:k, None]], axis=1), mixed[None, :]])
        step = solve_symmetric(information + identity, (gradient - change)[:, None])[:, 0]
        change = change + step / backend.clip(xp.abs(step[k]) / _LONGEST_STEP, low=1.0)
    return xp.where(scores > _FLOOR, _softmax(change[:k] + (1 + change[k]) * scores), 0.0)


def _softmax(logs: Array) -> Array:
    xp = backend_of(logs).xp
    odds = xp.exp(logs - xp.max(logs, axis=1, keepdims=True))
    return odds / xp.sum(odds, axis=1, keepdims=True)
