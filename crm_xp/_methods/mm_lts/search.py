"""The global search that MM and LTS share: many candidates, of which each round keeps the best."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate, islice, pairwise

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, map_chunks, take, to_numpy
from crm_xp._core.linalg.products import (
    cross_product,
    cross_product_of_rows,
    row_dot,
    sparse_cross_product,
    weighted_sum,
)
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.linalg.systems import invert_symmetric
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.neighbors import sample_of

from .descent import Criterion, Descent, Point, descend
from .problem import CasewiseProblem
from .settings import SETTINGS, Rounds

_ARRAYS = 8  # A step has about this many alive, and is faster if they all stay in the cache.


def is_small_and_wide(problem: CasewiseProblem) -> bool:
    """Whether the table has so few rows and subsets that brief rounds can rank the candidates."""
    n, d = problem.design.shape
    fewest_rows = SETTINGS.brief_rows_per_coef * d
    return d >= SETTINGS.brief_min_coef and fewest_rows <= n <= SETTINGS.brief_max_rows


def search_sample(problem: CasewiseProblem, rng: np.random.Generator) -> CasewiseProblem:
    """The rows to search on: all of them, or a sample that is large for their width.

    Complete rows are preferred: rows that share an imputed label can outnumber its true rows.
    """
    backend, (n, d) = backend_of(problem.design), problem.design.shape
    rows = backend.arange(n)
    if problem.complete is not None:
        (complete,) = backend.xp.nonzero(problem.complete)
        fewest = max(SETTINGS.complete_share * n, SETTINGS.complete_rows_per_coef * d)
        rows = complete if complete.shape[0] >= fewest else rows
    rows = sample_of(rows, max(SETTINGS.sample_rows, SETTINGS.rows_per_coef * d), rng)
    return problem if rows.shape[0] == n else problem.sample(rows)


def best_candidate(
    problem: CasewiseProblem,
    criterion: Criterion,
    rng: np.random.Generator,
    rounds: Rounds = SETTINGS.rounds,
    agreement: float = 0.0,
) -> Point:
    """The most promising start, as a batch of one, not yet converged.

    The search ends early once all survivors are within ``agreement`` scales of the best one.
    """
    if problem.near is not None:
        return Point.at(problem, criterion, problem.near[None, :])
    xp = backend_of(problem.design).xp
    coef, gram, preconditioner = _deterministic_fits(problem, rng)
    coef = xp.concat([coef, _subset_fits(problem, rng)])
    for number, (steps, survivors) in enumerate(rounds):
        careful = agreement > 0 and number >= SETTINGS.bold_rounds
        path = partial(descend, problem, criterion, preconditioner=preconditioner, careful=careful)
        coef, scale = _rank(problem, criterion, coef, path, steps, survivors)
        may_end = careful and number < len(rounds) - 1
        if may_end and _agree(problem, coef, gram, agreement * scale[0, 0]):
            break
    return Point(coef[:1, :], problem.residuals(coef[:1, :]), scale)


def _rank(
    problem: CasewiseProblem,
    criterion: Criterion,
    coef: Array,
    path: Callable[[Point], Iterator[Descent]],
    steps: int,
    survivors: int,
) -> tuple[Array, Array]:
    """The best candidates after some steps each, in order, and the scale of the first."""
    xp = backend_of(coef).xp

    def run(some: slice) -> Array:
        start = Point.at(problem, criterion, coef[some, :])
        state = next(islice(path(start), steps - 1, None))
        valid = xp.all(xp.isfinite(state.coef), axis=1, keepdims=True) & (state.scale > 0)
        return xp.concat([xp.where(valid, state.scale, xp.inf), state.coef], axis=1)

    results = collect_chunks(run, coef, width=_ARRAYS * problem.design.shape[0])
    best = take(results, xp.argsort(results[:, 0])[: min(survivors, coef.shape[0])])
    return best[:, 1:], best[:1, :1]


def _agree(problem: CasewiseProblem, coef: Array, gram: Array, limit: Array) -> bool:
    """Whether all fitted values are within ``limit`` of the first candidate's, in mean square."""
    xp, apart = backend_of(coef).xp, coef - coef[:1, :]
    return bool(xp.max(row_dot(apart @ gram, apart)) < limit**2 * xp.sum(problem.leverage_weights))


