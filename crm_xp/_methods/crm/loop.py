"""The CRM loop: weigh the rows, repair the suspect ones, refit, and repeat."""

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import ConvergenceWarning, warn
from crm_xp._core.linalg.columns import take_block, take_columns
from crm_xp._core.linalg.sums import Scatter
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.scale import nonzero_scale, residual_scale
from crm_xp._core.statistics.weights import hampel_cutoffs
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.ties import rounding_step

from .operations import Repair, RowOperations
from .options import Settings

#: As in crmReg, this many changes that are equal to within the root of eps are a cycle.
_CYCLE, _EQUAL = 5, 1.5e-8
#: With a rounded y, a residual keeps weight 1 up to one step, plus a quarter for small effects.
_ROUNDED_RESIDUAL = 1.25


class Loop:
    def __init__(self, rows: RowOperations, problem: Problem, settings: Settings) -> None:
        self.rows, self.problem, self.settings = rows, problem, settings
        self.variant, self.units = settings.variant, problem.scaling.x
        self.resolution, self.examined = problem.scaling.resolution, problem.examined
        self.shrinkage = self.variant.shrinkage(problem.census.n_rows, problem.estimated.sum())
        self.rounding: float | None = None  # The step of a rounded y, once that was looked for.

    def run(self, start: StandardizedFit, announce: Announce) -> StandardizedFit:
        backend, coef, estimated = backend_of(start.coef), start.coef, self.problem.estimated
        xp, n_slopes = backend.xp, max(1, int(estimated[1:].sum()))
        self.rounding = start.rounding or None
        announce("repairing")
        self._step(coef)
        changes: list[float] = []
        while not self._stops(changes):
            announce(f"iteration {len(changes) + 1}")
            previous, coef = coef, xp.where(backend.asarray(estimated), coef, 0.0)
            equations = self.rows.normal_equations(coef)
            coef = coef + equations.solve(self.problem.active)
            scale = self._step(coef)
            changes.append(float(xp.sum(xp.abs(coef - previous)[1:])) / n_slopes)
        converged = changes[-1] <= self.settings.tol
        if not converged:
            _warn_unconverged(changes, self.settings)
        return StandardizedFit(
            coef, scale, self.rows.weights, len(changes), converged, equations.gram
        )

    def _stops(self, changes: list[float]) -> bool:
        settled = bool(changes) and changes[-1] <= self.settings.tol
        return settled or _is_cycling(changes) or len(changes) == self.settings.max_iter

    def _step(self, coef: Array) -> float:
        self._weigh(coef)
        self._repair(coef)
        return self._weigh(coef)

    def _weigh(self, coef: Array) -> float:
        residuals = self.rows.residuals(coef)
        scale = float(residual_scale(residuals))
        if scale <= self.resolution and not self._is_exact_relation(coef):
            scale = float(nonzero_scale(residuals, self.resolution))
        elif scale <= self.resolution and self.rounding is None:
            self.rounding = rounding_step(self.problem.sample.response, residuals, self.resolution)
        floor = _ROUNDED_RESIDUAL * (self.rounding or 0) / hampel_cutoffs(self.settings.hampel)[0]
        # At the resolution, rows on an exact relation get weight 1 and all others 0.
        scale = max(scale / self.shrinkage, self.resolution, floor)
        self.rows.weigh(coef, scale)
        return scale

    def _is_exact_relation(self, coef: Array) -> bool:
        """Whether zero residuals come from the slopes, and not just from a mostly constant y."""
        xp = backend_of(coef).xp
        sloped = bool(xp.any(xp.abs(coef[1:]) * self.units.spread > self.resolution))
        return sloped and self.variant.keeps_exact_fit

    def _repair(self, coef: Array) -> None:
        columns = self.examined
        if columns.shape[0] < self.variant.fewest_columns:
            return
        moments, spread, donors = self.rows.describe()
        mean = take_columns(self.units.origin + moments.mean, columns)
        covariance = take_block(moments.covariance(lost=1), columns)
        spread = self.variant.widen(take_columns(spread, columns), covariance)
        scatter = Scatter.of(mean / spread, covariance / spread / spread[:, None])
        self.rows.repair(Repair(columns, spread, scatter, donors, coef, self.problem.filler))


def _is_cycling(changes: list[float]) -> bool:
    return len(changes) >= _CYCLE and max(changes[-_CYCLE:]) - min(changes[-_CYCLE:]) < _EQUAL


def _warn_unconverged(changes: list[float], settings: Settings) -> None:
    cause, remedy = f"it reached max_iter={settings.max_iter}", "Raise max_iter or tol"
    if _is_cycling(changes):
        cause, remedy = "it is cycling between fits", "Raise tol"
    warn(
        f"CRM did not converge: {cause}, with the standardised slopes still changing by "
        f"{changes[-1]:.3g} against tol={settings.tol:g}. {remedy}.",
        ConvergenceWarning,
    )
