"""The likelihood of the response: what a row's residual says about its cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.products import read_together
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._core.statistics.weights import M_TUNING
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.densities import Student, column_tails, log_bad
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.imputation import Imputer, bounded
from crm_xp._methods.cell_model.model import CellModel
from crm_xp._methods.cell_model.rows import Examined, Row

from .design import COLUMNS, Alternatives, Design, Prediction
from .regression import FilledRows, RegressionState, RowFit, State
from .settings import SETTINGS

Predict = Callable[[Array, Alternatives], Prediction]


class _Terms(NamedTuple):
    """What the likelihood needs of some rows, with their unknown cells as expected."""

    prediction: Prediction
    steepness: Array  # the slopes on the mapped cells
    shared: Array  # V b
    variance: Array  # b'V b


class Likelihood(ABC):
    state: State
    imputer: Imputer

    @abstractmethod
    def log_density(self, y: Array, prediction: Prediction) -> Callable[[Array, Array], Array]:
        """That of each row's response, good or bad, given fitted values and their variances."""

    @abstractmethod
    def most_gain(self, y: Array, fitted: Array) -> Array:
        """The most that the evidence can add to the log odds of a row's first flag."""

    @abstractmethod
    def precision(self, model: CellModel, design: Design) -> Array:
        """What a good response adds to the precision of each cell."""

    def log_ratio(self, y: Array, cells: Examined, predict: Predict) -> Array:
        """That of the response's density with each cell imputed to that with it kept."""
        backend, row = backend_of(y), cells.row
        prediction, steepness, shared, variance = self._terms(cells, predict)
        xp, shift = backend.xp, prediction.shift
        if not row.complete:
            # Imputing cell j, or trusting it again, also moves the row's other imputations.
            own = shared / xp.linalg.diagonal(row.covariance) - cells.lists.of_table(steepness)
            carried = cells.lists.place(own, -cells.times_precision(shared))
            shift, steepness = shift + carried * cells.residual, steepness + carried
        sign = 1 - 2 * xp.astype(cells.unknown, shift.dtype)
        density = self.log_density(y, prediction)
        fitted, v = prediction.fitted[:, None], (variance * row.inflation)[:, None]
        added = backend.clip(v + sign * (steepness * cells.sd) ** 2, low=0.0)
        ratio = density(fitted - sign * shift, added) - density(fitted, backend.clip(v, low=0.0))
        return backend.finite_or_zero(sign * ratio)

    def _terms(self, cells: Examined, predict: Predict) -> _Terms:
        backend, row, imputer = backend_of(cells.X), cells.row, self.imputer
        marginals = row.model.marginals.at(cells.at_columns)
        expected, stretch = marginals.back(cells.mapped - cells.residual)
        lowest, highest = map(cells.at_columns, (imputer.lowest, imputer.highest))
        sd = cells.sd * stretch
        expected = bounded(expected, sd, lowest, highest, imputer.determined)
        filled = cells.chosen.place(backend.xp.where(cells.unknown, expected, cells.X), row.X)
        prediction = predict(self.state.coef, Alternatives(cells, expected, sd, filled))
        steepness = stretch * prediction.slopes
        b = cells.lists.of_table(steepness)
        shared = row.times_covariance(b)
        return _Terms(prediction, steepness, shared, backend.dot_rows(shared, b))


@dataclass(frozen=True)
class FamilyLikelihood(Likelihood):
    state: State
    imputer: Imputer

    def log_density(self, y: Array, prediction: Prediction) -> Callable[[Array, Array], Array]:
        return partial(self.state.family.log_density, y[:, None])

    def most_gain(self, y: Array, fitted: Array) -> Array:
        """No probability exceeds 1."""
        return -self.state.family.log_density(y, fitted, 0 * y)

    def precision(self, model: CellModel, design: Design) -> Array:
        """It is little, and differs between the rows."""
        return 0 * model.width


def likelihood_of(state: State, rows: FilledRows, imputer: Imputer) -> Likelihood:
    if isinstance(state, RegressionState):
        return ResponseLikelihood.of(state, rows, imputer)
    return FamilyLikelihood(state, imputer)


@stored_as("response likelihood")
@dataclass(frozen=True)
class ResponseLikelihood(Likelihood):
    """For normal or heavy-tailed noise."""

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

    def log_density(self, y: Array, prediction: Prediction) -> Callable[[Array, Array], Array]:
        backend, student, state = backend_of(y), Student.of(self.dof), self.state
        xp, excess = backend.xp, state.noise.excess(prediction.design, prediction.fitted)
        y, noise = y[:, None], ((excess + 0 * y) * state.scale)[:, None] ** 2
        bad = self.bad_share / self.spread * xp.exp(log_bad((y - self.center) / self.spread))
        bad = backend.clip(bad, low=float(xp.finfo(y.dtype).smallest_normal) ** 0.75)

        def log_density(fitted: Array, added: Array) -> Array:
            sd = xp.sqrt(noise + added)
            return xp.log(xp.exp(student.log_density((y - fitted) / sd)) / sd + bad)

        return log_density

    def sharpen(self, response: Array, row: Row, index: Array) -> tuple[Array, Array]:
        """The unknown cells' means and covariance given the response too, for the EM step."""
        terms = self._terms(Examined(row, row.cells), partial(COLUMNS.predict, positions=None))
        (design, fitted, _, _), shared = terms.prediction, terms.shared
        fit = self.state.fit(design, take(response, index), fitted, terms.variance)
        gain, outer = self.state.normality * _gain(fit), shared[:, :, None] * shared[:, None, :]
        means = row.means + shared * (gain * fit.residuals)[:, None]
        return means, row.covariance - gain[:, None, None] * outer

    def most_gain(self, y: Array, fitted: Array) -> Array:
        residuals = (y - fitted) / self.state.scale
        return (self.dof + 1) / 2 * backend_of(y).xp.log1p(residuals**2 / self.dof)

    def precision(self, model: CellModel, design: Design) -> Array:
        return (design.slopes(self.state.coef) * model.rows.marginals.scale / self.state.scale) ** 2

    def correct(self, cells: Findings, fit: RowFit) -> Findings:
        """Imputations given the response too, from the ``fit`` of the rows that hold them."""
        xp = backend_of(fit.residuals).xp
        values = cells.values + cells.shared * xp.take(_gain(fit) * fit.residuals, cells.rows)
        low, high = (xp.take(a, cells.columns) for a in (self.imputer.lowest, self.imputer.highest))
        return replace(cells, values=bounded(values, cells.sd, low, high, self.imputer.determined))


def _gain(fit: RowFit) -> Array:
    """One over the residual's variance, falling to 0 just before the response is rejected."""
    return fit.weights() ** 0.25 / fit.total_variance
