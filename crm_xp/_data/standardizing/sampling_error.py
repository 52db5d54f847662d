"""What a method knows of its own errors, in standardised units."""

from dataclasses import dataclass, replace

from crm_xp._core.backends import Array
from crm_xp._core.linalg.groups import GroupLeverage
from crm_xp._core.linalg.products import cross_product, fitted_values
from crm_xp._core.linalg.sandwich import Sandwich, Score, inverse_among

from .rows import StandardizedRows

#: Bias goes with the share of bad rows, and a standard error with 1 / √n. In the paper's
#: contamination, coverage falls under 92% once the squared count over n passes about this.
_BIASED = 50


@dataclass(frozen=True)
class SamplingError:
    n_rows: int  # the independent rows that the fit is worth
    share_fitted: float  # of the residuals' variance, that fitting has taken
    covariance: Array = None  # of the coefficients; None if the method has no standard errors
    unknown: Array = None  # the coefficients on which no kept row bears
    #: The standard deviation of each row's residual, if the method allows for its imputations.
    noise: Array = None
    held_out: Array = None  # cross-validated residuals, if the fit's own say little
    caveat: str = ""  # what the summary must add, or why there is no covariance
    groups: GroupLeverage | None = None  # if the covariance is clustered in one way
    one_way: tuple["SamplingError", ...] = ()  # if it is clustered in two: by each alone

    @classmethod
    def of(cls, sandwich: Sandwich, gram: Array, active: Array, n_rows: int) -> "SamplingError":
        groups, one_way = None, []
        if sandwich.second is not None:
            one_way = [cls.of(own, gram, active, n_rows) for own in sandwich.one_way()]
            sandwich = sandwich.clustered_twice(gram, active, n_rows)
        elif sandwich.groups is not None:
            sandwich, groups = sandwich.clustered(gram, active, n_rows)
        own = cls(n_rows, active.shape[0] / n_rows, *sandwich.covariance(gram, active))
        return replace(own, groups=groups, one_way=tuple(one_way))

    def times(self, factor: float) -> "SamplingError":
        """With a further correction of the variances for a small sample."""
        groups = self.groups and replace(self.groups, correction=self.groups.correction * factor)
        one_way = tuple(own.times(factor) for own in self.one_way)
        return replace(self, covariance=self.covariance * factor, groups=groups, one_way=one_way)

    def biased_by(self, n_bad_rows: int) -> "SamplingError":
        """With a caveat, if so many rows had bad cells that the faint ones among them matter."""
        if n_bad_rows**2 < _BIASED * self.n_rows:
            return self
        caveat = (
            "With this many bad rows, faint bad cells can bias the slopes by more than their "
            "standard errors, and the intervals then cover too seldom. Try conditional_regression."
        )
        return replace(self, caveat=caveat)


def sandwich_errors(
    rows: StandardizedRows,
    coef: Array,
    score: Score,
    active: Array,
    n_rows: int,
    gram: Array = None,
) -> SamplingError:
    """``gram`` is the last weighted cross-product, if the method has it."""
    if gram is None:
        weights = score.weigh(rows.response - fitted_values(rows.design, coef))
        gram = cross_product(rows.design, rows.weighted(weights))
    sandwich = sandwich_of(rows, coef, score, inverse_among(gram, active))
    return SamplingError.of(sandwich, gram, active, n_rows)


def sandwich_of(rows: StandardizedRows, coef: Array, score: Score, inverse_gram: Array) -> Sandwich:
    residuals = rows.response - fitted_values(rows.design, coef)
    return Sandwich.of(rows.design, residuals, rows.mass, score, inverse_gram, rows.groups)
