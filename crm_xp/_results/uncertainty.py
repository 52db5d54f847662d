"""How sure a fit is of its coefficients, and of a new row's response."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from crm_xp._core.backends import Array, backend_of, collect_chunks, move_like, take, to_numpy
from crm_xp._core.errors import warn
from crm_xp._core.linalg.columns import with_ones
from crm_xp._core.statistics.location import sort_present
from crm_xp._core.statistics.noise import LocalScale, Noise, Residuals
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.sampling_error import SamplingError
from crm_xp._data.standardizing.scaling import Scaling
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as

#: The levels at which the residuals' own quantiles are kept.
_LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.975, 0.99, 0.999])
_PARTS = 2000  # Each level's upper quantile is a whole number of these.
#: Scale units within which a residual counts as noise, even if the tail seems to end sooner.
_GROSS = 7.0
#: With this many residuals beyond a quantile, it counts as much as the estimate that it refines.
_PRIOR_RESIDUALS = 3
#: The share and the number of rows that may be rejected though they do not stand apart. On normal
#: data LTS rejects 2.5%, and more by chance in a small table.
_MANY_REJECTED = (0.1, 10)
#: If the groups' residuals show less of a coefficient's variance than this, its error is unknown.
#: For the dummy of one group they show a sixth at most.
_LEAST_SHOWN = 0.2
#: An error from fewer effective groups can be near 0 by chance, or as each group fits itself.
_FEW_EFFECTIVE = 3


@dataclass(frozen=True)
class ResidualNoise:
    """What the final residuals of any method show of the noise."""

    noise: Noise
    values: Array  # in units of each row's own scale
    kept: Array  # the residuals that are noise, and not errors
    doubt: str  # if the fit rejected many of those

    @classmethod
    def of(cls, problem: Problem, estimate: StandardizedFit, residuals: Array) -> "ResidualNoise":
        xp, rows, errors = backend_of(residuals).xp, problem.rows, estimate.errors
        residuals, usable = residuals if errors.held_out is None else errors.held_out, rows.used
        if errors.noise is None:
            # An imputed row's residual is too large, or, after CRM's repair, too small.
            untouched = usable & rows.complete & ~xp.any(rows.flagged, axis=1)
            enough = xp.count_nonzero(untouched) > round(2 * errors.share_fitted * errors.n_rows)
            usable = xp.where(enough, untouched, usable)
        t = residuals / (estimate.scale if errors.noise is None else errors.noise)
        some = Residuals.of(
            rows.design[:, 1:], problem.labels, rows.response - residuals, t, usable
        )
        noise = Noise(reach=_GROSS).with_tail(some, 1.0)
        if noise.reach > _GROSS:  # The local scale can now be learned from the tail too.
            noise = noise.with_tail(some, 1.0)
        size = xp.abs(some.values) / noise.excess(some.X, some.fitted)
        rejected = some.usable & (estimate.weights[some.rows] == 0)
        within = rejected & (size < noise.cutoff(1.0)) if noise.ended else rejected
        doubt = _doubt(int(xp.count_nonzero(within)), problem.census.n_rows // some.rows.step)
        local = 1.0 if noise.local is None else noise.local.at(some.X, some.fitted)
        return cls(
            noise, some.values / local, some.usable & (size < max(noise.reach, _GROSS)), doubt
        )


def _doubt(n_within: int, n_rows: int) -> str:
    if n_within < max(_MANY_REJECTED[0] * n_rows, _MANY_REJECTED[1]):
        return ""
    return (
        f"{n_within / n_rows:.0%} of the rows are rejected though they do not stand apart from the "
        "others, so their noise may only be larger or skewed. Compare with conditional_regression, "
        "which keeps such rows."
    )


@stored_as("uncertainty")
@dataclass(frozen=True)
class Uncertainty:
    freedom: int
    #: Below and above, at each of the levels: the residuals' quantile over a normal's of scale 1.
    tails: tuple[tuple[float, ...], ...]
    covariance: Array = None  # of the standardised coefficients, over the scale squared
    std_error: tuple[float, ...] | None = None  # in the user's units; infinite where unknown
    caveat: str = ""
    local: LocalScale | None = None
    coef: Array = None  # standardised, for the fitted values on which the local scale depends
    n_groups: int = 0  # 0 if the rows are independent; of two kinds of group, the fewer
    coef_freedom: tuple[float, ...] | None = None  # of each clustered error, in place of `freedom`
    group_counts: tuple[int, ...] = ()  # of each kind; empty in older pickles

    def describe_groups(self) -> str:
        """Their number, or both numbers; empty if the rows are independent."""
        return " and ".join(f"{n:,}" for n in self.group_counts or [self.n_groups] if n)

    def offsets(self, X: Array, units: Units, variance: Array, level: float) -> Array:
        """From predictions to their limits, in scale units, if the rows' fills add ``variance``."""
        backend, (own, units) = backend_of(X), move_like((self, units), X)
        xp, tails = backend.xp, [np.interp(level, _LEVELS, side) for side in self.tails]
        noise = backend.asarray(np.square(tails), X.dtype)

        def total_variance(rows: slice) -> Array:
            design, added, local = with_ones(units.standardize(X[rows, :])), variance[rows], 1.0
            if own.covariance is not None:
                added = added + backend.clip(xp.vecdot(design @ own.covariance, design), low=0.0)
            if own.local is not None:
                local = own.local.at(design[:, 1:], design @ own.coef)[:, None]
            return noise * local**2 + added[:, None]

        quantiles = backend.asarray(
            stdtrit(self.freedom, 0.5 + np.array([-level, level]) / 2), X.dtype
        )
        return quantiles * xp.sqrt(collect_chunks(total_variance, X, width=2 * X.shape[1]))


