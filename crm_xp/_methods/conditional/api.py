"""The conditional method, as the user calls it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._core.errors import ConvergenceWarning, InputError, warn
from crm_xp._core.linalg.sandwich import Sandwich, inverse_among
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.noise import NOISES, other_fit
from crm_xp._data.inputs.options import Seed, check_choice, check_count, check_number
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.sampling_error import SamplingError
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.cell_model.api import Cleaned
from crm_xp._methods.cell_model.cleaner import Cleaner, doubted_distance, replacements
from crm_xp._methods.cell_model.effects import Effects
from crm_xp._methods.cell_model.learn import learning_sample
from crm_xp._methods.cell_model.model import relative_offset
from crm_xp._results.build import CellDetails, cellwise_fit
from crm_xp._results.counts import count_extreme_cells
from crm_xp._results.fits import RegressionFit

from .after_cleaning import CleaningRegression
from .disagreement import warn_of_disagreement
from .flagging import FlaggingModel
from .learn import Learned, Learner, filled_rows, is_whole, learn_on_cleaned
from .least_squares import LeastSquares
from .new_rows import tune
from .regression import RegressionState, RegressionSums, filled_with, regress
from .result import ConditionalFit
from .settings import SETTINGS, Mechanisms


def conditional_regression(
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    false_alarms: float = 0.02,
    noise: str = "auto",
    fit_intercept: bool = True,
    protect: Any = "auto",
    tol: float = 0.1,
    max_iter: int = 100,
    missing_values: Any = None,
    bounds: Any = None,
    missing_y: str = "error",
    unseen_levels: str = "error",
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> Any:
    """Fit a linear model that holds even when almost every row has a bad cell.

    Each cell gets odds of being bad, from what the rest of its row and its response predict,
    under a model that learns each column's skew and tails. A flagged cell counts as missing, and
    its row is discounted by what that leaves unknown. So no row has to be clean. The method is
    this library's own, and has no proven breakdown point.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The predictors. Missing cells are imputed, and categorical columns become dummies.
    y : array of shape (n,) or (n, k), column names, or a formula
        The responses. With several, or with a formula such as ``"np.log(y) ~ a + I(a**2)"``, the
        raw columns are cleaned first, without them. A formula is code: use only one that you trust.
    false_alarms : float, default 0.02
        The expected number of flags in a clean normal row. In a skewed or heavy-tailed table, the
        odds of a row's first flag are multiplied by ``false_alarms / 0.02`` instead.
    noise : {"auto", "normal", "heavy"}, default "auto"
        "auto" learns how far the noise reaches, and rejects the rows that stand apart from it.
        "normal" rejects all beyond 4.7 times the scale of the best-fitting majority. "heavy" also
        fits a large group that stands apart, and rejects only a few far rows.
    sample_weight, groups
        As in `crm`.
    fit_intercept, protect, missing_values, bounds, missing_y, unseen_levels
        As in `crm`.
    tol : float, default 0.1
        Stop when the coefficients and the scale move by at most this many standard errors.
    max_iter : int, default 100
        Stop, with a `ConvergenceWarning`, after this many iterations. The first three search for
        flags; the others only refit.
    backend, device, random_state, progress
        As in `crm`.

    Returns
    -------
    ConditionalFit
        A `CellwiseFit` that can also clean new rows; for several responses, a `MultiResponseFit`.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(row_fraction=0, scattered=0.05, random_state=0)
    >>> fit = crm_xp.conditional_regression(data.X, data.y)
    >>> bool(fit.cell_outliers[data.cells].mean() > 0.98)
    True
    """
    method = Conditional(false_alarms, noise, fit_intercept, protect, tol, max_iter)
    regression = CleaningRegression(
        method,
        missing_y,
        unseen_levels,
        backend,
        device,
        random_state,
        progress,
        missing_values,
        bounds,
    )
    return regression.run(X, y, sample_weight, groups)


class Partitions(Protocol):
    """Rows that are held elsewhere. Each call is one pass, in which they are flagged and filled."""

    has_more_rows: bool
    #: The rows of the sample that a fit in memory would learn from, if they are known.
    drawn: np.ndarray | None

    def sums(self, flagging: FlaggingModel, state: RegressionState) -> RegressionSums: ...

    def sandwich(
        self, flagging: FlaggingModel, state: RegressionState, inverse_gram: Array
    ) -> Sandwich: ...


@dataclass(frozen=True)
class ConditionalDetails:
    cells: CellDetails
    cleaner: Cleaner


class Conditional:
    name = "conditional"

    def __init__(
        self,
        false_alarms: float,
        noise: str,
        fit_intercept: bool,
        protect: Any,
        tol: float,
        max_iter: int,
    ) -> None:
        self.noise, self.use = check_choice("noise", noise, NOISES), Mechanisms()
        self.false_alarms = check_number("false_alarms", false_alarms, 1e-12, 0.5)
        self.tol, self.max_iter = check_number("tol", tol, 0), check_count("max_iter", max_iter)
        self.scaling = ScalingOptions(fit_intercept, protect=protect, codes=True)

    def estimate(
        self,
        problem: Problem,
        table: Table,
        rng: np.random.Generator,
        announce: Announce,
        partitions: Partitions | None = None,
    ) -> tuple[StandardizedFit, ConditionalDetails]:
        """With ``partitions``, the problem's rows are a sample of theirs."""
        rows, n = problem.rows, problem.census.n_rows
        sample = learning_sample(problem.sample, rng, partitions.drawn if partitions else None)
        learned = self.learn(problem, sample, rng, announce)
        whole = is_whole(problem, sample)
        with filled_with(learned.imputed, sample) as filled_sample:
            if whole:
                estimate, state = self.finish(learned.state, filled_sample.sums, near=False)
                learned = learned.with_state(state)
            weights = filled_sample.fit(learned.state).weights()
        learned = replace(learned, imputed=())
        del filled_sample
        cleaner = self.cleaner(problem, sample, learned, weights, rng)
        announce("all rows")
        flagging, start = learned.flagging, learned.flagged if sample is rows else None
        flagging = flagging.for_all(n) if self.use.fewer_flags_for_many_rows else flagging
        state, rejected_if_normal = learned.state, learned.rejected_if_normal
        resistant, heavy, n_sampled = learned.resistant, learned.state, sample.design.shape[0]
        del learned, sample
        fitted, found = flagging.examine(rows, self.false_alarms, start)
        with filled_with([fitted], rows) as filled:
            if not whole:
                estimate, state = self.finish(state, filled.sums)
            if partitions and partitions.has_more_rows:
                estimate, state = self.finish(state, partial(partitions.sums, flagging))
            sandwich_at = partial(partitions.sandwich, flagging) if partitions else filled.sandwich
            sandwich = sandwich_at(state, inverse_among(estimate.gram, state.active))
        errors = SamplingError.of(sandwich, estimate.gram, state.active, problem.census.n_effective)
        del fitted, filled, sandwich_at
        if self.noise == "auto":
            warn_of_disagreement(resistant, heavy, errors, n_sampled, table.schema)
        found, weights, noise = flagging.report(rows, found, state)
        n_rejected, n_used = rows.count(weights == 0), problem.sample.response.shape[0]
        other = other_fit(state.noise, self.noise, n_rejected, n_used, rejected_if_normal)
        errors = replace(errors, noise=noise)
        estimate = replace(estimate, weights=weights, errors=errors, alternative=other)
        cells = replacements(table, rows, found, problem.user.x)
        cleaner = move_like(cleaner.trained_on(rows, table), table.values)
        extreme = count_extreme_cells(rows, problem.scaling.x, table.schema)
        return estimate, ConditionalDetails(
            CellDetails(cells, extreme, state.noise.cutoffs(state.scale)), cleaner
        )

    @property
    def log_odds_offset(self) -> float:
        return relative_offset(self.false_alarms)

    def estimate_cleaned(
        self,
        problem: Problem,
        cleaned: Cleaned,
        effects: Effects,
        rng: np.random.Generator,
        announce: Announce,
    ) -> tuple[StandardizedFit, ConditionalDetails]:
        rows = problem.rows
        announce("robust start")
        state, rejected_if_normal = learn_on_cleaned(problem, effects, self.noise, rng)
        filled = filled_rows(rows, effects)
        estimate, state = self.finish(state, filled.sums)
        sandwich = filled.sandwich(state, inverse_among(estimate.gram, state.active))
        errors = SamplingError.of(sandwich, estimate.gram, state.active, problem.census.n_effective)
        fit = filled.fit(state)
        weights, n = fit.weights(), problem.census.n_rows
        other = other_fit(state.noise, self.noise, rows.count(weights == 0), n, rejected_if_normal)
        errors = replace(errors, noise=state.scale / backend_of(weights).xp.sqrt(fit.discount))
        cells = replace(cleaned.cells, cutoffs=state.noise.cutoffs(state.scale))
        estimate = replace(estimate, weights=weights, errors=errors, alternative=other)
        return estimate, ConditionalDetails(cells, cleaned.cleaner)

    def learn(
        self,
        problem: Problem,
        sample: StandardizedRows,
        rng: np.random.Generator,
        announce: Announce,
    ) -> Learned:
        if not problem.estimated[1:].any():
            raise InputError(
                "Every column of X is constant, so there is nothing to predict a cell from."
            )
        # More flags than the odds ask for would trim the residuals, and bias the fit.
        log_odds_offset = min(relative_offset(self.false_alarms), 0.0)
        learner = Learner(problem, sample, LeastSquares(problem, sample, self.noise, rng), self.use)
        return learner.learn(log_odds_offset, min(SETTINGS.rounds, self.max_iter), announce)

    def cleaner(
        self,
        problem: Problem,
        sample: StandardizedRows,
        learned: Learned,
        weights: Array,
        rng: np.random.Generator,
    ) -> Cleaner:
        units, flagging = problem.scaling.x, learned.flagging
        xp, state = backend_of(learned.flagged).xp, learned.state
        unflagged = xp.where(xp.any(learned.flagged, axis=1), 0.0, weights)
        offset, credible = (
            relative_offset(self.false_alarms),
            doubted_distance(sample, unflagged, units),
        )
        model = flagging.full_model.with_offset(offset)
        cleaner = Cleaner(units, model.for_new_rows(), credible=credible)
        if self.use.tuning_for_new_rows:
            discrete = flagging.model.rows.marginals.discrete
            cleaner = tune(cleaner, discrete, sample, state, weights > 0, rng)
        return replace(cleaner, units=problem.user.x)

    def finish(
        self,
        state: RegressionState,
        sums_at: Callable[[RegressionState], RegressionSums],
        near: bool = True,
    ) -> tuple[StandardizedFit, RegressionState]:
        """The last regression, with the rounds counted as iterations."""
        state, sums, steps, converged = regress(
            state, sums_at, self.tol, max(self.max_iter - SETTINGS.rounds, 1), near
        )
        converged = converged and self.max_iter > SETTINGS.rounds
        if not converged:
            warn(
                f"The conditional method did not converge in max_iter={self.max_iter} steps. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
            )
        n_iter = min(SETTINGS.rounds + steps, self.max_iter)
        return StandardizedFit(
            state.coef, state.scale, None, n_iter, converged, sums.equations.gram
        ), state

    def report(
        self, fit: RegressionFit, details: ConditionalDetails, table: Table, response: Response
    ) -> ConditionalFit:
        fit = cellwise_fit(fit, details.cells, table, response)
        return ConditionalFit(**vars(fit), _cleaner=details.cleaner)
