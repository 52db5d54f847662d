"""The result of a penalised fit."""

from dataclasses import dataclass

from crm_xp._core.backends import Array, to_numpy
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._format import Stored
from crm_xp._methods.conditional.result import ConditionalFit


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyPath(Stored):
    """The penalties that were tried, strongest first. It ends once the error is past its least.

    Attributes
    ----------
    alphas : array of shape (k,)
    coef : array of shape (k, p)
        The slopes at each, with no refit.
    error : array of shape (k,)
        The cross-validated root mean square error, under the rows' weights. For a family, it is
        the mean deviance.
    column_sd : array of shape (p,)
        What each column was divided by, for the penalty. 0 for a constant one.
    """

    alphas: Array
    coef: Array
    error: Array
    column_sd: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PenalizedFit(ConditionalFit):
    """A `ConditionalFit` with a penalty. It has no standard errors.

    Its ``weights``, its ``scale`` and its prediction intervals come from cross-validated residuals.

    Attributes
    ----------
    alpha : float
        The penalty, which chose the columns if the fit is ``refitted``.
    l1_ratio : float
        With ``alpha``, it gives this fit in the units of ``y``. So for an elastic net with a
        chosen ``alpha`` it differs from the argument, which applies to the standardised ``y``.
    refitted : bool
        Whether the slopes are those of least squares on the chosen columns.
    path : PenaltyPath

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(60, 100, random_state=0)
    >>> crm_xp.penalized_regression(data.X, data.y).path.coef.shape[1]
    100
    """

    alpha: float
    l1_ratio: float
    refitted: bool
    path: PenaltyPath

    def _shown(self) -> list[bool]:
        return [self._estimated[0], *(to_numpy(self.coef) != 0).tolist()]

    def _facts(self) -> dict[str, str]:
        chosen = f"{count_nonzero(self.coef):,} of {self.coef.shape[0]:,}"
        return {
            "Penalty": f"alpha={self.alpha:.4g}, l1_ratio={self.l1_ratio:g}",
            "Columns chosen": chosen + ", then refitted" * self.refitted,
        } | super()._facts()
