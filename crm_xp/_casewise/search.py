"""The global search that MM and LTS share: many candidates, thinned out in heats."""

from itertools import islice

import numpy as np

from .._backends import Array, backend_of, collect_chunks
from .._linalg.products import cross_product
from .._linalg.systems import invert_symmetric, solve_symmetric
from .._robust.location import median
from .descent import Criterion, descend
from .regression import Regression

_SUBSETS = 500
#: The steps of each heat, and the candidates that survive it.
_HEATS = ((2, 100), (4, 20), (8, 5), (12, 1))


def search_sample(regression: Regression, rng: np.random.Generator) -> Regression:
    """The rows to search on: all of them, or a sample that is large for their width."""
    n, d = regression.design.shape
    size = max(2000, 10 * d)
    if n <= size:
        return regression
    rows = np.sort(rng.choice(n, size, replace=False))
    return regression.sample(backend_of(regression.design).asarray(rows))


def best_candidate(regression: Regression, criterion: Criterion, rng: np.random.Generator) -> Array:
    """The most promising start, as a batch of one, not yet converged."""
    if regression.near is not None:
        return regression.near[None, :]
    xp = backend_of(regression.design).xp
    gram = cross_product(regression.design, regression.leverage_weights)
    preconditioner = invert_symmetric(gram)
    coef = xp.concat(
        [_deterministic_fits(regression, preconditioner), _subset_fits(regression, rng)]
    )
    for steps, survivors in _HEATS:
        ranked = _heat(regression, criterion, coef, preconditioner, steps)
        coef = ranked[: min(survivors, ranked.shape[0]), :]
    return coef


def _heat(
    regression: Regression, criterion: Criterion, coef: Array, preconditioner: Array, steps: int
) -> Array:
    """The candidates after some steps each, best first."""
    xp = backend_of(coef).xp

    def run(some: slice) -> Array:
        path = descend(regression, criterion, coef[some, :], preconditioner)
        state = next(islice(path, steps - 1, None))
        sound = xp.all(xp.isfinite(state.coef), axis=1, keepdims=True) & (state.scale > 0)
        return xp.concat([xp.where(sound, state.scale, xp.inf), state.coef], axis=1)

    results = collect_chunks(run, coef, width=4 * regression.design.shape[0])
    return xp.take(results[:, 1:], xp.argsort(results[:, 0]), axis=0)


def _deterministic_fits(regression: Regression, inverse_gram: Array) -> Array:
    """Least squares on all rows and on three likely halves, and the constant fit.

    Two halves are the least outlying rows, by largest cell and by norm. The third is the rows of
    highest leverage, less the extreme ones: in wide data a tight cluster masks itself so well
    that its leverage is the lowest of all.
    """
    xp, design = backend_of(inverse_gram).xp, regression.design
    norm = xp.linalg.vector_norm((design - regression.origin) / regression.spread, axis=1)
    leverage = xp.sum((design @ inverse_gram) * design, axis=1)
    typical = median(regression.largest_cell)
    halves = [
        regression.largest_cell <= typical,
        norm <= median(norm),
        (leverage >= median(leverage)) & (regression.largest_cell <= 2 * typical),
    ]
    weightings = [xp.ones_like(norm), *(xp.astype(half, norm.dtype) for half in halves)]
    fits = [regression.least_squares(weights) for weights in weightings]
    return xp.concat([*fits, regression.constant[None, :]])


def _subset_fits(regression: Regression, rng: np.random.Generator) -> Array:
    """Exact fits to random subsets of d rows; the shortest fit, where a subset is singular."""
    backend, (n, d) = backend_of(regression.design), regression.design.shape
    xp = backend.xp
    # A subset costs d**3, and in wide data it is hardly ever clean.
    count = int(_SUBSETS * min(1, 25 / d) ** 3)
    if count == 0:
        return regression.design[:0, :]
    shuffles = rng.permuted(np.tile(np.arange(n), (-(-count // (n // d)), 1)), axis=1)
    rows = backend.asarray(shuffles[:, : n - n % d].reshape(-1)[: count * d])
    design = xp.reshape(xp.take(regression.design, rows, axis=0), (count, d, d))
    response = xp.reshape(xp.take(regression.response, rows), (count, d, 1))
    return solve_symmetric(design.mT @ design, design.mT @ response)[..., 0]
