"""The likelihood of the response: what a row's residual says about its cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.products import fitted_values, read_together
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._core.statistics.weights import M_TUNING
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.densities import Student, column_tails, log_bad
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.imputation import Imputer, bounded
from crm_xp._methods.cell_model.model import CellModel, flag_count
from crm_xp._methods.cell_model.rows import Examined, Row

from .regression import FilledRows, RegressionState, RowFit
from .settings import SETTINGS


@stored_as("response likelihood")
@dataclass(frozen=True)
class ResponseLikelihood:
    state: RegressionState
    dof: float  # of the noise
    bad_share: float  # of the responses
    center: float  # of the response
    spread: float
    imputer: Imputer

    @classmethod
    def of(cls, state: RegressionState, rows: FilledRows, imputer: Imputer) -> "ResponseLikelihood":
        xp, fit = backend_of(state.coef).xp, rows.fit(state)
        t = (fit.residuals / xp.sqrt(fit.total_variance))[:, None]
        dof, _ = column_tails(t, xp.isfinite(t), xp.ones_like(t[0, :], dtype=xp.bool), 0 * t)
        center, rejected = median(rows.response), xp.astype(xp.abs(t) > M_TUNING, t.dtype)
        spread = residual_scale(rows.response - center)
        dof, share, center, spread = read_together(dof[0], xp.mean(rejected), center, spread)
        share = max(share, SETTINGS.bad_responses)
        return cls(state, dof, share, center, spread + state.scale, imputer)

    def evidence(self, response: Array, odds: Array, cells: Examined, index: Array) -> Array:
        """The cells' log ``odds``, given the response too."""
        backend, ratio = backend_of(odds), self._log_ratio(take(response, index), cells)
        # Among several unknown cells, one may fit a bad response by chance.
        cleared = (ratio < -SETTINGS.clearing_log_ratio) & (flag_count(cells.unknown, odds) == 1)
        return (
            backend.xp.where(cleared, backend.clip(odds, high=SETTINGS.clearing_log_ratio), odds)
            + ratio
        )

    def _log_ratio(self, y: Array, cells: Examined) -> Array:
        """The log ratio of the residual's density with each cell imputed to that with it kept."""
        backend, row, slopes = backend_of(y), cells.row, cells.at_columns(self.state.coef[1:])
        xp, (expected, steepness, fit, shared) = backend.xp, self._residual_terms(cells, y)
        shift = slopes * (cells.X - expected)
        if not row.complete:
            # Imputing cell j, or trusting it again, also moves the row's other imputations.
            own = shared / xp.linalg.diagonal(row.covariance) - cells.lists.of_table(steepness)
            carried = cells.lists.place(own, -cells.times_precision(shared))
            shift, steepness = shift + carried * cells.residual, steepness + carried
        sign = 1 - 2 * xp.astype(cells.unknown, shift.dtype)
        density = self._density(y, fit.total_variance * fit.discount)
        r, v = fit.residuals[:, None], (fit.variance * row.inflation)[:, None]
        changed = density(r + sign * shift, v + sign * (steepness * cells.sd) ** 2)
        return sign * xp.log(changed / density(r, v))

    def _density(self, y: Array, noise: Array) -> Callable[[Array, Array], Array]:
        """That of each row's residuals, good or bad, given the variances that imputations add."""
        backend, student = backend_of(y), Student.of(self.dof)
        xp, noise = backend.xp, noise[:, None]
        bad = self.bad_share / self.spread * xp.exp(log_bad((y - self.center) / self.spread))
        # No ratio of two densities may overflow.
        bad = backend.clip(bad, low=float(xp.finfo(y.dtype).smallest_normal) ** 0.75)[:, None]

        def density(residuals: Array, added: Array) -> Array:
            sd = xp.sqrt(noise + backend.clip(added, low=0.0))
            return xp.exp(student.log_density(residuals / sd)) / sd + bad

        return density

    def sharpen(self, response: Array, row: Row, index: Array) -> tuple[Array, Array]:
        """The unknown cells' means and covariance given the response too, for the EM step."""
        _, _, fit, shared = self._residual_terms(Examined(row, row.cells), take(response, index))
        gain, outer = self.state.normality * _gain(fit), shared[:, :, None] * shared[:, None, :]
        means = row.means + shared * (gain * fit.residuals)[:, None]
        return means, row.covariance - gain[:, None, None] * outer

    def limits(self, rows: StandardizedRows, model: CellModel) -> tuple[Array, Array]:
        """The most that the evidence can add, as a part for each column and one for each row."""
        xp, state = backend_of(rows.design).xp, self.state
        residuals = (rows.response - fitted_values(rows.design, state.coef)) / state.scale
        variance = model.width**2 / xp.linalg.diagonal(model.rows.scatter.precision)
        allowance = -model.normality * xp.log1p(self.precision(model) * variance) / 2
        return allowance, (self.dof + 1) / 2 * xp.log1p(residuals**2 / self.dof)

    def precision(self, model: CellModel) -> Array:
        """What a good response adds to the precision of each cell."""
        return (self.state.coef[1:] * model.rows.marginals.scale / self.state.scale) ** 2

    def correct(self, cells: Findings, fit: RowFit) -> Findings:
        """Imputations given the response too, from the ``fit`` of the rows that hold them."""
        xp = backend_of(fit.residuals).xp
        values = cells.values + cells.shared * xp.take(_gain(fit) * fit.residuals, cells.rows)
        low, high = (xp.take(a, cells.columns) for a in (self.imputer.lowest, self.imputer.highest))
        return replace(cells, values=bounded(values, cells.sd, low, high, self.imputer.determined))

    def _residual_terms(self, cells: Examined, y: Array) -> tuple[Array, Array, RowFit, Array]:
        """The expected cells, unmapped, and y's slopes on the mapped ones; the rows' fit; V b."""
        backend, row, slopes, imputer = backend_of(y), cells.row, self.state.coef[1:], self.imputer
        marginals = row.model.marginals.at(cells.at_columns)
        expected, stretch = marginals.back(cells.mapped - cells.residual)
        lowest, highest = map(cells.at_columns, (imputer.lowest, imputer.highest))
        expected = bounded(expected, cells.sd * stretch, lowest, highest, imputer.determined)
        filled = cells.chosen.place(backend.xp.where(cells.unknown, expected, cells.X), row.X)
        fitted = self.state.coef[0] + filled @ slopes
        steepness = stretch * cells.at_columns(slopes)
        b = cells.lists.of_table(steepness)
        shared, excess = row.times_covariance(b), self.state.noise.excess(filled, fitted)
        fit = RowFit(self.state, y - fitted, backend.dot_rows(shared, b), excess)
        return expected, steepness, fit, shared


def _gain(fit: RowFit) -> Array:
    """One over the residual's variance, falling to 0 just before the response is rejected."""
    return fit.weights() ** 0.25 / fit.total_variance
