"""The CRM loop: weigh the rows, repair the suspect ones, refit, and repeat."""

from dataclasses import dataclass

from .._backends import Array, backend_of
from .._errors import ConvergenceWarning, warn
from .._linalg.columns import take_block, take_columns
from .._problem.problem import Problem
from .._problem.ties import rounding_scale
from .._progress import Announce
from .._robust.scale import nonzero_scale, residual_scale
from .._robust.weights import hampel_cutoffs
from .rows import Repair, Rows
from .settings import Settings
from .spadimo import Scatter


@dataclass
class Loop:
    rows: Rows
    problem: Problem
    settings: Settings
    #: A floor for the residual scale, once y has turned out to be coarsely rounded.
    least_scale: float = 0.0
    _rounding_checked: bool = False

    def run(self, coef: Array, announce: Announce) -> tuple[Array, float, int, bool]:
        """From a robust start, the coefficients, scale, iterations and whether it converged."""
        xp, slopes = backend_of(coef).xp, max(1, int(self.problem.active[1:].sum()))
        announce("repairing")
        scale = self._step(coef)
        changes: list[float] = []
        while len(changes) < self.settings.max_iter:
            announce(f"iteration {len(changes) + 1}")
            previous, coef = coef, self._least_squares(coef)
            scale = self._step(coef)
            changes.append(float(xp.sum(xp.abs(coef - previous)[1:])) / slopes)
            if changes[-1] <= self.settings.tol:
                return coef, scale, len(changes), True
            if _is_cycling(changes):
                break
        _warn_unconverged(changes, self.settings)
        return coef, scale, len(changes), False

    def _step(self, coef: Array) -> float:
        self._weigh(coef)
        self._repair(coef)
        return self._weigh(coef)

    def _weigh(self, coef: Array) -> float:
        residuals, resolution = self.rows.residual_sample(coef), self.problem.scaling.resolution
        scale = float(residual_scale(residuals))
        if scale <= resolution and not self._is_exact_relation(coef):
            scale = float(nonzero_scale(residuals, resolution))
        elif scale <= resolution and not (self.least_scale or self._rounding_checked):
            self.least_scale = rounding_scale(self.rows.response_sample(), residuals, resolution)
            self._rounding_checked = True
        scale /= self.settings.variant.shrinkage(
            self.problem.survey.n_rows, self.problem.active.sum()
        )
        # A row that is one step of a rounded y off, and a quarter for the effect, keeps weight 1.
        rounding = 1.25 * self.least_scale / hampel_cutoffs(self.settings.hampel)[0]
        # At the resolution, rows on an exact relation get weight 1 and all others 0.
        scale = max(scale, resolution, rounding)
        self.rows.weigh(coef, scale)
        return scale

    def _is_exact_relation(self, coef: Array) -> bool:
        """Whether zero residuals come from the slopes, and not just from a mostly constant y."""
        xp, scaling = backend_of(coef).xp, self.problem.scaling
        sloped = bool(xp.any(xp.abs(coef[1:]) * scaling.x.spread > scaling.resolution))
        return sloped and self.settings.variant.keeps_exact_fit

    def _repair(self, coef: Array) -> None:
        columns, variant = self.problem.examined, self.settings.variant
        if columns.shape[0] < variant.fewest_columns:
            return
        moments, spread, donors = self.rows.describe()
        mean = take_columns(self.problem.scaling.x.origin + moments.shift, columns)
        covariance = take_block(moments.covariance, columns)
        spread = variant.widen(take_columns(spread, columns), covariance)
        scatter = Scatter.of(mean, covariance, spread)
        self.rows.repair(Repair(columns, scatter, donors, coef, self.problem.filler))

    def _least_squares(self, coef: Array) -> Array:
        backend = backend_of(coef)
        coef = backend.xp.where(backend.asarray(self.problem.active), coef, 0.0)
        return coef + self.problem.solve(self.rows.normal_equations(coef))


def _is_cycling(changes: list[float]) -> bool:
    return len(changes) >= 5 and max(changes[-5:]) - min(changes[-5:]) < 1.5e-8


def _warn_unconverged(changes: list[float], settings: Settings) -> None:
    cause, remedy = (
        ("it is cycling between fits", "Raise tol")
        if _is_cycling(changes)
        else (f"it reached max_iter={settings.max_iter}", "Raise max_iter or tol")
    )
    warn(
        f"CRM did not converge: {cause}, with the standardised slopes still changing by "
        f"{changes[-1]:.3g} against tol={settings.tol:g}. {remedy}.",
        ConvergenceWarning,
    )