def uncertainty_of(
    problem: Problem, estimate: StandardizedFit, found: ResidualNoise | None
) -> Uncertainty:
    """A family has no noise to be ``found``, and so no intervals for new responses."""
    errors, n_groups, coef_freedom = estimate.errors, problem.census.n_groups, None
    freedom = max(errors.n_rows - round(errors.share_fitted * errors.n_rows), 1)
    freedom = min(freedom, n_groups - 1) if n_groups else freedom
    shrinkage, covariance, std_error = max(1 - errors.share_fitted, 0.05), None, None
    if errors.covariance is None:  # The tails must then allow for the coefficients' error.
        shrinkage /= 1 + errors.share_fitted
    else:
        covariance = errors.covariance / estimate.scale**2
        if errors.groups is None and not errors.one_way:
            std_error = _standard_errors(errors.covariance, errors.unknown, problem.user)
        else:
            std_error, coef_freedom = _allow_for_groups(
                errors, freedom, estimate.scale, problem.user
            )
    tails = (
        []
        if found is None
        else (_residual_tails(found.values, found.kept) / shrinkage**0.5).tolist()
    )
    return Uncertainty(
        freedom,
        tuple(map(tuple, tails)),
        covariance,
        std_error,
        errors.caveat,
        None if found is None else found.noise.local,
        estimate.coef,
        n_groups,
        coef_freedom,
        problem.census.group_counts,
    )


