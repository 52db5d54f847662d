"""The two stages of the conditional method: the predictors alone, then with the response."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Array, backend_of, map_chunks
from .._casewise.mm import mm_estimate, mm_start
from .._casewise.problem import CasewiseProblem
from .._errors import InputError
from .._linalg.products import cross_product, fitted_values
from .._linalg.sums import Scatter
from .._problem.problem import Problem, StandardizedFit
from .._problem.rows import StandardizedRows
from .._problem.ties import response_is_tied
from .._progress import Announce
from .._robust.neighbors import sample_rows
from .cells import Detector
from .layout import Layout
from .line import Line
from .sweep import Rules, Sweep, sweep

#: Ridges on the covariance, pass by pass. They keep an early, poor estimate from accusing cells.
_RIDGES = (0.1, 0.05, 0.02, 0.01, 0.003, 0.003)
_FINAL_RIDGE = 1e-4
_ZEROED = 2.8


@dataclass(frozen=True)
class Outcome:
    estimate: StandardizedFit
    start: StandardizedFit
    model: Scatter  # of the predictors
    alone: Sweep  # the verdict of the predictors alone
    joint: Sweep


def fit_stages(
    problem: Problem,
    layout: Layout,
    tol: float,
    max_iter: int,
    rng: np.random.Generator,
    announce: Announce,
) -> Outcome:
    Z, gaps = layout.read(problem.rows)
    xp, q = backend_of(Z).xp, Z.shape[1]
    announce("cleaning X")
    alone = sweep(Z, gaps, _first_model(Z, gaps, layout, rng), layout.rules)
    model = _updated(alone, q, _RIDGES[-1]) or _zeroed_model(Z, gaps)

    announce("robust start")
    cleaned = layout.write(problem.rows, alone)
    start = _robust_start(problem, cleaned, rng)
    line = Line(problem, layout, start.coef, start.scale)

    joint = xp.concat([Z, cleaned.response[:, None]], axis=1)
    gaps, guess = (xp.concat([a, xp.zeros_like(a[:, :1])], axis=1) for a in (gaps, alone.flagged))
    misfit = cleaned.response - fitted_values(cleaned.design, start.coef)
    (doubted,) = xp.nonzero(misfit**2 > layout.joint_rules.threshold * line.variance)
    guess = _weigh_the_response(joint, gaps, guess, doubted, line.extend(model), layout.joint_rules)
    for n_iter in range(1, max_iter + 1):
        announce(f"iteration {n_iter}")
        found = sweep(joint, gaps, line.extend(model), layout.joint_rules, guess)
        model, guess = _updated(found, q, _FINAL_RIDGE) or model, found.flagged
        line = line.improved(found)
        if line.moved <= tol:
            break
    if not bool(xp.isfinite(xp.sum(found.products) + xp.sum(line.coef))):
        raise InputError(
            "The conditional method finds no normal model for these data: their covariance is "
            "singular. Use crm (CRM), which assumes less."
        )
    weights = xp.astype(found.kept & ~found.flagged[:, -1], Z.dtype)
    estimate = StandardizedFit(line.coef, line.scale, weights, n_iter, line.moved <= tol)
    return Outcome(estimate, start, model, alone, found)


def _robust_start(
    problem: Problem, cleaned: StandardizedRows, rng: np.random.Generator
) -> StandardizedFit:
    """MM on the cleaned predictors; on the raw ones, if cleaning has clearly done harm."""
    estimator = mm_estimate if response_is_tied(problem.census) else mm_start
    start = estimator(CasewiseProblem.of(replace(problem, rows=cleaned)), rng)
    raw = estimator(CasewiseProblem.of(problem), rng)
    return raw if raw.scale < 0.8 * start.scale else start


def _weigh_the_response(
    joint: Array, gaps: Array, guess: Array, rows: Array, model: Scatter, rules: Rules
) -> Array:
    """The guess, with ``rows`` searched both trusting and doubting their response.

    A bad response that is trusted clears the bad cells that happen to agree with it, and a good
    one that is doubted cannot accuse any. One move at a time gets out of neither.
    """
    backend, detector = backend_of(joint), Detector(model, rules.free, rules.threshold)
    xp, last = backend.xp, backend.arange(joint.shape[1]) == joint.shape[1] - 1

    def better(some: slice) -> Array:
        z, unknown, start = (xp.take(a, rows[some], axis=0) for a in (joint, gaps, guess))
        trusting, doubting = (detector.search(z, unknown, s) for s in (start, start | last))
        wins = detector.cost(z, unknown, doubting) < detector.cost(z, unknown, trusting)
        return xp.where(wins[:, None], doubting, trusting)

    chosen = map_chunks(better, joint, length=rows.shape[0], width=4 * joint.shape[1])
    return backend.put_rows(guess, rows, xp.concat(list(chosen)))


def _first_model(Z: Array, gaps: Array, layout: Layout, rng: np.random.Generator) -> Scatter:
    """The predictors' model from all passes but the last, which need only a sample of rows."""
    xp, q = backend_of(Z).xp, Z.shape[1]
    rows = sample_rows(xp.ones_like(gaps[:, 0]), max(4000, 20 * q), rng)
    Z, gaps = xp.take(Z, rows, axis=0), xp.take(gaps, rows, axis=0)
    model = _zeroed_model(Z, gaps)
    for ridge in _RIDGES[1:]:
        model = _updated(sweep(Z, gaps, model, layout.rules), q, ridge) or model
    return model


def _zeroed_model(Z: Array, gaps: Array) -> Scatter:
    xp = backend_of(Z).xp
    Z = xp.where(gaps | (xp.abs(Z) > _ZEROED), 0.0, Z)
    mean = xp.mean(Z, axis=0)
    covariance = cross_product(Z, xp.ones_like(Z[:, 0]), mean) / Z.shape[0]
    return Scatter.of(mean, covariance, _RIDGES[0])


def _updated(found: Sweep, q: int, ridge: float) -> Scatter | None:
    """The next model of the predictors, unless too few rows were kept to estimate one."""
    return found.normal(q, ridge) if float(found.products[0, 0]) > q else None
