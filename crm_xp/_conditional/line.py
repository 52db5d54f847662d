"""The regression inside the joint model, improved by Fisher scoring.

EM would crawl here. A row with an imputed cell says little about the slopes, because the response
was used to impute it, yet EM counts it in full. Scoring has the same fixed point, but weighs each
row by the share of the response's precision that its known cells keep.
"""

from dataclasses import dataclass, replace
from math import inf

from .._backends import Array, backend_of
from .._linalg.columns import spread_columns, take_columns, with_ones
from .._linalg.products import cross_product, fitted_values, weighted_sum
from .._linalg.rowwise import ratio_or_zero
from .._linalg.sums import NormalEquations, Scatter
from .._linalg.systems import identity_like
from .._problem.problem import Problem
from .layout import Layout
from .sweep import Sweep


@dataclass(frozen=True)
class Line:
    problem: Problem
    layout: Layout
    coef: Array  # (1 + p,) intercept first
    scale: float
    #: The variance by which cells are judged, over the scale's square.
    inflation: float = 2.0  # At first it lets in the good rows that a rough start has missed.
    #: From 0, pure scoring, to 1, EM. It rises whenever a step fails to be shorter than the last.
    damping: float = 0.05
    #: The length of the last step, in standard errors.
    moved: float = inf

    @property
    def slopes(self) -> Array:
        return take_columns(self.coef[1:], self.layout.columns)

    @property
    def least_scale(self) -> float:
        """The smallest noise, in units of y's spread, that a precision matrix can carry."""
        return float(100 * backend_of(self.coef).xp.finfo(self.coef.dtype).eps) ** 0.5

    @property
    def variance(self) -> float:
        return self.inflation * max(self.scale, self.least_scale) ** 2

    def extend(self, model: Scatter) -> Scatter:
        """The joint model of the predictors and the response."""
        xp = backend_of(self.coef).xp
        level = self.coef[:1] + xp.sum(self.slopes * self.layout.origin)
        return _with_response(model, xp.concat([level, self.slopes]), self.variance)

    def improved(self, found: Sweep) -> "Line":
        backend = backend_of(self.coef)
        xp, shares = backend.xp, backend.clip(found.last_precision * self.variance, 0.0, 1.0)
        shares = xp.where(shares > 0, shares, 0.0)
        used = xp.astype(shares > 0, shares.dtype)
        total, n_used = float(xp.sum(shares)), float(xp.sum(used))
        if self.scale <= self.least_scale or total == 0:  # An exact relation needs no improving.
            return replace(self, moved=0.0)
        step, moved = self._scoring_step(found, used, shares, lost=1 - total / n_used)
        first = int(self.problem.scaling.fit_intercept)
        slopes = spread_columns(step[first:], self.layout.columns, self.coef.shape[0] - 1)
        # Less what the fit has used up of each row's freedom, or the noise would shrink to nothing.
        freedom = max(total - step.shape[0] * float(xp.sum(shares * shares)) / total, total / 10)
        excess = float(xp.sum(shares * found.last_surprise)) / freedom - 1
        excess *= total / (total + self.damping * (n_used - total))
        moved = max(moved, abs(excess) * (freedom / 2) ** 0.5)
        return replace(
            self,
            coef=self.coef + xp.concat([step[:1] * first, slopes]),
            scale=(self.variance * min(max(1 + excess, 0.1), 10)) ** 0.5,
            inflation=1.0,
            damping=self.damping if moved < self.moved else min(1.0, 3 * self.damping),
            moved=moved,
        )

    def _scoring_step(
        self, found: Sweep, used: Array, shares: Array, lost: float
    ) -> tuple[Array, float]:
        """The change of the estimated coefficients, and its length in standard errors."""
        xp, slopes, ridge = backend_of(shares).xp, self.slopes, self._ridge(lost)
        X = found.filled[:, :-1] + self.layout.origin
        residuals = used * (found.filled[:, -1] - self.coef[0] - fitted_values(X, slopes))
        # An imputed cell covaries with its row's residual, which the filled values do not show.
        unseen = found.uncertainty[:-1, :-1]
        gradient = weighted_sum(X, residuals) + found.uncertainty[:-1, -1] - unseen @ slopes
        gradient = gradient - ridge * slopes
        curvature = self.damping * unseen + ridge * identity_like(unseen)
        if self.problem.scaling.fit_intercept:
            X, gradient = with_ones(X), xp.concat([xp.sum(residuals, keepdims=True), gradient])
            curvature = xp.concat([0 * curvature[:, :1], curvature], axis=1)
            curvature = xp.concat([0 * curvature[:1, :], curvature])
        curvature = curvature + cross_product(X, shares + self.damping * (used - shares))
        step = NormalEquations(curvature, gradient).solve()
        moved = abs(float(xp.sum(step * gradient)) / (step.shape[0] * self.variance)) ** 0.5
        # No step moves an imputed row's fit by more than the spread of y.
        reach = float(xp.max(xp.linalg.diagonal(unseen) * step[-slopes.shape[0] :] ** 2))
        return step / max(1.0, reach / float(xp.sum(used))) ** 0.5, moved

    def _ridge(self, lost: float) -> Array:
        """Hoerl, Kennard and Baldwin's ridge, times the share of information lost to imputing.

        It is nil for complete data. With few complete rows and correlated columns, it holds the
        directions that the data have ceased to determine. Dummies are not shrunk.
        """
        xp = backend_of(self.coef).xp
        free = xp.astype(self.layout.rules.free, self.coef.dtype)
        return free * ratio_or_zero(
            lost * self.variance * xp.sum(free), xp.sum(free * self.slopes**2)
        )


def _with_response(model: Scatter, coef: Array, variance: float) -> Scatter:
    """The joint model of these columns and ``y = coef[0] + z @ coef[1:] + noise``.

    The precision is built directly, because a small noise makes the covariance singular.
    """
    xp = backend_of(coef).xp
    slopes, zero = coef[1:], xp.zeros_like(coef[:1])

    def bordered(matrix: Array, side: Array, corner: Array) -> Array:
        top = xp.concat([matrix, side[:, None]], axis=1)
        return xp.concat([top, xp.concat([side, corner])[None, :]])

    shared, contrast = model.covariance @ slopes, xp.concat([-slopes, zero + 1])
    return Scatter(
        xp.concat([model.mean, coef[:1] + xp.sum(model.mean * slopes)]),
        bordered(model.covariance, shared, zero + xp.sum(shared * slopes) + variance),
        bordered(model.precision, 0 * slopes, zero) + contrast[:, None] * contrast / variance,
    )