def _residual_tails(t: Array, kept: Array) -> np.ndarray:
    """Each side's quantiles, shrunk towards their mean, which is shrunk towards the normal's."""
    backend, (ordered, count) = backend_of(t), sort_present(t, kept)
    xp, count = backend.xp, backend.clip(count, low=1)
    # In whole numbers, as float32 would round some ranks differently.
    shares = backend.asarray(np.rint((1 + _LEVELS) / 2 * _PARTS).astype(int))
    ranks = xp.minimum((shares * (count + 1) - _PARTS // 2) // _PARTS, count - 1)
    quantiles = backend.finite_or_zero(take(ordered, xp.concat([count - 1 - ranks, ranks])))
    totals = xp.stack([xp.sum(xp.where(kept, t * t, 0.0)), xp.astype(count, t.dtype)])
    *quantiles, squares, n = to_numpy(xp.concat([quantiles, totals])).tolist()
    z, beyond = ndtri((1 + _LEVELS) / 2), n * (1 - _LEVELS)
    ratios = np.reshape(quantiles, (2, -1)) * [[-1], [1]] / z
    both = (beyond * ratios.mean(axis=0) + _PRIOR_RESIDUALS * (squares / n) ** 0.5) / (
        beyond + _PRIOR_RESIDUALS
    )
    skew, tail = ratios - ratios.mean(axis=0), (1 - _LEVELS) / 2
    # Twice the variance that chance gives this difference of quantiles, at the normal.
    chance = both**2 * tail * (1 - tail) * 2 * np.pi * np.exp(z * z) / (n * z * z)
    skew *= np.maximum(1 - chance / np.maximum(skew**2, 1e-30), 0.0)
    return np.maximum(both + skew, 0.0)


def _standard_errors(covariance: Array, unknown: Array, user: Scaling) -> tuple[float, ...]:
    """In the user's units, intercept first, from the standardised covariance."""
    xp, x = backend_of(user.x.scale).xp, user.x
    covariance, unknown = move_like((covariance, unknown), x.scale)
    origin = _origin(x)
    variances = xp.concat(
        [(origin @ covariance @ origin)[None], xp.linalg.diagonal(covariance)[1:]]
    )
    lost = xp.concat([xp.any(unknown & (origin != 0), keepdims=True), unknown[1:]])
    return tuple(_as_errors(xp.where(lost, xp.inf, variances), user).tolist())


def _allow_for_groups(
    errors: SamplingError, freedom: int, scale: float, user: Scaling
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The errors and their degrees of freedom, by the groups on which each coefficient rests.

    The usual correction, and one less than the groups, hold only if all groups bear alike on it.
    """
    each = [_by_one_kind(own, scale, user) for own in errors.one_way or [errors]]
    usual, raised, effective, hidden = map(np.array, zip(*each, strict=True))
    std_error, unknown = raised.max(axis=0), hidden.any(axis=0)
    if errors.one_way:
        # The difference of meats can be near 0 by chance, so either kind's own error is a floor.
        both = np.array(_standard_errors(errors.covariance, errors.unknown, user))
        with np.errstate(invalid="ignore"):  # An infinite error stays so, by way of fmax.
            added = np.sum(raised**2 - usual**2, axis=0)
        std_error = np.fmax(std_error, np.sqrt(both**2 + added))
    if unknown.any():
        warn(
            f"The standard error is unknown (infinite) for {unknown.sum()} of the coefficients, as "
            "they rest on groups that fit themselves: see summary(). A column that is nonzero in "
            "one group cannot be told from that group's own effect. Add groups, or drop the column."
        )
    own = np.clip(effective.min(axis=0), 1, freedom)
    return tuple(np.where(unknown, np.inf, std_error).tolist()), tuple(own.tolist())


def _by_one_kind(errors: SamplingError, scale: float, user: Scaling) -> tuple[np.ndarray, ...]:
    """The usual and the raised errors, the effective groups, and which errors are unknown."""
    assert errors.groups is not None
    usual = np.array(_standard_errors(errors.covariance, errors.unknown, user))
    effective, shown, plain = move_like(errors.groups, user.x.scale).support(_origin(user.x))
    effective, shown, plain = to_numpy(effective), to_numpy(shown), scale * _as_errors(plain, user)
    raised = usual / np.sqrt(np.clip(shown * errors.groups.correction, _LEAST_SHOWN, 1))
    raised = np.where(effective < _FEW_EFFECTIVE, np.maximum(raised, plain), raised)
    return usual, raised, effective, shown < _LEAST_SHOWN


def _origin(x: Units) -> Array:
    """The user's row of zeros, at which the fit is the intercept."""
    xp = backend_of(x.scale).xp
    return xp.concat([xp.ones_like(x.scale[:1]), -x.center / x.scale])


def _as_errors(variances: Array, user: Scaling) -> np.ndarray:
    xp, scale = backend_of(variances).xp, user.x.scale
    variances, scale = to_numpy(xp.stack([variances, xp.concat([xp.ones_like(scale[:1]), scale])]))
    return np.asarray(np.sqrt(np.abs(variances.astype(float))) * user.y_unit / scale)
