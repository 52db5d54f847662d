"""The global search that MM and LTS share: many candidates, of which each round keeps the best."""

from itertools import islice

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, take
from crm_xp._core.linalg.products import cross_product, sparse_cross_product, weighted_sum
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.linalg.systems import invert_symmetric
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.neighbors import sample_rows

from .descent import Criterion, descend
from .problem import CasewiseProblem
from .settings import SETTINGS, Rounds


def is_small_and_wide(problem: CasewiseProblem) -> bool:
    """Whether the table has so few rows and subsets that brief rounds can rank the candidates."""
    n, d = problem.design.shape
    fewest_rows = SETTINGS.brief_rows_per_coef * d
    return d >= SETTINGS.brief_min_coef and fewest_rows <= n <= SETTINGS.brief_max_rows


def search_sample(problem: CasewiseProblem, rng: np.random.Generator) -> CasewiseProblem:
    """The rows to search on: all of them, or a sample that is large for their width.

    Complete rows are preferred: rows that share an imputed label can outnumber its true rows.
    """
    xp, (n, d) = backend_of(problem.design).xp, problem.design.shape
    fewest = max(SETTINGS.complete_share * n, SETTINGS.complete_rows_per_coef * d)
    enough = int(xp.count_nonzero(problem.complete)) >= fewest
    eligible = problem.complete if enough else xp.ones_like(problem.complete)
    rows = sample_rows(eligible, max(SETTINGS.sample_rows, SETTINGS.rows_per_coef * d), rng)
    return problem if rows.shape[0] == n else problem.sample(rows)


def best_candidate(
    problem: CasewiseProblem,
    criterion: Criterion,
    rng: np.random.Generator,
    rounds: Rounds = SETTINGS.rounds,
) -> Array:
    """The most promising start, as a batch of one, not yet converged."""
    if problem.near is not None:
        return problem.near[None, :]
    xp = backend_of(problem.design).xp
    gram = cross_product(problem.design, problem.leverage_weights)
    preconditioner = invert_symmetric(gram)
    coef = xp.concat([_deterministic_fits(problem, preconditioner), _subset_fits(problem, rng)])
    for steps, survivors in rounds:
        ranked = _rank(problem, criterion, coef, preconditioner, steps)
        coef = ranked[: min(survivors, ranked.shape[0]), :]
    return coef


def _rank(
    problem: CasewiseProblem, criterion: Criterion, coef: Array, preconditioner: Array, steps: int
) -> Array:
    """The candidates after some steps each, best first."""
    xp = backend_of(coef).xp

    def run(some: slice) -> Array:
        path = descend(problem, criterion, coef[some, :], preconditioner)
        state = next(islice(path, steps - 1, None))
        valid = xp.all(xp.isfinite(state.coef), axis=1, keepdims=True) & (state.scale > 0)
        return xp.concat([xp.where(valid, state.scale, xp.inf), state.coef], axis=1)

    results = collect_chunks(run, coef, width=4 * problem.design.shape[0])
    return take(results[:, 1:], xp.argsort(results[:, 0]))


def _deterministic_fits(problem: CasewiseProblem, inverse_gram: Array) -> Array:
    """Least squares on all rows and on three halves that may be clean, and the constant fit.

    Two halves are the least outlying rows, by largest cell and by norm. The third is the rows of
    highest leverage, less the extreme ones: in wide data a tight cluster masks itself so well
    that its leverage is the lowest of all.
    """
    xp, design = backend_of(inverse_gram).xp, problem.design

    def sizes(some: slice) -> Array:
        x = design[some, :]
        norm = xp.linalg.vector_norm((x - problem.origin) / problem.spread, axis=1)
        return xp.stack([norm, xp.vecdot(x @ inverse_gram, x)], axis=1)

    norm, leverage = xp.unstack(collect_chunks(sizes, design, width=design.shape[1]), axis=1)
    typical = median(problem.largest_cell)
    halves = [
        problem.largest_cell <= typical,
        norm <= median(norm),
        (leverage >= median(leverage)) & (problem.largest_cell <= 2 * typical),
    ]
    equations = [problem.equations(xp.ones_like(norm))] + [
        NormalEquations(sparse_cross_product(design, w), weighted_sum(design, w * problem.response))
        for w in (xp.astype(half, norm.dtype) for half in halves)
    ]
    fits = [each.solve()[None, :] for each in equations]
    return xp.concat([*fits, problem.constant[None, :]])


def _subset_fits(problem: CasewiseProblem, rng: np.random.Generator) -> Array:
    """Exact fits to random subsets of d rows; the minimum-norm fit where a subset is singular."""
    backend, (n, d) = backend_of(problem.design), problem.design.shape
    xp = backend.xp
    count = int(SETTINGS.subsets * min(1, SETTINGS.widest_subset / d) ** 3)  # Each costs d**3.
    if count == 0:
        return problem.design[:0, :]
    shuffles = rng.permuted(np.tile(np.arange(n), (-(-count // (n // d)), 1)), axis=1)
    rows = backend.asarray(shuffles[:, : n - n % d].reshape(-1)[: count * d])
    design = xp.reshape(take(problem.design, rows), (count, d, d))
    response = xp.reshape(take(problem.response, rows), (count, d, 1))
    return NormalEquations(design.mT @ design, (design.mT @ response)[..., 0]).solve()
