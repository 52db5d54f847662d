"""The likelihood of the response: what a row's residual says about its cells."""

from dataclasses import dataclass, replace
from math import log

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._core.statistics.weights import M_TUNING
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.densities import column_tails, log_bad, log_t
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.imputation import Imputer, bounded
from crm_xp._methods.cell_model.model import CellModel, Row, flag_count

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
        dof, _ = column_tails(t, xp.isfinite(t), xp.ones_like(t[0, :], dtype=xp.bool))
        center = float(median(rows.response))
        spread = float(residual_scale(rows.response - center)) + state.scale
        rejected = int(xp.count_nonzero(xp.abs(t) > M_TUNING)) / t.shape[0]
        return cls(
            state, float(dof[0]), max(rejected, SETTINGS.bad_responses), center, spread, imputer
        )

    def evidence(self, response: Array, odds: Array, row: Row, index: Array) -> Array:
        """The cells' log ``odds``, given the response too."""
        backend, ratio = backend_of(odds), self._log_ratio(response, row, index)
        # Among several unknown cells, one may fit a bad response by chance.
        cleared = (ratio < -SETTINGS.clearing_log_ratio) & (flag_count(row.cells, odds) == 1)
        return (
            backend.xp.where(cleared, backend.clip(odds, high=SETTINGS.clearing_log_ratio), odds)
            + ratio
        )

    def _log_ratio(self, response: Array, row: Row, index: Array) -> Array:
        """The log ratio of the residual's density with each cell imputed to that with it kept."""
        backend, slopes = backend_of(row.z), self.state.coef[1:]
        xp, (residual, sd), lists = backend.xp, row.residuals, row.lists
        y = xp.take(response, index)
        expected, stretch, fit, shared = self._residual_terms(row, y, row.mapped - residual)
        # Imputing cell j, or trusting it again, also moves the row's other imputations.
        diagonal = xp.linalg.diagonal(row.covariance)
        carried = -row.times_precision(shared)
        carried = lists.place(shared / diagonal - lists.pick(stretch * slopes), carried)
        shift = slopes * (row.X - expected) + carried * residual
        extra = ((slopes * stretch + carried) * sd) ** 2
        sign = 1 - 2 * xp.astype(row.cells, shift.dtype)
        bad = log(self.bad_share / self.spread) + log_bad((y[:, None] - self.center) / self.spread)

        noise = (fit.total_variance * fit.discount)[:, None]

        def density(r: Array, v: Array) -> Array:
            variance = noise + backend.clip(v, low=0.0)
            good = log_t(r / xp.sqrt(variance), self.dof) - xp.log(variance) / 2
            return xp.logaddexp(good, bad)

        r, v = fit.residuals[:, None], (fit.variance * row.inflation)[:, None]
        return sign * (density(r + sign * shift, v + sign * extra) - density(r, v))

    def sharpen(self, response: Array, row: Row, index: Array) -> tuple[Array, Array]:
        """The unknown cells' means and covariance given the response too, for the EM step."""
        y = backend_of(response).xp.take(response, index)
        _, _, fit, shared = self._residual_terms(row, y, row.filled + row.model.scatter.mean)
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

    def _residual_terms(self, row: Row, y: Array, z: Array) -> tuple[Array, Array, RowFit, Array]:
        """Expected cells ``z``, unmapped, and their maps' slopes; then the rows' fit, and V b."""
        xp, slopes, imputer = backend_of(row.z).xp, self.state.coef[1:], self.imputer
        expected, stretch = row.model.marginals.back(z)
        expected = bounded(
            expected,
            row.residuals[1] * stretch,
            imputer.lowest,
            imputer.highest,
            imputer.determined,
        )
        filled = xp.where(row.cells, expected, row.X)
        fitted = self.state.coef[0] + filled @ slopes
        b = row.lists.pick(stretch * slopes)
        shared = (row.covariance @ b[..., None])[..., 0]
        excess = self.state.noise.excess(filled, fitted)
        return (
            expected,
            stretch,
            RowFit(self.state, y - fitted, xp.sum(shared * b, axis=1), excess),
            shared,
        )


def _gain(fit: RowFit) -> Array:
    """One over the residual's variance, falling to 0 just before the response is rejected."""
    return fit.weights() ** 0.25 / fit.total_variance