def _deterministic_fits(
    problem: CasewiseProblem, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Least squares on all rows and on three halves that may be clean, and the constant fit.

    Two halves are the least outlying rows, by largest cell and by norm. The third is the rows of
    highest leverage, less the extreme ones: in wide data a tight cluster masks itself so well
    that its leverage is the lowest of all.

    Also returns the cross-product by the leverage weights, and its inverse. In a wide table the
    fits take those weights too, which spares a product.
    """
    xp, design, capped = backend_of(problem.design).xp, problem.design, problem.leverage_weights
    typical, norm = median(problem.largest_cell), _norms(problem)
    halves = [problem.largest_cell <= typical, norm <= median(norm)]
    if wide := design.shape[1] >= SETTINGS.wide:
        weights, grams = capped, _overlapping_products(design, capped, *halves)
        gram = grams[0]
    else:
        weights, gram = xp.ones_like(capped), cross_product(design, capped)
        grams = [cross_product(design, xp.astype(rows, norm.dtype)) for rows in (weights, *halves)]
    inverse = invert_symmetric(gram)

    leverage = _leverages(design, capped, inverse, rng)
    halves.append((leverage >= median(leverage)) & (problem.largest_cell <= 2 * typical))
    weights = xp.concat([weights[None, :], xp.where(xp.stack(halves), weights, 0.0)])
    grams.append((sparse_cross_product if wide else cross_product)(design, weights[-1, :]))
    gradients = weighted_sum(design, weights * problem.response)

    def fit(some: slice) -> Array:
        return NormalEquations(xp.stack(grams[some]), gradients[some, :]).solve()

    fits = map_chunks(fit, design, length=len(grams), width=_ARRAYS * design.shape[1] ** 2)
    return xp.concat([*fits, problem.constant[None, :]]), gram, inverse


def _norms(problem: CasewiseProblem) -> Array:
    """Each row's distance from the medians, in spreads."""
    xp, design = backend_of(problem.design).xp, problem.design

    def norm(some: slice) -> Array:
        return xp.linalg.vector_norm((design[some, :] - problem.origin) / problem.spread, axis=1)

    return collect_chunks(norm, design, width=design.shape[1])


def _overlapping_products(
    design: Array, weights: Array, first: Array, second: Array
) -> list[Array]:
    """The cross-products of all rows and of two sets of them, with each row multiplied once."""
    backend = backend_of(design)
    xp = backend.xp
    part = 2 * xp.astype(first, xp.int32) + xp.astype(second, xp.int32)
    sizes = to_numpy(xp.count_nonzero(part == backend.arange(4)[:, None], axis=1)).tolist()
    order = xp.argsort(part, stable=True)
    neither, only_second, only_first, both = (
        cross_product_of_rows(design, weights, order[start:stop])
        for start, stop in pairwise(accumulate(sizes, initial=0))
    )
    of_first = only_first + both
    return [neither + only_second + of_first, of_first, only_second + both]


def _leverages(design: Array, weights: Array, inverse: Array, rng: np.random.Generator) -> Array:
    """``x' inverse x`` for each row; if there are many columns, a rough multiple of that.

    It is the squared length of the row's influence on all weighted rows, so a random projection
    of those estimates it.
    """
    backend, (n, d) = backend_of(design), design.shape
    projection = None
    if d >= SETTINGS.wide:
        signs = backend.asarray(rng.choice([-1, 1], (SETTINGS.leverage_probes, n)), design.dtype)
        projection = inverse @ weighted_sum(design, signs * backend.xp.sqrt(weights)).T

    def leverage(some: slice) -> Array:
        x = design[some, :]
        if projection is None:
            return backend.dot_rows(x @ inverse, x)
        return backend.xp.sum((x @ projection) ** 2, axis=1)

    return collect_chunks(leverage, design, width=d)


def _subset_fits(problem: CasewiseProblem, rng: np.random.Generator) -> Array:
    """Exact fits to random subsets of d rows; the minimum-norm fit where a subset is singular."""
    backend, (n, d) = backend_of(problem.design), problem.design.shape
    xp = backend.xp
    count = int(SETTINGS.subsets * min(1, SETTINGS.widest_subset / d) ** 3)  # Each costs d**3.
    if count == 0:
        return problem.design[:0, :]
    shuffles = rng.permuted(np.tile(np.arange(n), (-(-count // (n // d)), 1)), axis=1)
    rows = backend.asarray(shuffles[:, : n - n % d].reshape(-1)[: count * d])

    def fit(some: slice) -> Array:
        own = rows[some.start * d : some.stop * d]
        design = xp.reshape(take(problem.design, own), (-1, d, d))
        response = xp.reshape(take(problem.response, own), (-1, d, 1))
        return NormalEquations(design.mT @ design, (design.mT @ response)[..., 0]).solve()

    return xp.concat(list(map_chunks(fit, problem.design, length=count, width=_ARRAYS * d * d)))
